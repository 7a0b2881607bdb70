"""The modified next reaction method (Anderson 2007), which keeps paired runs in step.

Each channel is an exponential distance from its next candidate, and covers it at the rate that it has in the
`rate_tree`. No other channel's event, and no end of a wait, uses up its random numbers.
"""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.kernels.random.pairing import TURN, draw_for
from stochepi.kernels.random.streams import read_stream, uniform, write_stream
from stochepi.kernels.simd.elementary import log
from stochepi.kernels.simd.lanes import where

MOST_RACING = 64  # rated channels, since every step looks at each
_TAKEN_OFF = 12.0  # infected people, from whom an outbreak with an R0 of 1.5 dies out under once in 100


@inlined
def is_racing(m: GillespieMachine) -> bool:
    return m.is_paired != 0 and m.racing_steps > 0


@inlined
def draw_for_turn(m: GillespieMachine, channel: int) -> None:
    m.turns[channel] += 1.0
    draw_for(m, 0, channel, TURN, m.turns[channel])


@inlined
def _draw_distance(m: GillespieMachine, channel: int) -> None:
    draw_for_turn(m, channel)
    m.distances[channel] = -log(uniform(m, 0))


@routine
def start_race(m: GillespieMachine) -> None:
    stream = read_stream(m, 0)
    for channel in range(m.channel_count):
        m.turns[channel] = 0.0
    for channel in range(m.rated_count):
        _draw_distance(m, channel)
    write_stream(m, 0, stream)


@inlined
def count_step(m: GillespieMachine) -> None:
    """For a race that lasts only until an outbreak has taken off, or has died out."""
    infected = m.values[m.infected_row]
    is_decided = infected >= _TAKEN_OFF or (infected < 1.0 and not m.may_reseed)
    m.racing_steps = 0 if is_decided else m.racing_steps - 1


@inlined
def draw_for_wait(m: GillespieMachine, clock: int) -> None:
    draw_for_turn(m, m.branch_channels[m.branch_starts[m.wait_starts[clock]]])


@inlined
def nearest_channel(m: GillespieMachine) -> tuple[int, float]:
    """And the wait for it."""
    nearest, wait = -1, inf
    for channel in range(m.rated_count):
        own = m.distances[channel] / abs(m.rate_tree[m.first_leaf + channel])
        nearest, wait = where(own < wait, channel, nearest), where(own < wait, own, wait)
    return nearest, wait


@inlined
def approach(m: GillespieMachine, elapsed: float) -> None:
    for channel in range(m.rated_count):
        m.distances[channel] = max(m.distances[channel] - elapsed * m.rate_tree[m.first_leaf + channel], 0.0)


@inlined
def reach(m: GillespieMachine, channel: int) -> tuple[int, float]:
    """As `chosen`: the channel, and a uniform depth in its rate."""
    _draw_distance(m, channel)
    return channel, uniform(m, 0) * m.rate_tree[m.first_leaf + channel]
