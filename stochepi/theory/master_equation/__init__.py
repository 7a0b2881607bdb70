"""The exact law of a small model."""
