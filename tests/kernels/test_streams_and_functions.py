"""The generator against its definition, and the polynomial functions against NumPy."""

import numpy as np
import pytest
from engines_help import model_of, results_of, run
from scipy import special, stats
from statistics_help import ERRORS, LEVEL

from stochepi.compiler.routines import routine
from stochepi.kernels.machine import Machine
from stochepi.kernels.random.streams import advanced, mixed
from stochepi.kernels.simd.elementary import chance_within, exp, log, log1p, sine, snapped, stirling_error

WORD = 2**64


def xoshiro256_plus(s):
    """Blackman and Vigna's definition, on Python's integers."""
    while True:
        yield (s[0] + s[3]) % WORD
        shifted = (s[1] << 17) % WORD
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= shifted
        s[3] = (s[3] << 45 | s[3] >> 19) % WORD


@routine
def generate(m: Machine, count: int) -> None:
    state = (1, 2, 3, 4)
    for k in range(count):
        state, m.values[k] = advanced(state)


@routine
def mix(m: Machine, word: int) -> int:
    return mixed(word)


def test_the_generator_is_xoshiro256_plus():
    m, words = Machine(), xoshiro256_plus([1, 2, 3, 4])
    m.values = found = np.empty(2000)
    generate(m, len(found))
    assert found.tolist() == [((next(words) >> 12) + 0.5) / 2**52 for _ in found]


def test_seeds_are_mixed_by_splitmix64():
    first_output = mix(Machine(), 0x9E3779B97F4A7C15 - WORD)
    assert first_output % WORD == 0xE220A8397B1DCDAF


def test_streams_of_neighbouring_replicates_and_seeds_are_unrelated():
    model = model_of({"X": 0}, "X -> @ a * b * X", parameters={"a": "uniform(0, 1)", "b": "uniform(0, 1)"})
    one, two = (results_of(run(model, "dense", 100_000, until=0, seed=seed)).drawn for seed in (1, 2))
    assert len(np.unique([one["a"], one["b"], two["a"], two["b"]])) == 400_000
    for x, y in [(one["a"], one["b"]), (one["a"], two["a"]), (one["a"][1:], one["a"][:-1])]:
        assert abs(np.corrcoef(x, y)[0, 1]) < ERRORS / np.sqrt(len(x))
        assert stats.chisquare(np.histogram2d(x, y, 20, [(0, 1)] * 2)[0].ravel()).pvalue > LEVEL


@routine
def tabulate(m: Machine, count: int) -> None:
    for k in range(count):
        x, out, at = m.inputs[k], m.values, 8 * k
        out[at], out[at + 1], out[at + 2], out[at + 3] = log(x), log1p(x), exp(x), chance_within(x)
        out[at + 4], out[at + 5] = sine(x, 0.0), sine(x, 1.0)
        out[at + 6], out[at + 7] = stirling_error(x, 1.0 / (x + 1.0)), snapped(x)


def ours(name, points):
    m, out = Machine(), np.empty((len(points), 8))
    m.inputs, m.values = points, out
    tabulate(m, len(points))
    return out[:, ["log", "log1p", "exp", "chance", "sin", "cos", "stirling", "snapped"].index(name)]


SMALL = np.geomspace(1e-300, 1, 20_001)


@pytest.mark.parametrize(
    ("name", "reference", "points"),
    [
        ("log", np.log, [*SMALL, *(1 / SMALL), *np.linspace(0.5, 2, 20_001)]),
        ("log1p", np.log1p, [*SMALL, *-SMALL[:-1], *np.linspace(-0.999, 3, 20_001)]),
        ("exp", np.exp, [*SMALL, *np.linspace(-708, 709, 50_001)]),
        ("chance", lambda x: -np.expm1(-x), [0, *SMALL, *np.linspace(0, 800, 50_001), np.inf]),
        ("sin", np.sin, [*SMALL, *np.linspace(-1e5, 1e5, 50_001)]),
        ("cos", np.cos, [*SMALL, *np.linspace(-1e5, 1e5, 50_001)]),
    ],
)
def test_functions_are_good_to_a_few_units_in_the_last_place(name, reference, points):
    np.testing.assert_allclose(ours(name, points), reference(np.array(points)), rtol=8e-16)


def test_exp_at_its_ends():
    found = ours("exp", [-np.inf, -800, 0, 710, np.inf, np.nan])
    np.testing.assert_array_equal(found, [0, 0, 1, np.inf, np.inf, np.nan])


def test_stirlings_error():
    k = np.arange(200.0)
    exact = special.gammaln(k + 1) - ((k + 0.5) * np.log(k + 1) - (k + 1) + 0.5 * np.log(2 * np.pi))
    np.testing.assert_allclose(ours("stirling", k), exact, atol=5e-8)


def test_snapping_clears_rounding_and_nothing_more():
    assert ours("snapped", [3 * 0.1, 0.1 + 0.7, 1 / 3, 1e-12, np.inf]).tolist() == [
        0.3,
        0.8,
        1 / 3,
        1e-12,
        np.inf,
    ]
