"""SBML files to models, and models to SBML."""

from stochepi.formats.sbml.reading import read_sbml
from stochepi.formats.sbml.writing import sbml_text

__all__ = ["read_sbml", "sbml_text"]
