import statistics
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from montecarlo.small_models import assert_same_summary, imports, model, towns
from pandas.testing import assert_frame_equal

import stochepi as se
from stochepi.montecarlo.batches import chunks
from stochepi.results.summaries import sketch

LEVELS = np.array([0, 0.01, 0.3, 0.5, 0.975, 1])
ALL = slice(None)


def sketch_of(*parts):
    total = sketch.Sketch(1)
    for part in parts:
        total.add(sketch.sketched([np.asarray(part)[:, None]]))
    return total


def both(own, **options):
    return se.summarize(own, seed=1, **options), se.simulate(own, seed=1, **options)


numbers = st.floats(-1e300, 1e300).filter(lambda x: x == 0 or abs(x) > 1e-300)


@given(
    st.lists(numbers, min_size=2, max_size=60) | st.lists(st.integers(0, 90), min_size=2, max_size=60),
    st.data(),
)
def test_a_sketch_is_bounded_exact_in_its_moments_and_blind_to_order(values, data):
    shuffled, cut = data.draw(st.permutations(values)), data.draw(st.integers(1, len(values) - 1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sketch, "_MOST_BINS", 8)
        one, other = sketch_of(values), sketch_of(shuffled[:cut], shuffled[cut:])
    np.testing.assert_equal(one.as_part(), other.as_part())
    assert one.means(ALL)[0] == float(sum(map(Fraction, values)) / len(values))
    assert one.sds(ALL)[0] == pytest.approx(statistics.stdev(values), rel=1e-15, abs=1e-320)
    found, error = (column[:, 0] for column in one.quantiles(ALL, LEVELS, whole=isinstance(values[0], int)))
    rounding = 1e-15 * max(map(abs, values))
    assert (abs(found - np.quantile(values, LEVELS)) <= error + rounding).all()
    assert (found[0], found[-1]) == (min(values), max(values))


@pytest.mark.parametrize(("bins", "stated"), [(4096, 0.002), (512, 0.016)])
def test_the_stated_error_holds_for_counts_up_to_a_million(monkeypatch, bins, stated):
    monkeypatch.setattr(sketch, "_MOST_BINS", bins)
    values, levels = np.arange(10**6 + 1), np.geomspace(1e-6, 1, 300)
    found, error = (column[:, 0] for column in sketch_of(values).quantiles(ALL, levels, whole=True))
    assert (abs(found - 1e6 * levels) <= error + 1e-6).all()
    assert stated / 2 < (error / found).max() < stated


def test_infinite_and_undefined_values_show():
    many = np.linspace(1, 2, 9999)
    for extra in (np.inf, -np.inf):
        total = sketch_of(many, [extra] * 500)
        found = total.quantiles(ALL, np.array([0.01, 0.5, 0.99]), whole=False)[0][:, 0]
        assert found[2 if extra > 0 else 0] == total.means(ALL)[0] == extra
        assert 1.4 < found[1] < 1.6 and np.isnan(total.sds(ALL)[0])
    total = sketch_of(many, [np.nan])
    assert np.isnan([total.means(ALL)[0], total.quantiles(ALL, LEVELS, whole=False)[0][2, 0]]).all()


def test_a_summary_of_small_counts_equals_that_of_the_runs():
    summary, runs = both("school", replicates=5000, until=80, every=4)
    assert_frame_equal(summary.quantiles(LEVELS), runs.quantiles(LEVELS), check_exact=True)
    assert not summary.quantile_errors().any(axis=None)
    assert_frame_equal(summary.means(), runs.means(), rtol=1e-14)
    assert_frame_equal(summary.sds(), runs.sds(), rtol=1e-11)
    assert_frame_equal(summary.extinction_times(), runs.extinction_times(), check_exact=True)
    assert summary.extinction(at=20) == runs.extinction(at=20)
    assert all(
        summary.minor_outbreak(size) == runs.minor_outbreak(size) for size in (1, 1.5, 2, 50, 725, 1e99)
    )
    assert summary.names == runs.names


def test_groups_branches_and_reals_lie_within_the_stated_error():
    summary, runs = both(towns(), replicates=6000, until=12, every=2, start="2020-03-01", peaks=["S"])
    names = ["I", "recovery", "recovery.S", "travel", "days", "share"]
    errors = summary.quantile_errors(LEVELS, names=names)
    gaps = abs(summary.quantiles(LEVELS, names=names) - runs.quantiles(LEVELS, names=names))
    assert (gaps <= errors + 1e-12).all(axis=None)
    assert 0 < errors["days"].max(axis=None) < 0.5
    own, exact = summary.outcome_quantiles(LEVELS), runs.outcome_quantiles(LEVELS)
    assert_frame_equal(own.isna(), exact.isna())
    assert own["duration"].isna().any()
    assert ((abs(own - exact) <= summary.outcome_quantile_errors(LEVELS) + 1e-12) | own.isna()).all(axis=None)
    assert summary.extinction(at=4, group="south") == runs.extinction(at=4, group="south")


def test_reseeding_and_undecided_runs_count_as_in_runs():
    summary, runs = both(imports(), replicates=2000)
    assert [summary.extinction(at=at) for at in (1, 4)] == [runs.extinction(at=at) for at in (1, 4)]
    assert_frame_equal(summary.extinction_times(), runs.extinction_times())
    with pytest.warns(se.StochepiWarning, match="undecided"):
        assert summary.minor_outbreak(2) == runs.minor_outbreak(2)
    with pytest.raises(se.StochepiError, match="add it to record"):
        se.summarize(imports(), record=[]).extinction(at=1)


def test_large_thresholds_are_exact_or_refused():
    own = model(
        compartments={"S": "poisson(123450)", "I": 0}, transitions={"a": "S -> I @ S", "b": "I -> @ I"}
    )
    summary, runs = both(own, replicates=300, engine="binomial", dt=0.1, until=60, every=60)
    assert summary.minor_outbreak(123_400) == runs.minor_outbreak(123_400)
    assert 0.3 < summary.minor_outbreak(123_400).value < 0.6
    with pytest.raises(se.StochepiError, match="for example to 123400"):
        summary.minor_outbreak(123_456)


def test_workers_chunks_and_checkpoints_change_no_bit(monkeypatch, tmp_path):
    options = {"replicates": 6000, "seed": 1}
    whole = se.summarize(towns(), workers=1, **options)
    for _ in range(2):
        assert_same_summary(whole, se.summarize(towns(), workers=2, checkpoint=tmp_path, **options))
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 1e6)
    assert_same_summary(whole, se.summarize(towns(), workers=7, **options))


