"""What all entries of a model's table share: new names, texts, sections and their keys."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from stochepi.errors import StochepiError, suggestion
from stochepi.language.declarations import Declarations
from stochepi.language.grammar.parser import parse_name
from stochepi.language.grammar.syntax import Name, Source
from stochepi.language.grammar.vocabulary import MAX_DIMENSIONS, RESERVED
from stochepi.language.values import Target, shown


def plain(entry: Any) -> Any:
    """The value of an entry that may be described. With other keys, it is left for its reader to refuse."""
    described = isinstance(entry, Mapping) and "value" in entry and set(entry) <= {"value", "about", "range"}
    return entry["value"] if described else entry


def is_described(entry: Any) -> bool:
    return isinstance(entry, Mapping) and any(key in entry for key in ("value", "file", "edges"))


def read_text(entry: Any, place: str) -> str:
    if not isinstance(text := plain(entry), str):
        raise StochepiError(f"{place}: expected text in quotes, found {shown(text)}")
    return text


def read_section(entry: Any, place: str) -> Mapping[str, Any]:
    if not isinstance(entry, Mapping) or not all(isinstance(key, str) for key in entry):
        raise StochepiError(f"{place}: expected a table of name = value, found {shown(entry)}")
    return entry


def require_keys(table: Mapping[str, Any], keys: Collection[str], place: str) -> None:
    for key in table:
        if key not in keys:
            raise StochepiError(f"{place}: unknown key {shown(str(key))}; {suggestion(key, keys)}")


def target_for(
    place: str, dimensions: tuple[str, ...], parts: Declarations, folder: Path, *, may_omit: bool = False
) -> Target:
    return Target(place, dimensions, parts.groups, folder, may_omit, parts.run.get("start"), parts.time_unit)


def new_name(key: str, kind: str, parts: Declarations) -> Name:
    source = Source(key, parts.place(kind, key))
    if key.partition("[")[0].strip() in RESERVED:
        raise source.error("this word is reserved", None, "choose another name")
    name = parse_name(source)
    if "." in name.name or not all(isinstance(index, str) for index in name.indices):
        hint = 'write a plain name with its groups, as in "I[age]"; labels go in the value'
        raise source.error("this cannot be declared", None, hint)
    if name.indices and kind == "group":
        raise source.error("a group has no indices", None, "write a plain name")
    if len(name.indices) > MAX_DIMENSIONS:
        raise source.error(f"more than {MAX_DIMENSIONS} dimensions", None, "merge some groups")
    earlier = parts.quantities[name.name].kind if name.name in parts.quantities else None
    earlier = earlier or ("group" if name.name in parts.groups else None)
    earlier = earlier or ("transition" if name.name in parts.transitions else None)
    earlier = earlier or ("network" if name.name in parts.population.networks else None)
    earlier = earlier or ("tracing" if name.name in parts.tracing else None)
    if earlier:
        raise source.error(f"{name.name!r} is already a {earlier}", name.span, "rename one of them")
    return name


def new_plain_name(key: str, kind: str, parts: Declarations, remedy: str = "write a plain name") -> str:
    name = new_name(key, kind, parts)
    if name.indices:
        raise Source(key, parts.place(kind, key)).error(f"a {kind} has no groups", None, remedy)
    return name.name
