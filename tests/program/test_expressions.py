"""Random expressions: folded, interpreted and bounded, against a plain evaluation in Python."""

import math
import operator

import numpy as np
from engines_help import model_of
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from stochepi.engines.assembly import grid_of, machine_for
from stochepi.engines.evaluator import Evaluator
from stochepi.engines.job import Job
from stochepi.kernels.intervals import MAY_JUMP, SEARCH, bound
from stochepi.kernels.machine import Machine
from stochepi.program import operations as op
from stochepi.program.lowering import Options, lower

KNOTS, HEIGHTS = [0, 1, 2.5], [2, -1, 4]
FORMS = {
    "({} + {})": operator.add,
    "({} - {})": operator.sub,
    "({} * {})": operator.mul,
    "({} / {})": lambda a, b: a / b if a else 0.0,
    "({} * {} * {})": lambda a, b, c: a * b * c,
    "({} - {} + {})": lambda a, b, c: a - b + c,
    "(-{})": operator.neg,
    "({} ^ {})": math.pow,
    "({} ^ 2)": lambda a: a * a,
    "({} ^ 3)": lambda a: a**3,
    "({} < {})": operator.lt,
    "({} >= {})": operator.ge,
    "({} == {})": operator.eq,
    "({} != {})": operator.ne,
    "({} and {})": lambda a, b: bool(a and b),
    "({} or {})": lambda a, b: bool(a or b),
    "(not {})": operator.not_,
    "if({}, {}, {})": lambda test, a, b: a if test else b,
    "between({}, {}, {})": lambda x, a, b: a <= x < b,
    **{f"{f.__name__}({{}})": f for f in (math.exp, math.log, math.sqrt, math.sin, math.cos)},
    **{f"{f.__name__}({{}})": f for f in (math.floor, math.ceil, round, abs)},
    "min({}, {})": min,
    "max({}, {}, {})": max,
    "mod({}, {})": operator.mod,
    "hazard({})": lambda p: -math.log1p(-p),
    "normcdf({}, 1, 2)": lambda x: 0.5 * math.erfc((1 - x) / 2 / math.sqrt(2)),
    f"interp({{}}, {KNOTS}, {HEIGHTS})": lambda x: float(np.interp(x, KNOTS, HEIGHTS)),
    f"steps({{}}, {KNOTS}, {HEIGHTS})": lambda x: HEIGHTS[max(sum(knot <= x for knot in KNOTS) - 1, 0)],
}
JUMPING = (
    "<",
    ">=",
    "==",
    "!=",
    "and",
    "or",
    "not",
    "if",
    "between",
    "floor",
    "ceil",
    "round",
    "mod",
    "steps",
)


def applied(children):
    def with_arguments(form):
        return st.tuples(st.just(form), *[children] * form.count("{}"))

    return st.sampled_from(list(FORMS)).flatmap(with_arguments)


leaves = st.sampled_from(["t", "t", "X", "k", 0.0, 0.5, 1.0, 2.0, 7.0])
trees = applied(st.recursive(leaves, applied, max_leaves=5))
quarters = st.integers(0, 20).map(lambda n: n / 4)


def text_of(tree, names=None):
    if isinstance(tree, tuple):
        return tree[0].format(*(text_of(child, names) for child in tree[1:]))
    return f"({names[tree]})" if names and tree in names else str(tree)


def value_of(tree, names):
    """Raises an error where the value is undefined, huge, or at the mercy of rounding."""
    if not isinstance(tree, tuple):
        return names.get(tree, tree)
    form, arguments = tree[0], [value_of(child, names) for child in tree[1:]]
    value = float(FORMS[form](*arguments))
    if any(word in form for word in (*JUMPING, "/", "^", "log", "sqrt", "hazard")):
        for k, argument in enumerate(arguments):
            for nudge in (-1e-9, 1e-9) if argument * 1024 % 1 else ():
                if abs(FORMS[form](*arguments[:k], argument + nudge, *arguments[k + 1 :]) - value) > 1e-4:
                    raise ArithmeticError
    if not abs(value) < 1e4:
        raise OverflowError
    return value


def value_if_sound(tree, **names):
    try:
        return value_of(tree, names)
    except (ArithmeticError, ValueError):
        return None


def program_of(text):
    model = model_of({"X": 0}, "X -> @ X", parameters={"k": 1}, definitions={"f": text}, totals={"F": "f"})
    return lower(model, Options(inputs=["k"]))


JOB = Job(np.zeros(0), 1.0, inputs=np.ones((1, 1)))


@settings(max_examples=300)
@given(trees, quarters, st.integers(0, 5), quarters.map(lambda x: x - 2))
def test_folded_scalar_and_lane_values_match_python(tree, t, count, k):
    names = {"t": t, "X": float(count), "k": k}
    expected = value_if_sound(tree, **names)
    assume(expected is not None)
    folded, program = program_of(text_of(tree, names)), program_of(text_of(tree))
    rows = np.array([program.time_row, 0, program.layout.state["k"].rows[0]])
    wanted = np.append(program.layout.reals["f"].rows, program.totals.integrand_rows)
    scalar, lanes = (
        Evaluator(program, JOB).at(rows, np.tile([t, count, k], (n, 1)), wanted) for n in (1, 70)
    )
    assert (lanes == scalar).all()
    found = [folded.template[folded.totals.integrand_rows[0]], *scalar[0]]
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@settings(max_examples=400)
@given(trees, quarters, st.sampled_from([0, 0.01, 0.25, 1, 3, 9]), st.integers(0, 3))
@example(("({} / {})", 1.0, ("(-{})", ("({} - {})", "t", 1.0))), 0, 1, 0)
@example(("({} / {})", 1.0, ("({} * {})", ("(-{})", 1.0), "t")), 0, 1, 0)
@example(("({} ^ {})", ("({} - {})", "t", 2.0), ("(-{})", 1.0)), 1, 3, 0)
@example(("mod({}, {})", 7.0, "t"), 0, 3, 0)
def test_bounds_hold_every_value_and_report_every_jump(tree, begin, length, count):
    program = program_of(text_of(tree))
    row, m = program.totals.integrand_rows[0], machine_for(Machine, program, JOB)
    assume(program.levels[row] & op.TIME)
    evaluator = Evaluator(program, JOB)
    evaluator.at(np.array([0]), np.array([[count]]), np.array([row]))
    grid_of(m)[:] = grid_of(evaluator._machine)
    low, high = m.values[SEARCH * m.plane :], m.values[(SEARCH + 1) * m.plane :]
    low[program.time_row], high[program.time_row] = begin, begin + length
    roughness = bound(m, m.of_time_first, m.outputs_first, 0, SEARCH, op.TIME)
    points = (value_if_sound(tree, t=begin + length * k / 64, X=float(count), k=1.0) for k in range(65))
    values = {value for value in points if value is not None}
    assert all(low[row] - 1e-9 <= value <= high[row] + 1e-9 for value in values)
    if tree[0] in ("({} < {})", "floor({})", "between({}, {}, {})") and len(values) > 1:
        assert roughness == MAY_JUMP


def test_zero_wins_over_infinity_and_nan():
    for text in ["X * (1 / X)", "X / X", "log(X) * X", "X * sqrt(t - 1) * k", "0 * exp(1000)", "0 / 0"]:
        program = program_of(text)
        assert Evaluator(program, JOB).start[program.totals.integrand_rows[0]] == 0
