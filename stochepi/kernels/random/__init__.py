"""Random streams, and draws from the language's laws."""
