"""Random numbers made in lanes, ahead of need, for a machine of one column.

They come from POOL further streams, which the replicate's own stream seeds. What is left in a pool has not
been looked at, so it can be thrown away.
"""

from stochepi.compiler.routines import hot, inlined, routine
from stochepi.kernels.machine import Machine
from stochepi.kernels.random.laws import draw, is_noise, noise
from stochepi.kernels.random.streams import mixed, two_uniforms, write_stream
from stochepi.kernels.simd.elementary import log
from stochepi.kernels.simd.lanes import LANES, bits_of, filled, shift_right, store, stretch

POOL = 16
_LAW_POOLS = 32  # a law and its arguments hash to one
# A pool is its draws, and then these. The first has logarithms, and the second the numbers that go with them.
_LEFT, _LAW, _FIRST, _SECOND = range(POOL, POOL + 4)
_POOL_SIZE = POOL + 8
POOLS_SIZE = (2 + _LAW_POOLS) * _POOL_SIZE
_IS_SEEDED = _POOL_SIZE + _LEFT


@inlined
def empty_pools(m: Machine) -> None:
    m.pairs_left = 0
    for pool in range(0, POOLS_SIZE, _POOL_SIZE):
        m.pools[pool + _LEFT], m.pools[pool + _LAW] = 0.0, -1.0


@routine
def _seed(m: Machine) -> None:
    first, second = two_uniforms(m, 0)
    a, b = mixed(bits_of(first)), mixed(bits_of(second))
    for k in range(POOL):
        state = mixed(a + 4 * k) ^ b, mixed(b + 4 * k + 1), mixed(a + 4 * k + 2), mixed(b + 4 * k + 3) ^ a
        write_stream(m, 1 + k, state)
    m.pools[_IS_SEEDED] = 1.0


@hot
def _fill_with_pairs(m: Machine) -> None:
    if not m.pools[_IS_SEEDED]:
        _seed(m)
    for first in range(0, POOL, LANES):
        u, v = two_uniforms(m, stretch(1 + first))
        store(m.pools, 0, stretch(first), log(u))
        store(m.pools, _POOL_SIZE, stretch(first), v)


@inlined
def log_and_uniform(m: Machine) -> tuple[float, float]:
    """The logarithm of a uniform number, and another such number."""
    if not m.pairs_left:
        _fill_with_pairs(m)
        m.pairs_left = POOL
    m.pairs_left -= 1
    return m.pools[m.pairs_left], m.pools[_POOL_SIZE + m.pairs_left]


@routine
def _draw_afresh(m: Machine, pool: int, law: int, a: float, b: float) -> float:
    """A pool is filled only when it is asked for the same law twice running."""
    pools = m.pools
    is_repeated = pools[pool + _LAW] == law and pools[pool + _FIRST] == a and pools[pool + _SECOND] == b
    pools[pool + _LEFT], pools[pool + _LAW], pools[pool + _FIRST], pools[pool + _SECOND] = 0.0, law, a, b
    if not (is_repeated and is_noise(law, a, b)):
        return draw(m, 0, law, a, b)
    if not pools[_IS_SEEDED]:
        _seed(m)
    for first in range(0, POOL, LANES):
        at = stretch(1 + first)
        store(pools, pool, stretch(first), noise(m, at, law, filled(at, a), filled(at, b), filled(at, True)))
    pools[pool + _LEFT] = POOL - 1.0
    return pools[pool + POOL - 1]


@inlined
def pooled_draw(m: Machine, law: int, a: float, b: float) -> float:
    pools = m.pools
    pool = _POOL_SIZE * (2 + (mixed(bits_of(a) + shift_right(bits_of(b), 7)) & (_LAW_POOLS - 1)))
    left = pools[pool + _LEFT] - 1.0
    if (
        (left < 0.0)
        | (pools[pool + _LAW] != law)
        | (pools[pool + _FIRST] != a)
        | (pools[pool + _SECOND] != b)
    ):
        return _draw_afresh(m, pool, law, a, b)
    pools[pool + _LEFT] = left
    return pools[pool + int(left)]
