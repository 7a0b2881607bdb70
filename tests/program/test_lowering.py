"""Grouped rates and stoichiometry against NumPy."""

import gc
import weakref

import numpy as np
from engines_help import model_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import stochepi as se
from stochepi.engines.evaluator import Evaluator
from stochepi.program import operations as op
from stochepi.program.lowering import Options, lower


def drift(model, counts):
    program = lower(model)
    changes = sparse.coo_array(program.stoichiometry(), shape=(program.cells, program.channel_count))
    return changes @ Evaluator(program).rates(counts.reshape(1, -1))[0]


@settings(max_examples=25)
@given(st.integers(1, 3), st.sampled_from([2, 5, 40]), st.booleans(), st.integers(0, 1000))
def test_the_drift_of_ages_by_towns_matches_numpy(ages, towns, is_sparse, seed):
    random = np.random.default_rng(seed)
    contacts, flows = random.random((ages, ages)), random.random((towns, towns))
    flows[1:] *= random.random((towns - 1, towns)) < 0.4
    s, i = counts = random.integers(0, 3, (2, ages, towns)).astype(float)
    model = model_of(
        {"S[age, town]": 1, "I[age, town]": 1},
        "S[a, k] -> I[a, k] @ S[a, k] * sum(C[a, b] * F[k, l] * I[b, l] / N[l] for b in age for l in town)",
        "I[a, k] -> I[a, l] @ F[k, l] * I[a, k]",
        "2 S[a, k] -> @ 3",
        groups={"age": [f"a{k}" for k in range(ages)], "town": [f"k{k}" for k in range(towns)]},
        parameters={
            "C[age, age]": contacts,
            "F[town, town]": sparse.csr_array(flows) if is_sparse else flows,
        },
        definitions={"N[k]": "sum(S[a, k] + I[a, k] for a in age)"},
    )
    infection = s * (contacts @ (i / np.maximum((s + i).sum(axis=0), 1)) @ flows.T)
    expected = [-infection - 6 * (s >= 2), infection + i @ flows - i * flows.sum(axis=1)]
    np.testing.assert_allclose(drift(model, counts), np.ravel(expected), atol=1e-10)


def test_a_sparse_model_grows_with_its_couplings():
    def size(towns):
        ring = sparse.eye_array(towns, k=1) + sparse.eye_array(towns, k=-1)
        model = model_of(
            {"S[town]": 9, "I[town]": 1},
            "S[k] -> I[k] @ S[k] * sum(F[k, l] * I[l] for l in town)",
            "I[k] -> I[l] @ F[k, l] * I[k]",
            groups={"town": [f"k{k}" for k in range(towns)]},
            parameters={"F[town, town]": ring},
        )
        program = lower(model)
        return len(program.code) + len(program.term_rows) + len(program.levels)

    assert size(5000) < 10.1 * size(500)


def test_only_net_gains_of_the_infected_are_new_infections():
    model = model_of(
        {"S": 5, "E": 0, "I": 1},
        *("S + I -> E + I @ S * I", "E -> I @ E", "I -> 3 I @ I", "I -> S @ I"),
        infected=["E", "I"],
    )
    assert lower(model).channels.gains.tolist() == [1, 0, 2, 0]


def test_curves_that_tie_leave_no_corner_to_search_for():
    def corners(other):
        rate = "-> X @ max(exp(-t / a), exp(-t / b))"
        model = se.Model(compartments={"X": 0}, parameters={"a": 1e12, "b": other}, transitions={"x": rate})
        return (lower(model).code[:, 0] == op.MAX).sum()

    assert (corners(1e12), corners(2e12)) == (0, 1)


def test_a_program_is_kept_for_its_own_model_and_options_until_the_model_goes():
    model = se.Model(compartments={"X": 5}, parameters={"k": 1}, transitions={"loss": "X -> @ k * X"})
    program = lower(model)
    assert lower(model) is program
    assert lower(model, Options(whole=False)) is not program
    assert 7 in lower(model.replace(parameters={"k": 7})).template
    kept = weakref.ref(program)
    del model, program
    gc.collect()
    assert kept() is None
