"""A SIMD vector of doubles for numba, so that one kernel serves one track or many side by side.

Left to itself, the compiler vectorizes only long loops over tracks, and their factors no
longer fit the cache.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        self.vector = ir.VectorType(ir.DoubleType(), width)
        super().__init__(name=f"Lanes{width}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


@intrinsic(prefer_literal=True)
def ones(_: Any, width: Any) -> Any:
    """A 1.0 in each of a constant number of lanes."""
    lanes = Lanes(width.literal_value)
    return lanes(width), lambda *_: ir.Constant(lanes.vector, [1.0] * lanes.width)


@intrinsic
def spread(_: Any, number: Any, like: Any) -> Any:
    """One number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(like.vector, ir.Undefined)
        for lane in range(like.width):
            vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(lane))
        return vector

    return like(types.float64, like), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, _, lanes = signature.args
    data = context.make_array(array)(context, builder, arguments[0]).data
    offset = builder.mul(arguments[1], ir.Constant(arguments[1].type, lanes.width))
    return builder.bitcast(builder.gep(data, [offset]), lanes.vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any, like: Any) -> Any:
    """The vector at a flat index of a contiguous array whose last axis is the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return like(array, types.intp, like), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), generate


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return left(left, right), generate

    def implementation(left: Any, right: Any) -> Any:
        return apply(left, right)

    @overload(symbol)
    def choose(left: Any, right: Any) -> Any:
        return implementation if isinstance(left, Lanes) and left == right else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
