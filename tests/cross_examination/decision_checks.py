"""Studies of the runs that took off, and policies within a risk, against plain runs."""

import numpy as np
from cross_examination.cases import require, unwarned
from cross_examination.drafts import TIMES
from cross_examination.rules import Gap, Statistic, gap, mean
from scipy import stats

import stochepi as se

RISK, RUNS = 0.25, 100


def plain_outcomes(case):
    require(case.replicates(case.best_engine) >= 4 * RUNS)
    with unwarned():
        return case.runs(case.best_engine).outcomes()


def given_against_filtering(case):
    plain = plain_outcomes(case)
    threshold = max(plain["infections"].median(), 1)
    major = plain[plain["infections"] >= threshold]
    require(len(major) >= RUNS)
    options = {"times": TIMES, "engine": case.best_engine, "replicates": len(plain) // 4, "workers": 1}
    with unwarned():
        found = se.scenarios(
            case.model,
            {"same": {}},
            outcomes=["peak", "infections"],
            given="major",
            threshold=threshold,
            seed=case.seed("given"),
            record=[],
            **options,
        )
    gaps = {}
    for row in found.table.query("scenario == 'same'").itertuples():
        expected = mean(major[row.outcome])
        error = expected.error * np.sqrt(len(major) / row.took_off)
        gaps["given", row.outcome] = gap(Statistic(row.mean, error, row.took_off), expected)
    return gaps


def risk_against_plain_runs(case):
    """A parameter that changes nothing is chosen, so the chance of passing must be that of whole plain runs,
    though the search stops its own early."""
    require(case.choose("risk", [True, False]))
    plain = plain_outcomes(case)
    most = plain["peak"].quantile(0.4)
    model = se.Model(**case.table | {"parameters": case.table.get("parameters", {}) | {"idle": 0}})
    goal = {"constants": {"idle": (0, 1)}, "minimize": "idle", "limits": {"peak": most}, "risk": RISK}
    options = {"times": TIMES, "engine": case.best_engine, "replicates": RUNS * case.more, "workers": 1}
    with unwarned():
        found = se.control(model, **goal, seed=case.seed("risk"), **options)
    fresh, passed = found.exceedance["peak"], int((plain["peak"] > most).sum())
    hits = round(fresh.value * fresh.replicates)
    table = [[hits, fresh.replicates - hits], [passed, len(plain) - passed]]
    gaps = {("risk", "exceedance"): Gap(stats.fisher_exact(table).pvalue, f"passed and not: {table}")}
    if passed > 2 * RISK * len(plain):
        gaps["risk", "feasible"] = Gap(float(not found.feasible), f"{passed} of {len(plain)} plain runs pass")
    return gaps


CHECKS = (given_against_filtering, risk_against_plain_runs)
