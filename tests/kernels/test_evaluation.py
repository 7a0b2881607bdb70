"""Powers, logarithms, series and the like: against NumPy, and in lanes against one column."""

import itertools
import math

import numpy as np
import pytest
from engines_help import model_of
from scipy import special

from stochepi.engines.evaluator import Evaluator
from stochepi.engines.job import Job
from stochepi.program.lowering import Options, lower
from stochepi.program.program import rows_of

RANDOM = np.random.default_rng(1)
SIZES = [0.0, 5e-324, 1e-310, 1e-20, 0.5, 1.0, 1.5, 2.0, 3.0, 2.0**53 - 1, 2.0**53, 1e308, np.inf]
SPECIAL = np.array([*SIZES, *(-size for size in SIZES), np.nan])


def evaluated(expression, x, y=0.0):
    """Checks on the way that a column alone gives the bits that lanes give."""
    model = model_of({"X": 0}, "X -> @ X", parameters={"x": 1, "y": 1}, definitions={"z": expression})
    program = lower(model, Options(record=["z"], inputs=["x", "y"]))
    rows = rows_of({name: program.layout.state[name] for name in "xy"})
    lines, wanted = np.column_stack(np.broadcast_arrays(x, y)).astype(float), rows_of(program.layout.reals)
    job = Job(np.zeros(0), 0.0, inputs=np.ones((1, 2)))
    wide, narrow = Evaluator(program, job).at(rows, lines, wanted), Evaluator(program, job)
    alone = np.concatenate([narrow.at(rows, line[None], wanted) for line in lines[:1000]])
    assert_same(wide[: len(alone)], alone)
    return wide[:, 0]


def assert_same(found, expected):
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(np.signbit(found[found == 0]), np.signbit(expected[found == 0]))


def ulps(found, expected):
    return np.max(np.abs(found - expected) / np.spacing(np.abs(expected)))


@pytest.mark.parametrize(("reach", "most"), [(1, 1), (30, 1), (700, 16)])
def test_powers_are_good_to_the_last_places(reach, most):
    """`reach` bounds the result's logarithm."""
    x = np.exp(RANDOM.uniform(-1, 1, 60_000) * np.resize([1e-6, 1, 20, 700], 60_000))
    y = RANDOM.uniform(-reach, reach, len(x)) / np.log(x)
    assert ulps(evaluated("x^y", x, y), np.array(list(map(math.pow, x, y)))) <= most


def test_powers_that_a_float_can_hold_are_exact():
    cases = [(x, y, x**y) for x in range(-300, 300) for y in range(1, 54) if abs(x**y) <= 2**53]
    cases += [(x**4, 0.25, x) for x in range(2000)] + [(2, y, 2.0**y) for y in range(-1074, 1024)]
    x, y, expected = np.array(cases, float).T
    assert_same(evaluated("x^y", x, y), expected)


@pytest.mark.parametrize(
    ("expression", "reference"),
    [("x^y", np.power), ("log(x)", lambda x, y: np.log(x)), ("hazard(x)", lambda x, y: -np.log1p(-x))],
)
def test_special_cases_are_numpys(expression, reference):
    x, y = np.array(list(itertools.product(SPECIAL, SPECIAL))).T.copy()
    with np.errstate(all="ignore"):
        found, expected = evaluated(expression, x, y), reference(x, y)
    plain = np.isfinite(expected) & (expected != 0)
    assert_same(found[~plain], expected[~plain])
    assert ulps(found[plain], expected[plain]) <= 1


def test_logarithms_and_hazards_are_good_to_the_last_place():
    small = np.geomspace(1e-320, 1, 20_000, endpoint=False)
    x = np.concatenate([small, 1e308 * small[1000:], RANDOM.uniform(0.5, 2, 20_000)])
    assert ulps(evaluated("log(x)", x), np.log(x)) <= 1
    chances = np.concatenate([small, -x, RANDOM.random(20_000)])
    assert ulps(evaluated("hazard(x)", chances), -np.log1p(-chances)) <= 1


def test_the_normal_distribution_function_keeps_its_digits_far_into_the_tail():
    z = np.linspace(-37, 9, 20_001)
    # SciPy's own error grows as the square, from rounding z / sqrt(2).
    assert (np.abs(evaluated("normcdf(x, 0, 1)", z) / special.ndtr(z) - 1) < 1.5e-15 + 3e-16 * z**2).all()
    ends = np.resize([-np.inf, -40, 0, 40, np.inf, np.nan], 66)
    assert_same(evaluated("normcdf(x, 0, 1)", ends), special.ndtr(ends))


@pytest.mark.parametrize("knots", [1, 2, 5, 40, 300])
@pytest.mark.parametrize("order", [np.sort, np.array], ids=["close", "scattered"])
def test_series_match_numpy(knots, order):
    times, heights = np.sort(RANDOM.uniform(0, 10, knots)), RANDOM.normal(size=knots)
    x = order(np.concatenate([RANDOM.uniform(-1, 11, 600), times, [-np.inf, np.inf, np.nan]]))
    lists = f"{times.tolist()}, {heights.tolist()}"
    expected = np.where(np.isnan(x), np.nan, np.interp(x, times, heights))
    np.testing.assert_allclose(evaluated(f"interp(x, {lists})", x), expected, atol=1e-14)
    expected = np.where(np.isnan(x), np.nan, heights[np.maximum(np.searchsorted(times, x, "right") - 1, 0)])
    assert_same(evaluated(f"steps(x, {lists})", x), expected)


def test_a_series_whose_times_differ_by_column_is_the_same_in_lanes_even_out_of_order():
    x, y = RANDOM.uniform(0, 6, (2, 1000))
    found = evaluated("interp(x, [1, y, 3, 5], [0, 7, y, 2])", x, y)
    ordered = np.flatnonzero((y > 1) & (y < 3))
    expected = [np.interp(x[k], [1, y[k], 3, 5], [0, 7, y[k], 2]) for k in ordered]
    np.testing.assert_allclose(found[ordered], expected)
