"""Which columns of a table of edges hold the two ids, the weight, the start and the end."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stochepi.errors import StochepiError, listing
from stochepi.language.people.tables import Table

ROLES = ("weight", "start", "end")
_ID_HEADERS = (("source", "target"), ("from", "to"), ("i", "j"), ("u", "v"), ("id1", "id2"))
_BY_POSITION = {2: (), 3: ROLES[:1], 5: ROLES}  # with no header, by the number of columns


def find_ids(table: Table, entry: Mapping[str, Any]) -> tuple[int, int]:
    """Those that the entry names, or that have the usual headers, or else the first two."""
    if "ids" in entry:
        names = entry["ids"]
        is_pair = isinstance(names, list | tuple) and len(names) == 2
        found = [table.require(name, f"{table.place}: ids") for name in names] if is_pair else []
        if len(set(found)) != 2:
            raise StochepiError(f'{table.place}: ids names two columns, as in ids = ["i", "j"]')
        return found[0], found[1]
    _refuse_matrix(table)
    taken = _named_roles(table, entry).values()
    free = [column for column in range(len(table.names)) if column not in taken]
    for pair in _ID_HEADERS:
        first, second = map(table.find, pair)
        if first is not None and second is not None and first in free and second in free:
            return first, second
    if len(free) < 2:
        raise StochepiError(
            f"{table.place}: an edge needs two ids, but the columns are {listing(table.names) or 'none'}; "
            "check the separator, or name them with ids = [...]"
        )
    return free[0], free[1]


def find_roles(table: Table, entry: Mapping[str, Any], ids: Sequence[int]) -> dict[str, int]:
    """The column of each of `ROLES` that has one."""
    roles = {role: k for role, k in _named_roles(table, entry).items() if role in entry or k not in ids}
    if not table.has_header and not any(key in entry for key in ("ids", *ROLES)):
        roles = _by_position(table)
    used = [*ids, *roles.values()]
    if len(set(used)) < len(used):
        raise StochepiError(f"{table.place}: ids, weight, start and end each need a column of their own")
    if ("start" in roles) != ("end" in roles):
        given, absent = ("start", "end") if "start" in roles else ("end", "start")
        raise StochepiError(
            f"{table.place}: contacts have a column for their {given} but none for their {absent}; "
            f'name it with {absent} = "...", or ignore times with {given} = false'
        )
    if "weight" not in entry:
        _refuse_unexplained(table, entry, used, among=len(ids) + 1)
    return roles


def _named_roles(table: Table, entry: Mapping[str, Any]) -> dict[str, int]:
    named = {
        r: table.require(entry[r], f"{table.place}: {r}") for r in ROLES if entry.get(r, False) is not False
    }
    headed = {role: table.find(role) for role in ROLES if role not in entry}
    return named | {role: k for role, k in headed.items() if k is not None and k not in named.values()}


def _by_position(table: Table) -> dict[str, int]:
    if len(table.names) not in _BY_POSITION:
        raise StochepiError(
            f"{table.place}: nothing tells what these {len(table.names)} columns hold; give them a header, "
            "or their numbers, as in ids = [1, 2], start = 3, end = 4"
        )
    return {role: 2 + k for k, role in enumerate(_BY_POSITION[len(table.names)])}


def _refuse_unexplained(table: Table, entry: Mapping[str, Any], used: Sequence[int], among: int) -> None:
    """Numbers beside the ids may be weights, times or the ids themselves."""
    for column, name in enumerate(table.names[:among]):
        if column not in used and entry.get(name.casefold()) is not False and table.is_numeric(column):
            weight = table.find("weight")
            ignoring = "weight = false" if weight is None else f'weight = "{table.names[weight]}"'
            raise StochepiError(
                f'{table.place}: what are the numbers in column {name!r}? Give weight = "{name}", or '
                f'start = "..." and end = "...", or ids = ["...", "..."]; to ignore them, give {ignoring}'
            )


def _refuse_matrix(table: Table) -> None:
    """A dense matrix of contacts would pass for a list of edges."""
    count = len(table.names)
    if table.has_header or count < 3 or len(table.labels(0)) != count:
        return
    if np.all([str(table.labels(k)[k]) in ("0", "0.0", "False") for k in range(count)]):
        raise StochepiError(
            f"{table.place}: this looks like a matrix, not a list of edges; pass "
            "scipy.sparse.csr_array(matrix), or give ids = [1, 2] if it is a list"
        )
