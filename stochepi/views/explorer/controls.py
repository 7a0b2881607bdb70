"""The widgets, and what they say. Each has a CSS class, such as `parameter-beta`, for tests to find it by."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from bokeh.models import (
    Button,
    CheckboxButtonGroup,
    Column,
    CustomJS,
    MultiChoice,
    NumericInput,
    Row,
    Select,
    Slider,
    TextInput,
)

from stochepi.language.model import Model, declarations_of
from stochepi.studies.individuals import counted_moves
from stochepi.views.explorer.charts import text_box
from stochepi.views.explorer.curves import Switches
from stochepi.views.explorer.sliders import SliderSpec
from stochepi.views.explorer.trials import Choices
from stochepi.views.figures import series
from stochepi.views.pages import joined, tag

Action = Callable[[], None]

_WIDE: dict[str, Any] = {"sizing_mode": "stretch_width"}
_SWITCHES = {"log": "Log scale", "shares": "Shares", "separate": "Separate", "daily": "Daily change"}
_KINDS = {
    "derived": "follows other parameters until moved",
    "random": "drawn for each run until moved",
    "factor": "a factor on all its values",
}
_SAVE = """
const [name, text] = button.tags
const link = document.createElement("a")
link.href = URL.createObjectURL(new Blob([text], {type: "text/plain"}))
link.download = name
link.click()
setTimeout(() => URL.revokeObjectURL(link.href), 60000)
"""


def _watch(widget: Any, action: Action, attribute: str = "value") -> Any:
    widget.on_change(attribute, lambda name, old, new: action())
    return widget


def button(label: str, action: Action, **options: Any) -> Button:
    made = Button(label=label, **options)
    made.on_click(lambda event: action())
    return made


def download_button(label: str, action: Action) -> Button:
    """One that saves a file in the browser whenever its `tags` become [name, text, something new]."""
    made = button(label, action)
    made.js_on_change("tags", CustomJS(args={"button": made}, code=_SAVE))
    return made


class ParameterInput:
    """A slider, and a box for an exact number or an expression. The box has the last word."""

    def __init__(self, spec: SliderSpec, changed: Action) -> None:
        self.spec, self._changed, self._pointed = spec, changed, spec.value
        self._box = TextInput(value=spec.text, width=110, margin=(0, 5), placeholder=spec.text)
        self._slider = Slider(start=spec.low, end=spec.high, step=spec.step, value=spec.value, **_WIDE)
        decimals = max(0, 1 - math.floor(math.log10(spec.step)))
        self._slider.update(title=None, show_value=False, tooltips=True, bar_color="#0072B2", margin=(8, 14))
        self._slider.format = f"0,0[.][{'0' * decimals}]" if decimals else "0,0"
        self._slider.on_change("value_throttled", self._released)
        _watch(self._box, self._typed)
        about = "; ".join(filter(None, [spec.about, _KINDS.get(spec.kind)]))
        caption = text_box(
            joined([tag("b", spec.name + " ×" * (spec.kind == "factor")), tag("small", about)])
        )
        self.view = Column(caption, Row(self._slider, self._box, **_WIDE), margin=(3, 0), **_WIDE)
        self.view.css_classes = [f"parameter-{spec.name}"]

    @property
    def text(self) -> str | None:
        """None while the parameter is as the model has it."""
        text = self._box.value.strip()
        return None if text in ("", self.spec.text) else text

    def reset(self) -> None:
        self._box.value = self.spec.text

    def point_at(self, value: float) -> None:
        if math.isfinite(value):
            self._slider.update(start=min(self.spec.low, value), end=max(self.spec.high, value), value=value)
            # Bokeh reports a release only where it differs from the last, so that must move too.
            self._pointed = value
            self._slider.set_from_json("value_throttled", value)

    def _released(self, name: str, old: float, new: float) -> None:
        if new != self._pointed:
            self._box.value = f"{new:.12g}"

    def _typed(self) -> None:
        with suppress(ValueError):  # an expression, whose value comes with the runs
            self.point_at(float(self.text or self.spec.value))
        self._changed()


class RunControls:
    """The side bar: whatever decides the runs."""

    def __init__(
        self, sliders: list[SliderSpec], first: Choices, engines: list[str], changed: Action
    ) -> None:
        def number(title: str, name: str, **options: Any) -> NumericInput:
            options = {"mode": "float", "css_classes": [name], **_WIDE} | options
            return _watch(NumericInput(title=title, value=getattr(first, name), **options), changed)

        self._first, self.inputs = first, {spec.name: ParameterInput(spec, changed) for spec in sliders}
        self._engine = Select(title="Engine", value=first.engine, options=engines, css_classes=["engine"])
        _watch(self._engine, changed).update(**_WIDE)
        self._numbers = {
            "until": number("Horizon", "until"),
            "replicates": number("Replicates", "replicates"),
            "dt": number("Step, for binomial", "dt"),
            "threshold": number("Threshold", "threshold", placeholder="automatic"),
        }
        until, replicates, dt, threshold = self._numbers.values()
        self.view = Column(
            text_box(tag("h2", "Runs")),
            Row(until, replicates, threshold, **_WIDE),
            Row(self._engine, dt, **_WIDE),
            text_box(tag("h2", "Parameters")),
            *(each.view for each in self.inputs.values()),
            button("Reset the parameters", self._reset),
            width=360,
            styles={"background": "#f3f6f9", "padding": "4px 12px 16px", "overflow-y": "auto"},
            sizing_mode="stretch_height",
            stylesheets=[":host { flex: none !important; } :host > * { flex: none !important; }"],
        )

    def choices(self, names: tuple[str, ...]) -> Choices:
        numbers = {name: widget.value for name, widget in self._numbers.items()}
        texts = {name: each.text for name, each in self.inputs.items() if each.text}
        return Choices(
            engine=self._engine.value, seed=self._first.seed, parameters=texts, names=names, **numbers
        )

    def point_at(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            self.inputs[name].point_at(value)

    def _reset(self) -> None:
        for each in self.inputs.values():
            each.reset()


class ViewControls:
    """The bar over the plots: whatever decides how the runs are shown."""

    def __init__(self, model: Model, changed: Action) -> None:
        first = series.chosen_names(model, [*model.compartments], None)
        names = [*first, *model.compartments, *counted_moves(model)]
        names += [name for name in model.definitions if name not in declarations_of(model).personal]
        self._names = MultiChoice(value=list(first), options=list(dict.fromkeys(names)), **_WIDE)
        self._names.update(placeholder="Add a name to show", css_classes=["names"], min_width=220)
        self._switches = CheckboxButtonGroup(labels=list(_SWITCHES.values()), align="center")
        options = [("", "All groups added up"), *((group, f"By {group}") for group in model.groups)]
        self._group = Select(value="", options=options, visible=bool(model.groups), css_classes=["group"])
        self._group.align = "center"
        _watch(self._names, changed)
        _watch(self._switches, changed, "active")
        _watch(self._group, changed)
        self.view = Row(self._names, self._switches, self._group, **_WIDE)

    def switches(self) -> Switches:
        on = {name: k in self._switches.active for k, name in enumerate(_SWITCHES)}
        return Switches(tuple(self._names.value), group=self._group.value or None, **on)
