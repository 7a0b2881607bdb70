"""What each firing changes, worked out beforehand for large models."""
