"""Up to eight people, against a master equation over everybody's compartments that shares no code with us."""

import itertools
from collections import Counter

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import expm_multiply
from statistics_help import LEVEL, REJECTED, table_fit

import stochepi as se

REPLICATES, UNTIL = 20_000, 2.0
FRAILTY = [1.0, 0.2, 2.0, 0.0, 1.5, 0.7]
PEOPLE = {"id": list("abcdef"), "frailty": FRAILTY, "house": [1, 1, 1, 2, 2, None]}
ARROWS = [
    (0, 1, 2.0),
    (1, 0, 0.3),
    (1, 2, 1.0),
    (2, 3, 3.0),
    (2, 4, 0.5),
    (4, 5, 1.5),
    (5, 0, 1.0),
    (0, 4, 0.4),
]
HOME = np.array(
    [
        [a == b is not None and i != j for j, b in enumerate(PEOPLE["house"])]
        for i, a in enumerate(PEOPLE["house"])
    ]
)
TIMED = [
    (0, 1, 2.0, 0.0, 0.25),
    (0, 1, 1.0, 0.125, 0.5),
    (1, 2, 3.0, 0.25, 0.75),
    (2, 3, 4.0, 0.0, 0.125),
    (0, 3, 1.0, 0.5, 0.75),
]


def matrix(edges, people, directed=False):
    """[i, j] is the weight with which i infects j."""
    weights = np.zeros((people, people))
    for i, j, weight in edges:
        weights[i, j] += weight
        weights[j, i] += weight * (not directed)
    return weights


def exact_law(starts, stretches):
    """Of the counts of S and I at the end. `starts` has the chances of states, such as "ISS". Each stretch
    is a duration and a function from a state to its (next state, rate) pairs."""
    size = len(next(iter(starts)))
    states = ["".join(state) for state in itertools.product("SIR", repeat=size)]
    number = {state: k for k, state in enumerate(states)}
    chances = np.array([starts.get(state, 0.0) for state in states])
    for duration, jumps in stretches:
        rates, ends = zip(*((r, (number[to], number[s])) for s in states for to, r in jumps(s)), strict=True)
        flows = sparse.csc_array((rates, np.transpose(ends)), shape=(len(states),) * 2)
        chances = expm_multiply((flows - sparse.diags_array(flows.sum(axis=0))) * duration, chances)
    law = np.zeros((size + 1, size + 1))
    for state, chance in zip(states, chances, strict=True):
        law[state.count("S"), state.count("I")] += chance
    return law.clip(0)


def moved(state, person, to):
    return state[:person] + to + state[person + 1 :]


def epidemic(hazard, recovered="R"):
    """`hazard(infectious, state)` is everybody's."""

    def jumps(state):
        hazards = hazard(np.array([own == "I" for own in state], float), state)
        for person, own in enumerate(state):
            if own != "R":
                yield (
                    (moved(state, person, "I"), hazards[person])
                    if own == "S"
                    else (moved(state, person, recovered), 1.0)
                )

    return jumps


def fit(law, hazard, start, recovered="R", **table):
    """The p-value of the simulated counts."""
    transitions = {"infection": f"S -> I @ S * ({hazard})", "recovery": f"I -> {recovered} @ I"}
    model = se.Model(infected=["I"], compartments=start, transitions=transitions, **table)
    runs = se.simulate(model, times=[UNTIL], replicates=REPLICATES, seed=1, workers=1)
    counts = np.zeros_like(law)
    np.add.at(counts, (runs["S"][:, 0], runs["I"][:, 0]), 1)
    return table_fit(counts, law / law.sum())


ROADS, FRAIL = matrix(ARROWS, 6, directed=True), np.array(FRAILTY)
GIVEN = {
    "people": PEOPLE,
    "traits": {"frailty": {"column": "frailty"}},
    "networks": {
        "road": {"edges": [["abcdef"[i], "abcdef"[j], w] for i, j, w in ARROWS], "directed": True},
        "home": {"column": "house"},
    },
}
FROM_A = {"S": 5, "I": {"people": ["a"]}, "R": 0}


