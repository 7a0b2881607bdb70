"""Syntax trees as plain text, and as LaTeX that MathJax, KaTeX and matplotlib's mathtext all draw."""

import re
from collections.abc import Sequence

from stochepi.language.grammar.syntax import (
    Addition,
    Call,
    Contacts,
    Index,
    Items,
    Knots,
    Name,
    Node,
    Number,
    Order,
    Product,
    Shifted,
    Sum,
)
from stochepi.language.grammar.vocabulary import NAMED_ARGUMENTS, SIGNATURES
from stochepi.language.values import number_text

FLOW = "flow"  # in derived equations: the rate at which a transition's waiting times end

_MOST_LISTED = 8
_OR, _AND, _NOT, _COMPARISON, _ADDITION, _SUM, _PRODUCT, _POWER, _ATOM = range(9)
_OPERATORS = {  # precedence, and LaTeX
    "or": (_OR, r"\vee"),
    "and": (_AND, r"\wedge"),
    "<": (_COMPARISON, "<"),
    ">": (_COMPARISON, ">"),
    "<=": (_COMPARISON, r"\leq"),
    ">=": (_COMPARISON, r"\geq"),
    "==": (_COMPARISON, "="),
    "!=": (_COMPARISON, r"\neq"),
}
_ENCLOSURES = {
    "sqrt": (r"\sqrt{", "}"),
    "abs": (r"\left|", r"\right|"),
    "floor": (r"\left\lfloor ", r"\right\rfloor "),
    "ceil": (r"\left\lceil ", r"\right\rceil "),
}
_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|upsilon|phi|"
    "chi|psi|omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Phi|Psi|Omega"
)
_SPECIAL = {
    **{character: "\\" + character for character in "_%$#{}"},
    "\\": r"\backslash ",
    "^": r"\wedge ",
    "~": r"\sim ",
    "&": r"\text{ and }",  # mathtext and MathJax share no escape for the sign
    "<": "{<}",
    ">": "{>}",
}


def as_text(node: Node) -> str:
    """The expression in the model language, with only the brackets that it needs."""
    match node:
        case Number(value):
            return number_text(value)
        case Name(name, indices):
            return f"{name}[{', '.join(map(_index_text, indices))}]" if indices else name
        case Order(sign, indices):
            return f" {sign} ".join(map(_index_text, indices))
        case Knots():
            return _knots_text(node)
        case Addition(terms, subtracted):
            return _signed([_text_within(term, _PRODUCT) for term in terms], subtracted)
        case Product(factors, divides):
            texts = (_text_within(factor, _POWER) for factor in factors)
            return "".join(f" {'/' if d else '*'} {text}" for text, d in zip(texts, divides, strict=True))[3:]
        case Items(items):
            return f"[{', '.join(map(as_text, items))}]"
        case Sum(body, ranges):
            return f"sum({as_text(body)}{''.join(f' for {index} in {group}' for index, group in ranges)})"
        case Contacts(body, network):
            return f"contacts({as_text(body)}{f', {network}' if network else ''})"
    assert isinstance(node, Call)
    return _call_text(node)


def as_latex(node: Node) -> str:
    """The expression as mathematics, without dollar signs around it."""
    match node:
        case Number(value):
            mantissa, _, exponent = number_text(value).partition("e")
            return rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else mantissa
        case Name(name, indices):
            return _symbol(name, [_index_latex(index) for index in indices])
        case Order(sign, indices):
            return f" {_OPERATORS[sign][1]} ".join(map(_index_latex, indices))
        case Knots():
            return escaped(_knots_text(node))
        case Addition(terms, subtracted):
            return _signed([_latex_within(term, _SUM) for term in terms], subtracted)
        case Product():
            return _fraction(node)
        case Items(items):
            return rf"\left[{', '.join(map(as_latex, items))}\right]"
        case Sum(body, ranges):
            signs = (rf"\sum_{{{_symbol(index)} \in {escaped(group)}}}" for index, group in ranges)
            return " ".join([*(signs if ranges else [r"\sum"]), _latex_within(body, _SUM)])
        case Contacts(body, network):
            within = f", {escaped(network)}" if network else ""
            return rf"\mathrm{{contacts}}\left({as_latex(body)}{within}\right)"
    assert isinstance(node, Call)
    return _call_latex(node)


def escaped(text: str) -> str:
    """Any text, as upright words inside a formula."""
    pieces = re.split(f"([{re.escape(''.join(_SPECIAL))}])", printable(text))
    return "".join(_SPECIAL.get(piece) or rf"\text{{{piece}}}" for piece in pieces if piece)


