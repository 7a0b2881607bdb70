"""Summaries of more runs than there is room to keep."""
