"""Vectors of floats for Numba kernels, which LLVM maps to the registers of any processor.

Left to vectorise a loop by itself, the compiler neither keeps a tile in registers nor uses the
full width of AVX-512. Import this module only where Numba is installed.
"""

import math
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped, import-not-found, unused-ignore]
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
REGISTER_BYTES = 64 if "+avx512f" in _FEATURES else 32

# log 2 in two parts, the first so short that its multiples are exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_TERMS = 13  # the next term of the series is below rounding


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    pointer = context.get_value_type(kind).as_pointer()
    return builder.bitcast(builder.gep(data, [values[1]]), pointer)


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, start: Any, count: Any) -> Any:
    """`array.flat[start : start + count]` of a contiguous array, unchecked."""
    kind = Lanes(array.dtype, count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, kind), align=4)

    return kind(array, types.intp, count), generate


@intrinsic
def store(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, lanes), align=4)

    return types.void(array, types.intp, lanes), generate


@intrinsic
def spread(typing: Any, number: Any, like: Any) -> Any:
    """The number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(values[1], values[0], cgutils.int32_t(0))
        zeros = ir.Constant(ir.VectorType(cgutils.int32_t, like.count), None)
        return builder.shuffle_vector(first, first, zeros)

    return like(like.dtype, like), generate


def _fused(builder: Any, total: Any, a: Any, b: Any) -> Any:
    return builder.fadd(total, builder.fmul(a, b, flags=["contract"]), flags=["contract"])


@intrinsic
def add_product(typing: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a b."""
    return a(a, a, a), lambda context, builder, signature, values: _fused(builder, *values)


def _lane_by_lane(instruction: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values)

    return intrinsic(lambda typing, a, b: (a(a, a), emit))


add, subtract, multiply = map(_lane_by_lane, ("fadd", "fsub", "fmul"))


def _built_in(function: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes, vector = signature.return_type, values[0].type
        name = f"llvm.{function}.v{lanes.count}f{lanes.dtype.bitwidth}"
        kind = ir.FunctionType(vector, [vector])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return intrinsic(lambda typing, a: (a(a), emit))


absolute, root = map(_built_in, ("fabs", "sqrt"))


@intrinsic
def decay(typing: Any, h: Any) -> Any:
    """exp(-h), for float64 lanes from 0 to 700: 2ᵏ exp(f), with k whole and |f| < 0.35."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, integers = values[0].type, ir.VectorType(ir.IntType(64), h.count)

        def every(number: float, kind: Any = vector) -> Any:
            return ir.Constant(kind, [number] * h.count)

        # Adding 1.5 x 2⁵² rounds to k, and leaves the exponent of 2ᵏ in the lowest bits.
        shift = every(1.5 * 2**52 + 1023)
        shifted = _fused(builder, shift, values[0], every(-math.log2(math.e)))
        minus_k = builder.fsub(shift, shifted)
        f = builder.fsub(builder.fmul(minus_k, every(_LOG_2_HIGH)), values[0])
        f = _fused(builder, f, minus_k, every(_LOG_2_LOW))
        series = every(1 / math.factorial(_TERMS))
        for power in reversed(range(_TERMS)):
            series = _fused(builder, every(1 / math.factorial(power)), series, f)
        bits = builder.shl(builder.bitcast(shifted, integers), every(52, integers))
        return builder.fmul(series, builder.bitcast(bits, vector))

    return h(h), generate


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, and `otherwise` in the rest."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values[:2]), *values[2:])

    return then(a, a, then, then), generate
