"""Printed text, figures, the report and the explorer."""
