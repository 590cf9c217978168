"""Eight doubles as one value of compiled code, for small dense algebra that LLVM would not vectorise by itself.

Such values are loaded from a pointer or a constant array, combined with +, − and * among themselves or with a number,
and stored. They may also stand for four complex numbers: the real parts, and then the imaginary ones.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Eight: TypeAlias = Any

_VECTOR = ir.VectorType(ir.DoubleType(), 8)
_FUSED = ["contract"]


class _EightType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Eight")


class _EightModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


register_model(_EightType)(_EightModel)
_EIGHT = _EightType()


def _shuffled(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes)))


def _as_vector(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, ir.IntType(32)(0))
    return _shuffled(builder, first, first, [0] * 8)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    pairs = (_EIGHT, _EIGHT), (_EIGHT, types.float64), (types.float64, _EIGHT)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*(_as_vector(builder, value) for value in values), flags=_FUSED)

    type_callable(operation)(lambda _: lambda left, right: _EIGHT if (left, right) in pairs else None)
    for pair in pairs:
        lower_builtin(operation, *pair)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _address(context: Any, builder: Any, kind: Any, data: Any, offset: Any) -> Any:
    if isinstance(kind, types.Array):
        data = context.make_array(kind)(context, builder, data).data
    return builder.gep(data, [offset])


def _load(_: Any, data: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(builder.bitcast(_address(context, builder, data, *values), _VECTOR.as_pointer()), align=8)

    return _EIGHT(data, types.int64), emit


def _store(_: Any, data: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target = builder.bitcast(_address(context, builder, data, *values[:2]), _VECTOR.as_pointer())
        builder.store(_as_vector(builder, values[2]), target, align=8)
        return context.get_dummy_value()

    return types.void(data, types.int64, value), emit


def _shifted(_: Any, data: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _address(context, builder, data, *values)

    return types.CPointer(types.float64)(data, types.int64), emit


def _parts(builder: Any, value: Any) -> tuple[Any, Any]:
    return _shuffled(builder, value, value, range(4)), _shuffled(builder, value, value, range(4, 8))


def _total(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        folded = values[0]
        for half in (4, 2, 1):
            low, high = (_shuffled(builder, folded, folded, range(first, first + half)) for first in (0, half))
            folded = builder.fadd(low, high)
        return builder.extract_element(folded, ir.IntType(32)(0))

    return types.float64(_EIGHT), emit


def _complex_product(_: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (a, b), (c, d) = (_parts(builder, value) for value in values)
        real = builder.fsub(builder.fmul(a, c, flags=_FUSED), builder.fmul(b, d, flags=_FUSED), flags=_FUSED)
        imaginary = builder.fadd(builder.fmul(a, d, flags=_FUSED), builder.fmul(b, c, flags=_FUSED), flags=_FUSED)
        return _shuffled(builder, real, imaginary, range(8))

    return _EIGHT(_EIGHT, _EIGHT), emit


def _complex_reciprocal(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = _parts(builder, values[0])
        square = builder.fadd(builder.fmul(a, a), builder.fmul(b, b))
        return _shuffled(builder, builder.fdiv(a, square), builder.fdiv(builder.fneg(b), square), range(8))

    return _EIGHT(_EIGHT), emit


#: `data[offset : offset + 8]`.
load = intrinsic(_load)
#: `data[offset : offset + 8] = value`, which may also be a number.
store = intrinsic(_store)
#: `data[offset:]`, as a pointer.
shifted = intrinsic(_shifted)
#: The sum of the eight.
total = intrinsic(_total)
complex_product = intrinsic(_complex_product)
#: For numbers whose squares neither underflow nor overflow.
complex_reciprocal = intrinsic(_complex_reciprocal)
