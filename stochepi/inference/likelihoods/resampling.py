"""Systematic resampling (Kitagawa 1996), of several filters' particles in one call."""

from math import inf

import numpy as np

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.assembly import fill
from stochepi.kernels.machine import Floats, Int, Ints, Machine
from stochepi.kernels.simd.elementary import exp, log
from stochepi.kernels.simd.lanes import LANES, greater, load, store, stretch


class Resampler(Machine):
    lines: Int
    particles: Int
    log_weights: Floats  # (line, particle)
    offsets: Floats  # a uniform number for each line
    weights: Floats  # scratch, for one line
    log_means: Floats
    chosen: Ints


def resampler(lines: int, particles: int) -> Resampler:
    m, size = Resampler(), lines * particles + LANES  # the last stretch may run over
    fill(m, lines=lines, particles=particles, offsets=np.zeros(lines), log_means=np.zeros(lines))
    fill(m, log_weights=np.zeros(size), weights=np.zeros(particles + LANES), chosen=np.zeros(size, np.int64))
    return m


def resampled(m: Resampler, log_weights: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of each line's mean weight, and the flat positions that are kept, until the next call."""
    m.log_weights[:-LANES], m.offsets[:] = log_weights, offsets
    _resample(m)
    return m.log_means, m.chosen[:-LANES]


@inlined
def _weigh(m: Resampler, first: int) -> float:
    """Fill `weights` relative to the largest, and give its log. Where that is not finite, all count alike."""
    peak = -inf
    for particle in range(m.particles):
        peak = greater(peak, m.log_weights[first + particle])
    for particle in range(0, m.particles, LANES):
        # Denormal results are slow, and too small for resampling to see.
        weight = exp(greater(load(m.log_weights, first, stretch(particle)) - peak, -700.0))
        store(m.weights, 0, stretch(particle), weight)
    for particle in range(0 if abs(peak) < inf else m.particles):
        m.weights[particle] = 1.0
    return peak


@routine
def _resample(m: Resampler) -> None:
    particles, weights, chosen = m.particles, m.weights, m.chosen
    for line in range(m.lines):
        first, total = line * particles, 0.0
        peak = _weigh(m, first)
        for particle in range(particles):
            total += weights[particle]
            weights[particle], chosen[first + particle] = total, first
        m.log_means[line], scale = peak + log(total / particles), particles / total
        # Without a branch: each marks where its copies begin, and one with none is overwritten by the next.
        for particle in range(1, particles):
            begin = min(int(weights[particle - 1] * scale + m.offsets[line]), particles)
            chosen[first + begin] = first + particle
        latest = first
        for place in range(first, first + particles):
            latest = max(latest, chosen[place])
            chosen[place] = latest
