"""Checks shared by the statistical tests. Each has a fixed level, so no test chooses its own."""

import numpy as np
from scipy import stats

# The suite makes about a thousand comparisons, so each must be this unlikely to fail by chance.
LEVEL = 1e-5
ERRORS = stats.norm.isf(LEVEL / 2)  # 4.4 standard errors
REJECTED = 1e-8  # a p-value that shows a test's power


def table_fit(counts, probabilities):
    """The chi-square p-value of counts, with the cells that expect fewer than 10 pooled."""
    counts, expected = np.ravel(counts), np.sum(counts) * np.ravel(probabilities)
    rare = expected < 10
    if rare.any():
        counts = np.append(counts[~rare], counts[rare].sum())
        expected = np.append(expected[~rare], expected[rare].sum())
        if expected[-1] < 10:
            tail = stats.poisson(expected[-1])
            rest = table_fit(counts[:-1], expected[:-1] / expected[:-1].sum()) if len(counts) > 2 else 1.0
            return min(rest, 2 * tail.sf(counts[-1] - 1), 2 * tail.cdf(counts[-1]))
    return stats.chi2.sf(((counts - expected) ** 2 / expected).sum(), len(counts) - 1)


def count_fit(sample, law):
    """The p-value of whole numbers under a SciPy law, in cells that reach far into both tails."""
    cuts = np.unique(np.floor(law.mean() + law.std() * np.linspace(-5, 5, 41)))
    cuts = np.union1d(cuts, np.floor(law.mean()) + np.arange(-3, 4))
    counts = np.bincount(np.searchsorted(cuts, sample), minlength=len(cuts) + 1)
    return table_fit(counts, np.diff(law.cdf(cuts), prepend=0, append=1))


def same_law(a, b):
    """The p-value that two samples share a law, from a table of their pooled quantiles."""
    cuts = np.unique(np.quantile(np.append(a, b), np.linspace(0.05, 0.95, 19), method="lower"))
    table = np.array([np.bincount(np.searchsorted(cuts, x), minlength=len(cuts) + 1) for x in (a, b)])
    return stats.chi2_contingency(table[:, table.any(axis=0)]).pvalue


def assert_mean(sample, expected, *, resolves, bias=0.0):
    """The sample's mean is `expected`, give or take a share `bias`. `resolves` is the test's power: the
    check itself fails unless it would notice an error of that share."""
    sample = np.asarray(sample, float)
    margin = ERRORS * sample.std(ddof=1) / np.sqrt(len(sample)) + (bias + 1e-12) * abs(expected)
    assert abs(sample.mean() - expected) <= margin, (
        f"{sample.mean():.7g} is not {expected:.7g} ± {margin:.2g}"
    )
    assert margin <= resolves * abs(expected), f"resolves only {margin / abs(expected):.2g}"


def assert_variance(sample, expected, *, resolves, bias=0.0):
    sample = np.asarray(sample, float)
    assert_mean((sample - sample.mean()) ** 2, expected, resolves=resolves, bias=bias)


def gap(a, b):
    """The difference of two samples' means, and its standard error."""
    return np.mean(a) - np.mean(b), np.sqrt(np.var(a) / len(a) + np.var(b) / len(b))
