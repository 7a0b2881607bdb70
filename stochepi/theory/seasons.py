"""The branching process in a changing population: how far to follow it, and what its answer then means."""

import math
import warnings

import numpy as np

from stochepi.errors import StochepiWarning
from stochepi.theory.backdrop import Backdrop
from stochepi.theory.backward import lasting
from stochepi.theory.linearising import Linearisation
from stochepi.theory.reproduction import reproduction_numbers
from stochepi.theory.steady import SIMULATE, steady_survival

# Expected cases, per initial case. The chance of being alive and yet few is about the inverse.
_DECIDED, _LARGE, _GROWN, _GONE = 1e8, 1e3, 1.5, 1e-7
_MOST_STEPS = 30_000


def changing_survival(linear: Linearisation, cases: np.ndarray, at: float) -> np.ndarray:
    """For a case of each type introduced at that time, the chance that its line grows large."""
    backdrop, sizes = _until_decided(linear, cases, at)
    if backdrop.is_constant:
        return steady_survival(linear.lives(backdrop.states[:1]))
    peak = int(sizes.argmax())
    when, refusal = backdrop.times[peak], linear.system.refusal
    if sizes[-1] >= _DECIDED:
        survival = lasting(backdrop, backdrop.times[len(sizes) - 1])
        _mention_troughs(backdrop, sizes, cases, survival)
        return survival
    if sizes[peak] >= _LARGE:
        warnings.warn(
            f"the infection cannot grow after about t={when:.4g}, so every outbreak ends; this is the chance of "
            f"dying out before then, by when cases would have multiplied {sizes[peak]:,.0f}-fold",
            StochepiWarning,
            stacklevel=3,
        )
        return lasting(backdrop, when)
    if sizes[-1] > _GONE:
        raise refusal(f"by t={backdrop.times[-1]:g} the infection has neither grown nor gone; {SIMULATE}")
    samples = backdrop.states[:: max(len(backdrop.states) // 300, 1)]
    if sizes[peak] < _GROWN or reproduction_numbers(linear, samples).max() <= 1:
        return np.zeros(linear.size)
    raise refusal(
        f"cases multiply only about {sizes[peak]:.3g}-fold before the infection begins to decline, near "
        f"t={when:.3g}. So the branching process always dies out, and whether an outbreak counts as minor "
        f"depends on the threshold; {SIMULATE}"
    )


def _until_decided(linear: Linearisation, cases: np.ndarray, at: float) -> tuple[Backdrop, np.ndarray]:
    """A backdrop that is long enough, and the expected cases at its times, until they are very many or gone."""
    span = Backdrop.first_span(linear, at)
    while True:
        backdrop = Backdrop.resolved(linear, at, at + span)
        sizes = _expected_cases(backdrop, cases / cases.sum())
        if not _GONE < sizes[-1] < _DECIDED or 3 * len(backdrop.times) > _MOST_STEPS:
            return backdrop, sizes
        span *= 3


def _expected_cases(backdrop: Backdrop, cases: np.ndarray) -> np.ndarray:
    """Roughly: waits are taken as exponential. That keeps the threshold, and only the horizon rests on it."""
    owners, effects, rates = backdrop.flows
    sizes = [1.0]
    for step, middle in zip(np.diff(backdrop.times), rates[1::3], strict=True):
        term = cases
        for order in (1, 2, 3):
            term = effects @ (middle * term[owners]) * (step / order)
            cases = cases + term
        sizes.append(cases.sum())
        if not _GONE < sizes[-1] < _DECIDED:
            break
    return np.array(sizes)


def _mention_troughs(backdrop: Backdrop, sizes: np.ndarray, cases: np.ndarray, survival: np.ndarray) -> None:
    peaks = np.maximum.accumulate(sizes)
    if len(fallen := np.flatnonzero((peaks >= _LARGE) & (sizes < _LARGE / 10))):
        when = backdrop.times[sizes[: fallen[0]].argmax()]
        early, ever = (math.prod((1 - chance) ** cases) for chance in (lasting(backdrop, when), survival))
        if ever - early > 0.01:
            warnings.warn(
                f"this includes outbreaks that grow large until t={when:.4g} and die out in the trough after it; "
                f"the chance of dying out before then is {early:.3g}",
                StochepiWarning,
                stacklevel=4,
            )
