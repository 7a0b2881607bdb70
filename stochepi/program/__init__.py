"""A Model lowered to flat arrays."""
