"""A page of sliders, served by Bokeh. Only `page`, `controls` and `charts` import Bokeh as they load."""

from stochepi.views.explorer.server import explore

__all__ = ["explore"]
