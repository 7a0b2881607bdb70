"""Text to syntax trees, by recursive descent (Aho, Lam, Sethi and Ullman 2006, chapter 4).

A regular expression cuts the text into tokens. Each level of precedence then has one method, which reads its
operands by calling the level that binds more tightly. From the loosest to the tightest:

    or    and    not    < <= > >= == !=    + -    * /    a sign    ^    a number, name, call or bracket

Every node keeps its place in the text, for errors to point at. The text is never executed, and nothing here
knows which names a model declares.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from stochepi.errors import StochepiError, suggestion
from stochepi.language.grammar.syntax import (
    COMPARISONS,
    Addition,
    Call,
    Contacts,
    Expression,
    Index,
    Items,
    Label,
    Name,
    Node,
    Number,
    Product,
    Source,
    Span,
    Sum,
    children,
    shifted,
    walk,
)
from stochepi.language.grammar.vocabulary import (
    MAX_EXPRESSION_LENGTH,
    MAX_HEIGHT,
    MAX_NESTING,
    NAMED_ARGUMENTS,
    OPTIONAL_ARGUMENTS,
    RANDOM_LAWS,
    RESERVED,
    SIGNATURES,
)

_TOKEN = re.compile(
    r"""(?P<space>\s+)
      | (?P<date>[0-9]{4}-[01][0-9]-[0-3][0-9](?![0-9.]))
      | (?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<word>[^\W\d]\w*(?:\.[^\W\d]\w*)?)
      | (?P<label>"[^"]*"|'[^']*')
      | (?P<sign>->|\*\*|[<>=!]=|[-+*/^<>=()\[\],@|:])
      | (?P<stray>.)""",
    re.VERBOSE | re.DOTALL,
)
_STRAY_HINTS = {
    "%": "write a share (0.15), or mod(a, b) for a remainder",
    "&": "write 'and'",
    "!": "write 'not'",
    "−": "write a plain '-'",
    "×": "write '*'",
    "·": "write '*'",
    "→": "write '->'",
    "–": "write a plain '-'",
    "≤": "write '<='",
    "≥": "write '>='",
    '"': "this quote is never closed",
    "'": "this quote is never closed",
}


class Token(NamedTuple):
    kind: str
    text: str
    span: Span


def _tokens(source: Source) -> list[Token]:
    if len(source.text) > MAX_EXPRESSION_LENGTH:
        raise StochepiError(
            f"{source.place}: longer than {MAX_EXPRESSION_LENGTH:,} characters; "
            "split it into definitions, or read long lists from a file"
        )
    tokens = []
    for match in _TOKEN.finditer(source.text):
        token = Token(str(match.lastgroup), match.group(), match.span())
        if token.kind == "stray":
            hint = _STRAY_HINTS.get(token.text, "remove it")
            raise source.error(f"unexpected character {token.text!r}", token.span, hint)
        if token.kind == "date":
            hint = "give the time as a number; to subtract, put spaces around '-'"
            raise source.error("a date cannot stand in an expression", token.span, hint)
        if token.kind != "space":
            tokens.append(token)
    return [*tokens, Token("end", "", (len(source.text), len(source.text) + 1))]


def _height(node: Node) -> int:
    level, height = [node], 0
    while level := [child for parent in level for child in children(parent)]:
        height += 1
    return height


class Parser:
    """Reads one line of text, a token at a time."""

    def __init__(self, source: Source, *, is_law: bool = False) -> None:
        self.source, self._is_law = source, is_law
        self._tokens = _tokens(source)
        self._position = 0
        self._depth = 0

    @property
    def token(self) -> Token:
        return self._tokens[self._position]

    def advance(self) -> Token:
        token = self.token
        self._position = min(self._position + 1, len(self._tokens) - 1)
        return token

    def accept(self, *texts: str) -> str | None:
        return self.advance().text if self.token.text in texts else None

    def expect(self, text: str, hint: str = "") -> None:
        if not self.accept(text):
            raise self.unexpected(repr(text), hint)

    def unexpected(self, wanted: str, hint: str = "") -> StochepiError:
        token = self.token
        found = "the end" if token.kind == "end" else repr(token.text[:40])
        if not hint and token.text == "=":
            hint = "write '==' to compare"
        return self.source.error(f"expected {wanted}, found {found}", token.span, hint)

    def finish(self) -> None:
        if self.token.kind != "end":
            hints = {",": "decimals take a point, as in 0.5", "if": "write if(test, a, b)"}
            operand = self.token.kind in ("word", "number") or self.token.text == "("
            hint = hints.get(self.token.text, "is a '*' missing?" if operand else "")
            raise self.unexpected("an operator or the end", hint)

    def since(self, start: int) -> Span:
        return start, self._tokens[self._position - 1].span[1]

    def expression(self) -> Node:
        with self._nested():
            node = self._logic("or", lambda: self._logic("and", self._negation))
        if not self._depth and _height(node) > MAX_HEIGHT:
            problem = f"operations are nested more than {MAX_HEIGHT} deep"
            raise self.source.error(problem, node.span, "move a part into [definitions]")
        return node

    def name(self) -> Name:
        start = self.token.span[0]
        name = self._word("a name", allow=("t", "pi"))
        indices: list[Index] = []
        if self.accept("["):
            indices.append(self._index())
            while self.accept(","):
                indices.append(self._index())
            self.expect("]")
        return Name(name, tuple(indices), span=self.since(start))

    def number(self) -> Number:
        token = self.advance()
        value = float(token.text)
        if math.isinf(value):
            raise self.source.error("this number is too large", token.span, "the limit is 1.8e308")
        return Number(value, span=token.span)

    @contextmanager
    def _nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_NESTING + 1:  # the whole expression counts as one
            raise self.source.error(
                f"nested more than {MAX_NESTING} deep", self.token.span, "move a part into [definitions]"
            )
        yield
        self._depth -= 1

    def _word(self, wanted: str, allow: tuple[str, ...] = ()) -> str:
        if self.token.kind != "word":
            raise self.unexpected(wanted)
        if self.token.text in RESERVED and self.token.text not in allow:
            hint = "the time is written t" if self.token.text == "time" else "this word is reserved"
            raise self.unexpected(wanted, hint)
        return self.advance().text

    def _index(self) -> Index:
        if self.token.kind == "label":
            return Label(self.advance().text[1:-1])
        if self.token.kind == "number":
            raise self.unexpected("an index or a label", f'a label takes quotes: "{self.token.text[:20]}"')
        variable = self._word("an index or a label")
        if not (sign := self.accept("+", "-")):
            return variable
        if not (self.token.text.isdigit() and len(self.token.text) < 10):
            raise self.unexpected("a whole number", f"shift an index by a number, as in {variable} + 1")
        return shifted(variable, int(sign + self.advance().text))

    def _chain(
        self, signs: tuple[str, ...], operand: Callable[[], Node]
    ) -> tuple[list[Node], list[str], Span]:
        start = self.token.span[0]
        operands, between = [operand()], []
        while sign := self.accept(*signs):
            between.append(sign)
            operands.append(operand())
        return operands, between, self.since(start)

    def _logic(self, word: str, operand: Callable[[], Node]) -> Node:
        operands, between, span = self._chain((word,), operand)
        return Call(word, tuple(operands), span=span) if between else operands[0]

    def _negation(self) -> Node:
        start = self.token.span[0]
        if not self.accept("not"):
            return self._comparison()
        with self._nested():
            return Call("not", (self._negation(),), span=self.since(start))

    def _comparison(self) -> Node:
        operands, signs, span = self._chain(tuple(COMPARISONS), self._addition)
        if not signs:
            return operands[0]
        if len(signs) == 1:
            return Call(signs[0], tuple(operands), span=span)
        if not all(isinstance(middle, Name | Number) for middle in operands[1:-1]):
            # Repeating a subtree would repeat its random draws, and double the tree at each nesting.
            raise self.source.error(
                "only a name can stand between two comparisons", span, "join them with 'and'"
            )
        tests = (Call(sign, (operands[k], operands[k + 1]), span=span) for k, sign in enumerate(signs))
        return Call("and", tuple(tests), span=span)

    def _addition(self) -> Node:
        terms, signs, span = self._chain(("+", "-"), self._product)
        return Addition(tuple(terms), (False, *(s == "-" for s in signs)), span=span) if signs else terms[0]

    def _product(self) -> Node:
        factors, signs, span = self._chain(("*", "/"), self._signed)
        return (
            Product(tuple(factors), (False, *(s == "/" for s in signs)), span=span) if signs else factors[0]
        )

    def _signed(self) -> Node:
        start = self.token.span[0]
        sign = self.accept("-", "+")
        if not sign:
            return self._power()
        with self._nested():
            operand = self._signed()
        return Addition((operand,), (True,), span=self.since(start)) if sign == "-" else operand

    def _power(self) -> Node:
        start = self.token.span[0]
        base = self._atom()
        if not self.accept("^", "**"):
            return base
        with self._nested():
            return Call("^", (base, self._signed()), span=self.since(start))

    def _atom(self) -> Node:
        start = self.token.span[0]
        if self.token.kind == "number":
            return self.number()
        if self.token.kind == "label":
            return Name("", (Label(self.advance().text[1:-1]),), span=self.since(start))
        if self.accept("("):
            inner = self.expression()
            self.expect(")")
            return inner
        if self.accept("["):
            items, _, _ = self._chain((",",), self.expression)
            self.expect("]")
            return Items(tuple(items), span=self.since(start))
        if self.token.kind != "word":
            raise self.unexpected("a number, a name or '('")
        if self._tokens[self._position + 1].text != "(":
            return self.name()
        function = self.advance()
        self.advance()
        if function.text == "contacts":
            return self._contacts(start)
        return self._sum(start) if function.text == "sum" else self._call(function)

    def _sum(self, start: int) -> Sum:
        body = self.expression()
        ranges = []
        while self.accept("for"):
            index = self._word("an index")
            self.expect("in")
            ranges.append((index, self._word("a group")))
        self.expect(")", "write sum(I), or sum(I[a] for a in age)")
        if not ranges and (not isinstance(body, Name) or body.indices):
            raise self.source.error(
                "this sum needs a range", self.since(start), "write sum(I), or sum(I[a] for a in age)"
            )
        return Sum(body, tuple(ranges), span=self.since(start))

    def _contacts(self, start: int) -> Contacts:
        usage = "write contacts(I, home), or contacts(I) for everybody else"
        body, network = self.expression(), None
        if self.accept(","):
            if self.token.kind != "word":
                raise self.unexpected("the name of a network, without quotes", usage)
            network = self.advance().text
        self.expect(")", usage)
        return Contacts(body, network, span=self.since(start))

    def _call(self, function: Token) -> Call:
        if function.text not in SIGNATURES:
            known = [*SIGNATURES, "contacts"]
            hint = "did you mean 'log'?" if function.text == "ln" else suggestion(function.text, known)
            raise self.source.error(f"unknown function {function.text!r}", function.span, hint)
        given = [self._argument()]
        while self.accept(","):
            given.append(self._argument())
        self.expect(")")
        span = self.since(function.span[0])
        call = Call(function.text, self._bind(function.text, given, span), span=span)
        return self._two_draws(call) if call.function == "betabinomial" and not self._is_law else call

    def _two_draws(self, call: Call) -> Call:
        """As a random value, a beta-binomial is a binomial whose chance is a beta."""
        (n, p, shape), span = call.arguments, call.span
        if any(isinstance(part, Call) and part.function in RANDOM_LAWS for part in (*walk(p), *walk(shape))):
            hint = "give the random value a name under [parameters]"
            raise self.source.error("this p and shape cannot be drawn in place", span, hint)
        rest = Addition((Number(1, span=span), p), (False, True), span=span)
        a, b = (Product((share, shape), (False, False), span=span) for share in (p, rest))
        return Call("binomial", (n, Call("beta", (a, b), span=span)), span=span)

    def _argument(self) -> tuple[str | None, Node]:
        keyword = None
        if self.token.kind == "word" and self._tokens[self._position + 1].text == "=":
            keyword = self.advance().text
            self.advance()
        return keyword, self.expression()

    def _bind(self, function: str, given: list[tuple[str | None, Node]], span: Span) -> tuple[Node, ...]:
        signature = SIGNATURES[function]
        unnamed = [value for keyword, value in given if keyword is None]
        if function in ("min", "max") and len(unnamed) == len(given) > 1:
            return tuple(unnamed)
        named, optional = function in NAMED_ARGUMENTS, OPTIONAL_ARGUMENTS.get(function)
        if optional and any(keyword == optional for keyword, _ in given[1:]):
            signature = (*signature, optional)
        bound = dict(zip(signature, unnamed, strict=False)) | {key: value for key, value in given if key}
        if len(given) != len(signature) or set(bound) != set(signature) or (named and unnamed):
            usage = ", ".join(f"{word}=..." if named else word for word in SIGNATURES[function])
            usage += f") or {function}({usage}, {optional}=..." if optional else ""
            raise self.source.error(f"wrong arguments for {function}", span, f"write {function}({usage})")
        if function == "betabinomial" and len(unnamed) > 2:  # other tools put a and b, or a correlation, here
            raise self.source.error("the shape needs its name", span, "write betabinomial(n, p, shape=...)")
        return tuple(bound[word] for word in signature)


def parse_expression(text: str, place: str, *, is_law: bool = False) -> Expression:
    """`is_law` is for a prior or an observation, of which a density is wanted and not a draw."""
    parser = Parser(Source(text, place), is_law=is_law)
    root = parser.expression()
    parser.finish()
    return Expression(root, parser.source)


def parse_name(source: Source) -> Name:
    """A name with its indices, as in a key."""
    parser = Parser(source)
    name = parser.name()
    if parser.token.kind != "end":
        raise parser.unexpected("the end of the name", "a name is letters, digits and _")
    return name
