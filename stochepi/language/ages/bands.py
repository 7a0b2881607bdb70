"""The ages that a label such as `0-4`, `[10,15)` or `75+` covers, and how one set of bands fits another."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise
from math import inf
from typing import NamedTuple

from stochepi.errors import StochepiError, listing

# Other words, such as "months" or "dose", make a label no band.
_FILLER = re.compile(
    r"(?<![^\W\d_])(?:age[ds]?|years?|yrs?|old|of|from|von|de|da|jahren?|jahr|ans?|años?|anos?|anni|år|jaar"
    r"|lat|let|лет|года?|[axy])(?![^\W\d_])|[歳才岁歲세]"
)
_AGE = r"(\d{1,3})(?:\.0+)?"
_TO = r"(?:[-‐‑–—−~〜_]+|to|bis|à|tot|till|til|至)?"
_UNDER = r"(?:<|under|unter|below|less than|younger than|lt|moins|menos|menores|onder)"
_MORE = r"(?:over|older|above|more|up|plus|mehr|älter|más|mais|più|oltre|ouder|äldre|eldre|derover|старше)"
_AND = r"(?:and|or|&|und|oder|et|ou|o|e|en|och|og|и)?"
_FORMS = {
    form: re.compile(pattern.replace(" ", r"\s*"))
    for form, pattern in {
        "year": _AGE,
        "range": rf"{_AGE} {_TO} (?<!\d){_AGE}",
        "short of": rf"{_AGE} {_TO} {_UNDER} {_AGE}",
        "under": rf"{_UNDER} {_AGE}|{_AGE} (?:未満|미만)",
        "up to": rf"(?:<=|≤|up to|bis|le) {_AGE}|{_AGE} (?:{_AND} (?:under|younger|less)|以下)",
        "from": rf"(?:>=|≥|ge|ab) {_AGE}|{_AGE} (?:[-~〜]? \+?|{_AND} {_MORE}|及?以上|이상)",
        "over": rf"(?:>|over|above|older than|über|gt|más|plus) {_AGE}",
    }.items()
}
_INTERVAL = re.compile(r"([\[(])\s*(-?\d{1,3})(?:\.0+)?\s*[,;]\s*(\d{1,3}|inf)(?:\.0+)?\s*([\])])")
_LIFETIME = 100  # data that reach this age leave nobody out


class Band(NamedTuple):
    """From `low` up to, but without, `high`."""

    low: float
    high: float
    label: str
    form: str


def band_of(label: str) -> Band | None:
    text = unicodedata.normalize("NFKC", label[:80]).casefold()
    text = re.sub(r"^x(\d+)\.", r"\1-", text)  # R turns the names 0-4 and 75+ into X0.4 and X75.
    text = _FILLER.sub(" ", text).strip(" _")
    if found := _INTERVAL.fullmatch(text):
        low, high = int(found[2]) + (found[1] == "("), float(found[3]) + (found[4] == "]")
        return Band(low, high, label, "interval") if 0 <= low < high else None
    for form, pattern in _FORMS.items():
        if found := pattern.fullmatch(text):
            ages = [int(age) for age in found.groups() if age]
            low = 0 if form in ("under", "up to") else ages[0]
            high = inf if form in ("from", "over") else ages[-1] + (form not in ("under", "short of"))
            return Band(low, high, label, form) if low < high else None
    return None


def band_positions(labels: Sequence[str], own: Sequence[str], place: str) -> list[int] | None:
    """For each of the data's `labels`, which may repeat, the position of the band in `own` that holds it.

    None unless both are age bands. Bands that overlap, leave a gap or straddle one of `own` are refused.
    """
    fine, coarse = _bands(list(dict.fromkeys(labels))), _bands(own)
    if not fine or not coarse or all(band.form == "year" for band in coarse):
        return None
    _require_no_overlap(coarse, f"{place}: the model's bands")
    _require_no_overlap(fine, f"{place}: the bands")
    homes = {band: _home(band, coarse, place) for band in fine}
    _require_no_gap(homes, place)
    positions = {band.label: own.index(home.label) for band, home in homes.items()}
    return [positions[label] for label in labels]


def _bands(labels: Sequence[str]) -> list[Band]:
    """In order of age. Their neighbours tell whether `0-5` holds the age 5, and `over 65` the age 65."""
    bands = []
    for label in labels:
        if (band := band_of(label)) is None:
            return []
        bands.append(band)
    bands.sort()
    if {band.high - later.low for band, later in pairwise(bands) if band.form == "range"} == {1}:
        bands = [band._replace(high=band.high - (band.form == "range")) for band in bands]
    if len(bands) > 1 and bands[-1].form == "over" and bands[-2].high == bands[-1].low + 1:
        bands[-1] = bands[-1]._replace(low=bands[-2].high)
    return bands


def _require_no_overlap(bands: list[Band], subject: str) -> None:
    for band, later in pairwise(bands):
        if later.low < band.high:
            raise StochepiError(
                f"{subject} {band.label!r} and {later.label!r} overlap; correct one, or leave it out"
            )


def _home(band: Band, coarse: list[Band], place: str) -> Band:
    met = [other for other in coarse if other.low < band.high and band.low < other.high]
    if not met:
        raise StochepiError(
            f"{place}: the band {band.label!r} lies outside {listing([other.label for other in coarse])}; "
            "leave it out, or add a band for it"
        )
    if band.low < met[0].low or met[0].high < band.high:
        raise StochepiError(
            f"{place}: the band {band.label!r} straddles an end of {listing([own.label for own in met])}; "
            "give finer data, or choose bands that end where the data's do"
        )
    return met[0]


def _require_no_gap(homes: dict[Band, Band], place: str) -> None:
    for band, later in pairwise(homes):
        if band.high < later.low:
            raise StochepiError(
                f"{place}: the bands {band.label!r} and {later.label!r} leave a gap; add the ages between"
            )
    first, last = min(homes), max(homes)
    if homes[first].low < first.low:
        raise StochepiError(
            f"{place}: the bands begin with {first.label!r}, which leaves a gap in {homes[first].label!r}; "
            "add the younger ages"
        )
    if last.high < homes[last].high and last.high < _LIFETIME:
        raise StochepiError(
            f"{place}: the bands end with {last.label!r}, which leaves a gap in {homes[last].label!r}; "
            f"add the older ages, or write '{last.low:g}+' if it holds them"
        )
