"""Adaptive Metropolis-Hastings (Hastings 1970; Haario, Saksman and Tamminen 2001).

A chain at z moves to a point z', proposed with density q(z' | z), with probability

    min(1, L(z') prior(z') q(z | z') / (L(z) prior(z) q(z' | z)))

Random-walk steps, with 2.38^2 / d times the posterior's covariance for d unknowns (Roberts, Gelman and Gilks
1997), alternate with independence steps from a Student's t. Both adapt only in the warm-up.

With a filter's unbiased estimate in place of L this is particle MCMC (Andrieu, Doucet and Holenstein 2010),
whose target is still the exact posterior. The chains move in step, so the kernels take their proposals
together.
"""

import itertools
import math
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

from stochepi.errors import StochepiError, listing
from stochepi.inference.algorithms.diagnostics import effective_size, r_hat
from stochepi.inference.algorithms.global_search import GlobalSearch
from stochepi.inference.algorithms.local_search import Maximum, covariance_at, refined
from stochepi.inference.estimation import Estimation
from stochepi.inference.likelihoods.particle_filter import ParticleFilter
from stochepi.inference.likelihoods.surface import Surface
from stochepi.inference.outcomes import Outcome
from stochepi.montecarlo.progress import progress
from stochepi.results.estimate import LEVEL

_MOST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100
_FEWEST_PARTICLES, _MOST_PARTICLES = 100, 20_000
_WINDOW = 25  # steps between adaptations
_DEGREES = 4  # of the Student's t of the independence step


class _Chains:
    def __init__(self, surface: Surface, points: np.ndarray, covariance: np.ndarray) -> None:
        self._surface, self.points, self._covariance = surface, points.copy(), covariance
        self.centre = points.mean(axis=0)
        self.evaluate()

    def evaluate(self) -> None:
        self._targets, self.outcomes = self._evaluated(self.points)

    def random_walk_step(self) -> None:
        count, size = self.points.shape
        covariance = 2.38**2 / size * self._covariance
        steps = self._surface.random.multivariate_normal(np.zeros(size), covariance, count, method="eigh")
        self._accept_or_reject(self.points + steps, 0.0)

    def independence_step(self) -> None:
        """Proposes from a Student's t fitted to the posterior, which mixes fast if the two are alike."""
        law = stats.multivariate_t(self.centre, self._covariance, df=_DEGREES, allow_singular=True)
        proposed = law.rvs(len(self.points), random_state=self._surface.random).reshape(self.points.shape)
        self._accept_or_reject(proposed, law.logpdf(self.points) - law.logpdf(proposed))

    def adapt(self, history: np.ndarray) -> None:
        """From (step, chain, unknown). Each chain is centred on itself, so a stray chain does little harm."""
        spread = (history - history.mean(axis=0)).reshape(-1, history.shape[2])
        self._covariance = 0.8 * spread.T @ spread / len(spread) + 0.25 * self._covariance
        self.centre = np.median(history, axis=(0, 1))

    def _evaluated(self, points: np.ndarray) -> tuple[np.ndarray, list[Outcome]]:
        priors = self._surface.unknowns.log_prior(points)
        found = iter(self._surface.outcomes(points[np.isfinite(priors)]))
        outcomes = [next(found) if np.isfinite(prior) else Outcome(np.array([-np.inf])) for prior in priors]
        return priors + [outcome.log_likelihood for outcome in outcomes], outcomes

    def _accept_or_reject(self, proposed: np.ndarray, correction: np.ndarray | float) -> None:
        targets, outcomes = self._evaluated(proposed)
        bar = self._targets - self._surface.random.exponential(size=len(targets))
        for chain in np.flatnonzero(targets + correction > bar):
            self.points[chain], self._targets[chain] = proposed[chain], targets[chain]
            self.outcomes[chain] = outcomes[chain]


