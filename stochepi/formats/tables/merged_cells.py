"""A workbook's merged cells. A label or a date holds for every row that it spans; a count does not."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from stochepi.errors import StochepiWarning, import_extra, listing
from stochepi.formats.tables.numerals import is_number

_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^<>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_KEY_NAME = re.compile(r"(?:\w+[ _])?(?:year|month|week|day|date|time|t|age|code|id|jahr|kw)", re.IGNORECASE)


class _Range(NamedTuple):
    name: str
    columns: range  # counted from 0
    last_line: int


class MergedCells:
    def __init__(self, sheet_xml: bytes, labels: int | Sequence[str | int]) -> None:
        boundaries = import_extra("openpyxl.utils", "excel").range_boundaries
        self._by_line: dict[int, list[_Range]] = defaultdict(list)
        for name in map(bytes.decode, _MERGED.findall(sheet_xml)):
            left, top, right, bottom = boundaries(name)
            self._by_line[top].append(_Range(name, range(left - 1, right), bottom))
        self._label_count = 0 if isinstance(labels, Sequence) else labels
        self._label_names = {str(name).casefold() for name in labels} if isinstance(labels, Sequence) else ()
        self._headers: dict[int, str] = {}  # the latest text in each column
        self._numbers: dict[str, None] = {}

    def filled(self, lines: Iterable[tuple[int, list[Any]]]) -> Iterator[tuple[int, list[Any]]]:
        """The lines, with merged labels and dates in each of their cells."""
        if not self._by_line:
            yield from lines
            return
        spanning: dict[int, tuple[_Range, Any, bool]] = {}  # by first column, with the value and its kind
        is_in_body = False
        for line, cells in lines:
            spanning = {k: entry for k, entry in spanning.items() if entry[0].last_line >= line}
            if any(cell is not None for cell in cells):  # else the row only makes the one above taller
                for merged, value, is_label in spanning.values():
                    self._put(cells, merged, merged.columns[0], value, is_label)
            for merged in self._by_line.get(line, ()):
                if (k := merged.columns[0]) < len(cells) and cells[k] is not None:
                    spanning[k] = merged, cells[k], self._is_label(cells, k)
            for merged, value, is_label in spanning.values() if is_in_body else ():
                self._across(cells, merged, value, is_label)
            is_in_body = is_in_body or (
                sum(cell is not None for cell in cells) > 1 and any(map(_is_figure, cells))
            )
            self._headers |= {k: c for k, c in enumerate(cells) if isinstance(c, str) and not _is_figure(c)}
            yield line, cells

    def mention_numbers(self, place: str) -> None:
        if self._numbers:
            warnings.warn(
                f"{place}: the merged cells {listing(self._numbers)} hold one number, which is read for the "
                "first of them, and the others are missing; unmerge them and give each its own, or name the "
                "column in labels if the number holds for them all",
                StochepiWarning,
                stacklevel=5,
            )

    def _is_label(self, cells: list[Any], k: int) -> bool:
        """A number is one too, if it is among the labels or stands under a name such as year."""
        header, before = self._headers.get(k, "").strip(), sum(cell is not None for cell in cells[:k])
        return (
            not _is_figure(cells[k])
            or before < self._label_count
            or header.casefold() in self._label_names
            or bool(_KEY_NAME.fullmatch(header))
        )

    def _across(self, cells: list[Any], merged: _Range, value: Any, is_label: bool) -> None:
        """Titles and notes span columns too, but have no figures beside them."""
        if not is_label or (isinstance(value, str) and any(map(_is_figure, cells[merged.columns.stop :]))):
            for k in self._headers:
                if k in merged.columns[1:]:
                    self._put(cells, merged, k, value, is_label)

    def _put(self, cells: list[Any], merged: _Range, k: int, value: Any, is_label: bool) -> None:
        if is_label:
            cells += [None] * (k + 1 - len(cells))
            cells[k] = value
        else:
            self._numbers[merged.name] = None


def _is_figure(value: Any) -> bool:
    return is_number(value.strip()) if isinstance(value, str) else isinstance(value, int | float)
