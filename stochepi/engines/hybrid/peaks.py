"""Peaks that fall between the ends of a leap's stages.

A sum of counts moves through a stage much as a Brownian bridge from a to b, whose top is
(a + b + sqrt((b - a)^2 - 2 v log U)) / 2, where v is the variance of the leapt firings and U is uniform.
"""

from math import inf

from stochepi.compiler.routines import inlined
from stochepi.engines.hybrid.scratch import BEFORE, EXACT_BELOW, GAINED, SCARCE, WATCH_FIELDS
from stochepi.engines.hybrid.state import HybridMachine
from stochepi.kernels.random.streams import advanced, mixed
from stochepi.kernels.simd.elementary import log
from stochepi.kernels.simd.lanes import floor, sqrt
from stochepi.kernels.watches import PEAK, PEAK_TIME, watched_row


@inlined
def note_watches(m: HybridMachine) -> None:
    """At a stage's start. What no leapt channel changes is followed step by step."""
    for watch in range(m.watch_count):
        first, stop, at = m.gain_starts[watch], m.gain_starts[watch + 1], WATCH_FIELDS * watch
        gained, is_exact = 0.0, stop > first
        for k in range(first, stop):
            gained += m.gain_amounts[k] * m.values[m.cells + m.gain_channels[k]]
            is_exact &= not m.leaping[m.gain_channels[k]]
        m.watch_work[at + BEFORE], m.watch_work[at + GAINED] = m.values[m.watch_rows[watch]], gained
        m.watch_work[at + EXACT_BELOW] = inf if is_exact else SCARCE


@inlined
def is_exact(m: HybridMachine, watch: int) -> bool:
    return m.values[m.watch_rows[watch]] < m.watch_work[WATCH_FIELDS * watch + EXACT_BELOW]


@inlined
def note_peaks_inside(m: HybridMachine, time: float) -> None:
    """At a stage's end. The run's stream is not moved on, so asking for a peak changes no path."""
    for watch in range(m.watch_count):
        before, peak = m.watch_work[WATCH_FIELDS * watch + BEFORE], watched_row(m, watch, PEAK)
        if before < 0.5 * m.watched[peak]:
            continue
        change, variance = -m.watch_work[WATCH_FIELDS * watch + GAINED], 0.0
        for k in range(m.gain_starts[watch], m.gain_starts[watch + 1]):
            change += m.gain_amounts[k] * m.values[m.cells + m.gain_channels[k]]
            variance += m.gain_amounts[k] ** 2 * m.fired[m.gain_channels[k]]
        if variance:
            chance = advanced((mixed(m.streams[0] ^ m.gain_keys[watch]), 0, 0, 0))[1]
            top = floor(before + 0.5 * (change + sqrt(change**2 - 2.0 * variance * log(chance))))
            if top > max(m.watched[peak], before + change):
                m.watched[peak], m.watched[watched_row(m, watch, PEAK_TIME)] = top, time
