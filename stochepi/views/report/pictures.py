"""Figures and formulas as images that live inside the page, and need no scripts or fonts."""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import math_to_image

from stochepi.language.equations import Equation
from stochepi.views.pages import Markup, tag
from stochepi.warning_filters import caught_warnings

_LONGEST_TYPESET = 200  # letters; a longer formula reads better as text, which wraps
_TYPESETTABLE = re.compile(r"[ -~α-ωΑ-Ω]*")


def figure(draw: Callable[[], Any], caption: str) -> Markup:
    """`draw` returns axes, or an array of them."""
    with plt.ioff(), plt.rc_context({"svg.fonttype": "none"}), caught_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text, in its own fonts
        drawn, svg = np.array(draw(), dtype=object).flat[0].figure, io.BytesIO()
        try:
            drawn.savefig(svg, format="svg", metadata={"Date": None})
        finally:
            plt.close(drawn)
    return tag("figure", _image(svg, caption), tag("figcaption", caption))


def formula(equation: Equation, *, typeset: bool) -> Markup:
    shown = tag("code", equation.text)
    if typeset and len(equation.text) <= _LONGEST_TYPESET and _TYPESETTABLE.fullmatch(equation.text):
        latex, svg = equation.latex.replace(r"\frac", r"\dfrac"), io.BytesIO()
        font = FontProperties(size=13, family="STIXGeneral", math_fontfamily="stix")
        try:
            with plt.rc_context({"svg.fonttype": "path"}):
                math_to_image(f"${latex}$", svg, font, format="svg")
            shown = _image(svg, equation.text)
        except (ValueError, RecursionError):  # nested more deeply than mathtext can follow
            pass
    return tag("div", shown, class_="formula")


def _image(svg: io.BytesIO, words: str) -> Markup:
    return tag("img", src=f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}", alt=words)
