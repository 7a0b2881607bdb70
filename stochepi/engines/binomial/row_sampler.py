"""A binomial draw in every column at once, by the methods of `kernels.random.discrete`."""

from stochepi.engines.binomial.state import BinomialMachine
from stochepi.kernels.compiling import inlined, routine
from stochepi.kernels.random.discrete import SMALL_BINOMIAL_MEAN, by_inversion, is_accepted, proposed
from stochepi.kernels.random.streams import advanced, chosen_stream, read_stream, two_uniforms, write_stream
from stochepi.kernels.simd.lanes import (
    LANES,
    Cursor,
    filled,
    greater,
    lane_bits,
    lesser,
    load,
    store,
    stretch,
    where,
)


@inlined
def _queue(m: BinomialMachine, length: int, lanes: int, column: int) -> int:
    """Add the marked columns of a stretch to the retries, without a branch."""
    for lane in range(LANES):
        m.retries[length] = column + lane
        length += (lanes >> lane) & 1
    return length


@inlined
def _first_attempt(m: BinomialMachine, at: Cursor) -> int:
    """Settle the lanes that inversion or the squeeze can. The rest keep their stream, to draw it again."""
    n, chance = load(m.draws, 0, at), load(m.draws, m.width, at)
    p = greater(lesser(chance, 1.0 - chance), 0.0)
    large = n * p >= SMALL_BINOMIAL_MEAN
    before = read_stream(m, at)
    state, u = advanced(before)
    k, open_lanes = filled(at, 0.0), filled(at, False)
    if lane_bits(~large):
        k = by_inversion(where(large, 0.0, n), p, u)
    if lane_bits(large):
        further, v = advanced(state)
        candidate, squeezed, _, _, _ = proposed(n, p, u, v)
        k, open_lanes = where(large, candidate, k), large & ~squeezed
        state = chosen_stream(open_lanes, before, chosen_stream(large, further, state))
    write_stream(m, at, state)
    store(m.draws, 2 * m.width, at, where(chance > 0.5, n - k, k))
    return lane_bits(open_lanes)


@inlined
def _full_attempt(m: BinomialMachine, at: Cursor) -> int:
    n, chance = load(m.draws, 0, at), load(m.draws, m.width, at)
    p = lesser(chance, 1.0 - chance)
    u, v = two_uniforms(m, at)
    k, squeezed, spread, b, slope = proposed(n, p, u, v)
    store(m.draws, 2 * m.width, at, where(chance > 0.5, n - k, k))
    return lane_bits(~(squeezed | is_accepted(n, p, k, v, spread, b, slope)))


@routine
def binomial_row(m: BinomialMachine, columns: int) -> None:
    """The third row of `draws` from the first two. Rejected columns are packed together and tried again."""
    retries, length = m.retries, 0
    for column in range(0, columns, LANES):
        open_lanes = _first_attempt(m, stretch(column))
        if open_lanes:
            length = _queue(m, length, open_lanes, column)
    while length:
        for spare in range(length, length + LANES):
            retries[spare] = retries[length - 1]  # a repeated column repeats the same work
        rejected = 0
        for first in range(0, length, LANES):
            open_lanes = _full_attempt(m, load(retries, 0, stretch(first)))
            for lane in range(min(LANES, length - first)):
                retries[rejected] = retries[first + lane]
                rejected += (open_lanes >> lane) & 1
        length = rejected


@routine
def binomial_column(m: BinomialMachine) -> None:
    """As `binomial_row`, bit for bit, for a machine of one column."""
    open_lane = _first_attempt(m, 0)
    while open_lane:
        open_lane = _full_attempt(m, 0)
