"""Saved files: a zip archive of `header.json` and NumPy arrays, with no pickle."""

from __future__ import annotations

import json
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from stochepi.engines.job import TREE_COLUMNS
from stochepi.errors import StochepiError
from stochepi.files import PathLike, checked_path, written_whole
from stochepi.memory import require_memory
from stochepi.results.arrays import Arrays, Axes, Results

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),  # in the archive
    *(tokenize.TokenError, SyntaxError, OverflowError, MemoryError),  # in an array's header
    *(LookupError, ValueError, TypeError, AttributeError),  # in ours
)


def write_archive(
    path: PathLike, kind: str, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    with (
        written_whole(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        contents = {"stochepi": kind, "format": FORMAT, **header, "arrays": list(arrays)}
        archive.writestr("header.json", json.dumps(contents))
        for position, array in enumerate(arrays.values()):
            with archive.open(f"{position}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextmanager
def read_archive(
    path: PathLike,
    kind: str,
    remedy: str = "restore it from a copy, or run again",
    *,
    only_header: bool = False,
) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """Yields the header and the arrays. What the block finds missing or misshapen is damage too."""
    try:
        with zipfile.ZipFile(checked_path(path)) as archive:
            members = [archive.getinfo("header.json")] if only_header else archive.infolist()
            size = sum(member.file_size for member in members)
            require_memory(size, f"opening {path}", "open it on a larger machine")
            header = json.loads(archive.read("header.json"))
            _check_header(path, header, kind)
            names = () if only_header else header["arrays"]
            arrays = {name: _read_array(archive, position) for position, name in enumerate(names)}
        yield header, arrays
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise StochepiError(f"cannot read {path}: {error.strerror}; check the name") from None
    except _DAMAGE as error:
        raise StochepiError(
            f"{path} is damaged, cut short, or not a {kind} file of stochepi; {remedy}"
        ) from error


def _check_header(path: PathLike, header: Mapping[str, Any], kind: str) -> None:
    if header["stochepi"] != kind:
        is_result = header["stochepi"] in ("runs", "summary", "fit")
        remedy = "check the name" + f", or open it with load_{header['stochepi']}" * is_result
        raise StochepiError(f"{path} is a {header['stochepi']} file, not a {kind} file; {remedy}")
    if header["format"] not in range(1, FORMAT + 1):
        raise StochepiError(
            f"{path} has format {header['format']}, and this release reads up to {FORMAT}; upgrade stochepi"
        )


def _read_array(archive: zipfile.ZipFile, position: int) -> np.ndarray:
    with archive.open(f"{position}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # the checksum is tested at the end
        return array


def packed(results: Results) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Results as a part of a header, and arrays."""
    keys = {f"keys/{name}": axes.keys for name, axes in results.axes.items() if axes.keys is not None}
    axes = {name: {"kind": own.kind, "dimensions": own.dimensions} for name, own in results.axes.items()}
    return {"axes": axes}, results.arrays() | keys


def unpacked(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], count: int, times: int) -> Results:
    axes = {
        name: Axes(own["kind"], tuple(own["dimensions"]), arrays.get(f"keys/{name}"))
        for name, own in header["axes"].items()
    }
    results = Results.from_arrays(axes, arrays)
    lengths = {
        len(array)
        for name, array in results.arrays().items()
        if name not in ("clock records", "tree records")
    }
    if (
        lengths != {count}
        or results.clocks.starts[-1] != len(results.clocks.records)
        or (results.tree and results.tree.records.shape != (results.tree.starts[-1], len(TREE_COLUMNS)))
        or any(array.shape[1] != times or name not in axes for name, array in results.series.items())
    ):
        raise ValueError("the arrays disagree with the header")
    return results


def packed_table(frame: pd.DataFrame, name: str, arrays: Arrays) -> list[dict[str, Any]]:
    """A table's columns, for a header. Numbers and dates are added to `arrays`, and all else is text."""
    columns = []
    for title, column in frame.items():
        described: dict[str, Any] = {"name": title}
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufmM":
            arrays[f"{name}/{title}"] = column.to_numpy()
        else:
            cells = zip(column, column.isna(), strict=True)
            described["text"] = [None if is_missing else str(cell) for cell, is_missing in cells]
        columns.append(described)
    return columns


def unpacked_table(columns: Sequence[Mapping[str, Any]], name: str, arrays: Arrays) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(
        {c["name"]: c["text"] if "text" in c else arrays[f"{name}/{c['name']}"] for c in columns}
    )
