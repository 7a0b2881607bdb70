"""People's ids: from any labels to texts, and from texts to people's numbers."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from typing import Any

import numpy as np

from stochepi.language.values import number_text

_FEW = 1000  # ids to look for, in one pass and without an index of them all
_MOST_COMPARED = 5000  # difflib takes about 10 µs for each


def id_text(label: object) -> str:
    """17 and 17.0 are "17". Whatever marks a missing value is the empty text."""
    if isinstance(label, float | np.floating):
        return "" if np.isnan(label) else number_text(float(label))
    return "" if label is None else str(label).strip()


def as_objects(items: Any) -> np.ndarray:
    """One item to a cell, even if the items are tuples."""
    return np.fromiter(items, dtype=object, count=len(items))


def numbered(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each label's place among the distinct texts (-1 if it is empty), and those, in order of appearance."""
    import pandas as pd

    if labels.dtype.kind in "iu":
        codes, distinct = _numbered_integers(labels)
        return codes, as_objects([str(number) for number in distinct.tolist()])
    try:
        codes, distinct = pd.factorize(labels)
    except TypeError:  # a cell holds a list
        codes, distinct = np.arange(len(labels)), labels
    texts = as_objects([id_text(label) or None for label in distinct.tolist()])
    merged, texts = pd.factorize(texts)  # 17 and "17" are one person
    return np.append(merged, -1).astype(np.int32)[codes], texts


def texts_of(labels: np.ndarray) -> np.ndarray:
    codes, texts = numbered(labels)
    return np.append(texts, as_objects([""]))[codes]


def positions_in(ids: np.ndarray, texts: np.ndarray) -> np.ndarray:
    """Each text's place among the ids, or -1."""
    if len(texts) == len(ids) and np.array_equal(ids, texts):
        return np.arange(len(ids), dtype=np.int32)
    if len(texts) > _FEW:
        import pandas as pd

        return pd.Index(ids, dtype=object).get_indexer(pd.Index(texts, dtype=object)).astype(np.int32)
    wanted = set(texts)
    found = {text: k for k, text in enumerate(ids.tolist()) if text in wanted}
    return np.array([found.get(text, -1) for text in texts.tolist()], dtype=np.int32)


def extended(ids: np.ndarray, texts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ids with any new ones of the distinct `texts` after them, and each text's place."""
    places = positions_in(ids, texts)
    is_new = places < 0
    places[is_new] = len(ids) + np.arange(is_new.sum())
    return np.concatenate([ids, texts[is_new]]) if is_new.any() else ids, places


def nearest_id(text: str, ids: Sequence[str] | np.ndarray) -> str:
    """For the message that `text` is no id."""
    bare = _bare(text)
    alike = [known for known in ids if _bare(known) == bare]
    start = [known for known in ids if known[:2] == text[:2]][:_MOST_COMPARED]
    nearest = alike or difflib.get_close_matches(text[:200], [*start, *ids[:_MOST_COMPARED]], n=1, cutoff=0)
    return f"the nearest id is {nearest[0]!r}"


def _bare(text: str) -> str:
    return text.casefold().removesuffix(".0").lstrip("0")


def _numbered_integers(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Small integers index a table, which is several times as quick as hashing them."""
    import pandas as pd

    count = len(labels)
    if not 0 < count < 2**31 or labels.min() < 0 or labels.max() > 2 * count:
        codes, distinct = pd.factorize(labels)
        return codes.astype(np.int32), distinct
    first = np.full(int(labels.max()) + 1, count, np.int32)
    np.minimum.at(first, labels, np.arange(count, dtype=np.int32))
    distinct = labels[np.sort(first[first < count])]
    first[distinct] = np.arange(len(distinct))
    return first[labels], distinct
