"""A model's events: when they are due, and what they do."""
