"""What one case does while cases are few: reproduction numbers and the growth rate."""
