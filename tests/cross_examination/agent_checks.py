"""The engine of individuals against `gillespie`: on a model as it is, and dressed in traits, contacts and
tracing that change nothing."""

import re

from cross_examination.cases import same_size
from cross_examination.drafts import TIMES, rewrite
from cross_examination.rules import compare_samples
from cross_examination.speed_checks import same_bits
from engines_help import emission_is

import stochepi as se

_LARGEST_CLIQUE = 100
_CONTACT_RATES = [
    "contact",
    "one * contact",
    "min(1e9, one * contact)",
    "(0.5 * contact + 0.5 * one * contact)",
]


def dressed(case):
    """Only the transitions change, so the force of infection must stand in them."""
    table, draft = case.table, case.draft
    sums = ["contacts({})", "contacts(one * {})"]
    if draft.size <= _LARGEST_CLIQUE and not draft.inflows:
        sums += ["contacts({}, everybody)", "contacts(one * {}, everybody) * (contacts(1, everybody) > 0)"]
    rate, met = case.choose("rate", _CONTACT_RATES), case.choose("contacts", sums)

    def dress(text):
        text = re.sub(
            r"(sum\(\w+\)|(?<=contact \* )\w+) / N", lambda found: met.format(found[1]) + " / N", text
        )
        return re.sub(r"\bcontact\b", rate, text).replace("mean=", "mean=one * ")

    additions = {"traits": {"one": "uniform(1, 1)"}, "networks": {"everybody": {"cliques": 10**6}}}
    if case.choose("tracing", [True, False]):
        stay = "I[k] -> I[k]" if draft.labels else "I -> I"
        rule = {"on": "recovery", "reach": ["infector", "infectees"], "delay": "exponential(mean=one)"}
        additions["tracing"] = {"ring": rule | {"chance": 0.5, "move": stay}}
    return se.Model(**table | additions | {"transitions": rewrite(table["transitions"], dress)})


def _against_gillespie(case, runs):
    return compare_samples(*same_size(case.sample(runs), case.sample(case.runs("gillespie"))))


def agents_against_gillespie(case):
    return _against_gillespie(case, case.runs("agents"))


def dressed_and_resumed_against_gillespie(case):
    cut = case.choose("cut", range(2, len(TIMES) - 1))
    options = {"replicates": case.replicates("agents"), "seed": case.seed("dressed"), "times": TIMES[:cut]}
    runs = case.simulate(dressed(case), "agents", **options)
    return _against_gillespie(case, runs.resume(times=TIMES[cut:], workers=1))


def tree_and_emitted_code_change_no_path(case):
    """Code is emitted for one model in four, since each is a compilation."""
    options = {"replicates": min(case.replicates("agents"), 5), "seed": case.seed("tree")}
    with emission_is(False):
        plain = case.simulate(dressed(case), "agents", **options)
    with emission_is(case.choose("emitting agents", [True, False, False, False])):
        return {(): same_bits(case.simulate(dressed(case), "agents", tree=True, **options), plain)}


CHECKS = [
    agents_against_gillespie,
    dressed_and_resumed_against_gillespie,
    tree_and_emitted_code_change_no_path,
]
