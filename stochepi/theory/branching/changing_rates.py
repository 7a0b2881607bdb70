"""The branching process in a changing population (Kendall 1948): how far to follow it, and what that means.

Survival for ever cannot be solved for, so a horizon T is chosen from the expected cases m, which follow

    dm/dt = A(t) m,

where A holds the rates per case along the disease-free path. Once m is huge, each line is either gone or very
large, and `backward_equations` gives the chance of the latter from u(T) = a small share. T is far enough when
two shares give the same answer. If m declines first, every outbreak ends, and the user is told so.
"""

import math
import warnings

import numpy as np

from stochepi.errors import StochepiWarning
from stochepi.theory.branching.backward_equations import survival_until
from stochepi.theory.branching.constant_rates import SIMULATE, steady_survival
from stochepi.theory.branching.disease_free import DiseaseFreePath
from stochepi.theory.next_generation.linearisation import Linearisation
from stochepi.theory.next_generation.reproduction import reproduction_numbers

# Expected cases, per initial case.
_LARGE, _GROWN, _GONE = 1e3, 1.5, 1e-7
# An outbreak is major if it passes about 1/share cases. Once two shares agree, the horizon is far enough.
_DECIDED, _SHARES, _AGREEMENT = (1e13, 1e26, 1e70, 1e200), (1e-6, 1e-5), 3e-5
_MOST_STEPS = 90_000


def changing_survival(linear: Linearisation, cases: np.ndarray, at: float) -> np.ndarray:
    """For a case of each type introduced at that time, the chance that its line grows large."""
    for decided in _DECIDED:
        path, sizes = _until_decided(linear, cases, at, decided)
        if path.is_constant:
            return steady_survival(linear.stays(path.states[:1]))
        if sizes[-1] < decided:
            return _without_lasting_growth(path, sizes)
        survival, other = survival_until(path, path.times[len(sizes) - 1], _SHARES)
        if np.abs(survival - other)[cases > 0].max() <= _AGREEMENT:
            _mention_troughs(path, sizes, cases, survival)
            return survival
    raise linear.system.refusal(f"some outbreaks are still undecided at t={path.times[-1]:g}; {SIMULATE}")


def _without_lasting_growth(path: DiseaseFreePath, sizes: np.ndarray) -> np.ndarray:
    linear, peak = path.linear, int(sizes.argmax())
    when, refusal = path.times[peak], linear.system.refusal
    samples = path.states[:: max(len(path.states) // 300, 1)]
    samples = np.vstack([samples, path.states[path.rates.argmax(axis=0)[:300]]])  # short bursts too
    if (sizes[peak] < _GROWN and sizes[-1] <= _GONE) or reproduction_numbers(linear, samples).max() <= 1:
        return np.zeros(linear.size)
    if sizes[-1] > _GONE and sizes[-1] * _LARGE > sizes[peak]:
        raise refusal(f"by t={path.times[-1]:g} the infection has neither taken off nor gone; {SIMULATE}")
    if sizes[peak] >= _LARGE:
        warnings.warn(
            f"the infection declines after about t={when:.4g}, so every outbreak ends; this is the chance of "
            f"dying out before then, by when cases would have multiplied {sizes[peak]:.2g}-fold",
            StochepiWarning,
            stacklevel=4,
        )
        return survival_until(path, when)[0]
    raise refusal(
        f"cases multiply only about {sizes[peak]:.3g}-fold before the infection begins to decline, near "
        f"t={when:.3g}. So the branching process always dies out, and whether an outbreak counts as minor "
        f"depends on the threshold; {SIMULATE}"
    )


def _until_decided(
    linear: Linearisation, cases: np.ndarray, at: float, decided: float
) -> tuple[DiseaseFreePath, np.ndarray]:
    """A long enough path, and the expected cases at its times, until they are very many or gone."""
    span = DiseaseFreePath.first_span(linear, at)
    while True:
        path = DiseaseFreePath.resolved(linear, at, at + span)
        sizes = _expected_cases(path, cases / cases.sum(), decided)[0]
        if not _GONE < sizes[-1] < decided or 3 * len(path.times) > _MOST_STEPS:
            return path, sizes
        span *= 3


def _expected_cases(path: DiseaseFreePath, cases: np.ndarray, decided: float) -> np.ndarray:
    """Two rows: the cases, and the infections so far. They are rough, as waits are taken as exponential.
    That keeps the threshold, and only horizons rest on it."""
    owners, effects, rates = path.flows
    sizes, infections, births = [1.0], [0.0], effects.sum(axis=0).clip(min=0)
    for step, middle in zip(np.diff(path.times), rates[1::3], strict=True):
        term = cases
        infections.append(infections[-1] + step * births @ (middle * cases[owners]))
        for order in (1, 2, 3):
            term = effects @ (middle * term[owners]) * (step / order)
            cases = cases + term
        sizes.append(cases.sum())
        if not _GONE < sizes[-1] < decided:
            break
    return np.array([sizes, infections])


def _mention_troughs(
    path: DiseaseFreePath, sizes: np.ndarray, cases: np.ndarray, survival: np.ndarray
) -> None:
    peaks = np.maximum.accumulate(sizes)
    if len(fallen := np.flatnonzero((peaks >= _LARGE / 10) & (sizes < np.minimum(peaks / 5, _LARGE)))):
        when, share, tolerance = path.times[sizes[: fallen[0]].argmax()], 1.0, 0.01
    else:  # a lull may also hold an outbreak at one size until chance ends it
        infections = _expected_cases(path, cases / cases.sum(), sizes[-1])[1]
        when = path.times[min(int(np.searchsorted(infections, _LARGE / 10)), len(sizes) - 1)]
        share, tolerance = 0.05, 0.05  # only outbreaks of some 20 cases at once are noticed
    chances = (*survival_until(path, when, (1.0, share)), survival)
    early, small, ever = (math.prod((1 - chance) ** cases) for chance in chances)
    if ever - small > tolerance:
        warnings.warn(
            f"this includes outbreaks that grow until t={when:.4g} and die out in the trough after it; "
            f"the chance of dying out before then is {early:.3g}",
            StochepiWarning,
            stacklevel=4,
        )
