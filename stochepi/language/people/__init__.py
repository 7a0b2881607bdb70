"""People, their traits and networks, and tracing, as a model declares them."""
