"""A kernel's memory: the numbers and arrays of a record of 64-bit slots.

No two fields share an array that is written, so a store to one leaves what is known of the others.
"""

import ast
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stochepi.compiler.target import LANES, ONLY_AVX2
from stochepi.compiler.translation.arithmetic import binary
from stochepi.compiler.translation.function import Function
from stochepi.compiler.translation.memory import Cell, Key
from stochepi.compiler.translation.values import (
    FLOAT,
    INT,
    STRETCH,
    VECTORS,
    KernelError,
    Kind,
    Value,
    kind_of,
    shaped,
)

POINTER = Kind("ptr", -1, False)
_STORED = {np.float64: "double", np.int64: "i64", np.int32: "i32", np.int8: "i8"}


class Field(NamedTuple):
    dtype: Any
    is_array: bool = False
    is_known: bool = False  # the model's structure decides it, so emitted code has it as a constant
    is_variable: bool = False  # a number that kernels may set
    holds_rows: bool = False
    slot: int = -1


class Record(NamedTuple):
    pointer: Value
    owner: Any  # a class with `fields()`
    known: dict[str, Any]  # the values of the known fields, when emitting


class Array(NamedTuple):
    record: Record
    name: str
    field: Field


def _field(record: Record, name: str) -> Field:
    if name not in record.owner.fields():
        raise KernelError(f"a {record.owner.__name__} has no field {name!r}")
    return record.owner.fields()[name]


def _slot(f: Function, record: Record, field: Field) -> Value:
    return f.pure(f"getelementptr inbounds i64, {record.pointer}, i64 {field.slot}", POINTER)


def _element(field: Field) -> Kind:
    return FLOAT if field.dtype is np.float64 else INT


def _tag(f: Function, field: Field) -> str:
    """Tells LLVM what a load or store may touch."""
    if field.is_known or not (field.is_array or field.is_variable):
        return "!invariant.load !{}"
    own = 100 + 2 * field.slot
    f.declarations[f"!{own}"] = f'!{own} = !{{!"{own}", !0, i64 0}}\n!{own + 1} = !{{!{own}, !{own}, i64 0}}'
    return f"!tbaa !{own + 1}"


def read_field(f: Function, record: Record, name: str) -> Any:
    field = _field(record, name)
    if field.is_array:
        return Array(record, name, field)
    if name in record.known:
        return record.known[name]
    if field.is_variable:
        return load(f, Array(record, name, field), 0)
    kind = _element(field)
    return f.pure(f"load {kind.text}, {_slot(f, record, field)}, {_tag(f, field)}", kind)


def write_field(f: Function, record: Record, name: str, value: Any) -> None:
    field = _field(record, name)
    if not field.is_variable:
        raise KernelError(f"{name!r} is not a variable")
    store(f, Array(record, name, field), 0, value)


def address(f: Function, array: Array, index: Any) -> Value:
    pointer, stored = _slot(f, array.record, array.field), _STORED[array.field.dtype]
    if array.field.is_array:
        pointer = f.pure(f"load ptr, {pointer}, !invariant.load !{{}}", POINTER)
    for step in _parts(index):
        if step:
            pointer = f.pure(f"getelementptr {stored}, {pointer}, i64 {step}", POINTER)
    return pointer


def _parts(index: Any) -> tuple[str, int]:
    return (index.base, index.offset) if type(index) is Value else ("", int(index))


def _key(array: Array, index: Any) -> Key:
    base, offset = _parts(index)
    return (
        array.name,
        (array.record.pointer.name, base, offset % LANES if kind_of(index).is_wide else None),
        offset,
    )


def _access(f: Function, array: Array, index: Any) -> tuple[Kind, str]:
    """What stands there, and the rest of a load or store."""
    field, is_wide = array.field, kind_of(index).is_wide
    stored = f"<{LANES} x {_STORED[field.dtype]}>" if is_wide else _STORED[field.dtype]
    place = f"{address(f, array, index)}, align {field.dtype().itemsize}, {_tag(f, field)}"
    return Kind(stored, INT.rank, is_wide), place


