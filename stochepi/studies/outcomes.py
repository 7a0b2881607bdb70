"""Outcomes: what the studies measure in each run, under names that they all share."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stochepi import arguments
from stochepi.engines.evaluator import Evaluator
from stochepi.engines.job import Job
from stochepi.errors import StochepiError, suggestion
from stochepi.language.declarations import Quantity
from stochepi.language.grammar.notation import as_text
from stochepi.language.grammar.parser import parse_expression
from stochepi.language.grammar.syntax import Call, Contacts, Expression, Label, Name, names_in, walk
from stochepi.language.model import declarations_of, with_quantities
from stochepi.language.values import as_expression, shown
from stochepi.program.lowering import lower
from stochepi.program.program import NOW, Program, joined, rows_of
from stochepi.results import extinctions
from stochepi.results.arrays import Results
from stochepi.results.event_infections import mention_event_infections
from stochepi.results.frames import outcome_columns
from stochepi.results.plan import Plan
from stochepi.studies.individuals import counted_moves

R0 = "r0"
_OF_THE_INFECTED = ("peak", "peak_time", "duration", "infections")
_RISKS = ("minor_outbreak", "extinction")
_TESTS = ("<", "<=", ">", ">=", "==", "!=", "and", "or", "not")
_PERSONAL = "has a value for each person, not for a run; use counts, totals and parameters"
_REFERENCE = re.compile(r"([^\W\d][\w.]*)\s*(?:\[([^\[\]]*)\])?")


@dataclass(frozen=True)
class Outcome:
    """Either a `column` that every run gives, or a `formula` of the final state and of such columns."""

    name: str
    column: str | None = None
    formula: Expression | None = None
    is_probability: bool = False
    peak_of: str | None = None  # for a peak: the definition that it is the peak of


class Outcomes:
    """Some outcomes, and the `plan` that tracks what they need. Raises at once if one cannot be measured.

    If `given` is "major", their means are to be over the runs that took off.
    """

    def __init__(
        self, plan: Plan, names: Sequence[str], threshold: float | None = None, given: str | None = None
    ) -> None:
        self.names = arguments.names(names, "outcomes")
        if not self.names:
            raise StochepiError("outcomes is empty; name at least one, such as 'peak'")
        self.threshold = None if threshold is None else arguments.positive(threshold, "threshold")
        self.given = _checked_given(given, plan, threshold)
        self.plan, self._parts = plan, declarations_of(plan.model)
        self._moves = counted_moves(plan.model)
        self._added: dict[str, Quantity] = {}
        self._watched: dict[str, None] = {}
        self._variables: dict[str, str] = {}  # the column behind each name that formulas borrow
        self.each = tuple(self._outcome(name) for name in self.names)
        self.simulated = tuple(outcome for outcome in self.each if outcome.column != R0)
        if given or any("infections" in name or "minor_outbreak" in name for name in self.names):
            mention_event_infections(plan.model)
        model = with_quantities(plan.model, self._added.values())
        self.plan = replace(plan, model=model, peaks=tuple(self._watched))
        self._formulas = {f"(outcome {k})": o for k, o in enumerate(self.simulated) if o.formula}
        if self._formulas:
            _ = self._program

    @property
    def description(self) -> str:
        """All that the values depend on besides the plan, for a checkpoint."""
        return repr((self.names, self.threshold)) + f" given {self.given}" * bool(self.given)

    def is_conditional(self, outcome: Outcome) -> bool:
        """Whether it keeps to the runs that took off. The chance of a minor outbreak is of all runs."""
        used = names_in(outcome.formula.root) if outcome.formula else [outcome.column]
        return bool(self.given) and {R0, "minor_outbreak"}.isdisjoint(used)

    def took_off(self, results: Results) -> np.ndarray:
        """For each run, whether it is among those `given`."""
        return (
            results.infections >= (self.threshold or 0)
            if self.given
            else np.ones(len(results.infections), bool)
        )

    def may_take_off(self, results: Results) -> np.ndarray:
        """For each run, whether it is left out only because the horizon came first."""
        return ~self.took_off(results) & np.isinf(extinctions.ends(results)) & (self.plan.engine != "ode")

    def of(self, results: Results) -> np.ndarray:
        """(run, simulated outcome). NaN where the horizon left it undecided, or it has no finite value."""
        columns = outcome_columns(results, self.plan.model.groups)
        if "duration" in columns:
            columns["extinction"] = np.isfinite(columns["duration"])
            if self.threshold is not None:
                minor, undecided = extinctions.minor_and_undecided(results, self.threshold)
                columns["minor_outbreak"] = np.where(undecided, np.nan, minor)
        worked_out = self._worked_out(results, columns) if self._formulas else {}
        values = np.empty((len(results.infections), len(self.simulated)))
        for k, outcome in enumerate(self.simulated):
            values[:, k] = columns[outcome.column] if outcome.column else worked_out[outcome.name]
        return np.where(np.isfinite(values), values, np.nan)

    def _outcome(self, name: str) -> Outcome:
        text = name.strip()
        if text == R0:
            extinctions.require_infected(self.plan.model)
            return Outcome(name, R0)
        if found := self._named(text):
            return replace(found, name=name)
        for bare in (text, text.removeprefix("final_")):
            if formula := self._reference(bare):
                return Outcome(name, formula=parse_expression(formula, f"outcome {name!r}"))
        return self._formula(name)

    def _named(self, text: str) -> Outcome | None:
        """The outcome of this name, if it is a column of `Runs.outcomes` or a risk."""
        if text in _RISKS:
            extinctions.require_chance(self.plan)
            if text == "minor_outbreak" and self.threshold is None:
                raise StochepiError(
                    "outcome 'minor_outbreak' needs threshold: the new infections that make an outbreak major"
                )
            return Outcome(text, text, is_probability=True)
        if text in _OF_THE_INFECTED:
            extinctions.require_infected(self.plan.model)
            if text != "peak":
                return Outcome(text, text)
            everybody = " + ".join(map(self._cases_of, self._parts.infected))
            return Outcome(text, text, peak_of=self._define(everybody, text))
        if text in self._finals:
            return Outcome(text, text)
        for prefix in ("peak_time_", "peak_"):
            formula = text.startswith(prefix) and self._reference(text.removeprefix(prefix))
            if formula:
                watched = self._define(formula, text)
                self._watched[watched] = None
                return Outcome(text, prefix + watched, peak_of=watched if prefix == "peak_" else None)
        return None

    @cached_property
    def _finals(self) -> list[str]:
        counted = [q.name for q in self._parts.quantities.values() if q.kind in ("compartment", "total")]
        moves = (*self._parts.transitions.values(), *self._parts.tracing_moves)
        counted += [branch.name for move in moves for branch in move.branches]
        return [f"final_{name}" for name in counted]

    def _cases_of(self, name: str) -> str:
        if name not in self._parts.infected_groups:
            return str(self._reference(name))
        groups = [self._parts.groups[group] for group in self._parts.quantities[name].dimensions]
        cells = np.argwhere(self._parts.infected_groups[name])
        labels = (tuple(Label(own[k]) for own, k in zip(groups, cell, strict=True)) for cell in cells)
        return " + ".join(as_text(Name(name, own)) for own in labels)

    def _reference(self, text: str) -> str | None:
        """The formula of one of the model's names, with all its groups added up, or of `X[label]`."""
        if not (match := _REFERENCE.fullmatch(text)):
            return None
        name, labels = match.groups()
        owner = self._parts.quantities.get(name) or self._moves.get(name.partition(".")[0])
        if owner is None:
            return None
        if name in self._parts.personal:
            raise StochepiError(f"outcome {text!r} {_PERSONAL}")
        return cell_formula(text) if labels else f"sum({name})" if owner.dimensions else name

    def _define(self, formula: str, outcome: str) -> str:
        name = f"(tracked {formula})"
        self._added[name] = Quantity("definition", name, parse_expression(formula, f"outcome {outcome!r}"))
        return name

    def _formula(self, name: str) -> Outcome:
        formula = parse_expression(name, f"outcome {name[:60]!r}")
        own = {*self._parts.quantities, *self._moves, *self._parts.groups, "t", "pi"}
        has_contacts = any(isinstance(node, Contacts) for node in walk(formula.root))
        if has_contacts or not self._parts.personal.isdisjoint(names_in(formula.root)):
            raise StochepiError(f"outcome {name!r} {_PERSONAL}")
        for used in names_in(formula.root):
            if used.partition(".")[0] in own:
                continue
            if used == R0:
                raise StochepiError(
                    f"outcome {name!r}: r0 belongs to the model, not to a run; ask for it alone"
                )
            if found := self._named(used):
                self._variables[used] = str(found.column)
            elif isinstance(formula.root, Name):
                known = [*_OF_THE_INFECTED, R0, *_RISKS, *self._finals, *sorted(own)]
                known += [f"peak_{compartment}" for compartment in self.plan.model.compartments]
                raise StochepiError(f"unknown outcome {name!r}; {suggestion(used, known)}")
        is_test = isinstance(formula.root, Call) and formula.root.function in _TESTS
        return Outcome(name, formula=formula, is_probability=is_test)

    @cached_property
    def _program(self) -> Program:
        """The model with each formula as a definition, and each column that they use as a compartment."""
        added = [Quantity("compartment", name, as_expression(0, name)) for name in self._variables]
        added += [Quantity("definition", key, o.formula) for key, o in self._formulas.items() if o.formula]
        options = replace(self.plan.options, record=list(self._formulas), peaks=(), whole=False, smooth=False)
        return lower(with_quantities(self.plan.model, added), options)

    def _worked_out(self, results: Results, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        layout, count = self._program.layout, len(results.infections)
        known = {name: values for name, values in results.final.items() if name in layout.state}
        known |= {name: columns[column] for name, column in self._variables.items()}
        known[NOW] = np.full(count, self.plan.until)
        inputs = joined([results.drawn[name][:1].ravel() for name in layout.inputs], float)
        values = Evaluator(self._program, Job(np.zeros(0), 0.0, inputs=inputs[None])).at(
            joined([layout.state[name].rows for name in known]),
            np.concatenate([part.reshape(count, -1) for part in known.values()], axis=1, dtype=float),
            rows_of({key: layout.reals[key] for key in self._formulas}),
        )
        for k, outcome in enumerate(self._formulas.values()):
            assert outcome.formula is not None
            for used in self._variables.keys() & set(names_in(outcome.formula.root)):
                values[~np.isfinite(known[used]), k] = np.nan
        return {outcome.name: values[:, k] for k, outcome in enumerate(self._formulas.values())}


def _checked_given(given: object, plan: Plan, threshold: float | None) -> str | None:
    if given is None:
        return None
    if not isinstance(given, str) or given != "major":
        raise StochepiError(f"given must be 'major', for the runs that took off, not {shown(given)}")
    extinctions.require_infected(plan.model)
    if threshold is None:
        raise StochepiError("given 'major' needs threshold: the new infections that make an outbreak major")
    return given


def usual_outcomes(plan: Plan, threshold: float | None, given: str | None, *, finals: bool) -> list[str]:
    """What a study measures unless told: with `finals`, also where the people ended up, and the totals."""
    model = plan.model
    names = ["peak", "infections"] if model.infected else []
    if finals or not names:
        ends = [name for name in (*model.compartments, *model.totals) if name not in model.infected]
        names += [f"final_{name}" for name in ends]
    has_minor = threshold is not None and not (given and plan.engine == "ode")
    return [*names, *(f"peak_{name}" for name in plan.peaks), *["minor_outbreak"] * has_minor]


def cell_formula(reference: str) -> str:
    """`X[a, b]`, as overrides write it, in the model's language: `X["a", "b"]`."""
    name, _, rest = reference.partition("[")
    labels = (label.strip().strip("\"'") for label in rest.rstrip().removesuffix("]").split(","))
    quoted = (f"'{label}'" if '"' in label else f'"{label}"' for label in labels)
    return f"{name.strip()}[{', '.join(quoted)}]"
