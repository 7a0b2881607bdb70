"""Numbers as people write them: decimal commas, thousands marks, and marks for missing values."""

import re
from collections.abc import Collection, Iterable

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
