"""A slow, plain evaluator of syntax trees, which shares nothing with the engines."""

import functools
import itertools
import math
import operator

import numpy as np
from scipy.integrate import solve_ivp

from stochepi.language.equations import differential_equations
from stochepi.language.grammar.parser import parse_expression
from stochepi.language.grammar.syntax import Addition, Call, Expression, Items, Label, Name, Number, Product
from stochepi.language.model import declarations_of

FUNCTIONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "^": operator.pow,
    "not": operator.not_,
    "and": lambda *x: all(x),
    "or": lambda *x: any(x),
    "exp": math.exp,
    "log": math.log,
    "min": min,
    "max": max,
    "interp": np.interp,
    "between": lambda t, a, b: a <= t < b,
    "normcdf": lambda x, mean, sd: math.erfc((mean - x) / sd / math.sqrt(2)) / 2,
}


def evaluate(node, lookup=None, groups=None, bound=()):
    def value(child, extra=()):
        return evaluate(child, lookup, groups, {**dict(bound), **dict(extra)})

    match node:
        case Number(number):
            return number
        case Name(name, indices):
            return lookup(name, tuple(i.text if isinstance(i, Label) else bound[i] for i in indices))
        case Addition(terms, signs):
            return sum(-value(x) if minus else value(x) for x, minus in zip(terms, signs, strict=True))
        case Product(factors, signs):
            return math.prod(1 / value(x) if d else value(x) for x, d in zip(factors, signs, strict=True))
        case Items(items):
            return [value(item) for item in items]
        case Call("if", (test, a, b)):
            return value(a if value(test) else b)
        case Call(function, arguments):
            return FUNCTIONS[function](*map(value, arguments))
    if not node.ranges:
        return lookup(node.body.name, None)
    cells = itertools.product(*([(index, label) for label in groups[group]] for index, group in node.ranges))
    return sum(value(node.body, cell) for cell in cells)


def cells_of(parts, name):
    return list(itertools.product(*(parts.groups[group] for group in parts.quantities[name].dimensions)))


def values_of(model, state=None, start=None):
    """`lookup(name, labels)`, at the start or at a state keyed by (name, labels)."""
    parts = declarations_of(model)

    @functools.cache
    def lookup(name, labels=()):
        if labels is None:
            return sum(lookup(name, cell) for cell in cells_of(parts, name))
        if state and (name, labels) in state:
            return state[name, labels]
        if name == "t":
            return 0
        quantity = parts.quantities[name]
        if start and quantity.kind == "parameter":
            return start(name, labels)
        if isinstance(quantity.value, Expression):
            bound = dict(zip(quantity.indices, labels, strict=True))
            return evaluate(quantity.value.root, lookup, parts.groups, bound)
        return quantity.value.numbers.flat[cells_of(parts, name).index(labels)]

    return lookup


def printed_system(model):
    """The state's keys, its start and its derivative, read back from the equations as they are printed."""
    parts, start, rows = declarations_of(model), values_of(model), []
    for equation in differential_equations(model):
        left, right = equation.text.removeprefix("d").split("/dt = ")
        name, growth = parse_expression(left, "").root, parse_expression(right, "").root
        for cell in cells_of(parts, name.name):
            rows.append(((name.name, cell), growth, dict(zip(name.indices, cell, strict=True))))
    keys = [key for key, _, _ in rows]

    def derivative(t, y):
        lookup = values_of(model, dict(zip(keys, map(float, y), strict=True)) | {("t", ()): t}, start)
        return np.array([evaluate(growth, lookup, parts.groups, bound) for _, growth, bound in rows])

    return (
        keys,
        np.array([0 if name in model.totals else start(name, cell) for name, cell in keys]),
        derivative,
    )


def solve(model, until):
    """Each compartment and total on a grid of 1/100 day, as (group, time)."""
    keys, start, derivative = printed_system(model)
    times = np.linspace(0, until, 100 * until + 1)
    y = solve_ivp(derivative, (0, until), start, "LSODA", times, rtol=1e-9, atol=1e-9).y
    return {name: y[[key[0] == name for key in keys]] for name, _ in keys}
