"""--out, --plot and --json. Paths are checked as they are parsed, so that no work is lost to a bad one."""

import os
from argparse import ArgumentTypeError
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path

from stochepi.cli.options import Group
from stochepi.errors import import_extra

TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
FIGURES = (".png", ".pdf", ".svg")
_EXTRAS = {".xlsx": ("openpyxl", "excel"), ".parquet": ("pyarrow", "parquet"), ".nc": ("xarray", "xarray")}


def add_outputs(
    parser: Group,
    *,
    out: str | None = None,
    plot: str | None = None,
    suffixes: Sequence[str] = TABLES,
) -> None:
    """Add --json, and --out and --plot if given the words for what they write."""
    if out:
        parser.add_argument(
            "--out", type=writable(suffixes), metavar="PATH", help=f"write {out} ({' '.join(suffixes)})"
        )
    if plot:
        parser.add_argument(
            "--plot", type=writable(FIGURES), metavar="PATH", help=f"draw {plot} ({' '.join(FIGURES)})"
        )
        parser.add_argument("--title", metavar="TEXT", help="replaces the figure's title and small print")
    parser.add_argument("--json", action="store_true", help="print JSON, for programs")


def writable(suffixes: Sequence[str]) -> Callable[[str], Path]:
    """An argparse type: a path that ends in one of these and can be written."""

    def checked(text: str) -> Path:
        path = Path(os.path.expanduser(text))
        suffix = path.suffix.lower()
        if suffix not in suffixes:
            raise ArgumentTypeError(f"cannot write {text!r}: end its name in {' or '.join(suffixes)}")
        if obstacle := _obstacle(Path(os.path.realpath(path))):
            raise ArgumentTypeError(f"cannot write {text!r}: {obstacle}")
        if suffix in _EXTRAS and not find_spec(_EXTRAS[suffix][0]):
            import_extra(*_EXTRAS[suffix])
        return path

    return checked


def _obstacle(path: Path) -> str | None:
    try:
        if not path.parent.is_dir():
            return f"there is no folder {str(path.parent)!r}; make it first"
        if path.exists() and not path.is_file():
            return "it is not a regular file; choose another name"
    except OSError as error:
        return f"{error.strerror}; choose another name"
    if not os.access(path.parent, os.W_OK | os.X_OK) or (path.exists() and not os.access(path, os.W_OK)):
        return "permission is denied; choose another place"
    return None
