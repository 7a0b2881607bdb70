"""A file to libsbml's model, once it is known to be safe to parse and to hold nothing that we would drop."""

import re
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any
from xml.parsers import expat

from stochepi.errors import StochepiError, import_extra
from stochepi.files import PathLike
from stochepi.formats.sbml.algebra import MOST_IN_FORMULA, MOST_IN_MODEL
from stochepi.formats.text import decode, read_bytes
from stochepi.language.grammar.notation import printable
from stochepi.language.grammar.vocabulary import MAX_DECLARATIONS

NAMESPACE = "urn:stochepi:sbml:1"  # of our annotation, which lists the infected species
MOST_BYTES = 32 * 2**20
MOST_NESTING = 200
MOST_ATTRIBUTES = 100
MOST_IN_ID = 256

_DECLARATION = re.compile(r"\A(\s*)<\?xml\s[^>]*>")
_ENCODING = re.compile(rb"""\s*<\?xml\s[^>]*?encoding\s*=\s*["']([\w.-]+)""")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d/(\w+)/version\d+")
_CORE = re.compile(r"http://www\.(sbml\.org/sbml/level\d(/version\d(/core)?)?|w3\.org/1998/Math/MathML)|")
_REMARKS = ("notes", "annotation", "annotation-xml", "message")


@dataclass
class Annotations:
    """All that we read of a file's annotations."""

    infected: list[str] = field(default_factory=list)
    derivatives: set[str] = field(default_factory=set)  # function definitions that stand in for rateOf
    random: set[str] = field(default_factory=set)  # and those that stand in for a random draw


def open_document(path: PathLike) -> tuple[Any, Annotations]:
    """libsbml's document, which must outlive every part taken from it."""
    libsbml = import_extra("libsbml", "sbml")
    screen = _Screen(str(path))
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{screen.run(_text(path))}')
    for k in range(document.getNumErrors()):
        error = document.getError(k)
        if (error.isError() or error.isFatal()) and _bears_on_meaning(error):
            detail = printable(error.getMessage().strip().rpartition("\n")[2])[:300]
            raise StochepiError(
                f"{path}, line {error.getLine()}: not valid SBML ({error.getShortMessage()}): {detail} "
                "Correct the file, or export it again"
            )
    if document.getModel() is None:
        raise StochepiError(f"{path} holds no model; check that it is the right file")
    return document, screen.annotations


def unsupported(place: str, feature: str, remedy: str) -> StochepiError:
    return StochepiError(f"{place}: {feature} is not supported; {remedy}")


def _text(path: PathLike) -> str:
    content = read_bytes(path, limit=MOST_BYTES)
    declared = match[1].decode() if (match := _ENCODING.match(content[:1000])) else "utf"
    # Editors change the encoding and leave the declaration, so Unicode is recognised and not trusted.
    encoding = None if declared.lower().startswith("utf") else declared
    return _DECLARATION.sub(r"\1", decode(content, str(path), encoding=encoding, is_model=True))


def _bears_on_meaning(error: Any) -> bool:
    is_of_remarks = error.getErrorId() // 100 in (104, 108)  # the rules on annotations and notes
    return error.getPackage() in ("core", "") and not is_of_remarks


