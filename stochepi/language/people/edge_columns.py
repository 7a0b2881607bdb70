"""Which columns of a table of edges hold the two ids, the weight, the start and the end."""

from collections.abc import Mapping, Sequence
from typing import Any

from stochepi.errors import StochepiError, listing
from stochepi.language.people.ids import id_text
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
    _refuse_adjacency(table)
    if len(free) > 2:
        _refuse_shifted(table, *free[:3])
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
        # A graph's attributes have no order, so none of them is the third column.
        among = 3 if ids else 0 if "weight" in roles else len(table.names)
        _refuse_unexplained(table, entry, used, among)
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


def _refuse_adjacency(table: Table) -> None:
    """A dense matrix of contacts, or a list of each person's contacts, would pass for a list of edges."""
    count = len(table.names)
    if table.has_header and count > 2:
        is_adjacency = _sample(table, 0) <= set(table.names) and len(table.labels(0)) > 0
    else:
        is_square = count > 2 and len(table.labels(0)) == count
        is_adjacency = is_square and all(
            id_text(table.labels(k)[k]) in ("0", "0.0", "False") for k in range(count)
        )
    if is_adjacency:
        raise StochepiError(
            f"{table.place}: this looks like an adjacency matrix or list; pass a SciPy sparse matrix or a "
            "NetworkX graph, or name the columns with ids = [...] if each row is an edge"
        )


def _refuse_shifted(table: Table, first: int, second: int, third: int) -> None:
    """In `t, i, j`, it is the second and third columns that name the same people."""
    a, b, c = (_sample(table, column) for column in (first, second, third))
    shared = len(b & c)
    if shared >= max(1 if table.has_header else 10, 0.3 * len(b | c)) and shared * len(a | b) > 4 * len(
        a & b
    ) * len(b | c):
        names = [table.names[column] for column in (first, second, third)]
        raise StochepiError(
            f"{table.place}: which columns hold the ids? Give ids = {names[1:]} or ids = {names[:2]}"
        )


def _sample(table: Table, column: int) -> set[str]:
    return set(map(id_text, table.labels(column)[:2000].tolist()))
