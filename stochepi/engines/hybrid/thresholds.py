"""Keeps leaps clear of thresholds: beds that fill, stocks that run out, tests that turn.

Products, quotients and sums of plentiful counts change little when the counts do, and a leap relies on that.
Other instructions are *sharp*: a comparison, a difference such as `300 - H`, an exponential. Each count that
feeds one gets a band that it will not leave during the leap, and interval arithmetic carries the bands to the
rates, tests and totals (as in Thanh, Priami and Zunino's rejection method, 2014). Where one of those could
change much, the counts behind it take exact steps or, if that is dearer, the leap is halved.
"""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.hybrid.scratch import STEPPED, expected_firings, work
from stochepi.engines.hybrid.state import HybridMachine
from stochepi.kernels.evaluation import decoded
from stochepi.kernels.events.schedule import is_spent
from stochepi.kernels.intervals import MAY_JUMP, SEARCH, WINDOW, bound, range_of, set_range
from stochepi.kernels.simd.elementary import next_float
from stochepi.kernels.simd.lanes import sqrt
from stochepi.kernels.waits.clocks import heap_of
from stochepi.program import operations as op

# Further bits of `levels`: the row leads to a sharp instruction, is the result of one, or comes after one;
# and a rate, test or total depends on it.
FEEDS, SHARP, FOLLOWS, READ = 8, 16, 32, 64
RATE, TRIGGER, INTEGRAND, WAIT = range(4)  # what an affected row is
_TAME, _STEEP, _JUMPING = range(3)

_RATE_DRIFT = 0.4  # the share by which a rate may change before a stage ends
_UNFORESEEN = 2.0  # or by so many firings
_DEVIATIONS = 6.0
_STEEP_TOLERANCE, _JUMP_TOLERANCE = 0.5, 0.01  # over the whole band, as shares of the value
_MANY_STEPS = 100.0  # rounding a number this large is no jump


@inlined
def unforeseen_firings(m: HybridMachine, channel: int) -> float:
    """How far scarce counts may take a leapt channel's firings from those planned, before the stage ends."""
    return _UNFORESEEN if m.levels[m.cells + channel] & FEEDS else 5.0 + 0.5 * m.channel_count


@inlined
def _set_firing_bands(m: HybridMachine, length: float) -> None:
    """Put in `saved` the most that each channel is expected to fire."""
    for channel in range(m.channel_count):
        m.saved[channel] = (1.0 + _RATE_DRIFT) * expected_firings(m, channel, length) + 2.0 * _UNFORESEEN
    for clock in range(m.clock_count):
        for branch in range(m.branch_starts[m.wait_starts[clock]], m.branch_starts[m.wait_starts[clock + 1]]):
            m.saved[m.branch_channels[branch]] += m.lists[heap_of(m, 0, clock) + 1]
    for channel in range(m.channel_count):
        row, most = m.cells + channel, m.saved[channel]
        m.estimated[row] = m.leaping[channel]
        set_range(m, row, 0, SEARCH, m.values[row], m.values[row] + most + _DEVIATIONS * sqrt(most))


@inlined
def _set_cell_band(m: HybridMachine, cell: int, length: float) -> None:
    rise, fall, variance, estimated = 0.0, 0.0, 0.0, False
    for effect in range(m.effect_starts[cell], m.effect_starts[cell + 1]):
        channel, amount = m.effect_channels[effect], m.effect_amounts[effect]
        least, most = (1.0 - _RATE_DRIFT) * expected_firings(m, channel, length), m.saved[channel]
        rise += amount * (most if amount > 0.0 else least)
        fall -= amount * (least if amount > 0.0 else most)
        variance += amount * amount * most
        estimated |= m.leaping[channel] != 0
    count, noise = m.values[cell], _DEVIATIONS * sqrt(variance)
    m.estimated[cell] = estimated
    set_range(m, cell, 0, SEARCH, max(count - max(fall, 0.0) - noise, 0.0), count + max(rise, 0.0) + noise)


@inlined
def _set_bands(m: HybridMachine, time: float, end: float) -> None:
    _set_firing_bands(m, end - time)
    for cell in range(m.cells):
        if m.levels[cell] & FEEDS:
            _set_cell_band(m, cell, end - time)
    set_range(m, m.time_row, 0, SEARCH, time, max(time, next_float(end, -1)))
    for total in range(m.total_count):
        for row in (m.total_rows[total], m.slope_rows[total], m.since_rows[total]):
            m.estimated[row] = row == m.slope_rows[total]
            slack = _RATE_DRIFT * abs(m.values[row]) * m.estimated[row]
            set_range(m, row, 0, SEARCH, m.values[row] - slack, m.values[row] + slack)


@inlined
def _sharpness(m: HybridMachine, instruction: int, roughness: int) -> int:
    operation, row, _, b, _ = decoded(m, instruction)
    low, high = range_of(m, row, 0, SEARCH, FEEDS)
    if low == high or not (m.levels[row] & SHARP and m.estimated[row]):
        return _TAME
    if operation == op.POWER and abs(m.values[b]) <= 2.0 and not m.levels[b] & op.STATE:
        return _TAME
    rounds = operation == op.FLOOR or operation == op.CEIL or operation == op.ROUND
    return _JUMPING if roughness == MAY_JUMP and not (rounds and abs(low) >= _MANY_STEPS) else _STEEP


