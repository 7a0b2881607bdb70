"""Rows that are the total of the others, and so no group of their own.

A total is found by adding up. Its label then tells it from a true group that equals the rest by chance.
"""

import math
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError, StochepiWarning, listing, suggestion
from stochepi.formats.tables.texts import shapes_of

_WORD = re.compile(
    r"^$|^(?:all|alle|alla|tous|toutes|todos|todas|tutti|kaikki|sum|_?t|計|计|계)\W*$"
    r"|\b(?:(?:sub|grand)?tota(?:l|ls|le|les|lt|al|ux)|(?:ins)?gesamt\w*|summ[ae]|zusammen|ensemble|overall"
    r"|all (?:ages?|groups|persons|people)|both sexes|i ?alt|samtliga|yhteensä|kokku|razem|ogółem|celkem"
    r"|spolu|összesen|ukupno|skupaj|toplam|jumlah|tổng|всего|итого|усього|всього|общо|σύνολο|المجموع)\b"
    r"|合計|総数|総計|小計|合计|总计|總計|합계|총계|전체",
    re.IGNORECASE,
)
_STAGE = re.compile(
    r"(?:infant|child|children|kid|teen|youth|young|adult|older|elder|elderly|senior|retired|pensioner)s?",
    re.IGNORECASE,
)
_MONTHS = re.compile(r"^[^a-z]*(?:m|mos?|months?)\W*$", re.IGNORECASE)
_AND_ABOVE = re.compile(r"[+>≥]|over|older|above|plus|more|GE|以上")
_BELOW = re.compile(r"[<≤]|under|below|less|LT|未満", re.IGNORECASE)
_NUMERAL = re.compile(r"[0-9]{1,9}")
_MOST_BANDS = 300
_ALWAYS_NEAR, _MOST_ROUNDING = 2e-3, 0.03  # shares of a total by which it may miss the sum
_NO_COINCIDENCE, _UNLIKELY = 1e-3, 0.03
_LAST_BAND = 80  # bands that stop before this age leave room for another

Span = tuple[float, float]


def without_totals(
    frame: pd.DataFrame,
    axes: Mapping[Any, Collection[str] | None],
    place: str,
    *,
    stated: Sequence[str] | None = None,
    asked: Collection[Any] = (),
) -> pd.DataFrame:
    """Leave out the totals, with a notice. `axes` has each column of labels, with its group's labels if
    those are known. `stated` totals take the place of the search. In the `asked` columns, a label that may be
    a total is kept and mentioned."""
    if stated is not None:
        return frame[~frame[list(axes)].isin(stated).any(axis=1)]
    if frame.empty:
        return frame
    for name, known in axes.items():
        if totals := _Axis(frame, name, axes, known).totals():
            frame = frame[~frame[name].fillna("").isin(totals)]
            _say(
                f"{place}: {listing(totals)} is the sum of the others, so it is left out as a total; confirm "
                f"that with totals={totals!r}, or keep it with totals=[]"
            )
    for name in asked:
        for label, reason in _Axis(frame, name, axes, None).doubts().items():
            _say(
                f"{place}: {label!r} {reason}, and is kept as a group of its own; confirm that with "
                f"totals=[], or leave it out with totals={[label]!r}"
            )
    return frame


def is_total_word(label: str) -> bool:
    return bool(_WORD.search(label))


def check_stated(stated: Sequence[str], frame: pd.DataFrame, place: str) -> None:
    texts = frame.select_dtypes(exclude=["number", "datetime"]).to_numpy().ravel()
    labels = dict.fromkeys(map(str, [*texts, *frame.columns]))
    for label in stated:
        if label not in labels:
            raise StochepiError(f"{place} has no label {label!r} for totals; {suggestion(label, labels)}")


def _say(message: str) -> None:
    warnings.warn(message, StochepiWarning, stacklevel=4)


