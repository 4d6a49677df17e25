"""Teaches numba the type `Lanes` of `lanes.py`, as a vector of LLVM. Importing this module does that."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from loopcert.verify.compiled import lanes
from loopcert.verify.compiled.lanes import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZEROS, _ONES = ir.Constant(_VECTOR, 0.0), ir.Constant(_VECTOR, 1.0)
_FLOAT_BYTES = 8


class _LanesType(types.Type):
    """A number converts to it, with the same value in all lanes."""

    def can_convert_from(self, context: Any, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, types.Number) else None

    def unify(self, context: Any, other: types.Type) -> types.Type | None:
        return self if isinstance(other, types.Number) else None


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: _LanesType) -> None:
        super().__init__(manager, lanes_type, _VECTOR)


@lower_cast(types.Number, _LanesType)
def _broadcast(context: Any, builder: ir.IRBuilder, source: types.Type, target: types.Type, number: ir.Value) -> Any:
    index = ir.IntType(32)
    first = builder.insert_element(_ZEROS, context.cast(builder, number, source, types.float64), index(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(index, LANES), None))


def _define(function: Callable[..., Any], arity: int, instructions: Callable[..., ir.Value]) -> None:
    """Give a function a meaning on `Lanes` and numbers, by `instructions(builder, *vectors)`."""

    def result_type(*operands: types.Type) -> Any:
        is_ours = _LANES in operands and all(isinstance(each, types.Number | _LanesType) for each in operands)
        return _LANES(*[_LANES] * arity) if is_ours else None

    # numba matches a call to the named arguments of this function.
    typers = (lambda a: result_type(a), lambda a, b: result_type(a, b), lambda a, b, c: result_type(a, b, c))
    type_callable(function)(lambda context: typers[arity - 1])
    lower_builtin(function, *[_LanesType] * arity)(lambda context, builder, _, values: instructions(builder, *values))


def _intrinsic(name: str) -> Callable[[ir.IRBuilder, ir.Value], ir.Value]:
    def call(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
        signature, full_name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), [vector])

    return call


for _function, _in_place, _instruction in (
    (operator.add, operator.iadd, ir.IRBuilder.fadd),
    (operator.sub, operator.isub, ir.IRBuilder.fsub),
    (operator.mul, operator.imul, ir.IRBuilder.fmul),
    (operator.truediv, operator.itruediv, ir.IRBuilder.fdiv),
):
    _define(_function, 2, _instruction)
    _define(_in_place, 2, _instruction)
_define(operator.neg, 1, lambda builder, a: builder.fsub(_ZEROS, a))
_define(operator.lt, 2, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), _ONES, _ZEROS))
_define(operator.le, 2, lambda builder, a, b: builder.select(builder.fcmp_ordered("<=", a, b), _ONES, _ZEROS))
_define(lanes.where, 3, lambda builder, test, a, b: builder.select(builder.fcmp_ordered("!=", test, _ZEROS), a, b))
_define(lanes.maximum, 2, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
_define(lanes.minimum, 2, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a))
_define(abs, 1, _intrinsic("fabs"))
_define(lanes.sqrt, 1, _intrinsic("sqrt"))
_define(lanes.log, 1, _intrinsic("log"))
_define(lanes.rint, 1, _intrinsic("rint"))


@type_callable(lanes.as_lanes)
def _type_as_lanes(context: Any) -> Callable[[types.Array], types.Array | None]:
    """The view is not `aligned`, as NumPy aligns an array to its floats and not to whole vectors."""
    return lambda floats: types.Array(_LANES, floats.ndim - 1, "C", aligned=False) if floats.layout == "C" else None


@type_callable(lanes.as_floats)
def _type_as_floats(context: Any) -> Callable[[types.Array], types.Array | None]:
    return lambda vectors: types.Array(types.float64, vectors.ndim + 1, "C") if vectors.layout == "C" else None


@lower_builtin(lanes.as_lanes, types.Array)
@lower_builtin(lanes.as_floats, types.Array)
def _view(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    """The same memory, with the axis of the lanes taken off or put back."""
    (source_type,), view_type = signature.args, signature.return_type
    source = context.make_array(source_type)(context, builder, values[0])
    view = context.make_array(view_type)(context, builder)
    shape = [*cgutils.unpack_tuple(builder, source.shape), cgutils.intp_t(LANES)]
    strides = [*cgutils.unpack_tuple(builder, source.strides), cgutils.intp_t(_FLOAT_BYTES)]
    item_bytes = cgutils.intp_t(_FLOAT_BYTES * (LANES if view_type.dtype == _LANES else 1))
    data = builder.bitcast(source.data, view.data.type)
    populate_array(view, data, shape[: view_type.ndim], strides[: view_type.ndim], item_bytes, source.meminfo)
    context.nrt.incref(builder, source_type, values[0])
    return view._getvalue()