@routine
def _bound_sharp(m: HybridMachine, time: float, end: float) -> int:
    """Bound the sharp instructions over the bands. Gives a bit for each sharpness that was met."""
    _set_bands(m, time, end)
    met = 0
    for k in range(m.feeding_count):
        instruction, estimated = m.feeding[k], 0
        for operand in range(m.operand_starts[instruction], m.operand_starts[instruction + 1]):
            estimated |= m.estimated[m.operand_rows[operand]]
        m.estimated[decoded(m, instruction)[1]] = estimated
        roughness = bound(m, instruction, instruction + 1, 0, SEARCH, FEEDS)
        m.sharpness[instruction] = _sharpness(m, instruction, roughness)
        met |= 1 << m.sharpness[instruction]
    return met


@inlined
def _varies(m: HybridMachine, row: int, plane: int, mask: int) -> bool:
    low, high = range_of(m, row, 0, plane, mask)
    return low != high


@inlined
def _is_steady(m: HybridMachine, k: int, tolerance: float, length: float) -> bool:
    low, high = range_of(m, m.affected_rows[k], 0, WINDOW, FOLLOWS)
    kind, item = m.affected_kinds[k], m.affected_items[k]
    if kind == TRIGGER and is_spent(m, 0, item):
        return True
    if kind == RATE and low > 0.0 and (high - low) * length <= _JUMP_TOLERANCE:
        return True
    if kind == INTEGRAND and (high - low) * length <= 1e-3 * abs(m.values[m.total_rows[item]]):
        return True
    return high - low <= tolerance * max(high, -low) < inf


@routine
def _want_unsteady(m: HybridMachine, sharpness: int, length: float) -> int:
    """Carry on the bounds of the instructions that are this sharp, and mark as `wanted` the affected rows
    that they leave unsteady. Tells whether there are any."""
    for k in range(m.following_count):
        instruction = m.following[k]
        row = decoded(m, instruction)[1]
        if m.sharpness[instruction] == sharpness:
            low, high = range_of(m, row, 0, SEARCH, FEEDS)
            set_range(m, row, 0, WINDOW, low, high)
        elif m.sharpness[instruction] < sharpness:
            bound(m, instruction, instruction + 1, 0, WINDOW, FOLLOWS)
        else:  # a jump that has been found harmless
            set_range(m, row, 0, WINDOW, m.values[row], m.values[row])
    found, tolerance = False, _JUMP_TOLERANCE if sharpness == _JUMPING else _STEEP_TOLERANCE
    for k in range(m.affected_count):
        if not _is_steady(m, k, tolerance, length):
            m.wanted[m.affected_rows[k]], found = FOLLOWS, True
    return found


@inlined
def _pass_back(m: HybridMachine, instruction: int, plane: int, mask: int) -> None:
    for operand in range(m.operand_starts[instruction], m.operand_starts[instruction + 1]):
        if _varies(m, m.operand_rows[operand], plane, mask):
            m.wanted[m.operand_rows[operand]] |= mask


@routine
def _want_causes(m: HybridMachine, sharpness: int) -> None:
    """Trace what is wanted back to the sharp instructions, and from those to the counts."""
    for k in range(m.following_count - 1, -1, -1):
        instruction = m.following[k]
        row = decoded(m, instruction)[1]
        if m.wanted[row] and m.sharpness[instruction] != sharpness:
            _pass_back(m, instruction, WINDOW, FOLLOWS)
        m.wanted[row] = FEEDS if m.wanted[row] and m.sharpness[instruction] == sharpness else 0
    for k in range(m.feeding_count - 1, -1, -1):
        row = decoded(m, m.feeding[k])[1]
        if m.wanted[row]:
            _pass_back(m, m.feeding[k], SEARCH, FEEDS)
        m.wanted[row] = 0


@inlined
def _want_channels(m: HybridMachine) -> None:
    """Those that change a wanted count. A clock gives up its people singly on all its branches or on none."""
    wanted = m.wanted
    for cell in range(m.cells):
        for effect in range(m.effect_starts[cell], m.effect_starts[cell + 1] if wanted[cell] else 0):
            wanted[m.cells + m.effect_channels[effect]] = FEEDS
    for clock in range(m.clock_count):
        first, stop = m.branch_starts[m.wait_starts[clock]], m.branch_starts[m.wait_starts[clock + 1]]
        is_wanted = 0
        for branch in range(first, stop):
            is_wanted |= wanted[m.cells + m.branch_channels[branch]]
        for branch in range(first, stop):
            wanted[m.cells + m.branch_channels[branch]] = is_wanted


@routine
def _step_wanted(m: HybridMachine, length: float) -> int:
    """Stop leaping over the wanted counts, and tell whether that costs less than two more leaps."""
    _want_channels(m)
    steps, channels = 0.0, 0
    for channel in range(m.channel_count):
        if m.wanted[m.cells + channel] and m.leaping[channel]:
            steps, channels = steps + expected_firings(m, channel, length), channels + 1
    pays = channels > 0 and steps * m.inner_cost <= 2.0 * m.leap_cost
    for total in range(m.total_count):  # which no exact step makes exact
        pays &= not m.wanted[m.slope_rows[total]]
        m.wanted[m.slope_rows[total]] = 0
    for row in range(m.time_row):
        if pays and m.wanted[row] and row < m.cells:
            m.cell_work[work(row, STEPPED)] = 1.0
        elif pays and m.wanted[row]:
            m.leaping[row - m.cells] = 0
        m.wanted[row] = 0
    return pays


@routine
def thresholds_allow(m: HybridMachine, time: float, end: float) -> int:
    """Whether a leap to `end` is safe, once the counts that are near a threshold take exact steps."""
    while True:
        met, unsteady = _bound_sharp(m, time, end), _TAME
        for sharpness in (_JUMPING, _STEEP):
            if not unsteady and (met >> sharpness) & 1 and _want_unsteady(m, sharpness, end - time):
                unsteady = sharpness
        if not unsteady:
            return 1
        _want_causes(m, unsteady)
        if not _step_wanted(m, end - time):
            return 0