class _Screen:
    """libsbml expands entities, recurses without limit and is slow on deep notes, so expat looks first."""

    def __init__(self, origin: str) -> None:
        self._origin = origin
        self._parser = expat.ParserCreate("utf-8", namespace_separator=" ")
        self._open: list[str] = []
        self._children = [0]
        self._elements = self._formula_began = self._namespaces = 0
        self._remark_depth = 0  # of the open element whose content has no bearing on the mathematics
        self._cuts = [0]  # where the text to keep begins and ends, by turns
        self._function = ""
        self.annotations = Annotations()

    def run(self, text: str) -> str:
        """The text with its notes, annotations and optional packages emptied, and its lines kept."""
        content = text.encode()
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._parser.StartNamespaceDeclHandler = self._namespace
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        try:
            self._parser.Parse(content, True)
        except expat.ExpatError as error:
            raise StochepiError(
                f"{self._origin}, line {error.lineno}: not valid XML ({expat.ErrorString(error.code)}); "
                "check that the file is SBML, and complete"
            ) from None
        pieces = (content[begin:end] for begin, end in pairwise([*self._cuts, len(content)]))
        return b"".join(b"\n" * p.count(b"\n") if k % 2 else p for k, p in enumerate(pieces)).decode()

    @property
    def _place(self) -> str:
        return f"{self._origin}, line {self._parser.CurrentLineNumber}"

    def _doctype(self, *_: object) -> None:
        raise unsupported(self._place, "a DOCTYPE, which can declare entities,", "SBML needs none: remove it")

    def _namespace(self, *_: object) -> None:
        self._namespaces += 1

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        space, _, name = tag.rpartition(" ")
        if not self._open:
            self._check_root(name, attributes)
        if self._remark_depth:
            self._remark(space, attributes)
        else:
            self._check_element(space, name, attributes)
        self._elements += 1
        self._children[-1] += 1
        self._children.append(0)
        self._open.append(name)
        if name == "math" and not self._formula_began:
            self._formula_began = self._elements
        if (
            not self._remark_depth
            and len(self._open) > 1
            and (name in _REMARKS or not _CORE.fullmatch(space))
        ):
            self._remark_depth = len(self._open)
        self._check_limits(attributes)
        self._namespaces = 0

    def _end(self, _: str) -> None:
        had_children = self._children.pop()
        if len(self._open) == self._remark_depth:
            self._remark_depth = 0
            self._cuts += [self._parser.CurrentByteIndex] if had_children else []
        if self._open.pop() == "math" and "math" not in self._open:
            self._formula_began = 0

    def _remark(self, space: str, attributes: dict[str, str]) -> None:
        if len(self._open) == self._remark_depth and not self._children[-1]:
            self._cuts.append(self._parser.CurrentByteIndex)
        if space == NAMESPACE:
            self.annotations.infected += attributes.get("species", "").split()
        if self._open[-2:] == ["functionDefinition", "annotation"]:
            if attributes.get("definition", "").endswith("/Derivative"):
                self.annotations.derivatives.add(self._function)
            if space.endswith("annotations/distribution"):
                self.annotations.random.add(self._function)

    def _check_element(self, space: str, name: str, attributes: dict[str, str]) -> None:
        if (package := _PACKAGE.fullmatch(space)) and package[1] == "fbc":
            raise unsupported(self._place, "the SBML package 'fbc'", "use a model with kinetic laws")
        if name == "cn" and attributes.get("base", "10").strip() != "10":
            raise unsupported(self._place, "a number in another base", "write it in base 10")
        if name == "functionDefinition":
            self._function = attributes.get("id", "")

    def _check_limits(self, attributes: dict[str, str]) -> None:
        in_formula = self._formula_began and self._elements - self._formula_began
        for count, most, what in (
            (len(self._open), MOST_NESTING, "levels of nesting"),
            (self._elements, MOST_IN_MODEL, "elements"),
            (self._children[-2], MAX_DECLARATIONS, "entries in one list"),
            (in_formula, MOST_IN_FORMULA, "elements in one formula"),
            (len(attributes) + self._namespaces, MOST_ATTRIBUTES, "attributes in one element"),
            (len(attributes.get("id", "")), MOST_IN_ID, "characters in an id"),
        ):
            if count > most:
                raise StochepiError(f"{self._place}: the XML has over {most:,} {what}; use a simpler model")

    def _check_root(self, name: str, attributes: dict[str, str]) -> None:
        if name != "sbml":
            raise StochepiError(
                f"{self._origin} is not SBML: it begins with <{name[:40]}>; export the model as SBML"
            )
        if attributes.get("level", "").strip() == "1":
            raise unsupported(self._origin, "SBML level 1", "convert the file to level 2 or 3")
        for key, value in attributes.items():
            space, _, word = key.rpartition(" ")
            if space and word == "required" and value.strip() in ("true", "1"):
                package = match[1] if (match := _PACKAGE.fullmatch(space)) else space[:100]
                raise unsupported(
                    self._origin, f"the SBML package {package!r}", "export or flatten the model to core SBML"
                )
