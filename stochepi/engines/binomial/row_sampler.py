"""A binomial draw in every column at once, by the methods of `kernels.random.discrete`.

Each draw takes one number from its stream, and rehashes it for any more that it needs. So rejected columns
can be packed together and tried again without their streams.
"""

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.binomial.state import BinomialMachine
from stochepi.kernels.random.discrete import SMALL_BINOMIAL_MEAN, by_inversion, is_accepted, proposed
from stochepi.kernels.random.streams import fraction_of, mixed, rehashed, uniform
from stochepi.kernels.simd.lanes import (
    LANES,
    Cursor,
    Values,
    filled,
    greater,
    lane_bits,
    lesser,
    load,
    lowest_bit,
    store,
    stretch,
    where,
)

_WORD = 64  # columns that are tried before any branch on which were rejected, since that is hard to predict


@inlined
def _uniform_for(m: BinomialMachine, at: Cursor, channel: int) -> Values:
    if m.is_paired:
        return fraction_of(mixed(load(m.step_words, 0, at) ^ m.channel_keys[channel]))
    return uniform(m, at)


@inlined
def _first_attempt(m: BinomialMachine, at: Cursor, channel: int) -> int:
    """Settle the lanes that inversion or the squeeze can, and give the rest."""
    n, chance, u = load(m.draws, 0, at), load(m.draws, m.width, at), _uniform_for(m, at, channel)
    p = greater(lesser(chance, 1.0 - chance), 0.0)
    large = n * p >= SMALL_BINOMIAL_MEAN
    k, open_lanes = filled(at, 0.0), filled(at, False)
    if lane_bits(~large):
        k = by_inversion(where(large, 0.0, n), p, u)
    if lane_bits(large):
        candidate, squeezed, _, _, _ = proposed(n, p, u, rehashed(u, 1))
        k, open_lanes = where(large, candidate, k), large & ~squeezed
        store(m.draws, 3 * m.width, at, u)
    store(m.draws, 2 * m.width, at, where(chance > 0.5, n - k, k))
    return lane_bits(open_lanes)


@inlined
def _next_attempt(m: BinomialMachine, at: Cursor, attempt: int) -> int:
    """Test in full the candidate that the squeeze let go. Where it fails, try the squeeze on a new one."""
    n, chance, u = load(m.draws, 0, at), load(m.draws, m.width, at), load(m.draws, 3 * m.width, at)
    p, v, later = lesser(chance, 1.0 - chance), rehashed(u, 1), rehashed(u, attempt)
    k, _, spread, b, slope = proposed(n, p, u, v)
    other, squeezed, _, _, _ = proposed(n, p, later, rehashed(later, 1))
    accepted = is_accepted(n, p, k, v, spread, b, slope)
    k = where(accepted, k, other)
    store(m.draws, 2 * m.width, at, where(chance > 0.5, n - k, k))
    store(m.draws, 3 * m.width, at, later)
    return lane_bits(~(accepted | squeezed))


@routine
def binomial_row(m: BinomialMachine, columns: int, channel: int) -> None:
    """The third row of `draws` from the first two. Rejected columns are packed together and tried again."""
    retries, length, attempt = m.retries, 0, 1
    for first in range(0, columns, _WORD):
        open_bits = 0
        for k in range(0, min(_WORD, columns - first), LANES):
            open_bits |= _first_attempt(m, stretch(first + k), channel) << k
        while open_bits:
            retries[length] = first + lowest_bit(open_bits)
            length, open_bits = length + 1, open_bits & (open_bits - 1)
    while length:
        for spare in range(length, length + LANES):
            retries[spare] = retries[length - 1]  # a repeated column repeats the same work
        rejected, attempt = 0, attempt + 1
        for first in range(0, length, _WORD):
            open_bits = 0
            for k in range(0, min(_WORD, length - first), LANES):
                open_bits |= _next_attempt(m, load(retries, 0, stretch(first + k)), attempt) << k
            while open_bits and first + lowest_bit(open_bits) < length:
                retries[rejected] = retries[first + lowest_bit(open_bits)]
                rejected, open_bits = rejected + 1, open_bits & (open_bits - 1)
        length = rejected


@routine
def binomial_column(m: BinomialMachine, channel: int) -> None:
    """As `binomial_row`, bit for bit, for a machine of one column."""
    open_lane, attempt = _first_attempt(m, 0, channel), 2
    while open_lane:
        open_lane, attempt = _next_attempt(m, 0, attempt), attempt + 1
