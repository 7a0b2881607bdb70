"""Expressions and transitions: their text, and the trees that it is parsed into."""
