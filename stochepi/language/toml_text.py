"""A model's table as the text of a TOML file, laid out as a person would write it."""

import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

import tomli_w

_WIDTH = 100


def toml_text(table: Mapping[str, Any]) -> str:
    """One line for each entry, in order. tomli-w alone would put described entries after bare ones."""
    sections = {name: section for name, section in table.items() if isinstance(section, Mapping)}
    blocks = [_entries({key: value for key, value in table.items() if key not in sections})]
    for name, section in sections.items():
        if name in ("events", "scenarios", "tracing"):
            blocks += [f"[{name}.{_key(key)}]\n{_entries(inner)}" for key, inner in section.items()]
        else:
            blocks.append(f"[{name}]\n{_entries(section)}")
    return "\n".join(blocks)


def _entries(table: Mapping[str, Any]) -> str:
    return "".join(f"{_key(key)} = {_value(value)}\n" for key, value in table.items())


def _key(key: str) -> str:
    return _kept(tomli_w.dumps({key: 0}).removesuffix(" = 0\n"))


def _value(value: Any) -> str:
    # A network has millions of these, and tomli-w takes microseconds for each.
    if type(value) in (int, float):
        return repr(value)
    if type(value) is str and value.isascii() and value.isalnum():
        return f'"{value}"'
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{_key(key)} = {_value(inner)}" for key, inner in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if not isinstance(value, list):
        return _kept(tomli_w.dumps({"x": value}).removeprefix("x = ").removesuffix("\n"))
    items = [_value(item) for item in value]
    if sum(len(item) + 2 for item in items) <= _WIDTH:
        return f"[{', '.join(items)}]"
    lines = items if isinstance(value[0], list) else _filled(items)
    return "[\n" + "".join(f"    {line},\n" for line in lines) + "]"


def _filled(items: list[str]) -> Iterator[str]:
    count = max(1, _WIDTH // (max(map(len, items)) + 2))
    return (", ".join(items[first : first + count]) for first in range(0, len(items), count))


def _kept(quoted: str) -> str:
    """Escape text that reading a file would otherwise normalise."""
    if unicodedata.is_normalized("NFC", quoted):
        return quoted
    return "".join(c if c.isascii() else f"\\U{ord(c):08x}" for c in quoted)
