"""Models made from a seed: a population, a core, and features taken at random.

To add a feature, write a function of the draft and list it in `FEATURES`.
"""

import numpy as np
from cross_examination.drafts import Draft


def generate(seed):
    draft = Draft(seed)
    population(draft)
    core(draft)
    # Plain models matter too, since most of the theory refuses the others.
    richness = draft.choose(0.3, 1, 1, 1.6)
    for feature, chance in FEATURES + LATER_FEATURES * (seed >= LATER_SEEDS):
        # A stream for each feature, so that adding one leaves the others' choices as they are.
        draft.random = np.random.default_rng([seed, *feature.__name__.encode()])
        if draft.chance(richness * chance) and feature(draft) is not NotImplemented:
            draft.features.append(feature.__name__)
    return draft


def population(draft):
    if draft.chance(0.06):
        draft.sizes = {f"house{number}": 4 for number in range(draft.choose(3, 25, 250))}
        draft.features.append("households")
    else:
        size = draft.choose(10, 20, 30, 300, 3000, 10**4, 3 * 10**4, 10**5, 10**6, 10**7, 10**8)
        grouped = {"a": size // 2, "b": 3 * size // 10, "c": size // 5}
        draft.sizes = grouped if draft.chance(0.35) else {None: size}
    draft.labels = [label for label in draft.sizes if label]
    draft.size = sum(draft.sizes.values())


def first_cases(draft):
    """A few in the first group, or a share of each group."""
    if draft.chance(0.25 if draft.size >= 10**6 else 0.6):
        first, cases = next(iter(draft.sizes)), draft.choose(1, 1, 2)
        return draft.by_group(lambda label: cases * (label == first))
    share = draft.number(0.002, 0.05)
    return draft.by_group(lambda label: max(1, round(share * draft.sizes[label])))


def force(draft, source):
    """The force of infection on group k."""
    if not draft.labels:
        return f"contact * {source} / N"
    return f"contact * (within * {source}[k] / size[k] + (1 - within) * sum({source}) / N)"


def core(draft):
    """SIR, SEIR, SIS, SIRS and their kin."""
    period, cases = draft.choose(2, 3, 4, 6), first_cases(draft)
    draft.parameter("N", draft.size)
    draft.parameter("beta", round(draft.number(1.4, 4) / period, 3))
    draft.parameter("size[group]", draft.by_group(draft.sizes.get))
    draft.parameter("cases[group]", cases)
    draft.parameter("period[group]", draft.by_group(lambda _: period * draft.choose(0.75, 1, 1.5)))
    if draft.labels:
        draft.parameter("within", draft.choose(0.2, 0.5, 0.7))
    draft.sections["definitions"]["force[k]"] = force(draft, "I")
    draft.compartment("S", "size[k] - cases[k]")
    draft.compartment("I")
    draft.compartment("R")
    if draft.chance(0.4):
        draft.compartment("E")
        draft.transition("onset", "E[k] -> I[k] @ E[k] / 2")
        draft.strains[0].insert(0, "E")
        draft.infected.insert(0, "E")
    draft.sections["compartments"][f"{draft.choose(*draft.strains[0])}[group]"] = "cases[k]"
    draft.transition("infection", f"S[k] -> {draft.strains[0][0]}[k] @ force[k] * S[k]")
    immunity = draft.choose("lasting", "lasting", "lasting", "waning", "none")
    draft.transition("recovery", f"I[k] -> {'S' if immunity == 'none' else 'R'}[k] @ I[k] / period[k]")
    if immunity == "waning":
        draft.transition("waning", f"R[k] -> S[k] @ R[k] / {draft.choose(10, 40, 3650)}")
    if immunity != "lasting":
        draft.events_each += 60 / period if immunity == "none" else 5
        draft.traits.add("endemic")


def wait(draft, mean):
    draft.traits.add("waits")
    law = draft.choose(
        f"fixed({mean})",
        f"fixed({mean})",
        f"exponential(mean={mean})",
        f"gamma(mean={mean}, shape={draft.choose(0.8, 2, 5)})",
        f"lognormal(mean={mean}, sd={draft.choose(0.5, 1.5)})",
        f"weibull(mean={mean}, shape={draft.choose(1.5, 3)})",
    )
    if "shape=0.8" in law or (law.startswith("fixed") and mean == 12):
        draft.traits.add("abrupt waits")  # an infinite density, or a fixed wait that feeds back
    return law


def waits(draft):
    transitions = draft.sections["transitions"]
    for name, mean, chance in (("recovery", "period[k]", 0.9), ("onset", 2, 0.6), ("waning", 12, 0.4)):
        if name in transitions and draft.chance(chance):
            transitions[name] = f"{transitions[name].split(' @')[0]} after {wait(draft, mean)}"


def bounded_waits(draft):
    """In place of some of the waits."""
    transitions = draft.sections["transitions"]
    means = {"recovery": "period[k]", "onset": 2, "waning": 12}
    if not (names := [name for name in means if " after " in transitions.get(name, "")]):
        return NotImplemented
    name = draft.choose(*names)
    mean = means[name]
    laws = [
        f"uniform(0, 2 * {mean})",
        f"uniform({mean} / 2, 1.5 * {mean})",
        f"loguniform({mean} / 2, 2 * {mean})",
    ]
    law = draft.choose(*laws, *["beta(3, 2)"] * 3 * (name == "onset"))
    transitions[name] = f"{transitions[name].split(' after ')[0]} after {law}"
    return draft.traits.add("abrupt waits")


def branches(draft):
    draft.compartment("D")
    transitions = draft.sections["transitions"]
    source, arrow, target, rest = transitions["recovery"].split(" ", 3)
    transitions["recovery"] = f"{source} {arrow} {target}: 0.875 | D[k]: 0.125 {rest}"


def second_strain(draft):
    """It is not always seeded."""
    draft.compartment("J", draft.choose(0, "cases[k]", "cases[k]"))
    draft.transition("infection_2", f"S[k] -> J[k] @ {draft.number(0.5, 2)} * S[k] * {force(draft, 'J')}")
    draft.transition("recovery_2", "J[k] -> R[k] @ J[k] / 4")
    draft.strains.append(["J"])
    draft.infected.append("J")


def beds(draft):
    draft.compartment("H")
    rate, cap = draft.number(0.02, 0.3), draft.cap("occupied", "sum(H)", 0.001, 0.03)
    admission = draft.choose(f"if(sum(H) < {cap}, {rate} * I[k], 0)", f"{rate} * I[k] * (sum(H) < {cap})")
    draft.transition("admission", f"I[k] -> H[k] @ {admission}")
    leaving = f"after {wait(draft, 8)}" if draft.chance(0.2) else "@ H[k] / 8"
    draft.transition("discharge", f"H[k] -> R[k] {leaving}")
    draft.traits.add("switching")


def stock_of_doses(draft):
    """The stock is either a source, or a limit on the count of doses given."""
    stock, rate = draft.cap("doses_given", "sum(dosing)", 0.02, 0.4), draft.number(0.02, 0.2)
    if draft.chance(0.5):
        draft.sections["compartments"]["doses"] = stock
        draft.transition("dosing", f"S[k] + doses -> R[k] @ {rate} * S[k]")
    else:
        draft.transition("dosing", f"S[k] -> R[k] @ if(sum(dosing) < {stock}, {rate} * S[k], 0)")
    draft.traits |= {"switching", "busy"}


def tests_a_day(draft):
    draft.sections["compartments"]["tested"] = 0
    cap = draft.cap("tests_used", "tested", 0.001, 0.02)
    draft.transition("isolation", f"I[k] -> R[k] + tested @ if(tested < {cap}, 0.2 * I[k], 0)")
    draft.event("new_day", every=1, set={"tested": 0})
    draft.traits.add("switching")


def caution(draft):
    """Contacts fall with the number of cases, abruptly or not."""
    level = draft.threshold(0.005, 0.1)
    draft.factors.append(draft.choose(f"if(sum(I) > {level + 0.5}, 0.4, 1)", f"{level} / ({level} + sum(I))"))
    draft.traits |= {"switching", "sliding"} if draft.factors[-1].startswith("if") else {"switching"}


def steady_campaign(draft):
    """A rate that takes no notice of its source, which may run dry."""
    start = draft.day()
    rate = f"{draft.number(0.005, 0.08)} * size[k] * between(t, {start}, {start + draft.day()})"
    draft.transition("campaign", f"S[k] -> R[k] @ {rate}")
    draft.traits |= {"timed", "busy"}


def pulse(draft):
    start, width = draft.day(), draft.choose(0.125, 0.5, 2)
    height = draft.number(1, 3) / width
    shapes = f"between(t, {start}, {start + width})", f"exp(-((t - {start}) / {width})^2)"
    draft.factors.append(f"(1 + {height} * {draft.choose(*shapes)})")
    draft.fastest = max(draft.fastest, height / 2)
    draft.traits.add("timed")


def lull(draft):
    start = draft.day()
    end = start + draft.choose(10, 30, 150, 400)
    draft.factors.append(f"(1 - {draft.choose(0.7, 0.9, 1)} * between(t, {start}, {end}))")
    draft.traits.add("timed")


def seasons(draft):
    draft.factors.append(
        draft.choose(
            f"(1 + {draft.number(0.1, 0.9)} * cos(2 * pi * t / {draft.choose(7, 30, 365)}))",
            "if(mod(t, 7) >= 5, 0.5, 1)",
            f"interp(t, [0, {draft.day()}, 25, 40], [1, 1.4, 0.5, 1.1])",
            f"steps(t, [0, {draft.day()}, 30], [1, 0.6, 1.2])",
        )
    )
    draft.traits.add("timed")


def fast_exchange(draft):
    """Stiff: people go in and out of a state much faster than anything else happens."""
    home, rate = draft.choose("S", "I"), draft.number(3, 30)
    draft.compartment("away")
    draft.transition("leaving", f"{home}[k] -> away[k] @ {rate / 4} * {home}[k]")
    draft.transition("returning", f"away[k] -> {home}[k] @ {rate} * away[k]")
    draft.fastest = max(draft.fastest, rate)
    draft.events_each += rate * (15 if home == "S" else 3)
    draft.traits.add("busy")
    if home == "I":
        draft.strains[0].append("away")
        draft.infected.append("away")


def imports(draft):
    rate = f"{draft.number(0.02, 2) / len(draft.sizes):.3g}"
    if draft.chance(0.5):
        rate += f" * between(t, 0, {draft.day()})"
        draft.traits.add("timed")
    draft.transition("arrival", f"-> {draft.choose(*draft.strains[0])}[k] @ {rate}")
    draft.inflows["arrival"] = 1


def births_and_deaths(draft):
    rate = draft.number(0.001, 0.03)
    draft.transition("birth", f"-> S[k] @ {rate} * size[k]")
    draft.inflows["birth"] = 1
    for name in ("S", "I", "R"):
        draft.transition(f"death_{name}", f"{name}[k] -> @ {rate} * {name}[k]")
        draft.inflows[f"death_{name}"] = -1
    draft.traits |= {"endemic", "busy"}


def travel(draft):
    if "a" not in draft.labels:
        return NotImplemented
    for name in ("S", "I"):
        draft.transition(f"out_{name}", f"{name}['a'] -> {name}['c'] @ 0.04 * {name}['a']")
        draft.transition(f"back_{name}", f"{name}['c'] -> {name}['a'] @ 0.1 * {name}['c']")
    draft.traits.add("busy")
    return None


def amount(draft, source):
    """How many an event moves."""
    share = draft.choose(0.125, 0.25, 0.375)
    return draft.choose(
        f"round({share} * {source})",
        f"floor({share} * {source})",
        f"binomial({source}, {share})",
        str(max(1, draft.count(0.01, 0.2) // len(draft.sizes))),
    )


def lockdown(draft):
    draft.parameter("openness", 1)
    draft.factors.append("openness")
    if draft.chance(0.5):
        draft.event("closing", **draft.schedule(), set={"openness": f"{draft.number(0.3, 0.9)} * openness"})
        return
    level = draft.threshold(0.01, 0.1)
    draft.event("closing", when=f"sum(I) > {level + 0.5}", delay=draft.choose(0, 2), set={"openness": 0.2})
    draft.event("opening", when=f"sum(I) < {level // 3 + 0.25}", set={"openness": 1})


def vaccination_days(draft):
    draft.event("vaccination", **draft.schedule(), move={"S[k] -> R[k]": amount(draft, "S[k]")})


def chained_moves(draft):
    """One move's destination is another's source."""
    draft.compartment("Q")
    source = draft.choose("S", "I")
    moves = {f"{source}[k] -> Q[k]": amount(draft, f"{source}[k]"), "Q[k] -> R[k]": amount(draft, "Q[k]")}
    draft.event("screening", **draft.schedule(), move=moves)


def ageing(draft):
    if "a" not in draft.labels:
        return NotImplemented
    moves = {}
    for name in ("S", "I"):
        for young, old in ("ab", "bc"):
            source = f"{name}['{young}']"
            moves[f"{source} -> {name}['{old}']"] = draft.choose(source, amount(draft, source))
    return draft.event("birthday", **draft.schedule(), move=moves)


def ordered_groups(draft):
    """People pass to the next group or the one before, and cases in later groups are isolated."""
    if "a" not in draft.labels:
        return NotImplemented
    step = draft.choose("k + 1", "k - 1", "k + 2")
    if draft.chance(0.5):
        for name in ("S", "I"):
            draft.transition(f"passing_{name}", f"{name}[k] -> {name}[{step}] @ {name}[k] / 30")
        draft.traits.add("busy")
    else:
        moves = {f"{name}[k] -> {name}[{step}]": amount(draft, f"{name}[k]") for name in ("S", "I")}
        draft.event("passing", **draft.schedule(), move=moves)
    draft.transition("shielding", f"I[k] -> R[k] @ 0.1 * I[k] * (k {draft.choose('>', '>=', '==')} 'b')")
    return None


def series(draft):
    """Contacts that follow a table, and a campaign with its own rates for each group."""
    times, series = [0, draft.day(), 22.5, 40], draft.sections["series"]
    series["activity"] = {"times": times, "values": [1, 0.5, 1.4, 0.9], "interpolate": draft.chance(0.5)}
    draft.factors.append("activity")
    if draft.chance(0.5):
        shape = (len(times), len(draft.labels)) if draft.labels else len(times)
        rates = draft.random.choice([0, 0.01, 0.05], shape).tolist()
        series["offers[group]"] = {"times": times, "values": rates, "interpolate": draft.chance(0.5)}
        draft.transition("offer", "S[k] -> R[k] @ offers[k] * S[k]")
        draft.traits.add("busy")
    draft.traits.add("timed")


def infection_by_event(draft):
    del draft.sections["transitions"]["infection"]
    move = {f"S[k] -> {draft.strains[0][0]}[k]": "binomial(S[k], min(1, force[k]))"}
    draft.event("infection_day", every=1, move=move)


def totals(draft):
    draft.sections["totals"]["cost"] = draft.choose("600 * sum(I)", "sum(I) * exp(-0.03 * t)", "sum(I) > 2.5")


def random_values(draft):
    beta = draft.sections["parameters"]["beta"]
    draft.parameter("beta", f"uniform({0.8 * beta:.4g}, {1.2 * beta:.4g})")
    laws = "gamma(mean=1, shape=30)", "lognormal(mean=1, sd=0.2)", "loguniform(0.8, 1.25)", "beta(20, 2)"
    draft.parameter("mixing", draft.choose(*laws))
    draft.factors.append("mixing")
    draft.central["parameters"] |= {"beta": beta, "mixing": 1}
    if draft.chance(0.5):
        draft.sections["compartments"]["R[group]"] = "poisson(3)"
        draft.central["initial"]["R"] = 3


def incomplete_infected(draft):
    if len(draft.infected) == 1:
        return NotImplemented
    draft.infected = ["I"]
    return None


FEATURES = [
    (waits, 0.35),
    (bounded_waits, 0.2),
    (branches, 0.12),
    (second_strain, 0.1),
    (beds, 0.15),
    (stock_of_doses, 0.08),
    (tests_a_day, 0.06),
    (caution, 0.08),
    (steady_campaign, 0.08),
    (pulse, 0.08),
    (lull, 0.15),
    (seasons, 0.12),
    (fast_exchange, 0.06),
    (imports, 0.1),
    (births_and_deaths, 0.08),
    (travel, 0.2),
    (lockdown, 0.12),
    (vaccination_days, 0.12),
    (chained_moves, 0.1),
    (ageing, 0.35),
    (infection_by_event, 0.04),
    (totals, 0.15),
    (random_values, 0.12),
    (incomplete_infected, 0.2),
]
# Only seeds from LATER_SEEDS on take these, so that each lower seed always names the same model.
LATER_SEEDS = 100_000
LATER_FEATURES = [(ordered_groups, 0.6), (series, 0.3)]
