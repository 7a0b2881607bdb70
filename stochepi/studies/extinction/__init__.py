"""Minor and major outbreaks, by simulation."""
