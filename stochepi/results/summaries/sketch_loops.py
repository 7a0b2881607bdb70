"""The loops of `sketch`. A *key* is a float's bits as an integer that sorts as the float does."""

import numpy as np

from stochepi.compiler.array_loops import compiled

# An exact sum is a number in base 2**26, in units of 2**-1075. Carries wait until it is read, which int64
# allows for MOST_VALUES values.
DIGIT_BITS, UNIT_BITS, SUM_DIGITS, SQUARE_DIGITS = 26, 1075, 82, 164
MOST_VALUES = 10**10
INFINITE_KEY = 0x7FF << 52
NAN_KEY = INFINITE_KEY + (1 << 51)
_DIGIT = (1 << DIGIT_BITS) - 1
_TILE, _WIDEST_SPREAD = 64, 4


@compiled
def transpose_to_keys(values: np.ndarray, keys: np.ndarray) -> None:
    """From (replicate, time, cell) to (time and cell, replicate), in tiles that fit the cache."""
    count, times, cells = values.shape
    for first in range(0, count, _TILE):
        for time in range(times):
            for cell in range(cells):
                line = keys[time * cells + cell]
                for replicate in range(first, min(first + _TILE, count)):
                    value = np.float64(values[replicate, time, cell])
                    size = np.float64(abs(value)).view(np.int64)
                    line[replicate] = NAN_KEY if value != value else -size if value < 0 else size


@compiled
def sort_by_counting(lines: np.ndarray, is_sorted: np.ndarray) -> None:
    """Sort the lines of keys of whole numbers that are not negative and lie close together."""
    counts = np.zeros(_WIDEST_SPREAD * lines.shape[1], np.int32)
    for column in range(len(lines)):
        line, least, greatest = lines[column], NAN_KEY, 0
        for k in range(len(line)):
            least, greatest = min(least, line[k]), max(greatest, line[k])
        values, low = line.view(np.float64), np.int64(least).view(np.float64)
        spread = np.int64(greatest).view(np.float64) - low
        if least < 0 or spread >= len(counts):
            continue
        for k in range(len(line)):
            counts[np.uint64(values[k] - low)] += 1
        filled = 0
        for offset in range(int(spread) + 1):
            if counts[offset]:
                values[filled : filled + counts[offset]] = low + offset
                filled, counts[offset] = filled + counts[offset], 0
        is_sorted[column] = True


@compiled
def _add_exactly(key: int, count: int, digits: np.ndarray) -> None:
    """Add `count` times a finite value to the sum, and its square to the sum of squares."""
    exponent, mantissa = abs(key) >> 52, abs(key) & ((1 << 52) - 1)
    if exponent:
        mantissa |= 1 << 52
    place, shift = divmod(max(exponent, 1), DIGIT_BITS)
    low = ((mantissa & _DIGIT) << shift) & _DIGIT
    middle = (mantissa >> (DIGIT_BITS - shift)) & _DIGIT
    high = mantissa >> (2 * DIGIT_BITS - shift)
    signed = -count if key < 0 else count
    digits[place] += signed * low
    digits[place + 1] += signed * middle
    digits[place + 2] += signed * high
    place = SUM_DIGITS + 2 * place
    for term in (
        low * low,
        2 * low * middle,
        2 * low * high + middle * middle,
        2 * middle * high,
        high * high,
    ):
        digits[place] += count * (term & _DIGIT)
        digits[place + 1] += count * (term >> DIGIT_BITS)
        place += 1


@compiled
def _coarsen(keys: np.ndarray, counts: np.ndarray, bins: int) -> tuple[int, int]:
    """Drop the fewest low bits that leave at most `bins` distinct keys. Returns their number and the bits."""
    if len(keys) <= bins:
        return len(keys), 0
    too_few, enough = 0, 63
    while enough - too_few > 1:
        shift, distinct = (too_few + enough) // 2, 1
        for k in range(len(keys) - 1):
            distinct += (keys[k] ^ keys[k + 1]) >> shift != 0
        too_few, enough = (too_few, shift) if distinct <= bins else (shift, enough)
    size = 0
    for k in range(len(keys)):
        key = keys[k] >> enough
        if size and keys[size - 1] == key:
            counts[size - 1] += counts[k]
        else:
            keys[size], counts[size] = key, counts[k]
            size += 1
    return size, enough


@compiled
def tally(
    lines: np.ndarray,
    bins: int,
    counts: np.ndarray,
    sizes: np.ndarray,
    shifts: np.ndarray,
    digits: np.ndarray,
) -> None:
    """Turn sorted lines of keys into histograms, laid end to end over `lines` itself and `counts`."""
    keys, length, used = lines.reshape(-1), lines.shape[1], 0
    for column in range(len(lines)):
        line, sums, stop, run = lines[column], digits[column], used, 0
        for k in range(length):
            run += 1
            if k + 1 == length or line[k + 1] != line[k]:
                if 0 < abs(line[k]) < INFINITE_KEY:
                    _add_exactly(line[k], run, sums)
                keys[stop], counts[stop] = line[k], run
                stop, run = stop + 1, 0
        sizes[column], shifts[column] = _coarsen(keys[used:stop], counts[used:stop], bins)
        used += sizes[column]


@compiled
def merge(
    own: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    other: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Add histograms laid end to end to those with a line each. Both are (keys, counts, sizes, shifts)."""
    (keys, counts, sizes, shifts), (new_keys, new_counts, new_sizes, new_shifts) = own, other
    bins, j = keys.shape[1], 0
    both, totals = np.empty(2 * bins, np.int64), np.empty(2 * bins, np.int64)
    for column in range(len(keys)):
        shift = max(shifts[column], new_shifts[column])
        old_drop, new_drop = shift - shifts[column], shift - new_shifts[column]
        i, size, old_stop, new_stop = 0, 0, sizes[column], j + new_sizes[column]
        while i < old_stop or j < new_stop:
            if j == new_stop or (i < old_stop and keys[column, i] >> old_drop <= new_keys[j] >> new_drop):
                key, count = keys[column, i] >> old_drop, counts[column, i]
                i += 1
            else:
                key, count = new_keys[j] >> new_drop, new_counts[j]
                j += 1
            if size and both[size - 1] == key:
                totals[size - 1] += count
            else:
                both[size], totals[size] = key, count
                size += 1
        size, further = _coarsen(both[:size], totals[:size], bins)
        for k in range(size):
            keys[column, k], counts[column, k] = both[k], totals[k]
        sizes[column], shifts[column] = size, shift + further