class _Axis:
    """A column of labels, with the sums of the table's numbers for each."""

    def __init__(
        self, frame: pd.DataFrame, name: Any, axes: Collection[Any], known: Collection[str] | None
    ) -> None:
        numbers = frame.drop(columns=list(axes)).select_dtypes("number").astype(float)
        self._numbers = numbers.where(np.isfinite(numbers), 0.0)
        self._column, self._others = frame[name].fillna(""), [frame[key] for key in axes if key != name]
        grouped = self._numbers.groupby(self._column, sort=False)
        sums = grouped.sum()
        self._labels, self._sums = list(map(str, sums.index.tolist())), sums.to_numpy()
        self._rows, self._known = grouped.size().to_numpy(), known
        self._spans = [_span(label) for label in self._labels] if len(sums) <= _MOST_BANDS else []

    def totals(self) -> list[str]:
        if self._known is not None and not self._is_finer(self._known):
            found = self._outside(self._known)
        else:
            found = self._named() or [k for k in self._largest() if self._is_total(k)]
            found += [k for k in self._covering() if k not in found]
        if self._known is None or not set(self._labels) <= set(self._known):
            declared = {label.casefold() for label in self._known or ()}
            found += [
                k for k in self._subtotals() if k not in found and self._labels[k].casefold() not in declared
            ]
        return [self._labels[k] for k in found]

    def doubts(self) -> dict[str, str]:
        named = (label for label in self._labels if label and _WORD.search(label))
        reasons = dict.fromkeys(named, "reads like a total but is not the sum of the others")
        equal = (k for k in self._largest() if self._may_be_total(k))
        return reasons | {
            self._labels[k]: "equals the sum of the others, so it may be a total" for k in equal
        }

    def _is_finer(self, known: Collection[str]) -> bool:
        """Whether these are other bands than the group's, which lie within them."""
        labelled = zip(self._labels, self._spans, strict=False)
        own = [span for label, span in labelled if span and label not in known]
        wide = filter(None, map(_span, known)) if own[1:] and len(known) <= _MOST_BANDS else ()
        return any(
            _is_range(band) and band[0] <= span[0] <= span[1] <= band[1] for band in wide for span in own
        )

    def _outside(self, known: Collection[str]) -> list[int]:
        """Totals among the labels that the group lacks."""
        folded = {label.casefold() for label in known}
        inside = np.array([label.casefold() in folded for label in self._labels], bool)
        # Where the file lacks a label too, a stray one is more likely that label misspelt.
        is_whole, covering = inside.sum() >= len(folded), [] if inside.all() else self._covering()
        return [
            int(k)
            for k in np.flatnonzero(~inside)[:_MOST_BANDS]
            if k in covering or ((is_whole or _WORD.search(self._labels[k])) and self._adds_up(k, inside))
        ]

    def _named(self) -> list[int]:
        shapes, codes = shapes_of(self._labels)
        named = np.array([bool(_WORD.search(shape)) for shape in shapes], bool)[codes]
        parts = ~named
        parts[self._covering()] = False
        return [int(k) for k in np.flatnonzero(named)[:_MOST_BANDS] if self._adds_up(k, parts)]

    def _covering(self) -> list[int]:
        """Bands such as 18+, which span others and are their sum."""
        spans = {k: span for k, span in enumerate(self._spans) if span}
        within = {
            k: [
                j
                for j, inner in spans.items()
                if inner != span and span[0] <= inner[0] <= inner[1] <= span[1]
            ]
            for k, span in spans.items()
        }
        finest = {k: [j for j in inner if not within[j]] for k, inner in within.items()}
        positions = np.arange(len(self._labels))
        return [k for k, inner in finest.items() if inner[1:] and self._adds_up(k, np.isin(positions, inner))]

    def _subtotals(self) -> list[int]:
        """Rows that are exactly the sum of a run of others, as regions are of their towns, in too many digits
        for chance. Totals of these are found in turn."""
        for column in self._sums.T if len(self._labels) > 3 else ():
            if column.min() <= 0 or column.sum() > 1e15 * (unit := _unit(column)):
                continue
            steps = np.rint(column / unit).astype(np.int64)
            steps, left = steps // max(np.gcd.reduce(steps), 1), np.arange(len(steps))
            chances: dict[int, float] = {}
            while len(left) > 2:
                odds = _run_chances(steps[left]) * self._sums.size
                if not len(hits := np.flatnonzero(odds < _UNLIKELY)):
                    break
                chances |= dict(zip(left[hits].tolist(), odds[hits], strict=True))
                left = np.delete(left, hits)
            chances = {k: chance for k, chance in chances.items() if not self._is_own_band(k)}
            if math.prod(chances.values()) < _NO_COINCIDENCE:
                return sorted(chances)
        return []

    def _may_be_total(self, k: int) -> bool:
        """Not if all the rows are shares of 1, or if in some column it is neither a sum nor a mean."""
        if self._is_own_band(k) or self._chance(k) == math.inf:
            return False
        own, parts = self._sums[k], self._sums[self._all_but(k)]
        is_sum = np.isclose(own, parts.sum(axis=0), rtol=_MOST_ROUNDING)
        is_mean = (parts.min(axis=0) <= own) & (own <= parts.max(axis=0))
        is_symmetric = 0 < k < len(parts) and (parts == parts[0]).all()
        return (is_sum | is_mean).all() and not (is_symmetric or np.isclose(own[is_sum], 0.5).all())

    def _largest(self) -> list[int]:
        """Only a label that is the largest in some column can be the total of two or more."""
        return sorted(set(np.abs(self._sums).argmax(axis=0).tolist())) if len(self._labels) > 2 else []

    def _is_total(self, k: int) -> bool:
        if self._is_own_band(k):
            return False
        if self._stands_beside_bands(k):
            return self._adds_up(k, self._all_but(k))
        return self._chance(k) < _NO_COINCIDENCE

    def _all_but(self, k: int) -> np.ndarray:
        return np.arange(len(self._labels)) != k

    def _stands_beside_bands(self, k: int) -> bool:
        """Whether this is a word among bands that leave no ages for it."""
        bands = [span for span in self._spans if span]
        if not bands or self._spans[k] or 2 * len(bands) < len(self._labels):
            return False
        if not any(_is_range(band) for band in bands):
            return len(bands) > 2 and sum(map(str.isdecimal, self._labels)) == len(self._labels) - 1
        return min(bands)[0] <= 1 and max(bands)[1] >= _LAST_BAND

    def _is_own_band(self, k: int) -> bool:
        """Whether this is a band that overlaps no other, or a stage of life. Among bare numbers, any may be
        a total's code."""
        if _STAGE.fullmatch(self._labels[k]):
            return True
        if not (own := self._spans and self._spans[k]) or not any(map(_is_range, filter(None, self._spans))):
            return False
        others = (span for j, span in enumerate(self._spans) if span and j != k)
        return all(span[1] <= own[0] or own[1] <= span[0] for span in others)

    def _adds_up(self, k: int, parts: np.ndarray) -> bool:
        """In any column, since the others may be rates. Subtotals and their own total make twice the sum."""
        for total, column in zip(self._sums[k], self._sums[parts].T, strict=True):
            rounding = (self._rows[parts].sum() * _unit(column) + _unit(np.array([total]))) / 2
            slack = np.clip(rounding, _ALWAYS_NEAR * abs(total), _MOST_ROUNDING * abs(total))
            multiples = (1, 2) if self._rows[k] > 1 else (1,)
            if total and any(abs(total - times * column.sum()) <= slack for times in multiples):
                return True
        return False

    def _chance(self, k: int) -> float:
        """Roughly how likely a true group is to come this near the sum of the others; inf if it does not."""
        cells = self._cells()
        totals, parts = cells[k], cells[self._all_but(k)]
        units = np.array([_unit(column) for column in cells.T])
        misses = np.abs(totals - parts.sum(axis=0))
        near = misses <= np.minimum(len(cells) * units / 2, _ALWAYS_NEAR * np.abs(totals))
        agreeing = near & (np.count_nonzero(parts, axis=0) > 1) & (totals != 0)
        filled = int(cells.any(axis=0).sum())
        if not agreeing.any() or int((near & (totals != 0)).sum()) < filled - min(2, filled // 2):
            return math.inf
        sizes, first = np.unique(np.abs(totals[agreeing]), return_index=True)
        if len(sizes) < 2 and (len(parts) < 3 or 0 < k < len(parts)):
            return 1.0  # one sum says too little, unless it is long and stands where totals do
        return float(np.prod(np.minimum((2 * misses + units)[agreeing][first] / sizes, 1)))

    def _cells(self) -> np.ndarray:
        """(label, cell). A long table's subtotals must add up under each of its other labels."""
        if self._others and self._rows.min() > 1:
            keys = [self._column, *self._others]
            sums = self._numbers.groupby(keys, sort=False, dropna=False).sum()
            if len(sums.index.droplevel(0).unique()) * len(self._labels) <= 2 * len(sums):
                return sums.unstack(list(range(1, len(keys)))).loc[self._labels].fillna(0).to_numpy()
        return self._sums


def _run_chances(counts: np.ndarray) -> np.ndarray:
    """For each count that is the sum of a run of others, how likely that is by chance; else inf."""
    edges, rows = np.append(0, np.cumsum(counts)), np.arange(len(counts))
    chances = np.full(len(counts), math.inf)

    def note(fixed: np.ndarray, sign: int, tries: int) -> None:
        wanted = edges[fixed] + sign * counts
        other = np.searchsorted(edges, wanted).clip(max=len(counts))
        lengths = np.abs(other - fixed)
        np.minimum(
            chances, tries * lengths / counts, out=chances, where=(edges[other] == wanted) & (lengths > 1)
        )

    note(rows + 1, 1, 2)  # the run that follows it
    note(rows, -1, 2)  # the run that leads up to it
    for first in rows if len(counts) <= _MOST_BANDS else ():
        note(np.full(len(counts), first), 1, len(counts))
    return chances


def _span(label: str) -> Span | None:
    """The ages, or other numbers, that a label covers."""
    per_year = 12 if _MONTHS.search(label) else 1
    match [int(digits) / per_year for digits in _NUMERAL.findall(label)]:
        case [low, high] if low < high:
            return low, high
        case [age] if _AND_ABOVE.search(label):
            return age, math.inf
        case [age]:
            return (0, age) if _BELOW.search(label) else (age, age + 0.5 / per_year)
    return None


def _is_range(span: Span) -> bool:
    return span[1] - span[0] >= 1


def _unit(values: np.ndarray) -> float:
    """The power of ten that all these seem rounded to."""
    for unit in 10.0 ** np.arange(9, -9, -1):
        steps = values.clip(-1e290, 1e290) / unit
        if np.all(np.abs(steps - np.rint(steps)) <= 1e-12 * np.abs(steps)):
            return float(unit)
    return 1e-9
