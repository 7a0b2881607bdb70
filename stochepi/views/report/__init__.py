"""A model and its first results as one HTML file."""

from stochepi.views.report.document import report

__all__ = ["report"]
