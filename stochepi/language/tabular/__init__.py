"""Which of a table's rows and columns stand for which of a model's groups."""
