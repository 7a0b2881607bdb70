"""The entries of `infected`: whole compartments, or some of their groups, as in I["variant"]."""

from typing import Any

import numpy as np

from stochepi.errors import StochepiError, suggestion
from stochepi.language.declarations import Declarations, Quantity
from stochepi.language.grammar.parser import parse_name
from stochepi.language.grammar.syntax import Label, Shifted, Source


def read_infected(names: Any, place: str) -> tuple[str, ...]:
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise StochepiError(f'{place}: expected a list of compartments, such as ["E", "I"]')
    return tuple(dict.fromkeys(names))


def compartment_of(entry: str, parts: Declarations) -> str:
    name, compartments = entry.partition("[")[0].strip(), parts.names_of("compartment")
    if name not in compartments:
        raise StochepiError(
            f"{parts.place('infected')}: {name!r} is no compartment; {suggestion(name, compartments)}"
        )
    return name


def infected_groups(parts: Declarations) -> dict[str, np.ndarray]:
    """For each compartment that is infected only in part: a truth for each of its groups."""
    masks: dict[str, np.ndarray] = {}
    for entry in (entry for entry in parts.infected_entries if "[" in entry):
        quantity = parts.quantities[compartment_of(entry, parts)]
        shape = [len(parts.groups[group]) for group in quantity.dimensions]
        masks.setdefault(quantity.name, np.zeros(shape, bool))[_selection(entry, quantity, parts)] = True
    return {
        name: mask for name, mask in masks.items() if name not in parts.infected_entries and not mask.all()
    }


def _selection(entry: str, quantity: Quantity, parts: Declarations) -> tuple[int | slice, ...]:
    """An index stands for all its groups. A lone label needs no indices beside it, if it tells its group."""
    source, groups = Source(entry, parts.place("infected")), [parts.groups[g] for g in quantity.dimensions]
    indices = parse_name(source).indices
    texts = [index.text if isinstance(index, Label) else index for index in indices]
    if len(texts) == 1 and len(groups) > 1 and sum(texts[0] in labels for labels in groups) == 1:
        return tuple(labels.index(texts[0]) if texts[0] in labels else slice(None) for labels in groups)  # type: ignore[arg-type]
    if len(texts) != len(groups) or any(isinstance(index, Shifted) for index in indices):
        hint = (
            f"give a label or an index for each of {', '.join(quantity.dimensions)}"
            if groups
            else "it has no groups"
        )
        raise source.error("these are not its groups", None, hint)
    chosen: list[int | slice] = []
    for index, text, group, labels in zip(indices, texts, quantity.dimensions, groups, strict=True):
        is_all = isinstance(index, str) and (index == group or (len(index) == 1 and index not in labels))
        if not is_all and text not in labels:
            raise source.error(f"group {group!r} has no label {text!r}", None, suggestion(text, labels))
        chosen.append(slice(None) if is_all else labels.index(str(text)))
    return tuple(chosen)
