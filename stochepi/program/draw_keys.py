"""Keys for the streams of random starting values, and of channels.

A key comes from the value's name and labels, never from its place in the model. So adding, removing or
reordering other values leaves its draws as they were, and scenarios stay paired.
"""

import hashlib

import numpy as np

from stochepi.language.declarations import Declarations, Quantity
from stochepi.language.overrides.old_values import draw_name
from stochepi.program.frames import Frame, axis_names
from stochepi.program.program import Program

_ODD = 0x2545F4914F6CDD1D  # products wrap round, and the kernels mix the key further


class DrawKeys:
    def __init__(self, parts: Declarations) -> None:
        self._parts, self._groups = parts, parts.groups
        self._labels: dict[str, np.ndarray] = {}

    def begin(self, quantity: Quantity, cell: int | None = None) -> None:
        """The draws to come are those of this quantity's formula, or of one cell's."""
        self._quantity, self._cell, self._count = quantity, cell, 0

    def next(self, frame: Frame) -> np.ndarray:
        """For each line of the next random value in the formula."""
        quantity, inner = self._quantity, dict(frame.columns)
        if self._cell is None:
            positions = [inner.pop(index) for index in axis_names(quantity)]
        elif quantity.dimensions:
            shape = [len(self._groups[group]) for group in quantity.dimensions]
            positions = list(np.unravel_index([self._cell], shape))
        else:
            positions = []
        item = 0 if quantity.dimensions else self._cell or 0  # of a list
        keys = np.full(frame.size, _hashed(f"{draw_name(quantity, self._parts)} {item} {self._count}"))
        self._count += 1
        for group, position in zip(quantity.dimensions, positions, strict=True):
            keys = keys * _ODD + self._of_labels(group)[position]
        for position in inner.values():
            keys = (keys + position) * _ODD
        return keys

    def _of_labels(self, group: str) -> np.ndarray:
        if group not in self._labels:
            self._labels[group] = np.array([_hashed(label) for label in self._groups[group]], np.int64)
        return self._labels[group]


def channel_keys(program: Program) -> np.ndarray:
    """From each channel's name, and its place among that name's groups."""
    keys = np.arange(program.channel_count)
    for name, block in program.layout.state.items():
        if len(block.rows) and program.cells <= block.rows[0] < program.time_row:
            keys[block.rows - program.cells] = np.arange(len(block.rows)) * _ODD + _hashed(name)
    return keys


def _hashed(text: str) -> np.int64:
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return np.int64(int.from_bytes(digest, "little", signed=True))
