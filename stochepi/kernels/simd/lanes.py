"""Explicit SIMD for Numba: a value that holds one number for each of several replicates.

Kernels are written once against a *cursor*, which says where in a row to load and store: a column number
gives scalars, a Stretch gives neighbouring columns, and lanes of column numbers give scattered ones. Every
operation here is exactly defined by IEEE 754, so all three give the same bits on any processor.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, config
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Values = Any  # a number or a truth, or lanes of them
Cursor = Any


def _has_avx512() -> bool:
    features = config.CPU_FEATURES
    return "+avx512f" in (binding.get_host_cpu_features().flatten() if features is None else features)


# Two registers to a value: enough independent work to hide latency, without spilling.
LANES = 16 if _has_avx512() else 8

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_ELEMENTS = {types.float64: ir.DoubleType(), types.int64: _I64, types.boolean: ir.IntType(1)}


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


class Stretch(types.Type):
    def __init__(self) -> None:
        super().__init__("Stretch")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(_ELEMENTS[lanes.dtype], LANES))


@register_model(Stretch)
class _StretchModel(models.PrimitiveModel):
    def __init__(self, manager: Any, stretch: Stretch) -> None:
        super().__init__(manager, stretch, _I64)


def _element(kind: Any) -> Any:
    if isinstance(kind, Lanes):
        return kind.dtype
    return (
        types.boolean
        if isinstance(kind, types.Boolean)
        else types.int64
        if isinstance(kind, types.Integer)
        else types.float64
    )


def _common(*kinds: Any) -> Any:
    elements = {_element(kind) for kind in kinds}
    return next(kind for kind in _ELEMENTS if kind in elements)


def _is_wide(*kinds: Any) -> bool:
    return any(isinstance(kind, Lanes | Stretch) for kind in kinds)


def _shaped(element: Any, *like: Any) -> Any:
    return Lanes(element) if _is_wide(*like) else element


def _converted(context: Any, builder: Any, value: Any, kind: Any, element: Any, wide: bool) -> Any:
    if isinstance(kind, Lanes):
        return value
    value = context.cast(builder, value, kind, element)
    if not wide:
        return value
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    one = builder.insert_element(empty, value, _I32(0))
    return builder.shuffle_vector(one, empty, ir.Constant(ir.VectorType(_I32, LANES), None))


def _generator(build: Callable[..., Any]) -> Callable[..., Any]:
    """Code generation that first brings all operands to one type, and to lanes if any has them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element, wide = _common(*signature.args), _is_wide(*signature.args)
        pairs = zip(values, signature.args, strict=True)
        return build(builder, *(_converted(context, builder, v, kind, element, wide) for v, kind in pairs))

    return generate


def _is_float(value: Any) -> bool:
    return isinstance(getattr(value.type, "element", value.type), ir.DoubleType)


def _retyped(value: Any, element: Any) -> Any:
    return ir.VectorType(element, LANES) if isinstance(value.type, ir.VectorType) else element


def _llvm(name: str) -> Callable[..., Any]:
    def build(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        suffix = (f"v{LANES}" if isinstance(kind, ir.VectorType) else "") + (
            "f64" if _is_float(values[0]) else "i64"
        )
        signature = ir.FunctionType(kind, [value.type for value in values])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), values
        )

    return build


def _define_operator(function: Any, build: Callable[..., Any], result: Any = None) -> None:
    def typer(a: Any, b: Any) -> Any:
        return Lanes(result or _common(a, b)) if isinstance(a, Lanes) or isinstance(b, Lanes) else None

    type_callable(function)(lambda context: typer)
    for pair in [
        (Lanes, Lanes),
        (Lanes, types.Number),
        (types.Number, Lanes),
        (Lanes, types.Boolean),
        (types.Boolean, Lanes),
    ]:
        lower_builtin(function, *pair)(_generator(build))


def _define_operators() -> None:
    def arithmetic(for_floats: str, for_integers: str) -> Callable[..., Any]:
        return lambda builder, a, b: getattr(builder, for_floats if _is_float(a) else for_integers)(a, b)

    def comparison(sign: str) -> Callable[..., Any]:
        return lambda builder, a, b: (builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered)(
            sign, a, b
        )

    methods = {
        "add": "add",
        "sub": "sub",
        "mul": "mul",
        "truediv": "div",
        "and": "and_",
        "or": "or_",
        "xor": "xor",
        "lshift": "shl",
    }
    for name, method in methods.items():
        for function in (getattr(operator, f"__{name}__"), getattr(operator, f"i{name}")):
            _define_operator(function, arithmetic(f"f{method}", method))
    for name, sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
        _define_operator(getattr(operator, name), comparison(sign), types.boolean)
    for function, build in {
        operator.neg: lambda b, x: b.fneg(x),
        operator.invert: lambda b, x: b.not_(x),
        abs: _llvm("fabs"),
    }.items():
        type_callable(function)(lambda context: lambda x: x if isinstance(x, Lanes) else None)
        lower_builtin(function, Lanes)(_generator(build))


_define_operators()


def _unary(build: Callable[..., Any], result: Any = None) -> Any:
    return intrinsic(lambda _, x: (_shaped(result or _element(x), x)(x), _generator(build)))


