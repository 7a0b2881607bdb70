"""The data, and how they come from the model."""
