"""Working with the noisy likelihood of a particle filter, and maximising it."""
