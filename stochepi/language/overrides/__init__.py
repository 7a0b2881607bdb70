"""Other values for a model's parameters, series and initial counts."""