def _binary(build: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: (_shaped(_common(a, b), a, b)(a, b), _generator(build)))


sqrt, floor, ceil, rint = (_unary(_llvm(name)) for name in ("sqrt", "floor", "ceil", "rint"))
bits_of = _unary(lambda builder, x: builder.bitcast(x, _retyped(x, _I64)), types.int64)
from_bits = _unary(lambda builder, x: builder.bitcast(x, _retyped(x, ir.DoubleType())), types.float64)
# Numba's own signed arithmetic may assume that nothing overflows.
wrapping_add = _binary(lambda builder, a, b: builder.add(a, b))
wrapping_multiply = _binary(lambda builder, a, b: builder.mul(a, b))
shift_right = _binary(lambda builder, a, b: builder.lshr(a, b))
rotate_left = _binary(lambda builder, a, b: _llvm("fshl")(builder, a, a, b))
# Both give `a` when either is NaN.
lesser = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))
greater = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a))


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, rounded once."""
    return _shaped(types.float64, a, b, c)(a, b, c), _generator(_llvm("fma"))


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """Coefficients ascend. Estrin's scheme, whose chains are short."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        power, numbers = values[0], cgutils.unpack_tuple(builder, values[1])
        terms = [_converted(context, builder, c, types.float64, types.float64, _is_wide(x)) for c in numbers]
        while len(terms) > 1:
            pairs = (terms[k : k + 2] for k in range(0, len(terms), 2))
            terms = [_llvm("fma")(builder, p[1], power, p[0]) if len(p) == 2 else p[0] for p in pairs]
            power = builder.fmul(power, power)
        return terms[0]

    return x(x, coefficients), generate


@intrinsic
def where(_: Any, test: Any, a: Any, b: Any) -> Any:
    element, wide = _common(a, b), _is_wide(test, a, b)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, (types.boolean, element, element), strict=True)
        return builder.select(*(_converted(context, builder, *operand, wide) for operand in operands))

    return _shaped(element, test, a, b)(test, a, b), generate


@intrinsic
def filled(_: Any, like: Any, value: Any) -> Any:
    """`value` in as many lanes as a cursor, or another value, has."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _converted(context, builder, values[1], value, _element(value), _is_wide(like))

    return _shaped(_element(value), like)(like, value), generate


@intrinsic
def lane_bits(_: Any, truths: Any) -> Any:
    """The truths as the bits of an integer: non-zero if any holds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        packed = builder.bitcast(values[0], ir.IntType(LANES)) if _is_wide(truths) else values[0]
        return builder.zext(packed, _I64)

    return types.int64(truths), generate


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, _, values: builder.cttz(
        values[0], ir.IntType(1)(0)
    )


@intrinsic
def stretch(_: Any, column: Any) -> Any:
    """The cursor for LANES columns, starting at this one."""
    return Stretch()(types.int64), lambda context, builder, _, values: values[0]


@intrinsic
def cursor_at(_: Any, like: Any, column: Any) -> Any:
    """A cursor of the same kind, at another column."""
    return types.unliteral(like)(like, types.int64), lambda context, builder, _, values: values[1]


@intrinsic
def lane_count(_: Any, cursor: Any) -> Any:
    return types.int64(cursor), lambda *_: _I64(LANES if _is_wide(cursor) else 1)


def _addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """One address for a column or a stretch; one for each lane of scattered columns."""
    row = builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], types.int64)])
    if isinstance(signature.args[2], Lanes):
        return [builder.gep(row, [builder.extract_element(values[2], _I32(k))]) for k in range(LANES)]
    address = builder.gep(row, [values[2]])
    if isinstance(signature.args[2], Stretch):
        address = builder.bitcast(
            address, ir.VectorType(_ELEMENTS[signature.args[0].dtype], LANES).as_pointer()
        )
    return [address]


@intrinsic
def load(_: Any, array: Any, row: Any, cursor: Any) -> Any:
    """`row` is the offset of the row's first column."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = [
            builder.load(address, align=8) for address in _addresses(context, builder, signature, values)
        ]
        if not isinstance(cursor, Lanes):
            return loaded[0]
        gathered = ir.Constant(ir.VectorType(loaded[0].type, LANES), None)
        for k, value in enumerate(loaded):
            gathered = builder.insert_element(gathered, value, _I32(k))
        return gathered

    return _shaped(array.dtype, cursor)(array, row, cursor), generate


@intrinsic
def store(_: Any, array: Any, row: Any, cursor: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = _converted(context, builder, values[3], value, array.dtype, _is_wide(cursor))
        for k, address in enumerate(_addresses(context, builder, signature, values)):
            builder.store(
                builder.extract_element(whole, _I32(k)) if isinstance(cursor, Lanes) else whole,
                address,
                align=8,
            )
        return context.get_dummy_value()

    return types.none(array, row, cursor, value), generate


@intrinsic
def atomic_add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    """Add to an integer that other threads share, and give what it was."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", builder.gep(values[0], [values[1]]), values[2], "monotonic")

    return types.int64(array, types.int64, types.int64), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start fetching an element into the cache. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _I32(0), _I32(3), _I32(1)])
        return context.get_dummy_value()

    return types.none(array, types.int64), generate