def count(state, compartment):
    return np.array([own == compartment for own in state], float)


HAZARDS = {
    "contacts(I, road)": lambda i, state: i @ ROADS,
    "frailty * contacts(I, road) + 0.7 * contacts(frailty * I, home)": lambda i, _: (
        FRAIL * (i @ ROADS) + 0.7 * (FRAIL * i) @ HOME
    ),
    "0.1 + 0.4 * frailty * I + contacts(I, home)^2": lambda i, _: (
        0.1 + 0.4 * FRAIL * i.sum() + (i @ HOME) ** 2
    ),
    "2 * contacts(I, road) / contacts(S + I, road)": lambda i, state: (
        2 * i @ ROADS / ((i + count(state, "S")) @ ROADS).clip(1e-9)
    ),
    "min(1, frailty * I) * (1 + contacts(R, home))": lambda i, state: (
        np.minimum(1, FRAIL * i.sum()) * (1 + count(state, "R") @ HOME)
    ),
    "3 * contacts(frailty * I) / contacts(frailty)": lambda i, _: 3 * (FRAIL @ i) / (FRAIL.sum() - FRAIL),
    "0.3 * contacts(not I, home) + contacts(I or R, road)": lambda i, state: (
        0.3 * (1 - i) @ HOME + (1 - count(state, "S")) @ ROADS
    ),
}


@pytest.mark.parametrize("recovered", ["R", "S"])
@pytest.mark.parametrize("hazard", HAZARDS)
def test_layers_with_weights_directions_and_traits(hazard, recovered):
    law = exact_law({"ISSSSS": 1}, [(UNTIL, epidemic(HAZARDS[hazard], recovered))])
    assert fit(law, hazard, FROM_A, recovered, **GIVEN) > LEVEL


def test_a_slightly_wrong_rate_or_a_lost_direction_is_noticed():
    for weights in (1.1 * ROADS, ROADS.T):
        law = exact_law({"ISSSSS": 1}, [(UNTIL, epidemic(lambda i, _, w=weights: i @ w))])
        assert fit(law, "contacts(I, road)", FROM_A, **GIVEN) < REJECTED


def test_eight_people_placed_at_random_two_of_whom_no_edge_names():
    starts = dict.fromkeys(map("".join, set(itertools.permutations("IRRSSSSS"))), 1 / 168)
    weights = matrix(ARROWS, 8, directed=True)
    law = exact_law(starts, [(UNTIL, epidemic(lambda i, _: i @ weights + 0.1 * i.sum()))])
    networks = {"road": GIVEN["networks"]["road"]}
    assert fit(law, "contacts(I, road) + 0.1 * I", {"S": 5, "I": 1, "R": 2}, networks=networks) > LEVEL


def test_a_trait_that_meets_the_time_and_a_parameter_that_an_event_sets():
    def during(t):
        return epidemic(lambda i, _: (t > FRAIL / 2) * ((i @ ROADS) ** (2 if t > 1.25 else 1) + 0.2))

    cuts = np.unique([0, *FRAIL / 2, 1.25, UNTIL])
    law = exact_law({"ISSSSS": 1}, [(b - a, during((a + b) / 2)) for a, b in itertools.pairwise(cuts)])
    changes = {"parameters": {"power": 1}, "events": {"later": {"at": 1.25, "set": {"power": 2}}}}
    assert fit(law, "(t > frailty / 2) * (contacts(I, road)^power + 0.2)", FROM_A, **GIVEN, **changes) > LEVEL


