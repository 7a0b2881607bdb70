"""Dates as people write them, and the calendars of numbered weeks."""

import re
from datetime import date, datetime, timedelta
from typing import NamedTuple

_MONTH_NAMES = (  # English, German, French, Spanish, Italian, Portuguese, Dutch and Scandinavian
    "january januar janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro desember",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"  # juin or juillet
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_CLOCK = (
    r"(?:(?:T|,? +)(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[ap]m)?(?:Z| UTC|[+-]\d\d:?\d\d)?)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_NAMED = r"(?P<month>[^\W\d_]{3,10})\.?"
_FORMS = [
    re.compile(_WEEKDAY + form + _CLOCK, re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?{_YEAR}",
        r"(?P<year>\d{4}) ?[年년.] ?(?P<month>\d\d?) ?[月월.] ?(?P<day>\d\d?) ?[日일号.]?"
        r"(?: ?[(（]\w{1,3}[)）])?",
        rf"{_DAY}(?: de |[-/ ])?{_NAMED}(?: de |,?[-/ ]?){_YEAR}",
        rf"{_NAMED}[-/ ]{_DAY},?[-/ ]{_YEAR}",
    )
]


class WrittenDate(NamedTuple):
    """A date whose day and month, if `unordered`, may yet be the other way round."""

    year: int
    month: int
    day: int
    clock: timedelta
    unordered: bool
    dotted: bool

    def moment(self, *, dayfirst: bool) -> datetime:
        """Raises ValueError if there is no such day."""
        if self.unordered and not dayfirst:
            return datetime(self.year, self.day, self.month) + self.clock
        return datetime(self.year, self.month, self.day) + self.clock


def written_date(text: str) -> WrittenDate | None:
    """Split a text that has the shape of a date into its parts."""
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None) if len(text) > 5 else None
    if match is None:
        return None
    parts = match.groupdict()
    month_text = parts.get("month") or parts["second"]
    month = int(month_text) if month_text.isdecimal() else month_number(month_text)
    if month is None:
        return None
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000  # the POSIX convention
    day = int(parts.get("day") or parts["first"])
    clock = _time_of_day(parts["clock"], parts["half"])
    return WrittenDate(year, month, day, clock, "first" in parts, parts.get("mark") == ".")


def month_number(name: str) -> int | None:
    return _MONTHS.get(str(name).casefold())


def _time_of_day(clock: str | None, half: str | None) -> timedelta:
    hours, minutes, seconds, *_ = [*map(float, (clock or "0").split(":")), 0.0, 0.0]
    if half:
        hours = hours % 12 + (12 if half.lower() == "pm" else 0)
    return timedelta(hours=hours, minutes=minutes, seconds=seconds)


def week_start(year: int, week: int, system: str) -> date | None:
    """The Monday of an 'iso' week or the Sunday of an 'mmwr' week; None if the year has no such week."""
    if not (1000 <= year < 9999 and 1 <= week <= 53):
        return None
    start = _first_week(year, system) + timedelta(weeks=week - 1)
    return start if start < _first_week(year + 1, system) else None


def _first_week(year: int, system: str) -> date:
    """In both systems, week 1 is the one that holds 4 January."""
    fourth = date(year, 1, 4)
    return fourth - timedelta(days=fourth.weekday() if system == "iso" else fourth.isoweekday() % 7)
