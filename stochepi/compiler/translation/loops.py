"""What goes round a loop: its variables and, if stores are put off, the memory that it keeps in registers.

Neither is known until the body has been walked. A variable may come round wider than it went in, as `0` does
after floats are added, and then the body is walked again.
"""

from typing import Any

from stochepi.compiler.translation.function import Function, Path, shape_of
from stochepi.compiler.translation.memory import Cell, Key, Memory, shared


class Loop:
    def __init__(self, f: Function, entry: Path, assigned: list[str]) -> None:
        self._f, self._entry = f, entry
        self._shapes = {name: shape_of([entry.variables.get(name)]) for name in assigned}
        self._kept: dict[Key, Cell] = dict(entry.memory) if f.defers_stores else {}
        self._is_first_walk = True

    def begin(self) -> dict[str, Any]:
        """Gives the variables at the loop's head."""
        f, memory = self._f, Memory(is_forgotten=self._entry.memory.is_forgotten)
        self._head = f.new_block(self._entry.block.dominators)
        self._carried = {name: f.placeholder(shape) for name, shape in self._shapes.items() if shape}
        self._kept = {key: c._replace(value=f.placeholder(c.value.kind)) for key, c in self._kept.items()}
        for key, cell in self._kept.items():
            memory.put(key, cell)
        unchanged = {name: x for name, x in self._entry.variables.items() if name not in self._shapes}
        return f.resume(Path(self._head, memory, unchanged | self._carried))

    def closes(self, again: list[Path]) -> bool:
        """Join up the paths that come round, unless they show that the body must be walked again."""
        shapes = {
            n: shape_of([x, *(path.variables.get(n) for path in again)]) for n, x in self._carried.items()
        }
        kept = self._coming_round(again)
        is_settled = all(self._shapes[name] == shape for name, shape in shapes.items())
        if not is_settled or _unsaved(kept) != _unsaved(self._kept):
            self._shapes, self._kept, self._is_first_walk = self._shapes | shapes, kept, False
            return False
        f, paths = self._f, [self._entry, *again]
        for name, value in self._carried.items():
            f.merge(self._head, value, paths, [path.variables[name] for path in paths])
        for cell, options in zip(self._kept.values(), f.held(paths, self._kept), strict=True):
            f.merge(self._head, cell.value, paths, options)
        f.go_to(self._head, paths)
        return True

    def _coming_round(self, again: list[Path]) -> dict[Key, Cell]:
        """After the first walk, cells can only be dropped or become unsaved, so the walks come to an end."""
        if not (self._f.defers_stores and again):
            return self._kept
        found = {}
        for key, cell in shared([path.memory for path in again], is_merged=True).items():
            if key in self._kept:
                found[key] = cell._replace(is_unsaved=cell.is_unsaved or self._kept[key].is_unsaved)
            elif self._is_first_walk and cell.is_fixed and not again[0].memory.is_forgotten:
                found[key] = cell
        return found


def _unsaved(cells: dict[Key, Cell]) -> dict[Key, bool]:
    return {key: cell.is_unsaved for key, cell in cells.items()}
