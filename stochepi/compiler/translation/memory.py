"""What is known, at one point of a function, of the numbers in memory.

Each field is known through one *view* at a time: a way of addressing it, from which different offsets are
sure to be different elements. A store may be put off, so that a loop keeps its state in registers.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

Key = tuple[str, Any, int]  # field, view, offset

_MOST_CELLS = 24  # of a field. More would only be spilt from the registers, to other memory.


class Cell(NamedTuple):
    value: Any
    is_unsaved: bool
    read: Callable[[], Any]  # these two write code where the function stands
    write: Callable[[Any], None]
    is_fixed: bool  # its address stays the same for as long as stores are put off


class Memory:
    """`is_forgotten` tells that a routine has been called, which most turns of a hot loop do without."""

    def __init__(self, *, is_forgotten: bool = False) -> None:
        self._fields: dict[str, tuple[Any, dict[int, Cell]]] = {}
        self.is_forgotten = is_forgotten

    def copy(self) -> "Memory":
        other = Memory(is_forgotten=self.is_forgotten)
        other._fields = {field: (view, dict(cells)) for field, (view, cells) in self._fields.items()}
        return other

    def __iter__(self) -> Iterator[tuple[Key, Cell]]:
        for field, (view, cells) in self._fields.items():
            yield from (((field, view, offset), cell) for offset, cell in cells.items())

    def get(self, key: Key) -> Cell | None:
        view, cells = self._fields.get(key[0], (None, {}))
        return cells.get(key[2]) if view == key[1] else None

    def is_seen_otherwise(self, key: Key) -> bool:
        return key[0] in self._fields and self._fields[key[0]][0] != key[1]

    def put(self, key: Key, cell: Cell) -> None:
        """Whatever was known of the field through another view is saved and dropped."""
        field, view, offset = key
        if field not in self._fields or self.is_seen_otherwise(key):
            self.save(field)
            self._fields[field] = view, {}
        cells = self._fields[field][1]
        cells[offset] = cell
        if len(cells) > _MOST_CELLS:
            self.save(field)
            del cells[next(iter(cells))]

    def save(self, *fields: str) -> None:
        """Carry out the stores that were put off: to these fields, or else to all."""
        for field in fields or self._fields:
            cells = self._fields.get(field, (None, {}))[1]
            for offset, cell in cells.items():
                if cell.is_unsaved:
                    cell.write(cell.value)
                    cells[offset] = cell._replace(is_unsaved=False)

    def values_for(self, wanted: dict[Key, Cell]) -> list[Any]:
        """Before going where only these are known: save the others, and load those that are missing."""
        for key, cell in self:
            if cell.is_unsaved and not (key in wanted and wanted[key].is_unsaved):
                cell.write(cell.value)
        return [own.value if (own := self.get(key)) else cell.read() for key, cell in wanted.items()]


def shared(memories: list[Memory], *, is_merged: bool) -> dict[Key, Cell]:
    """What is to be known where paths meet. If values that differ are merged, then a path that has
    forgotten everything does not count, and loads again what the others know."""
    first, *others = [own for own in memories if not (is_merged and own.is_forgotten)] or memories
    found, is_whole = {}, len(others) + 1 == len(memories)
    for key, cell in first:
        cells = [other.get(key) for other in others]
        may_differ = is_merged and cell.is_fixed
        if (may_differ or is_whole) and all(own and (may_differ or own.value is cell.value) for own in cells):
            found[key] = cell._replace(is_unsaved=True) if any(c and c.is_unsaved for c in cells) else cell
    return found
