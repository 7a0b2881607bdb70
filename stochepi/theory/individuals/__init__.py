"""R0 and the chance of a minor outbreak where people differ, or meet through networks."""