@pytest.mark.parametrize(("period", "directed"), [(None, False), (0.75, False), (0.75, True)])
def test_contacts_that_start_and_end(period, directed):
    def during(t):
        weights = matrix(
            [edge[:3] for edge in TIMED if edge[3] <= t % (period or np.inf) < edge[4]], 4, directed
        )
        return epidemic(lambda i, _: i @ weights, "S")

    law = exact_law({"ISSS": 1}, [(0.125, during(t)) for t in np.arange(0.0625, UNTIL, 0.125)])
    ward = {"edges": [list(edge) for edge in TIMED], "directed": directed} | (
        {"period": period} if period else {}
    )
    start = {"S": 3, "I": {"people": ["0"]}, "R": 0}
    assert fit(law, "contacts(I, ward)", start, "S", networks={"ward": ward}) > LEVEL


def matchings(ends):
    """Of an even number, all equally likely."""
    for k in range(1, len(ends)):
        for rest in matchings(ends[1:k] + ends[k + 1 :]):
            yield [(ends[0], ends[k]), *rest]
    if not ends:
        yield []


def test_the_configuration_model_is_the_average_over_all_degrees_and_pairings():
    graphs = Counter()
    for degrees in itertools.product([0, 1, 2], repeat=4):
        ends = [person for person, degree in enumerate(degrees) for _ in range(degree)]
        found = list(matchings(ends + [None] * (len(ends) % 2)))
        for pairs in found:
            edges = frozenset(pair for pair in pairs if None not in pair and pair[0] != pair[1])
            graphs[edges] += np.prod(np.array([1, 6, 9])[list(degrees)] / 16) / len(found)
    law = 0
    for edges, chance in graphs.items():
        weights = matrix([(*edge, 1.5) for edge in edges], 4)
        law += chance * exact_law({"ISSS": 1}, [(UNTIL, epidemic(lambda i, _, w=weights: i @ w, "S"))])
    networks = {"net": {"degree": "binomial(2, 0.75)"}}
    assert fit(law, "1.5 * contacts(I, net)", {"S": 3, "I": 1, "R": 0}, "S", networks=networks) > LEVEL


def test_two_layers_of_cliques_are_independent_partitions_with_a_smaller_last_clique():
    pairs = matrix([(0, 1, 1), (2, 3, 1)], 5)
    starts, law = {moved("SSSSS", k, "I"): 0.2 for k in range(5)}, 0
    for three in itertools.combinations(range(5), 3):
        side = np.isin(range(5), three)
        others = (side[:, None] == side) & ~np.eye(5, dtype=bool)
        law += exact_law(
            starts, [(UNTIL, epidemic(lambda i, _, w=others: 2 * i @ pairs + i @ w / w.sum(axis=0)))]
        )
    hazard = "2 * contacts(I, pair) + contacts(I, club) / contacts(1, club)"
    networks = {"pair": {"cliques": 2}, "club": {"cliques": 3}}
    assert fit(law, hazard, {"S": 4, "I": 1, "R": 0}, networks=networks) > LEVEL


def test_a_ring_is_vaccinated_once_each_however_many_ways_reach_them():
    def jumps(state):
        for to, rate in epidemic(HAZARDS["contacts(I, road)"])(state):
            person = next(k for k in range(6) if to[k] != state[k])
            ring = [k for k in range(6) if to[person] == "R" and to[k] == "S" and (ROADS + HOME)[person, k]]
            for taken in itertools.product([False, True], repeat=len(ring)):
                after, chance = to, 1.0
                for other, is_taken in zip(ring, taken, strict=True):
                    own = FRAIL[other] / 3
                    after, chance = (
                        moved(after, other, "R" if is_taken else "S"),
                        chance * (own if is_taken else 1 - own),
                    )
                yield after, rate * chance

    rule = {"on": "recovery", "reach": ["road", "home"], "chance": "frailty / 3", "move": "S -> R"}
    law = exact_law({"ISSSSS": 1}, [(UNTIL, jumps)])
    assert fit(law, "contacts(I, road)", FROM_A, tracing={"ring": rule}, **GIVEN) > LEVEL