def _read(f: Function, array: Array, index: Any) -> Value:
    (stored, place), kind = _access(f, array, index), shaped(_element(array.field), index)
    value = (f.pure if array.field.is_known else f.fresh)(f"load {stored.text}, {place}", kind)
    return (
        value if stored.text == kind.text else f.pure(f"sext {stored.text} {value.name} to {kind.text}", kind)
    )


def _write(f: Function, array: Array, index: Any, value: Value) -> None:
    stored, place = _access(f, array, index)
    narrowed = value if stored.text == value.kind.text else f.pure(f"trunc {value} to {stored.text}", stored)
    # Else LLVM turns an update by `where` into AVX's masked store, which Zen 3 runs in microcode.
    manner = "volatile " if ONLY_AVX2 and stored.is_wide else ""
    f.do(f"store {manner}{narrowed}, {place}")


def _cell(f: Function, array: Array, index: Any, value: Value, *, is_unsaved: bool) -> Cell:
    return Cell(
        value,
        is_unsaved,
        partial(_read, f, array, index),
        partial(_write, f, array, index),
        f.is_fixed(_parts(index)[0]),
    )


def _as_index(f: Function, index: Any) -> Any:
    if kind_of(index).rank == FLOAT.rank:
        raise KernelError("an index must be an integer")
    return f.converted(index, INT) if type(index) is Value and not index.kind.is_wide else index


def load(f: Function, array: Array, index: Any) -> Any:
    """The index is an integer, a stretch, or lanes of integers."""
    index, field = _as_index(f, index), array.field
    if type(index) is not Value and array.name in array.record.known:
        items = array.record.known[array.name]
        if 0 <= index < len(items):  # else the load is never reached
            return items[index].item()
    if kind_of(index) is VECTORS[INT.rank]:
        gathered = Value("poison", shaped(_element(field), index))
        for k, one in enumerate(lanes_of(f, index)):
            gathered = f.pure(f"insertelement {gathered}, {load(f, array, one)}, i32 {k}", gathered.kind)
        return gathered
    key = _key(array, index)
    if cell := f.memory.get(key):
        return cell.value
    if field.is_known or f.memory.is_seen_otherwise(key):
        f.memory.save(array.name)
        return _read(f, array, index)
    value = _read(f, array, index)
    f.memory.put(key, _cell(f, array, index, value, is_unsaved=False))
    return value


def store(f: Function, array: Array, index: Any, value: Any) -> None:
    index, field = _as_index(f, index), array.field
    kind = shaped(_element(field), index)
    if field.is_known:
        raise KernelError(f"{array.name!r} is known from the model, so no kernel may change it")
    if kind_of(value).rank > kind.rank or kind_of(value).is_wide > kind.is_wide:
        raise KernelError(f"{array.name!r} cannot hold a {kind_of(value).text}")
    value = f.converted(value, kind)
    if kind_of(index) is VECTORS[INT.rank]:
        for one, own in zip(lanes_of(f, index), lanes_of(f, value), strict=True):
            store(f, array, one, own)
        return
    f.memory.put(_key(array, index), _cell(f, array, index, value, is_unsaved=f.defers_stores))
    if not f.defers_stores:
        _write(f, array, index, value)


def lanes_of(f: Function, value: Value) -> list[Value]:
    element = shaped(value.kind)
    return [f.pure(f"extractelement {value}, i32 {k}", element) for k in range(LANES)]


def as_stretch(f: Function, column: Any) -> Value:
    if type(column) is not Value:
        return Value(str(column), STRETCH, "0", column)
    return Value(column.name, STRETCH, column.base, column.offset)


def column_of(f: Function, cursor: Any) -> Any:
    if kind_of(cursor) is not STRETCH:
        return cursor
    return cursor.offset if cursor.base == "0" else Value(cursor.name, INT, cursor.base, cursor.offset)


def in_row(f: Function, row: Any, cursor: Any) -> Any:
    """The index of a cursor's columns in the row that starts at this offset."""
    index = binary(f, ast.Add, row, column_of(f, cursor))
    return as_stretch(f, index) if kind_of(cursor) is STRETCH else index
