"""Many texts as spans of one buffer, so that a long table costs no Python object for each cell."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import Self

import numpy as np
import pandas as pd

WORD = 8  # bytes that are read at once
MARGIN = b"\n" * WORD  # ends a buffer, so that a word can be read anywhere
FEW = 100  # so many texts are quicker one by one than in arrays

_MOST_WORDS = 8  # longer texts are taken one by one
_BEYOND = np.array([2**64 - 256**k for k in range(WORD + 1)], "<u8")  # bytes of 255, which UTF-8 never has
_LINE_END = _BEYOND[1] | np.uint64(ord("\n"))


@dataclass(frozen=True)
class Texts:
    """Text k is the UTF-8 in `buffer[starts[k]:stops[k]]`. No digit stands just before a text."""

    buffer: bytes
    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def of(cls, texts: Sequence[str]) -> Self:
        joined = "\n".join(texts)
        sized = texts if joined.isascii() else map(encoded, texts)
        lengths = np.fromiter(map(len, sized), int, len(texts))
        stops = (lengths + 1).cumsum() - 1
        return cls(encoded(joined) + MARGIN, stops - lengths, stops)

    def __len__(self) -> int:
        return len(self.starts)

    def only(self, kept: slice | np.ndarray) -> Self:
        return type(self)(self.buffer, self.starts[kept], self.stops[kept])

    def tolist(self) -> list[str]:
        if len(self) > FEW and (words := self.word_count()) <= _MOST_WORDS:
            ends = np.full(len(self), _LINE_END)
            lines = np.column_stack([*map(self.word, range(words)), ends]).tobytes().translate(None, b"\xff")
            if lines.count(b"\n") == len(self):
                return lines.decode("utf-8", "surrogatepass").split("\n")[:-1]
        buffer, spans = self.buffer, zip(self.starts.tolist(), self.stops.tolist(), strict=True)
        return [buffer[start:stop].decode("utf-8", "surrogatepass") for start, stop in spans]

    def word(self, k: int) -> np.ndarray:
        """Word k of each text, filled up with bytes of 255."""
        words = np.ndarray(len(self.buffer) - WORD + 1, "<u8", self.buffer, strides=(1,))
        starts = np.minimum(self.starts + k * WORD, self.stops) if k else self.starts
        return words[starts] | _BEYOND.take(self.stops - starts, mode="clip")

    def word_count(self) -> int:
        """Of the longest text."""
        return -(-int((self.stops - self.starts).max(initial=0)) // WORD)

    def distinct(self) -> tuple[list[str], np.ndarray]:
        """The distinct texts in their order, and the position of each text among them."""
        if len(self) <= FEW or (words := self.word_count()) > _MOST_WORDS:
            known: dict[str, int] = defaultdict(count().__next__)
            codes = np.fromiter(map(known.__getitem__, self.tolist()), int, len(self))
            return list(known), codes
        codes = numbered(self.word(0))
        for k in range(1, words):
            if (further := numbered(self.word(k))).any():
                codes = numbered(codes * len(self) + further)
        return self.only(first_places(codes)).tolist(), codes


def encoded(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def numbered(values: np.ndarray) -> np.ndarray:
    """A number for each distinct value, counted in the order of their first appearance."""
    return pd.factorize(values, size_hint=FEW)[0]  # a small hash table stays in the cache


def first_places(codes: np.ndarray) -> np.ndarray:
    """Where each code first stands, if they are counted in that order."""
    highest = np.maximum.accumulate(codes)
    return highest.searchsorted(np.arange(highest[-1] + 1 if len(codes) else 0))


def shapes_of(texts: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The distinct shapes, and the position of each text's among them."""
    written = Texts.of(texts)
    return Texts(shaped(written.buffer), written.starts, written.stops).distinct()


def shaped(buffer: bytes) -> bytes:
    """With 1 for every digit but a leading 0. Whether a text is written as a number or a date, and in which
    way, depends on this shape alone, and a column of a million has few shapes."""
    characters = np.frombuffer(buffer, np.uint8)
    values = characters - np.uint8(ord("0"))
    is_digit = values < 10
    changes = is_digit & (values > 0)
    changes[1:] |= is_digit[1:] & is_digit[:-1]
    return (characters - (values - 1) * changes).tobytes()
