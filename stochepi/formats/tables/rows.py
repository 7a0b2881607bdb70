"""A table's rows, held in arrays."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from stochepi.formats.tables.texts import Texts


class Row(NamedTuple):
    """Trimmed cells, up to the last that is filled."""

    line: int
    cells: list[str]
    after_blank: bool
    spaced: bool = False  # a space followed a separator, as it follows a comma in a sentence


@dataclass(frozen=True)
class Rows:
    """Row k has `widths[k]` of the `cells`, from `starts[k]` on. The first of the cells is empty."""

    cells: Texts
    shapes: bytes  # the cells' buffer, shaped
    starts: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    after_blank: np.ndarray
    spaced_lines: frozenset[int] = frozenset()

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, k: int) -> Row:
        line, start = int(self.lines[k]), self.starts[k]
        cells = self.cells.only(slice(start, start + self.widths[k])).tolist()
        return Row(line, cells, bool(self.after_blank[k]), line in self.spaced_lines)

    def __iter__(self) -> Iterator[Row]:
        return map(self.__getitem__, range(len(self)))

    def only(self, kept: slice | np.ndarray) -> Self:
        """The rows in a slice, or where a mask is true."""
        if isinstance(kept, np.ndarray) and kept.all():
            return self
        return replace(
            self,
            starts=self.starts[kept],
            widths=self.widths[kept],
            lines=self.lines[kept],
            after_blank=self.after_blank[kept],
        )

    def head(self, count: int) -> list[Row]:
        return list(self.only(slice(count)))

    def after(self, count: int) -> Self:
        return self.only(slice(count, None))

    def column(self, k: int) -> Texts:
        """Each row's cell k, which is empty in a shorter row."""
        return self.cells.only((self.starts + k) * (k < self.widths))

    def without_first(self, columns: int) -> Self:
        """A row that would lose all its cells keeps its last."""
        dropped = (self.widths - 1).clip(0, columns)
        return replace(self, starts=self.starts + dropped, widths=self.widths - dropped)
