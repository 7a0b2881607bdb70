"""What an expression may read, by where it stands, and what to say when it reads something else."""

from collections.abc import Set
from dataclasses import dataclass

from stochepi.language.declarations import Transition
from stochepi.language.grammar.syntax import Source, Span

_STATE = frozenset(["parameter", "compartment", "total", "transition", "time"])
_TRAITS = frozenset(["trait", "definition of traits"])
PERSONAL = _TRAITS | {"contacts", "network"}


@dataclass(frozen=True)
class Scope:
    """The kinds of thing that may be read, and remedies: for what is personal, changes, or is random."""

    allowed: frozenset[str]
    personal: str = "only transitions, definitions and tracing know which person is meant"
    changing: str = "this is worked out once, from parameters; what changes belongs in [definitions]"
    drawing: str = "draw it in a parameter, an initial count or an event, and use that name"

    def require(self, reads: Set[str], name: str | None, source: Source, span: Span) -> None:
        """`reads` are the kinds that a name depends on, or with no name those of a call of `contacts`."""
        refused = reads - self.allowed
        if not refused:
            return
        if name is None:
            raise source.error("contacts cannot stand here", span, self.personal)
        if not refused & PERSONAL:
            raise source.error(f"{name!r} changes during a run", span, self.changing)
        problem = "differs from person to person" if refused & _TRAITS else "reads contacts"
        raise source.error(f"{name!r} {problem}", span, self.personal)


ANYTHING = Scope(_STATE | PERSONAL)
POPULATION = Scope(_STATE)
PARAMETER = Scope(
    frozenset(["parameter"]), "a parameter is the same for everybody; use [traits] or [definitions]"
)
INITIAL_COUNT = Scope(frozenset(["parameter", "compartment"]))
TRAIT = Scope(
    frozenset(["parameter", "trait"]),
    "this is drawn once for each person, from parameters and traits; name the traits themselves",
)
CONTACT = Scope(
    _TRAITS | {"parameter", "compartment"},
    "one contacts(...) cannot hold another; move it outside",
    "contacts(...) adds up compartments, traits and parameters; move this outside it",
    "draw it in a trait, or move it outside contacts(...) into a parameter",
)
TRACING = Scope(
    _STATE | _TRAITS,
    "the chance and the delay may read traits, but not contacts",
    drawing="draw it in a trait or a parameter, and use that name",
)
_WAIT = Scope(
    _STATE | _TRAITS, "a waiting time and its branches may read traits; for contacts, use a rate (@)"
)
_BIRTH = Scope(
    _STATE | {"contacts"},
    "with nobody before '->' there is no own trait or network; add over everybody with contacts(x)",
)


def of_transition(transition: Transition) -> Scope:
    return _WAIT if transition.wait else ANYTHING if transition.left else _BIRTH
