"""A fit as printed: how it was made, its estimates and its warnings."""

from stochepi.inference.fit_result import Fit
from stochepi.results.estimate import LEVEL


def fit_text(fit: Fit, chains: int, draws: int) -> str:
    how = "maximum likelihood" if fit.algorithm == "mle" else f"MCMC, {chains} x {draws:,} draws"
    how += f", {fit.particles:,} particles" if fit.particles else ""
    table = fit.estimates.rename_axis(None).to_string(float_format="{:.4g}".format)
    lines = [f"Fit of {fit.model.name or 'the model'} on {fit.engine} ({how}; seed {fit.seed})", table]
    lines.append(f"log-likelihood {fit.log_likelihood:.2f}; low to high is a {LEVEL:.0%} interval")
    return "\n".join(lines) + ("" if fit.converged else "; did not converge")


def fit_with_warnings(fit: Fit) -> str:
    return "\n".join([str(fit), *(f"warning: {message}" for message in fit.warnings)])
