"""Numbers and tables as people read them."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any


def readable(value: Any, digits: int = 4) -> str:
    """A number to a few significant digits, with commas in thousands; NaN is a dash. Text is left alone."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return "-" if value is None else str(value)
    if isinstance(value, Integral):
        return f"{int(value):,}"
    number = float(value) + 0.0  # no negative zero
    if math.isnan(number):
        return "-"
    if 10 ** (digits - 1) - 0.5 <= abs(number) < 1e15:
        return f"{number:,.0f}"
    return f"{number:,.{digits}g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def aligned(rows: Sequence[Sequence[Any]]) -> str:
    """Rows in columns. A column with a number in it is set to the right."""
    texts = [[readable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    numeric = [any(isinstance(cell, Real) for cell in column) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            text.rjust(width) if right else text.ljust(width)
            for text, width, right in zip(row, widths, numeric, strict=True)
        ).rstrip()
        for row in texts
    )
