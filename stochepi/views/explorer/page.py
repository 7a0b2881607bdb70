"""One visitor's page: sends each change of the controls off to be run, and shows what comes back."""

from __future__ import annotations

import re
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from bokeh.models import Column, Row

from stochepi.errors import StochepiError
from stochepi.formats.tables.export import to_csv_text
from stochepi.language.model import Model, declarations_of
from stochepi.montecarlo.run_options import ENGINES
from stochepi.results.runs import contents_of
from stochepi.studies.individuals import engine_label
from stochepi.views import pages
from stochepi.views.explorer.charts import FanChart, SizeChart, text_box
from stochepi.views.explorer.controls import RunControls, ViewControls, button, download_button
from stochepi.views.explorer.curves import MOST_LABELS, Panel, Switches, panels_of, table_of
from stochepi.views.explorer.sliders import SliderSpec, is_array, value_of
from stochepi.views.explorer.trials import Choices, Trial, model_file, run_trial
from stochepi.views.figures import series
from stochepi.views.pages import Markup, joined, tag
from stochepi.views.text.runs import plan_text

_KEY = (
    "Thick line: the median. Bands: the middle 50% and 90% of runs. Thin lines: single runs. Dashed: the {}. "
    "Grey and dotted: the pinned setting."
)
_PROGRESS_DELAY = 0.4  # seconds before progress is shown
_GRID = {
    "display": "grid",
    "grid-template-columns": "repeat(auto-fit, minmax(min(400px, 100%), 1fr))",
    "gap": "8px",
}


class _Superseded(Exception):
    """The controls have moved on, or the page has gone."""


@dataclass(frozen=True)
class Site:
    """What all visitors share."""

    model: Model
    sliders: list[SliderSpec]
    first: Choices
    workers: int | None
    executor: Executor
    is_stopped: Callable[[], bool]


@dataclass(frozen=True)
class _Scene:
    trial: Trial
    pinned: Trial | None
    switches: Switches
    panels: list[Panel]
    values: dict[str, float]  # of the parameters that are expressions


