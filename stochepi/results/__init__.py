"""What is kept of runs, and what can be read from it."""
