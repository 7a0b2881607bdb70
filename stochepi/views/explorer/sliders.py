"""What each parameter's slider stands for, and how far it goes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from stochepi.errors import StochepiError
from stochepi.language.declarations import Quantity
from stochepi.language.grammar.syntax import Call, names_in, walk
from stochepi.language.grammar.vocabulary import RANDOM_LAWS
from stochepi.language.model import Model, declarations_of
from stochepi.language.values import number_text
from stochepi.studies.comparison.gaps import round_down
from stochepi.studies.factors import Factor

_MOST_SLIDERS = 100
_STEPS = 200
_SHARE_WORDS = ("share", "probability", "fraction", "proportion", "chance")


@dataclass(frozen=True)
class SliderSpec:
    name: str
    about: str
    kind: str  # "plain", "derived", "random", or "factor": one that multiplies many values
    text: str  # what its box holds while the model is as written
    value: float
    low: float
    high: float
    step: float


def sliders_of(model: Model) -> list[SliderSpec]:
    """Arrays that are worked out from other parameters have none: they follow those."""
    parameters = [q for q in declarations_of(model).quantities.values() if q.kind == "parameter"]
    free = [q for q in parameters if not (is_array(q) and _is_derived(q))]
    return [_slider(model, quantity) for quantity in free[:_MOST_SLIDERS]]


def value_of(model: Model, name: str) -> float:
    """At the start, and the mean if it is random."""
    return Factor.of(model, name, "parameter").value_in(model)


def with_values(model: Model, texts: Mapping[str, str]) -> Model:
    """The model with what was typed or slid for some parameters."""
    quantities, written = declarations_of(model).quantities, model.parameters if texts else {}
    return model.replace(
        parameters={
            name: _scaled(written[name], _factor(name, text)) if is_array(quantities[name]) else text
            for name, text in texts.items()
        }
    )


def is_array(quantity: Quantity) -> bool:
    return bool(quantity.dimensions) or quantity.is_list


def _is_derived(quantity: Quantity) -> bool:
    return any(names_in(expression.root) for expression in quantity.expressions)


def _slider(model: Model, quantity: Quantity) -> SliderSpec:
    name, about = quantity.name, quantity.about
    if is_array(quantity):
        return SliderSpec(name, about, "factor", "1", 1, 0, 3, 0.01)
    (expression,), value = quantity.expressions, value_of(model, name)
    value = value if abs(value) < 1e300 else 0  # a slider cannot stand at infinity; the box still says so
    is_random = any(isinstance(node, Call) and node.function in RANDOM_LAWS for node in walk(expression.root))
    kind = "random" if is_random else "derived" if _is_derived(quantity) else "plain"
    low, high = quantity.range or _usual_range(value, about)
    low, high = min(low, value), max(high, value)
    step = round_down((high - low) / _STEPS)
    if step < 1 and value == round(value) and _counts_people(model, name, low, high):
        step = 1
    if step >= 1 or quantity.range is None:  # so that the slider stops at round numbers
        low = min(math.ceil(low / step) * step, value)
    written = model.parameters[name]
    text = written if isinstance(written, str) else number_text(written)
    return SliderSpec(name, about, kind, text, value, low, high, step)


def _usual_range(value: float, about: str) -> tuple[float, float]:
    if value == 0:
        return 0, 1
    if 0 < value <= 1 and any(word in about.lower() for word in _SHARE_WORDS):
        return 0, min(4 * value, 1)
    if value >= 100:  # probably people, of whom there must be some
        return value / 10, 3 * value
    return min(3 * value, 0), max(3 * value, 0)


def _counts_people(model: Model, name: str, low: float, high: float) -> bool:
    try:
        return Factor.of(model, name, "parameter").counts_people(model, low, high)
    except StochepiError:
        return False


def _factor(name: str, text: str) -> float:
    try:
        factor = float(text)
    except ValueError:
        factor = math.nan
    if not math.isfinite(factor):
        raise StochepiError(f"{name}: give one number to multiply all its values by, not {text[:60]!r}")
    return factor


def _scaled(value: Any, factor: float) -> Any:
    if isinstance(value, dict):
        return {"edges": [[*edge[:-1], _scaled(edge[-1], factor)] for edge in value["edges"]]}
    if isinstance(value, list):
        return [_scaled(item, factor) for item in value]
    return f"{factor!r} * ({value})" if isinstance(value, str) else float(f"{value * factor:.15g}")
