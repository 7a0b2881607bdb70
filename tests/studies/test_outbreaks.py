import numpy as np
import pytest
from scipy.stats import binomtest, nbinom

import stochepi as se
from stochepi.montecarlo.batches import checkpoints
from stochepi.studies.extinction import particles, pilot

SCHOOL_MINOR = 0.301413


def birth_death(r0, recovery="@ I", **tables):
    transitions = {"birth": f"I -> 2 I @ {r0} * I", "death": f"I -> {recovery}"}
    return se.Model(infected=["I"], compartments={"I": 1}, transitions=transitions, **tables)


def at_least(r0, infections):
    """The Catalan law of a linear birth-death process's births, summed from the far end."""
    birth, k = r0 / (1 + r0), np.arange(20_000)
    log_ratios = np.log(birth * (1 - birth) * 2 * (2 * k + 1) / (k + 2))
    return ((1 - birth) * np.exp(np.append(0, np.cumsum(log_ratios))))[infections:].sum()


def covers(estimate, truth):
    """Within 3.3 standard errors, where the interval is 1.96."""
    return abs(estimate.value - truth) <= 3.3 / 1.96 * (estimate.high - estimate.low) / 2


@pytest.mark.parametrize("engine", ["gillespie", "hybrid"])
def test_minor_outbreak_reaches_the_precision_and_the_exact_value(engine):
    estimate = se.minor_outbreak("school", threshold=50, precision=0.003, engine=engine, seed=1)
    assert 0.0027 < (estimate.high - estimate.low) / 2 <= 0.003
    assert covers(estimate, SCHOOL_MINOR)
    assert not covers(estimate, SCHOOL_MINOR + 0.012)
    assert estimate.undecided == 0


def test_a_large_population_costs_nothing_and_a_small_probability_needs_few_runs():
    assert covers(se.minor_outbreak("sars", threshold=100, seed=1), 1 / 2.4)
    rare = se.minor_outbreak(birth_death(2), threshold=50, precision=0.002, initial={"I": 7}, seed=1)
    assert covers(rare, 0.5**7)
    assert rare.replicates < 30_000
    assert rare.high - rare.low <= 0.004


def test_the_stopped_interval_covers_at_its_rate():
    model, seeds = birth_death(2), 200
    estimates = [
        se.minor_outbreak(model, threshold=1, precision=0.015, seed=s, workers=1) for s in range(seeds)
    ]
    covered = sum(e.low <= 1 / 3 <= e.high for e in estimates)
    assert binomtest(covered, seeds, 0.95).pvalue > 1e-3
    assert sum(e.low <= 1 / 3 + 0.015 <= e.high for e in estimates) < 0.7 * seeds


def test_the_estimate_does_not_depend_on_the_workers():
    for estimator in (se.minor_outbreak, se.major_outbreak):
        one, three = (estimator(birth_death(0.9), threshold=20, seed=3, workers=w) for w in (1, 3))
        assert one == three


def test_runs_cut_off_or_open_to_imports_are_undecided():
    with pytest.warns(se.StochepiWarning, match="undecided"):
        early = se.minor_outbreak("school", threshold=50, until=2, seed=1)
    assert early.low < SCHOOL_MINOR < 0.9 < early.high
    transitions = {"import": "-> I @ 0.01 * between(t, 0, 20)", "death": "I -> @ I"}
    imports = se.Model(infected=["I"], compartments={"I": 1}, transitions=transitions)
    with pytest.warns(se.StochepiWarning, match="undecided"):
        assert se.minor_outbreak(imports, threshold=1, until=10, seed=1).value == 0
    assert covers(se.minor_outbreak(imports, threshold=1, until=60, seed=1), np.exp(-0.2))


@pytest.mark.parametrize(("threshold", "truth"), [(100, 0.00387508), (1000, 2.90367e-9)])
def test_rare_outbreaks_match_the_known_answers(threshold, truth):
    assert at_least(0.8, threshold) == pytest.approx(truth, rel=1e-5)
    estimate = se.major_outbreak(birth_death(0.8), threshold=threshold, relative_precision=0.1, seed=1)
    assert estimate.high - estimate.low <= 0.2 * estimate.value
    assert covers(estimate, truth)
    assert not covers(estimate, 1.4 * truth)


@pytest.mark.parametrize(
    ("r0", "threshold", "seeds"), [(0.5, 6, 60), (0.02, 4, 40)], ids=["counted", "split"]
)
@pytest.mark.slow
def test_the_major_interval_covers_at_its_rate(r0, threshold, seeds):
    model, truth = birth_death(r0), at_least(r0, threshold)
    options = {"threshold": threshold, "relative_precision": 0.1, "workers": 1}
    estimates = [se.major_outbreak(model, seed=seed, **options) for seed in range(seeds)]
    assert all(e.high - e.low <= 0.2 * e.value for e in estimates)
    assert all((e.replicates * truth < 100) == (r0 < 0.5) for e in estimates)
    assert binomtest(sum(e.low <= truth <= e.high for e in estimates), seeds, 0.95).pvalue > 1e-3
    assert sum(e.low <= 1.15 * truth <= e.high for e in estimates) < 0.6 * seeds
    assert np.mean([e.value for e in estimates]) == pytest.approx(truth, rel=3.3 * 0.051 / seeds**0.5)


def superspreading(infections):
    """By Dwass's formula: n cases in all, if n negative binomial broods add up to n - 1."""
    cases = np.arange(infections + 1, 30_000)
    return (nbinom.pmf(cases - 1, 0.16 * cases, 0.16 / 0.96) / cases).sum()


