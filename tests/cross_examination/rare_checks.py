"""Rare outbreaks: splitting against counting."""

from unittest import mock

from cross_examination.cases import require, unwarned
from cross_examination.drafts import TIMES
from cross_examination.rules import Statistic, gap

from stochepi.montecarlo.batches.dispatch import Execution
from stochepi.studies.extinction import outbreaks, pilot, splitting


def splitting_against_counting(case):
    """Splitting is forced, at a threshold that plain runs reach often enough to be counted."""
    require(case.draft.size <= 1000 and len(case.draft.sizes) <= 3 and case.draft.fastest <= 1)
    engine = case.choose("splitting", ["gillespie", "hybrid", "binomial", "agents"])
    dt, threshold = 0.25 if engine == "binomial" else None, case.choose("level", [4, 12])
    with unwarned():
        plan = outbreaks._deciding_plan(
            case.model, threshold, TIMES[-1], engine, dt, case.seed("split"), None, None
        )
    runs, execution = 2000 * case.more, Execution(workers=1)
    counted = 1 - sum(outbreaks._count(plan, 0, runs, execution)) / runs
    require(0.02 < counted < 0.98)
    with mock.patch.object(pilot, "_RUNS", 300):
        scheme = pilot.plan_splitting(plan, 1, lambda chance: float("inf"))
    share = 0.06 / case.more**0.5
    found = splitting.by_splitting(plan, scheme, share, execution, keeping="", rival_work=float("inf"))
    split = Statistic(found.value, (found.value - found.low) / 1.96)
    return {(engine, "chance"): gap(split, Statistic(counted, (counted * (1 - counted) / runs) ** 0.5))}


CHECKS = [splitting_against_counting]
