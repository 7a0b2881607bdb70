"""Tables over time: when each row is, what it covers, and the ways in which exports hold a series."""
