"""Numbers as people write them: decimal commas, thousands marks, and marks for missing values."""

import re
from collections.abc import Collection, Iterable
from itertools import compress

import numpy as np

from stochepi.formats.tables.texts import FEW, WORD, Texts

MISSING_MARKS = frozenset(
    {"", ".", "..", "...", "…", "-", "--", "–", "—", ":", "?", "x", "\\n"}
    | {"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing"}
)

_SPACERS = " '’\u00a0\u2009\u202f"
_TO_PLAIN = {
    ".": str.maketrans("−–", "--", "," + _SPACERS),
    ",": str.maketrans("−–,", "--.", "." + _SPACERS),
}


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands}{_SPACERS}])\d{{3}}(?:(?P=mark)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    digits = rf"(?:\d+|{grouped}{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+−–]?(?:(?:{digits})(?:[eE][-+−]?\d{{1,3}})?|[iI]nf)", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_EITHER_WAY = re.compile(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}")
_FIXED_POINT = re.compile(r"[-+]?[\d.]+")
_CODE = re.compile(r"0\d+")


def is_number(text: str) -> bool:
    """Whether this is a number with either decimal mark."""
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def is_code(text: str) -> bool:
    """Whether reading this as a number would lose a leading zero."""
    return bool(_CODE.fullmatch(text))


def reads_either_way(text: str) -> bool:
    """Whether this is like 1.336, whose mark may stand for decimals or for thousands."""
    return bool(_EITHER_WAY.fullmatch(text))


def decimal_marks(texts: Collection[str]) -> dict[str, str]:
    """The decimal marks that these numbers prove to be in use, each with its first example."""
    marked = [text for text in texts if "." in text or "," in text]
    examples = {".": misfit(marked, ","), ",": misfit(marked, ".")}
    return {mark: example for mark, example in examples.items() if example is not None}


def misfit(texts: Iterable[str], decimal: str) -> str | None:
    """The first text that is not a number with this decimal mark."""
    return next((text for text in texts if not _NUMBER[decimal].fullmatch(text)), None)


def to_number(text: str, decimal: str) -> int | float:
    """The value of a number that is written with this decimal mark."""
    plain = text.translate(_TO_PLAIN[decimal])
    return int(plain) if len(plain) <= 18 and plain.lstrip("+-").isdigit() else float(plain)


def to_numbers(texts: Texts, specimens: list[str], shapes: np.ndarray, decimal: str) -> np.ndarray:
    """`to_number` of each text. Text k has the shape of `specimens[shapes[k]]`."""
    if len(texts) <= FEW:
        return np.array([to_number(text, decimal) for text in texts.tolist()])
    plain = [text.translate(_TO_PLAIN[decimal]) for text in specimens]
    is_short = np.array([len(text) <= 18 and bool(_FIXED_POINT.fullmatch(text)) for text in plain], bool)
    is_whole = is_short & np.array(["." not in text for text in plain], bool)
    signs = np.array([-1 if text.startswith("-") else 1 for text in plain], int)
    digits = _digits(texts, Texts.of(list(compress(specimens, is_short))).word_count())
    if is_whole.all():
        return signs[shapes] * digits
    # A quotient of two exact floats is rounded just as float() rounds.
    scales = np.array([float(10 ** len(text[:18].partition(".")[2])) for text in plain])
    values = digits / (signs * scales)[shapes]
    values[(digits == 0) & is_whole[shapes]] = 0  # a whole number has no -0
    rest = np.flatnonzero(~is_short[shapes] | (digits > 2**53))
    written = "\n".join(texts.only(rest).tolist()).translate(_TO_PLAIN[decimal]).split()
    values[rest] = np.fromiter(map(float, written), float, len(rest))
    return values


def _digits(texts: Texts, words: int) -> np.ndarray:
    """The whole number that the digits in each text's first words spell, whatever stands between them."""
    number = np.zeros(len(texts), np.int64)
    for k in range(words):
        for values in texts.word(k).view(np.uint8).reshape(-1, WORD).T.copy() - np.uint8(ord("0")):
            if (is_digit := values < 10).any():
                number *= is_digit * np.uint8(9) + np.uint8(1)
                number += is_digit * values
    return number
