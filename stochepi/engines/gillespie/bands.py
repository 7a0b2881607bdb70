"""Where many rates read one value, they are bounded while it stays in a band (Thanh, Priami and Zunino 2014).

Such a value is a *hub*. What lies between it and the rates is *loose*: known only by its bounds, like what
depends on the time, so candidates are thinned in the same way. A narrow band must be moved often, and a wide
one wastes candidates, so each hub finds the width at which the two cost the same.
"""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.kernels.intervals import WINDOW, Range, bound, range_of, set_range
from stochepi.program import operations as op

LOOSE, HUB = 128, 256  # further bits of `levels`
BOUNDED = op.TIME | LOOSE | HUB
LOW, HIGH, WIDTH, ALLOWANCE, BAND_FIELDS = range(5)  # ALLOWANCE: how much more the band may waste

_FIRST_WIDTH, _WIDEST = 0.25, 4.0
_DOWN_TO_ZERO = 2.0  # a band this wide reaches 0, so that a count can flicker between 0 and 1 within it
_STEP = 1.4  # by which a width changes
_PATIENCE = 4.0  # times the price of moving a band, that it may waste before it is narrowed


@inlined
def _centre(m: GillespieMachine, hub: int, span: Range, width: float) -> None:
    low, high, at = span[0], span[1], BAND_FIELDS * hub
    if width:
        low -= abs(low) * (1.0 if width >= _DOWN_TO_ZERO else width / (1.0 + width))
        high += abs(high) * width
    m.bands[at + LOW], m.bands[at + HIGH] = low, high
    m.bands[at + WIDTH], m.bands[at + ALLOWANCE] = width, _PATIENCE * m.band_prices[hub]
    set_range(m, m.hub_rows[hub], 0, WINDOW, low, high)


@routine
def move_band(m: GillespieMachine, hub: int, low: float, high: float) -> None:
    at = BAND_FIELDS * hub
    has_paid = m.bands[at + ALLOWANCE] < (_PATIENCE - 1.0) * m.band_prices[hub]
    width = m.bands[at + WIDTH] / _STEP if has_paid else m.bands[at + WIDTH] * _STEP
    _centre(m, hub, (low, high), min(width, m.widest_band))


@inlined
def holds(m: GillespieMachine, hub: int, span: Range) -> bool:
    """Whether a hub's band still serves, now that the hub has changed to these bounds."""
    at = BAND_FIELDS * hub
    m.bands[at + ALLOWANCE] -= m.bands[at + WIDTH]
    return (m.bands[at + LOW] <= span[0]) & (span[1] <= m.bands[at + HIGH]) & (m.bands[at + ALLOWANCE] > 0.0)


@inlined
def keep_band(m: GillespieMachine, hub: int, row: int) -> bool:
    """For a loose hub, whose bounds have just been worked out. Tells whether its band has moved."""
    span, at = range_of(m, row, 0, WINDOW, BOUNDED), BAND_FIELDS * hub
    if holds(m, hub, span):
        set_range(m, row, 0, WINDOW, m.bands[at + LOW], m.bands[at + HIGH])
        return False
    move_band(m, hub, span[0], span[1])
    return True


@inlined
def _centre_all(m: GillespieMachine) -> float:
    """Gives the total of the ceilings."""
    for hub in range(m.hub_count):
        value = m.values[m.hub_rows[hub]]
        _centre(m, hub, (value, value), min(m.bands[BAND_FIELDS * hub + WIDTH], m.widest_band))
    for k in range(m.loose_count):
        instruction = m.loose_instructions[k]
        bound(m, instruction, instruction + 1, 0, WINDOW, BOUNDED)
        row = m.code[op.WIDTH * instruction + 1]
        if m.levels[row] & HUB:
            hub = m.hub_of_row[row]
            _centre(m, hub, range_of(m, row, 0, WINDOW, BOUNDED), m.bands[BAND_FIELDS * hub + WIDTH])
    total = 0.0
    for channel in range(m.rated_count):
        total += m.values[m.ceiling_rows[channel]]
    return total


@routine
def set_bands(m: GillespieMachine) -> None:
    """Round values that are up to date. Bands narrow if most candidates have been wasted, or if they leave
    a rate without a ceiling, as a band down to 0 does under a division."""
    if m.widest_band < 0.0:
        m.widest_band = _WIDEST
        for hub in range(m.hub_count):
            m.bands[BAND_FIELDS * hub + WIDTH] = _FIRST_WIDTH
    elif m.rejections > m.rated_count:
        is_wasteful = m.rejections > 3 * m.acceptances
        m.widest_band = 0.25 * m.widest_band if is_wasteful else min(2.0 * m.widest_band, _WIDEST)
    m.rejections = m.acceptances = 0
    while not _centre_all(m) < inf and m.widest_band:
        m.widest_band = 0.25 * m.widest_band if m.widest_band > 1e-6 else 0.0
