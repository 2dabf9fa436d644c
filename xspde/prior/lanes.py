"""A row of sixteen float32 values as one SIMD value in Numba, whose own vectoriser leaves so short a loop scalar."""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

# Numba's own signatures would count the typing context as an argument.
intrinsic: Any = extending.intrinsic

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Row(types.Type):
    def __init__(self) -> None:
        super().__init__(name="xspde.Row")


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    stride = 4 * LANES if signature.args[0].ndim == 2 else 4
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return cgutils.pointer_add(builder, data, builder.mul(index, index.type(stride)), _VECTOR.as_pointer())


@intrinsic
def zero(_: Any) -> Any:
    return _Row()(), lambda *_: ir.Constant(_VECTOR, [0.0] * LANES)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Row `index` of a contiguous array (rows, LANES), or LANES values of a vector from `index` on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4, typ=_VECTOR)

    return _Row()(array, index), build


@intrinsic
def store(_: Any, array: Any, index: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, index, row), build


@intrinsic
def add_scaled(_: Any, total: Any, factor: Any, row: Any) -> Any:
    """total + factor * row, where the factor is a number or a row."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        spread = arguments[1]
        if spread.type != _VECTOR:
            first = builder.insert_element(ir.Constant(_VECTOR, None), spread, ir.IntType(32)(0))
            spread = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))
        return builder.fadd(arguments[0], builder.fmul(spread, arguments[2], flags=["contract"]), flags=["contract"])

    return _Row()(total, factor if isinstance(factor, _Row) else types.float32, row), build


@intrinsic
def sum_of(_: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.FloatType(), [ir.FloatType(), _VECTOR])
        reduce = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{LANES}f32")
        return builder.call(reduce, [ir.FloatType()(-0.0), arguments[0]], fastmath=["fast"])

    return types.float32(row), build
