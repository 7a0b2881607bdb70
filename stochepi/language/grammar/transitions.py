"""Parsing `S -> I @ rate`, `E -> I after law`, and the arrows of moves."""

from stochepi.language.declarations import Branch, Term, Transition
from stochepi.language.grammar.parser import Parser
from stochepi.language.grammar.syntax import Call, Index, Label, Name, Shifted, Source
from stochepi.language.grammar.vocabulary import COUNT_LAWS, WAITING_LAWS

_SHAPE = "a transition reads 'S -> I @ rate' or 'E -> I after fixed(3)'"


def parse_transition(name: str, source: Source, about: str = "") -> Transition:
    parser = Parser(source)
    left = _side(parser)
    parser.expect("->", _SHAPE)
    branches = [_branch(parser, name)]
    while parser.accept("|"):
        branches.append(_branch(parser, name))
    word = parser.accept("@", "after")
    if not word:
        raise parser.unexpected("'@' or 'after'", _SHAPE)
    law = parser.expression()
    parser.finish()
    _check_branches(branches, left, source)
    if word == "@":
        return Transition(name, left, tuple(branches), law, None, source, about)
    if not isinstance(law, Call) or law.function not in WAITING_LAWS:
        problem, hint = _why_no_wait(law.function if isinstance(law, Call) else "")
        raise source.error(problem, law.span, hint)
    if len(left) != 1 or left[0].count != 1:
        raise source.error("a waiting time belongs to one person", None, "put one compartment before '->'")
    return Transition(name, left, tuple(branches), None, law, source, about)


def _why_no_wait(function: str) -> tuple[str, str]:
    if function == "normal":
        return "a normal waiting time can be negative", "write lognormal(mean=, sd=), which cannot"
    if function in COUNT_LAWS:
        hint = "write gamma(mean=, shape=); for whole days, draw a trait d, and wait for fixed(d)"
        return f"{function} gives counts, but time is continuous", hint
    return "expected a waiting time", f"write fixed(3), or one of {', '.join([*WAITING_LAWS][1:])}"


def parse_move(source: Source) -> tuple[Name | None, Name | None]:
    """The origin and destination in `S -> R`; either may be the outside."""
    parser = Parser(source)
    left = _side(parser)
    parser.expect("->", "a move reads 'S -> R'")
    right = _side(parser)
    parser.finish()
    if len(left) > 1 or len(right) > 1 or not left + right or any(t.count != 1 for t in left + right):
        raise source.error("a move goes from one compartment to another", None, "write 'S -> R'")
    return (left[0].compartment if left else None), (right[0].compartment if right else None)


def _side(parser: Parser) -> tuple[Term, ...]:
    if parser.token.text in ("->", "@", "after", ":", "|", ""):
        return ()
    terms = [_term(parser)]
    while parser.accept("+"):
        terms.append(_term(parser))
    return tuple(terms)


def _term(parser: Parser) -> Term:
    if parser.token.kind != "number":
        return Term(parser.name(), 1)
    count = parser.number()
    if not count.value.is_integer() or not 1 <= count.value <= 1e9:
        hint = "write a whole number from 1 to 1e9; for nobody, leave the side empty"
        raise parser.source.error("this is no number of people", count.span, hint)
    parser.accept("*")
    return Term(parser.name(), int(count.value))


def _branch(parser: Parser, name: str) -> Branch:
    right = _side(parser)
    if not parser.accept(":"):
        return Branch(name, right, None)
    return Branch(f"{name}.{side_name(right)}", right, parser.expression())


def side_name(side: tuple[Term, ...]) -> str:
    """What one side of an arrow is called in the name of a branch."""
    names = (
        "_".join([term.compartment.name, *filter(None, map(_word_for, term.compartment.indices))])
        for term in side
    )
    return "_".join(names) or "out"


def _word_for(index: Index) -> str:
    if isinstance(index, Shifted):
        return f"{'plus' if index.step > 0 else 'minus'}{abs(index.step)}"
    return index.text if isinstance(index, Label) else ""


def _check_branches(branches: list[Branch], left: tuple[Term, ...], source: Source) -> None:
    if any((branch.probability is None) == (len(branches) > 1) for branch in branches):
        hint = "write 'I -> R: p | D: 1 - p'"
        raise source.error("branches come two or more together, each with a probability", None, hint)
    if len({branch.name for branch in branches}) < len(branches):
        raise source.error("two branches lead to the same compartment", None, "make two transitions of them")
    if not left and not any(branch.right for branch in branches):
        raise source.error("this transition changes nothing", None, "name a compartment on one side of '->'")
