"""Lowering traits, contacts and tracing: person by person, or as their well-mixed counterpart."""
