import pickle

import pytest
from language.tree_arithmetic import evaluate

from stochepi import Model, StochepiError
from stochepi.language.grammar.parser import parse_expression
from stochepi.language.grammar.syntax import Source
from stochepi.language.grammar.transitions import parse_transition
from stochepi.language.grammar.vocabulary import MAX_NESTING, RESERVED
from stochepi.language.model import declarations_of


def tree(text):
    return parse_expression(text, "here").root


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * 3", 7),
        ("10 - 3 - 2", 5),
        ("12 / 3 / 2", 2),
        ("12 / 3 * 2", 8),
        ("1/10", 0.1),
        ("-2^2", -4),
        ("2^-1", 0.5),
        ("2^3^2", 512),
        ("2 ** 3 * 2", 16),
        ("2 * -3", -6),
        ("- - 3", 3),
        ("1 + 1 < 3", 1),
        ("1 < 2 < 2", 0),
        ("not 1 < 0", 1),
        ("not 0 and 0", 0),
        ("1 or 1 and 0", 1),
        ("if(0, 1, 2)", 2),
        ("min(3, 1, 2)", 1),
        ("normcdf(3, sd=2, mean=3)", 0.5),
        ("1_000 + .5 + 2. + 1e-1", 1002.6),
        ("2020 - 03 - 01", 2016),
        ("1 +\n 2", 3),
    ],
)
def test_precedence(text, value):
    assert evaluate(tree(text)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "found the end"),
        ("(1 + 2", "expected ')'"),
        ("2 x", "is a '*' missing?"),
        ("0,5", "decimals take a point"),
        ("15%", "write a share"),
        ("a = b", "write '==' to compare"),
        ("a if b", "write if(test, a, b)"),
        ("a × b", "write '*'"),
        ("1e999", "too large"),
        ("ln(2)", "did you mean 'log'?"),
        ("sqr(2)", "did you mean 'sqrt'?"),
        ("exp(1, 2)", "write exp(x)"),
        ("gamma(5, 4)", "gamma(mean=..., shape=...)"),
        ("gamma(mean=5, mean=4)", "wrong arguments"),
        ("time", "the time is written t"),
        ("I[1]", "a label takes quotes"),
        ("I['a]", "never closed"),
        ("sum(I[a])", "needs a range"),
        ("1 < a + b < 3", "join them with 'and'"),
        ("t > 2020-03-01", "a date cannot stand"),
        ("__import__('os')", "unknown function"),
        ("1+" * 50_000 + "1", "longer than 100,000"),
    ],
    ids=lambda text: text[:20],
)
def test_faulty_expressions(text, message):
    with pytest.raises(StochepiError, match=r"^here: ") as error:
        tree(text)
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("text", "left", "branches"),
    [
        ("S->I@1", {"S": 1}, {"x": {"I": 1}}),
        ("-> S @ 1", {}, {"x": {"S": 1}}),
        ("S -> @ 1", {"S": 1}, {"x": {}}),
        ("E -> 2E @ 1", {"E": 1}, {"x": {"E": 2}}),
        ("A + 2 * B -> C @ 1", {"A": 1, "B": 2}, {"x": {"C": 1}}),
        ("I -> R: p | : 1 - p after fixed(1)", {"I": 1}, {"x.R": {"R": 1}, "x.out": {}}),
        ("I -> H['a']: p | H['b']: 1 - p @ I", {"I": 1}, {"x.H_a": {"H": 1}, "x.H_b": {"H": 1}}),
    ],
)
def test_transitions(text, left, branches):
    def counts(side):
        return {term.compartment.name: term.count for term in side}

    transition = parse_transition("x", Source(text, "here"))
    assert counts(transition.left) == left
    assert {branch.name: counts(branch.right) for branch in transition.branches} == branches


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("S I @ 1", "expected '->'"),
        ("S → I @ 1", "write '->'"),
        ("S -> I", "expected '@' or 'after'"),
        ("-> @ 1", "changes nothing"),
        ("S -> 1.5 I @ 1", "no number of people"),
        ("S -> I after 3", "write fixed(3)"),
        ("S + I -> R after fixed(3)", "belongs to one person"),
        ("I -> R | D @ 1", "each with a probability"),
        ("I -> R: p | R: q @ 1", "the same compartment"),
    ],
)
def test_faulty_transitions(text, message):
    with pytest.raises(StochepiError, match=r"^here: ") as error:
        parse_transition("x", Source(text, "here"))
    assert message in str(error.value)


@pytest.mark.parametrize(
    "name", ["lambda", "gamma", "beta", "E", "N", "β", "in_bed", "sum", "exp", "self", "e1"]
)
def test_names_that_clash_with_other_tools(name):
    transitions = {"x": f"I -> after gamma(mean={name}, shape=2)"}
    model = Model(compartments={"I": 1}, parameters={name: 2}, transitions=transitions)
    assert declarations_of(model).transitions["x"].wait.arguments[0].name == name
    assert model.replace(parameters={name: 3}).parameters == {name: 3}


@pytest.mark.parametrize("name", sorted(RESERVED))
def test_reserved_words_are_no_names(name):
    with pytest.raises(StochepiError, match="reserved"):
        Model(compartments={name: 1})


@pytest.mark.parametrize(
    "wrapping",
    ["({})", "exp({})", "-{}", "not {}", "2^{}", "1 + 2 * exp({})", "1 or 1 and 1 < 1 + 1 * exp({})^2"],
)
def test_any_depth_is_refused_or_usable(wrapping):
    text, accepted = "I", []
    for _ in range(2000):
        text = wrapping.format(text)
        accepted.append(text)
    models = []
    for text in [*accepted[: MAX_NESTING + 1], accepted[-1]]:
        try:
            models.append(Model(compartments={"I": 1}, definitions={"x": text}))
        except StochepiError as error:
            assert "nested more than" in str(error)
    assert 9 <= len(models) <= MAX_NESTING
    deepest = models[-1]
    assert pickle.loads(pickle.dumps(deepest)) == deepest
    assert "x" in str(deepest) and "x" in deepest._repr_latex_()


def test_long_sums_and_chains_of_definitions_do_not_recurse():
    chain = {f"d{k}": f"d{k + 1}" for k in range(1500)} | {"d1500": "+".join(["I"] * 5000)}
    order = declarations_of(Model(compartments={"I": 1}, definitions=chain)).order
    assert order[:2] == ("I", "d1500") and order[-1] == "d0"