def printable(text: str) -> str:
    """The text on one line, with nothing that a terminal would obey."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _precedence(node: Node) -> int:
    match node:
        case Addition():
            return _ADDITION
        case Number(value) if value < 0:
            return _ADDITION
        case Product():
            return _PRODUCT
        case Order():
            return _COMPARISON
        case Call("^"):
            return _POWER
        case Call("not"):
            return _NOT
        case Call(function) if function in _OPERATORS:
            return _OPERATORS[function][0]
    return _ATOM


def _signed(terms: Sequence[str], subtracted: Sequence[bool]) -> str:
    rest = (f" {'-' if minus else '+'} {term}" for term, minus in zip(terms[1:], subtracted[1:], strict=True))
    return ("-" if subtracted[0] else "") + terms[0] + "".join(rest)


def _text_within(node: Node, precedence: int) -> str:
    return as_text(node) if _precedence(node) >= precedence else f"({as_text(node)})"


def _index_text(index: Index) -> str:
    if isinstance(index, str):
        return index
    if isinstance(index, Shifted):
        return _signed([index.variable, str(abs(index.step))], [False, index.step < 0])
    return f"'{index.text}'" if '"' in index.text else f'"{index.text}"'


def _knots_text(knots: Knots) -> str:
    numbers = knots.numbers
    if numbers.ndim == 1 and len(numbers) <= _MOST_LISTED:
        return f"[{', '.join(map(number_text, numbers.tolist()))}]"
    shape = " x ".join(f"{extent:,}" for extent in numbers.shape)
    return f"[{shape} values from {numbers.min():.6g} to {numbers.max():.6g}]"


def _call_text(call: Call) -> str:
    function, arguments = call.function, call.arguments
    if function in _OPERATORS:
        return f" {function} ".join(_text_within(part, _precedence(call) + 1) for part in arguments)
    if function == "^":
        return f"{_text_within(arguments[0], _ATOM)}^{_text_within(arguments[1], _POWER)}"
    if function == "not":
        return f"not {_text_within(arguments[0], _NOT)}"
    texts = [as_text(argument) for argument in arguments]
    if function in NAMED_ARGUMENTS:
        texts = [f"{word}={text}" for word, text in zip(SIGNATURES[function], texts, strict=True)]
    return f"{function}({', '.join(texts)})"


def _latex_within(node: Node, precedence: int) -> str:
    own, latex = _precedence(node), as_latex(node)
    if isinstance(node, Sum):
        own = _SUM
    elif isinstance(node, Number) and r"\times" in latex:
        own = min(own, _PRODUCT)
    return latex if own >= precedence else rf"\left({latex}\right)"


def _symbol(name: str, subscripts: Sequence[str] = ()) -> str:
    """`beta`, `R0` and `mu_I` become the symbols that they stand for; other names stay words."""
    parts = re.fullmatch(rf"({_GREEK.pattern}|[^\W\d_])(?:([0-9]+)|_([^\W_]+))?", name)
    if parts:
        letter = rf"\{parts[1]}" if len(parts[1]) > 1 else parts[1]
        own = [parts[2]] if parts[2] else [_symbol(parts[3])] if parts[3] else []
        subscripts = [*own, *subscripts]
    else:
        letter = r"\mathrm{" + name.replace("_", r"\_") + "}"
    return f"{letter}_{{{','.join(subscripts)}}}" if subscripts else letter


def _index_latex(index: Index) -> str:
    if isinstance(index, Shifted):
        return f"{_symbol(index.variable)}{index.step:+}"
    return _symbol(index) if isinstance(index, str) else escaped(index.text)


def _fraction(product: Product) -> str:
    pairs = list(zip(product.factors, product.divides, strict=True))
    above, below = ([factor for factor, divides in pairs if divides == side] for side in (False, True))
    if not below:
        return _factors(above)
    top, bottom = (as_latex(side[0]) if len(side) == 1 else _factors(side) for side in (above, below))
    return rf"\frac{{{top}}}{{{bottom}}}"


def _factors(factors: Sequence[Node]) -> str:
    # A sum reaches as far right as it can, so only the last factor may be a bare one.
    latex = [_latex_within(factor, _POWER) for factor in factors[:-1]]
    latex.append(_latex_within(factors[-1], _SUM if isinstance(factors[-1], Sum) else _POWER))
    wordy = any(part.startswith(r"\mathrm") for part in latex) or any(part[0].isdigit() for part in latex[1:])
    return (r" \cdot " if wordy else r" \, ").join(latex)


def _call_latex(call: Call) -> str:
    function, arguments = call.function, call.arguments
    if function in _OPERATORS:
        precedence, sign = _OPERATORS[function]
        return f" {sign} ".join(_latex_within(part, precedence + 1) for part in arguments)
    if function == "^":
        return f"{{{_latex_within(arguments[0], _ATOM)}}}^{{{as_latex(arguments[1])}}}"
    if function == "not":
        return rf"\neg {_latex_within(arguments[0], _ATOM)}"
    latex = [as_latex(argument) for argument in arguments]
    if function in _ENCLOSURES:
        return latex[0].join(_ENCLOSURES[function])
    if function in NAMED_ARGUMENTS:
        latex = [rf"\mathrm{{{word}}}={x}" for word, x in zip(SIGNATURES[function], latex, strict=True)]
    return rf"\mathrm{{{function}}}\left({', '.join(latex)}\right)"
