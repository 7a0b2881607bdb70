"""The chain-binomial engine."""