class Page:
    def __init__(self, site: Site, document: Any) -> None:
        self._site, self._document, self._ticket = site, document, 0
        self._scene: _Scene | None = None
        self._pinned: Trial | None = None
        self._shape: object = None
        engines = ["auto", "agents"] if site.model.tracing else list(ENGINES)
        self._runs = RunControls(site.sliders, site.first, engines, self._refresh)
        self._view = ViewControls(site.model, self._refresh)
        self._cards, self._messages = text_box(css_classes=["figures"]), text_box(css_classes=["messages"])
        self._status = text_box(name="status", css_classes=["status"], align="center")
        self._grid = Column(text_box(tag("small", "Running…")), sizing_mode="stretch_width", styles=_GRID)
        self._pin = button("Pin", self._toggle_pin, width=70)
        self._model_file = download_button("Model file", partial(self._download, ".toml"))
        self._csv = download_button("CSV", partial(self._download, ".csv"))
        document.title = site.model.name or "stochepi"
        document.add_root(Row(self._runs.view, self._main(), sizing_mode="stretch_both"))
        document.on_session_destroyed(lambda context: setattr(self, "_ticket", -1))
        self._refresh()

    def _main(self) -> Column:
        model = self._site.model
        return Column(
            text_box(joined([tag("h1", model.name or "Model"), tag("small", model.about)])),
            self._cards,
            Row(self._status, self._pin, self._model_file, self._csv, sizing_mode="stretch_width"),
            self._messages,
            self._view.view,
            self._grid,
            text_box(tag("small", _KEY.format(engine_label(model, "ode")))),
            sizing_mode="stretch_both",
            styles={"padding": "14px 18px", "overflow-y": "auto", "min-width": "0"},
            stylesheets=[":host > * { flex: none !important; }"],
        )

    def _refresh(self) -> None:
        self._ticket += 1
        model, switches = self._site.model, self._view.switches()
        extra = (name for name in switches.names if name not in model.compartments)
        choices = self._runs.choices(tuple(name for name in extra if not series.is_sum(model, name)))
        work = self._site.executor.submit(self._work, self._ticket, choices, switches)
        work.add_done_callback(partial(self._later, self._ticket, self._finish))

    def _later(self, ticket: int, action: Callable[[Any], None], argument: Any) -> None:
        """From the worker's thread: only the server's may touch the document."""

        def act() -> None:
            if ticket == self._ticket:
                action(argument)

        if ticket == self._ticket and not self._site.is_stopped():
            self._document.add_next_tick_callback(act)

    def _work(self, ticket: int, choices: Choices, switches: Switches) -> _Scene:
        begun = time.monotonic()

        def report(done: int) -> None:
            if ticket != self._ticket or self._site.is_stopped():
                raise _Superseded
            if time.monotonic() > begun + _PROGRESS_DELAY:
                self._later(ticket, self._say, f"Running: {done:,} of {choices.replicates:,.0f}")

        def trial_for(wanted: Choices, known: Trial | None) -> Trial:
            if known and known.choices == wanted:
                return known
            return run_trial(self._site.model, wanted, self._site.workers, report)

        report(0)
        trial, pinned = trial_for(choices, self._scene.trial if self._scene else None), self._pinned
        pinned = pinned and trial_for(replace(pinned.choices, names=choices.names), pinned)
        written = trial.runs.model.parameters
        formulas = [
            k.name for k in self._site.sliders if k.kind != "factor" and isinstance(written.get(k.name), str)
        ]
        values = {name: value_of(trial.runs.model, name) for name in formulas}
        return _Scene(trial, pinned, switches, panels_of(trial, pinned, switches), values)

    def _finish(self, work: Future[_Scene]) -> None:
        if error := work.exception():
            self._fail(error)
            return
        scene = self._scene = work.result()
        self._pinned = scene.pinned
        self._draw(scene)
        self._runs.point_at(scene.values)
        self._cards.text = _cards(scene)
        self._messages.text = joined(tag("div", remark, class_="warning") for remark in _remarks(scene))
        self._say(_settings(scene.trial), f"Pinned: {_settings(scene.pinned)}" if scene.pinned else "")
        self._fade(False)
        self._status.tags = [self._ticket]  # the last change of a redraw, which the benchmark waits for

    def _fail(self, error: BaseException) -> None:
        self._messages.text = tag("div", str(error) or type(error).__name__, class_="error")
        self._say("What is shown is from before this change." if self._scene else "")
        self._fade(True)
        if not isinstance(error, StochepiError | MemoryError):
            raise error  # a fault of ours, for the server's log

    def _say(self, *lines: str) -> None:
        self._status.text = joined(tag("small", line) for line in lines)

    def _fade(self, is_stale: bool) -> None:
        opacity = {"opacity": "0.3" if is_stale else "1"}
        self._grid.styles, self._cards.styles = _GRID | opacity, opacity
        self._model_file.disabled = self._csv.disabled = is_stale
        self._pin.disabled = is_stale and not self._pinned

    def _draw(self, scene: _Scene) -> None:
        switches, has_sizes = scene.switches, bool(self._site.model.infected)
        shape = (switches.log, switches.shares, switches.separate, [panel.is_share for panel in scene.panels])
        is_new, self._shape = shape != self._shape, shape
        if is_new:
            self._fans = [
                FanChart(
                    log=switches.log,
                    shares=panel.is_share,
                    wide=k == 0 and not switches.separate,
                    unit=self._site.model.time_unit,
                )
                for k, panel in enumerate(scene.panels)
            ]
            self._sizes = [SizeChart(log=switches.log, shares=switches.shares)] if has_sizes else []
        for chart, panel in zip(self._fans, scene.panels, strict=True):
            chart.draw(panel)
        for sizes in self._sizes:
            sizes.draw(scene.trial, scene.pinned, switches)
        if is_new:
            self._grid.children = [chart.view for chart in self._fans] + [chart.view for chart in self._sizes]

    def _toggle_pin(self) -> None:
        self._pinned = None if self._pinned or not self._scene else self._scene.trial
        self._pin.label = "Unpin" if self._pinned else "Pin"
        self._refresh()

    def _download(self, suffix: str) -> None:
        if not (scene := self._scene):
            return
        try:
            text = to_csv_text(table_of(scene.panels)) if suffix == ".csv" else model_file(scene.trial)
        except StochepiError as error:
            self._messages.text = tag("div", error, class_="error")
            return
        stem = "-".join(re.findall(r"\w+", self._site.model.name.lower()))[:60] or "model"
        pressed = self._csv if suffix == ".csv" else self._model_file
        pressed.tags = [stem + suffix, text, pressed.tags[2] + 1 if pressed.tags else 0]


def _settings(trial: Trial) -> str:
    quantities = declarations_of(trial.runs.model).quantities
    changes = ", ".join(
        f"{name} {'×' if is_array(quantities[name]) else '='} {text}"
        for name, text in trial.choices.parameters.items()
    )
    return "; ".join(filter(None, [plan_text(contents_of(trial.runs)[0]), changes]))


def _cards(scene: _Scene) -> Markup:
    pinned = {card.title: f"pinned: {card.value}" for card in scene.pinned.cards} if scene.pinned else {}
    return pages.cards_markup([card._replace(aside=pinned.get(card.title, "")) for card in scene.trial.cards])


def _remarks(scene: _Scene) -> list[str]:
    group = scene.switches.group
    if group and len(scene.trial.runs.model.groups[group]) > MOST_LABELS:
        return [*scene.trial.warnings, f"Only the first {MOST_LABELS} labels of {group} are shown."]
    return scene.trial.warnings