@pytest.fixture
def events(monkeypatch):
    """The work of splitting, its pilot included."""
    legs, advance = [], particles.Family.advance

    def noted(*arguments):
        leg = advance(*arguments)
        legs.append(leg.work * len(leg.through))
        return leg

    monkeypatch.setattr(particles.Family, "advance", noted)
    return legs


@pytest.mark.parametrize(("engine", "share", "gain"), [("gillespie", 0.1, 4), ("agents", 0.2, 2)])
def test_splitting_beats_counting_with_long_tailed_waits(engine, share, gain, events):
    model, truth = birth_death(0.8, "after gamma(mean=1, shape=0.16)"), superspreading(1000)
    assert truth == pytest.approx(2.640e-5, rel=2e-4)
    estimate = se.major_outbreak(model, threshold=1000, relative_precision=share, engine=engine, seed=1)
    assert covers(estimate, truth)
    plain_work = 12 * (1.96 / share) ** 2 / truth  # a run has 9 events on average, and its start counts as 3
    assert 0 < sum(events) < plain_work / gain


@pytest.mark.parametrize(("r0", "threshold"), [(2, 1000), (1, 100), (0.8, 30)])
def test_a_common_outbreak_takes_no_more_runs_than_counting_needs(r0, threshold, events):
    estimate = se.major_outbreak(birth_death(r0), threshold=threshold, seed=1)
    assert not events
    assert estimate.replicates < 1.15 * (1.96 / 0.05) ** 2 * (1 - estimate.value) / estimate.value


def test_runs_too_large_to_copy_are_counted(monkeypatch):
    monkeypatch.setattr(pilot, "_ROOM", 100)
    truth = at_least(0.1, 6)
    estimate = se.major_outbreak(birth_death(0.1), threshold=6, relative_precision=0.15, seed=1)
    assert covers(estimate, truth)
    assert estimate.replicates * truth > 100


def test_splitting_leaves_late_runs_undecided():
    with pytest.warns(se.StochepiWarning, match="undecided"):
        early = se.major_outbreak(birth_death(0.3), threshold=14, until=5, relative_precision=0.1, seed=1)
    assert early.value < 0.8 * at_least(0.3, 14) < early.high


RARE = {"model": birth_death(0.2, "after fixed(1)"), "threshold": 12, "relative_precision": 0.04}


def test_a_killed_call_resumes_to_the_same_result(tmp_path, monkeypatch):
    write, written = checkpoints.write_archive, []

    def dying(path, kind, header, arrays):
        if "sums" in arrays and "sums" in written:
            raise KeyboardInterrupt
        written.extend(arrays)
        write(path, kind, header, arrays)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoints, "write_archive", dying)
        se.major_outbreak(**RARE, seed=5, checkpoint=tmp_path, workers=1)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert se.major_outbreak(**RARE, checkpoint=tmp_path) == se.major_outbreak(**RARE, seed=5, workers=3)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    with pytest.raises(se.StochepiError, match="repeat the call"):
        se.major_outbreak(**RARE | {"relative_precision": 0.1}, checkpoint=tmp_path)


def test_splitting_carries_clocks():
    from scipy.stats import poisson

    sizes = np.arange(31, 3000)  # Borel's law of the total cases, the first included
    truth = (poisson.pmf(sizes - 1, 0.5 * sizes) / sizes).sum()
    assert covers(se.major_outbreak(birth_death(0.5, "after fixed(1)"), threshold=30, seed=1), truth)


def test_splitting_carries_random_parameters():
    model = birth_death("r", parameters={"r": "uniform(0.2, 0.6)"})
    truth = np.mean([at_least(r, 30) for r in np.linspace(0.201, 0.599, 200)])
    assert covers(se.major_outbreak(model, threshold=30, seed=1), truth)


def test_a_common_outbreak_is_the_complement_of_a_minor_one():
    assert covers(
        se.major_outbreak("school", threshold=50, relative_precision=0.01, seed=1), 1 - SCHOOL_MINOR
    )


def test_an_impossible_outbreak_has_only_an_upper_bound():
    with pytest.warns(se.StochepiWarning, match="upper bound"):
        estimate = se.major_outbreak(birth_death(0), threshold=5, seed=1)
    assert estimate.value == estimate.low == 0 < estimate.high < 1e-4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"threshold": 0}, "threshold must be"),
        ({"threshold": 5, "precision": 1e-9}, "precision must lie"),
        ({"threshold": 5, "engine": "ode"}, "ODE run has no probabilities"),
        ({"threshold": 5, "dt": 0.1}, "dt has no meaning"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(se.StochepiError, match=words):
        se.minor_outbreak("school", **options)


def test_a_way_to_a_large_outbreak_that_no_run_took_is_named():
    flows = ["I -> 2 I @ 0.5 * I", "I -> @ I", "I -> J @ 1e-12 * I", "J -> 2 J @ 2 * J", "J -> @ J"]
    transitions = dict(zip(["spread", "end", "mutation", "spread_J", "end_J"], flows, strict=True))
    model = se.Model(infected=["I", "J"], compartments={"I": 1, "J": 0}, transitions=transitions)
    with pytest.warns(se.StochepiWarning, match="no run took transition 'mutation'"):
        se.major_outbreak(model, threshold=100, relative_precision=0.2, seed=1, workers=1)
