"""A Numba type for 32 floats held in vector registers.

Numba calls the scalar `exp` of the C library, which stops a loop from vectorising, and it keeps running sums
in memory. With this type a kernel states the vector operations itself, and LLVM maps them to whatever the
processor has. Lanes support `+`, `-` and `*` with each other and with scalars.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

intrinsic: Any = extending.intrinsic  # its type stubs do not drop the first argument, which Numba fills in

WIDTH = 32
_INDEX = ir.IntType(32)
# Numba lets operations without flags be reordered, which would undo the rounding in `exp`.
_FUSED = ("contract",)
# For each float size: mantissa bits, exponent bias, Taylor terms of exp, and the argument below which exp gives 0.
_FORMAT = {32: (23, 127, 7, -80.0), 64: (52, 1023, 12, -700.0)}


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


def _shuffle(builder: Any, vector: Any, order: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(order)), list(order)))


def _as_lanes(context: Any, builder: Any, value: Any, source: Any, lanes: Lanes) -> Any:
    if isinstance(source, Lanes):
        return value
    blank = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, source, lanes.dtype), _INDEX(0))
    return _shuffle(builder, first, [0] * WIDTH)


def _all(vector_type: Any, value: float) -> Any:
    return ir.Constant(vector_type, [value] * WIDTH)


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, parts: Any, kinds: Any) -> Any:
    index = [context.cast(builder, part, kind, types.intp) for part, kind in zip(parts, kinds)]
    held = context.make_array(array_type)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, array_type, held, index)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, index_type = signature.args[:2]
    parts = cgutils.unpack_tuple(builder, arguments[1])
    pointer = _pointer(context, builder, array_type, arguments[0], parts, index_type)
    return builder.bitcast(pointer, context.get_value_type(Lanes(array_type.dtype)).as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The WIDTH values of a C-ordered array that start at the tuple `index`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=1)

    return (Lanes(array.dtype)(array, index), build) if array.layout == "C" else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=1)
        return context.get_dummy_value()

    return (types.none(array, index, value), build) if array.layout == "C" else None


@intrinsic
def zeros(typing: Any, array: Any) -> Any:
    """Lanes of zeros with the array's dtype."""
    lanes = Lanes(array.dtype)
    return lanes(array), lambda context, *_: _all(context.get_value_type(lanes), 0.0)


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def operation(typing: Any, left: Any, right: Any) -> Any:
        lanes = left if isinstance(left, Lanes) else right

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit(builder, *(_as_lanes(context, builder, v, t, lanes) for v, t in zip(arguments, signature.args)))

        return lanes(left, right), build

    return operation


def _reduction(emit: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def operation(typing: Any, lanes: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector, half = arguments[0], WIDTH // 2
            while half:
                low, high = _shuffle(builder, vector, range(half)), _shuffle(builder, vector, range(half, 2 * half))
                vector, half = emit(builder, low, high), half // 2
            return builder.extract_element(vector, _INDEX(0))

        return lanes.dtype(lanes), build

    return operation


def _add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b, flags=_FUSED)


def _subtract(builder: Any, a: Any, b: Any) -> Any:
    return builder.fsub(a, b, flags=_FUSED)


def _multiply(builder: Any, a: Any, b: Any) -> Any:
    return builder.fmul(a, b, flags=_FUSED)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    value = _all(x.type, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = _add(builder, _multiply(builder, value, x), _all(x.type, coefficient))
    return value


def _register(symbol: Any, operation: Any) -> None:
    @overload(symbol, strict=False)
    def _(left: Any, right: Any) -> Any:
        if isinstance(left, Lanes) or isinstance(right, Lanes):
            return lambda left, right: operation(left, right)
        return None


_register(operator.add, _binary(_add))
_register(operator.sub, _binary(_subtract))
_register(operator.mul, _binary(_multiply))
divide = _binary(lambda builder, a, b: builder.fdiv(a, b))
maximum = _binary(_larger)
total = _reduction(_add)
largest = _reduction(_larger)


@intrinsic
def exp(typing: Any, lanes: Any) -> Any:
    """exp(x) = 2^k exp(x − k log 2), for x that does not overflow. Exactly 0 where it would underflow."""
    size = lanes.dtype.bitwidth
    mantissa, bias, terms, least = _FORMAT[size]

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats, integers = arguments[0].type, ir.VectorType(ir.IntType(size), WIDTH)
        x = _larger(builder, arguments[0], _all(floats, least))
        # Adding this constant rounds to a whole number and leaves k + bias in the low bits.
        rounder = _all(floats, 1.5 * 2**mantissa + bias)
        rounded = _add(builder, _multiply(builder, x, _all(floats, 1 / math.log(2))), rounder)
        rest = _subtract(
            builder, x, _multiply(builder, _subtract(builder, rounded, rounder), _all(floats, math.log(2)))
        )
        power = builder.bitcast(builder.shl(builder.bitcast(rounded, integers), _all(integers, mantissa)), floats)
        value = _multiply(builder, _polynomial(builder, rest, [1 / math.factorial(i) for i in range(terms)]), power)
        return builder.select(builder.fcmp_ordered(">", x, _all(floats, least)), value, _all(floats, 0.0))

    return lanes(lanes), build


@intrinsic
def log(typing: Any, lanes: Any) -> Any:
    """log(2^k m) = k log 2 + 2 artanh((m − 1) / (m + 1)) with m in [√½, √2), for float64 x ≥ 1."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats, integers = arguments[0].type, ir.VectorType(ir.IntType(64), WIDTH)
        bits, root_half = builder.bitcast(arguments[0], integers), _all(integers, 0x3FE6A09E667F3BCD)
        k = builder.lshr(builder.sub(bits, root_half), _all(integers, 52))
        m = builder.bitcast(builder.sub(bits, builder.shl(k, _all(integers, 52))), floats)
        s = builder.fdiv(_subtract(builder, m, _all(floats, 1.0)), _add(builder, m, _all(floats, 1.0)))
        series = _polynomial(builder, _multiply(builder, s, s), [2 / (2 * i + 1) for i in range(10)])
        whole = builder.sitofp(builder.trunc(k, ir.VectorType(_INDEX, WIDTH)), floats)
        return _add(builder, _multiply(builder, whole, _all(floats, math.log(2))), _multiply(builder, s, series))

    return lanes(lanes), build
