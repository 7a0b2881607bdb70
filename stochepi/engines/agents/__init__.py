"""The exact engine that follows each person."""
