"""From a request for runs to their results."""
