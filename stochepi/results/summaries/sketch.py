"""A mergeable quantile sketch: the distribution of many columns of numbers, in bounded memory.

It is a histogram whose bins widen with the size of the value, as in DDSketch (Masson, Rim and Lee 2019), and
are all halved in number when there are too many, as in UDDSketch (Epicoco and others 2020). Here a value's
bin is the leading bits of its float. A column counts each distinct value until it has more than `bins` of
them, and then drops low bits of every value, as few as will do. The value of any rank lies in a known bin,
which bounds the error of a quantile.

A column also keeps its least and greatest value, and its sum and sum of squares as long integers, with no
rounding (a superaccumulator; Neal 2015). All of that depends only on which values came, so sketches that
are merged in any order agree bit for bit.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from stochepi.results.statistics import between, ranks
from stochepi.results.summaries import sketch_loops as loops

_DIGITS = loops.SUM_DIGITS + loops.SQUARE_DIGITS
_FEWEST_BINS, _MOST_BINS, _ALL_BINS = 512, 4096, 1 << 23
_HISTOGRAM = ("keys", "counts", "sizes", "shifts")


def bins_for(columns: int) -> int:
    return min(max(_ALL_BINS // max(columns, 1), _FEWEST_BINS), _MOST_BINS)


def sketch_bytes(columns: int) -> int:
    return 8 * columns * (2 * bins_for(columns) + _DIGITS)


def sketched(blocks: Sequence[np.ndarray], threads: int = 1) -> dict[str, np.ndarray]:
    """A part for `Sketch.add`, from blocks of (replicate, time, *groups), whose columns follow each other."""
    bins = bins_for(sum(block[0].size for block in blocks))
    cubes = [block.reshape(*block.shape[:2], math.prod(block.shape[2:])) for block in blocks]
    slices = [piece for cube in cubes for piece in np.array_split(cube, min(threads, cube.shape[1]), axis=1)]
    with ThreadPoolExecutor(threads, "stochepi") as pool:
        pieces = list(pool.map(lambda piece: _tallied(piece, bins), slices))
    part = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    return part | _used_digits(part["digits"])


def _tallied(values: np.ndarray, bins: int) -> dict[str, np.ndarray]:
    columns = values[0].size
    lines = np.empty((columns, len(values)), np.int64)
    loops.transpose_to_keys(values, lines)
    is_sorted = np.zeros(columns, bool)
    if values.dtype.kind == "i":
        loops.sort_by_counting(lines, is_sorted)
    for column in np.flatnonzero(~is_sorted):
        lines[column].sort()
    ends, counts = lines[:, [0, -1]], np.empty(lines.size, np.int64)
    sizes, shifts = np.zeros((2, columns), np.int64)
    digits = np.zeros((columns, _DIGITS), np.int64)
    loops.tally(lines, bins, counts, sizes, shifts, digits)
    keys, counts = lines.ravel()[: sizes.sum()].copy(), counts[: sizes.sum()].copy()
    return {"keys": keys, "counts": counts, "sizes": sizes, "shifts": shifts, "ends": ends, "digits": digits}


def _used_digits(digits: np.ndarray) -> dict[str, np.ndarray]:
    places = np.flatnonzero(digits.any(axis=0))
    return {"digits": digits[:, places], "places": places}


def is_sound(part: Mapping[str, np.ndarray], columns: int, count: int) -> bool:
    """Whether a part holds `count` values in each of so many columns."""
    keys, counts, sizes, shifts = (part[name] for name in _HISTOGRAM)
    return bool(
        all(array.dtype == np.int64 for array in part.values())
        and sizes.shape == shifts.shape == (columns,)
        and ((sizes > 0) & (sizes <= bins_for(columns))).all()
        and keys.shape == counts.shape == (sizes.sum(),)
        and (np.add.reduceat(counts, sizes.cumsum() - sizes) == count).all()
    )


def _values(keys: np.ndarray) -> np.ndarray:
    return np.copysign(np.minimum(np.abs(keys), loops.INFINITE_KEY).view(float), keys)


class Sketch:
    def __init__(self, columns: int) -> None:
        self._keys, self._counts = np.zeros((2, columns, bins_for(columns)), np.int64)
        self._sizes, self._shifts = np.zeros((2, columns), np.int64)
        self._least, self._greatest = np.full(columns, loops.NAN_KEY), np.full(columns, -loops.NAN_KEY)
        self._digits = np.zeros((columns, _DIGITS), np.int64)

    def add(self, part: Mapping[str, np.ndarray]) -> None:
        own = (self._keys, self._counts, self._sizes, self._shifts)
        loops.merge(own, tuple(np.ascontiguousarray(part[name]) for name in _HISTOGRAM))
        np.minimum(self._least, part["ends"][:, 0], out=self._least)
        np.maximum(self._greatest, part["ends"][:, 1], out=self._greatest)
        self._digits[:, part["places"]] += part["digits"]

    def as_part(self) -> dict[str, np.ndarray]:
        used = np.arange(self._keys.shape[1]) < self._sizes[:, None]
        histogram = (self._keys[used], self._counts[used], self._sizes, self._shifts)
        ends = np.stack([self._least, self._greatest], axis=1)
        return dict(zip(_HISTOGRAM, histogram, strict=True)) | {"ends": ends} | _used_digits(self._digits)

    def quantiles(self, columns: slice, levels: np.ndarray, *, whole: bool) -> tuple[np.ndarray, np.ndarray]:
        """(level, column): the quantiles, and how far at most each is from that of the values themselves."""
        below, above, weights = ranks(levels, self._count)
        (low_below, high_below), (low_above, high_above) = (
            self._ranked(columns, places, whole) for places in (below, above)
        )
        low, high = between(low_below, low_above, weights), between(high_below, high_above, weights)
        with np.errstate(invalid="ignore"):
            error = np.where(low == high, 0.0, high / 2 - low / 2)
            error[:, self._greatest[columns] == loops.NAN_KEY] = np.nan
            return low + error, error

    def means(self, columns: slice) -> np.ndarray:
        scale = self._count << loops.UNIT_BITS
        means = np.array([total / scale for total in self._sums(columns, 0, loops.SUM_DIGITS)])
        least, greatest = _values(self._least[columns]), _values(self._greatest[columns])
        with np.errstate(invalid="ignore", over="ignore"):
            means = np.where(np.isinf(least) | np.isinf(greatest), least + greatest, means)
        return np.where(self._greatest[columns] == loops.NAN_KEY, np.nan, means)

    def sds(self, columns: slice) -> np.ndarray:
        """Of the sample, with n - 1 as the divisor."""
        n, sums = self._count, self._sums(columns, 0, loops.SUM_DIGITS)
        if n == 1:
            return np.full(len(sums), np.nan)
        squares = self._sums(columns, loops.SUM_DIGITS, _DIGITS)
        finite = np.maximum(-self._least[columns], self._greatest[columns]) < loops.INFINITE_KEY
        variances = (
            (n * square - total**2) // (n * (n - 1)) for total, square in zip(sums, squares, strict=True)
        )
        halves = np.array([math.isqrt(variance) / (2 << loops.UNIT_BITS) for variance in variances])
        with np.errstate(over="ignore"):  # Python's division would raise instead
            return np.where(finite, 2 * halves, np.nan)

    @property
    def _count(self) -> int:
        return int(self._counts[0, : self._sizes[0]].sum())

    def _sums(self, columns: slice, first: int, stop: int) -> list[int]:
        used = _used_digits(self._digits[columns, first:stop])
        bits = (loops.DIGIT_BITS * used["places"]).tolist()
        return [sum(map(int.__lshift__, line, bits)) for line in used["digits"].tolist()]

    def _ranked(self, columns: slice, places: np.ndarray, whole: bool) -> tuple[np.ndarray, np.ndarray]:
        """(place, column): bounds on the values at some places in sorted order."""
        lines = zip(self._keys[columns], self._counts[columns], self._sizes[columns], strict=True)
        found = [keys[counts[:size].cumsum().searchsorted(places, "right")] for keys, counts, size in lines]
        keys, shifts = np.reshape(found, (-1, len(places))).T.astype(np.int64), self._shifts[columns]
        least, greatest = self._least[columns], self._greatest[columns]
        low, high = keys << shifts, (keys << shifts) + ((1 << shifts) - 1)
        # Zero and minus infinity share their bins only with the ends of float64's range.
        high = np.where(((low == 0) | (low == -loops.INFINITE_KEY)) & (shifts <= 52), low, high)
        low, high = np.clip(low, least, greatest), np.clip(high, least, greatest)
        low[places == self._count - 1], high[places == 0] = greatest, least
        high[places == self._count - 1], low[places == 0] = greatest, least
        return (np.ceil(_values(low)), np.floor(_values(high))) if whole else (_values(low), _values(high))
