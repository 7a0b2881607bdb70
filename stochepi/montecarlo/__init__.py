"""Running replicates, and what is kept of them."""