def test_merging_pools_the_runs():
    parts = [se.summarize(towns(), replicates=1000 * seed, seed=seed) for seed in (1, 2, 3)]
    merged = parts[0].merge(parts[1]).merge(parts[2])
    assert_same_summary(merged, parts[2].merge(parts[1].merge(parts[0])))
    runs = [se.simulate(part.provenance) for part in parts]
    pooled = np.concatenate([each["days"] for each in runs])
    np.testing.assert_allclose(merged.sds()["days"], pooled.std(axis=0, ddof=1), rtol=1e-11)
    assert (
        merged.extinction().value
        == np.concatenate([each["I"][:, -1].sum(axis=1) == 0 for each in runs]).mean()
    )
    assert (merged.replicates, merged.provenance["seeds"]) == (6000, [1, 2, 3])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda summary: summary.merge(summary), "runs of seed 1"),
        (lambda summary: summary.merge(se.summarize(model(), parameters={"gamma": 2})), "differ in model"),
        (lambda summary: summary.merge(se.simulate(model())), "not a Runs"),
        (lambda summary: summary.means(names=["i"]), "did you mean 'I'"),
        (lambda summary: summary.extinction(at=0.5), "add it to times"),
        (lambda summary: summary.outcome_quantiles([2]), "from 0 to 1"),
        (lambda summary: se.summarize(model(), replicates=10**11), "at most"),
    ],
)
def test_mistakes_are_named(ask, message):
    with pytest.raises(se.StochepiError, match=message):
        ask(se.summarize(model(), seed=1))


def test_memory_does_not_grow_with_replicates(monkeypatch):
    def peak(replicates):
        tracemalloc.start()
        se.summarize(model(), replicates=replicates, seed=1, workers=1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    monkeypatch.setattr(chunks, "CHUNK_BYTES", 2e6)
    peak(1)
    assert peak(300_000) < 1.2 * peak(30_000)