def sample(surface: Surface, *, chains: int, draws: int, warmup: int, starts: int, tune: bool) -> Estimation:
    """With `tune`, a filter's particles are chosen during the warm-up."""
    is_noisy = isinstance(surface.likelihood, ParticleFilter)
    start = partial(_noisy_start, tune=tune) if is_noisy else _smooth_start
    sampler = _Chains(surface, *start(surface, chains, starts))
    points = np.empty((warmup + draws, chains, len(surface.unknowns)))
    outcomes = []
    with progress(len(points), "step") as report:
        for step in range(len(points)):
            if step == warmup:
                surface.evaluations = surface.failures = 0
            if step % 2 and step > warmup / 2:
                sampler.independence_step()
            else:
                sampler.random_walk_step()
            points[step] = sampler.points
            if step >= warmup:
                outcomes.append(list(sampler.outcomes))
            elif (step + 1) % _WINDOW == 0:
                sampler.adapt(points[step // 3 : step + 1])
            if tune and step == warmup // 2 and _tune_particles(surface, sampler.centre):
                sampler.evaluate()
            report(step + 1)
    by_chain = list(itertools.chain(*zip(*outcomes, strict=True)))
    if not all(np.isfinite(outcome.log_likelihood) for outcome in by_chain):
        more = "more particles, " if is_noisy else ""
        raise StochepiError(
            f"a chain found no values that can give the data; give {more}a longer warmup or a better start"
        )
    return _summarised(surface, points[warmup:].swapaxes(0, 1), by_chain if is_noisy else [])


def _smooth_start(surface: Surface, chains: int, starts: int) -> tuple[np.ndarray, np.ndarray]:
    """Around the posterior's mode, twice as widely as it spreads."""
    objective = surface.log_posteriors
    maximum = GlobalSearch(surface, objective, starts).maximum()
    for _ in range(3):
        if surface.unknowns.recentre_priors(maximum.point):
            maximum = refined(objective, Maximum(maximum.point, float(objective(maximum.point[None])[0])))
    covariance = covariance_at(objective, maximum.point)
    points = surface.random.multivariate_normal(maximum.point, 4 * covariance, chains, method="eigh")
    return np.where(np.isfinite(objective(points))[:, None], points, maximum.point), covariance


def _noisy_start(surface: Surface, chains: int, starts: int, tune: bool) -> tuple[np.ndarray, np.ndarray]:
    """A population search, which noise does not mislead: each round draws around the best so far."""
    size, particle_filter = len(surface.unknowns), surface.likelihood
    assert isinstance(particle_filter, ParticleFilter)
    kept = max(chains, 4 + 2 * size)
    guesses = GlobalSearch(surface, surface.log_posteriors, starts).least_squares_fits(effort=2)
    around = surface.random.normal(0, 0.3, (kept, *guesses.shape)) + guesses
    points = np.vstack([surface.scattered(4 * kept), guesses, *around])
    while not np.isfinite(targets := surface.log_posteriors(points)).any():
        if not tune or particle_filter.particles >= _MOST_PARTICLES:
            raise surface.nowhere_possible()
        particle_filter.particles = min(6 * particle_filter.particles, _MOST_PARTICLES)
    # Points far from the best belong to other modes, and would scatter the next round between them.
    is_near = np.abs(points - points[targets.argmax()]).max(axis=1) < 3
    points, targets, covariance = points[is_near], targets[is_near], np.eye(size)
    for remaining in range(6, -1, -1):
        best = np.argsort(-targets, kind="stable")[: min(kept, np.isfinite(targets).sum())]
        points, targets = points[best], targets[best]
        spread = points - points.mean(axis=0)
        covariance = 0.75 * spread.T @ spread / len(points) + 0.25 * covariance
        if remaining:
            fresh = surface.random.multivariate_normal(points.mean(axis=0), 2 * covariance, 3 * kept)
            points, targets = np.vstack([points, fresh]), np.append(targets, surface.log_posteriors(fresh))
    surface.unknowns.recentre_priors(np.median(points, axis=0))
    return points[np.arange(chains) % len(points)], covariance


def _repeated(surface: Surface, point: np.ndarray) -> tuple[float, float]:
    """The log-likelihood from several filters, and the standard deviation of one."""
    count = 20 if isinstance(surface.likelihood, ParticleFilter) else 1
    found = surface.log_likelihoods(np.tile(point, (count, 1)))
    sd = float(found.std()) if np.isfinite(found).all() else math.inf
    return float(logsumexp(found) - math.log(count)), sd


def _tune_particles(surface: Surface, point: np.ndarray) -> bool:
    """Aims at a standard deviation of 1 in the log-likelihood, where a chain does most for its cost."""
    if not isinstance(particle_filter := surface.likelihood, ParticleFilter):
        return False
    for _ in range(3):
        variance = min(_repeated(surface, point)[1] ** 2, 4.0)
        wanted = round(particle_filter.particles * variance, -1)
        particle_filter.particles = int(min(max(wanted, _FEWEST_PARTICLES), _MOST_PARTICLES))
        if variance < 1.5:
            break
    return True


def _summarised(surface: Surface, points: np.ndarray, outcomes: list[Outcome]) -> Estimation:
    unknowns, values = surface.unknowns, surface.unknowns.values(points)
    levels = [0.5, (1 - LEVEL) / 2, (1 + LEVEL) / 2]
    middle = np.quantile(points, 0.5, axis=(0, 1), method="nearest")
    estimate, low, high = np.quantile(values, levels, axis=(0, 1), method="nearest")
    table = {"estimate": estimate, "low": low, "high": high}
    table["r_hat"] = [r_hat(values[..., k]) for k in range(len(unknowns))]
    table["ess"] = [round(effective_size(values[..., k])) for k in range(len(unknowns))]
    table["prior"] = [item.prior.text for item in unknowns.items]
    estimates = pd.DataFrame(table, pd.Index(unknowns.names, name="parameter"))
    messages = _failures(surface) + _unidentified(surface, estimates, points)
    log_likelihood, noise = _repeated(surface, middle)
    unmixed = estimates[~((estimates["r_hat"] <= _MOST_R_HAT) & (estimates["ess"] >= _FEWEST_EFFECTIVE))]
    if len(unmixed):
        more = f"more particles (the log-likelihood scatters by {noise:.2g})" if noise > 1.7 else "more draws"
        messages.insert(
            0,
            f"the chains did not converge for {listing(unmixed.index)}: "
            f"R-hat is up to {unmixed['r_hat'].max():.3f} (wanted: {_MOST_R_HAT} or less), "
            f"and the effective sample size down to {unmixed['ess'].min()} "
            f"(wanted: {_FEWEST_EFFECTIVE} or more); give {more}",
        )
    return Estimation(estimates, log_likelihood, values, outcomes, unmixed.empty, messages)


def _failures(surface: Surface) -> list[str]:
    if surface.failures <= 0.05 * surface.evaluations:
        return []
    share = surface.failures / surface.evaluations
    return [f"{share:.0%} of the proposals could not be run, and count as impossible: {surface.failure}"]


def _unidentified(surface: Surface, estimates: pd.DataFrame, points: np.ndarray) -> list[str]:
    items, messages = surface.unknowns.items, []
    ends = zip(items, estimates["low"], estimates["high"], strict=True)
    loose = [i.name for i, low, high in ends if i.prior.mass(low, high) > 0.88 * i.prior.mass(i.low, i.high)]
    if loose:
        messages.append(f"not identified: {listing(loose)}; the posterior is about as wide as the prior")
    if tied := estimates.index[_are_collinear(points.reshape(-1, len(items)))].tolist():
        messages.append(
            f"not identified: {listing(tied)}; the data fix only a combination, so fix one of them"
        )
    return messages


def _are_collinear(points: np.ndarray) -> np.ndarray:
    """Which unknowns range widely, yet follow almost wholly from the others."""
    if points.shape[1] == 1 or not np.ptp(points, axis=0).all():
        return np.zeros(points.shape[1], bool)
    variance_inflation = np.diag(np.linalg.pinv(np.corrcoef(stats.rankdata(points, axis=0).T)))
    return (variance_inflation > 50) & (points.std(axis=0) > 0.4)
