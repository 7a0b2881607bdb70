"""Adaptive Metropolis-Hastings (Hastings 1970; Haario, Saksman and Tamminen 2001).

A chain at z moves to a point z', proposed with density q(z' | z), with probability

    min(1, L(z') prior(z') q(z | z') / (L(z) prior(z) q(z' | z)))

Random-walk steps, with 2.38^2 / d times the posterior's covariance for d unknowns (Roberts, Gelman and Gilks
1997), alternate with independence steps from a Student's t, and with several if those went further. All
adapts only in the warm-up.

With a filter's unbiased estimate in place of L this is particle MCMC (Andrieu, Doucet and Holenstein 2010),
whose target is still the exact posterior. The chains move in step, so the kernels take their proposals
together.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from stochepi.errors import StochepiError, listing
from stochepi.inference.algorithms.diagnostics import effective_size, r_hat
from stochepi.inference.algorithms.filtered import noise
from stochepi.inference.algorithms.global_search import GlobalSearch
from stochepi.inference.algorithms.local_search import Maximum, covariance_at, refined
from stochepi.inference.estimation import Estimation
from stochepi.inference.likelihoods.particle_filter import ParticleFilter
from stochepi.inference.likelihoods.surface import Surface
from stochepi.inference.outcomes import Outcome, impossible
from stochepi.montecarlo.progress import Report, progress
from stochepi.results.estimate import LEVEL

_MOST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100
_FEWEST_PARTICLES = 50
_WINDOW = 25  # steps between adaptations
_IN_A_ROW = 7  # independence steps between those of the random walk, where they pay
_DEGREES = 4  # of the Student's t of the independence step


class _Chains:
    """`steps` holds the points and the outcomes after each step so far."""

    def __init__(self, surface: Surface, points: np.ndarray, covariance: np.ndarray) -> None:
        self._surface, self._points, self._covariance = surface, points.copy(), covariance
        self.centre, self.steps = points.mean(axis=0), list[tuple[np.ndarray, list[Outcome]]]()
        self.evaluate()

    def evaluate(self) -> None:
        self._targets, self._outcomes = self._evaluated(self._points)

    def random_walk_step(self) -> None:
        count, size = self._points.shape
        covariance = 2.38**2 / size * self._covariance
        steps = self._surface.random.multivariate_normal(np.zeros(size), covariance, count, method="eigh")
        proposed = self._points + steps
        self._accept_or_reject(proposed, *self._evaluated(proposed), 0.0)

    def independence_steps(self, count: int) -> None:
        """Proposals from a Student's t fitted to the posterior, which mix fast if the two are alike. They do
        not depend on where the chains are, so those of several steps are worked out together."""
        law = stats.multivariate_t(self.centre, self._covariance, df=_DEGREES, allow_singular=True)
        chains, size = self._points.shape
        proposed = law.rvs(count * chains, random_state=self._surface.random).reshape(-1, size)
        (targets, outcomes), densities = self._evaluated(proposed), np.atleast_1d(law.logpdf(proposed))
        for own in (slice(first, first + chains) for first in range(0, len(proposed), chains)):
            correction = law.logpdf(self._points) - densities[own]
            self._accept_or_reject(proposed[own], targets[own], outcomes[own], correction)

    def history(self, first: int) -> np.ndarray:
        """(step, chain, unknown)."""
        return np.array([points for points, _ in self.steps[first:]])

    def adapt(self) -> None:
        """Each chain is centred on itself, so a stray chain does little harm."""
        history = self.history(len(self.steps) // 3)
        spread = (history - history.mean(axis=0)).reshape(-1, history.shape[2])
        self._covariance = 0.8 * spread.T @ spread / len(spread) + 0.25 * self._covariance
        self.centre = np.median(history, axis=(0, 1))

    def independence_pays(self, count: int) -> bool:
        """Whether, of the last `count` steps, those at odd numbers took the chains clearly further."""
        first = len(self.steps) - count
        history = self.history(first - 1)
        jumps = (np.diff(history, axis=0) ** 2 / np.diag(self._covariance)).sum(axis=(1, 2))
        is_odd = (first + np.arange(count)) % 2 == 1
        return bool(jumps[is_odd].sum() > 1.3 * jumps[~is_odd].sum())

    def _evaluated(self, points: np.ndarray) -> tuple[np.ndarray, list[Outcome]]:
        priors = self._surface.unknowns.log_prior(points)
        found = iter(self._surface.outcomes(points[np.isfinite(priors)]))
        outcomes = [next(found) if np.isfinite(prior) else impossible() for prior in priors]
        return priors + [outcome.log_likelihood for outcome in outcomes], outcomes

    def _accept_or_reject(
        self,
        proposed: np.ndarray,
        targets: np.ndarray,
        outcomes: list[Outcome],
        correction: np.ndarray | float,
    ) -> None:
        bar = self._targets - self._surface.random.exponential(size=len(targets))
        for chain in np.flatnonzero(targets + correction > bar):
            self._points[chain], self._targets[chain] = proposed[chain], targets[chain]
            self._outcomes[chain] = outcomes[chain]
        self.steps.append((self._points.copy(), list(self._outcomes)))


def sample(surface: Surface, *, chains: int, draws: int, warmup: int, starts: int, tune: bool) -> Estimation:
    """With `tune`, a filter's particles are chosen during the warm-up."""
    is_noisy = isinstance(surface.likelihood, ParticleFilter)
    start = partial(_noisy_start, tune=tune) if is_noisy else _smooth_start
    sampler = _Chains(surface, *start(surface, chains, starts))
    with progress(warmup + draws, "step") as report:
        _warm_up(surface, sampler, warmup, report, tune=tune and is_noisy)
        surface.evaluations = surface.failures = 0
        in_a_row = _IN_A_ROW if warmup >= 40 and sampler.independence_pays(warmup // 2 - 2) else 1
        while (left := warmup + draws - len(sampler.steps)) > 0:
            sampler.random_walk_step()
            if left > 1:
                sampler.independence_steps(min(in_a_row, left - 1))
            report(len(sampler.steps))
    by_chain = [outcomes[chain] for chain in range(chains) for _, outcomes in sampler.steps[warmup:]]
    if not all(np.isfinite(outcome.log_likelihood) for outcome in by_chain):
        more = "more particles, " if is_noisy else ""
        raise StochepiError(
            f"a chain found no values that can give the data; give {more}a longer warmup or a better start"
        )
    return _summarised(surface, sampler.history(warmup).swapaxes(0, 1), by_chain if is_noisy else [])


def _warm_up(surface: Surface, sampler: _Chains, length: int, report: Report, *, tune: bool) -> None:
    for step in range(length + 1):
        if tune and step in (length // 16, length // 2):
            # A chain does most for its cost when the log-likelihood scatters by about 1 (Pitt and others
            # 2012). That is meant of the whole posterior, and at its centre the scatter is least.
            limits = {"fewest": _FEWEST_PARTICLES, "most": noise.MOST_PARTICLES}
            noise.tune_particles(surface, sampler.centre, variance=0.7, filters=40, **limits)
            sampler.evaluate()
        if step == length:
            break
        if step % 2 and step > length / 2:
            sampler.independence_steps(1)
        else:
            sampler.random_walk_step()
        if (step + 1) % _WINDOW == 0:
            sampler.adapt()
        report(step + 1)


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
    size = len(surface.unknowns)
    kept = max(chains, 4 + 2 * size)
    points, targets = noise.candidates(surface, surface.log_posteriors, starts, kept, tune=tune)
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
    repeats = noise.repeated(surface, middle)
    log_likelihood, scatter = noise.log_mean(repeats), noise.scatter(repeats)
    unmixed = estimates[~((estimates["r_hat"] <= _MOST_R_HAT) & (estimates["ess"] >= _FEWEST_EFFECTIVE))]
    if len(unmixed):
        more = (
            f"more particles (the log-likelihood scatters by {scatter:.2g})"
            if scatter > 1.7
            else "more draws"
        )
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
