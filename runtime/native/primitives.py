"""Operations that Numba lacks, written as LLVM instructions."""

import functools
import platform
from collections.abc import Callable, Iterable
from typing import Any, get_type_hints

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _primitive(name: str, result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """A Numba function whose body is `emit(builder, *values)`, placed in line."""
    signature = result(*arguments)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        value = emit(builder, *values)
        return context.get_dummy_value() if result is types.void else value

    # Numba reads the number of arguments from the signature of the Python function.
    typed = signature, generate
    typer: Any = [
        lambda _: typed,
        lambda _, a: typed,
        lambda _, a, b: typed,
        lambda _, a, b, c: typed,
        lambda _, a, b, c, d: typed,
        lambda _, a, b, c, d, e: typed,
    ][len(arguments)]
    typer.__name__ = name
    return intrinsic(typer)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        function = builder.module.declare_intrinsic(name, [kind], ir.FunctionType(kind, [kind] * len(values)))
        return builder.call(function, values)

    return emit


def _on_halves(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda builder, *words: builder.zext(emit(builder, *(builder.trunc(w, _HALF) for w in words)), _WORD)


def _vectorise(builder: Any) -> None:
    function = builder.function
    for argument in function.args:
        if isinstance(argument.type, ir.PointerType):
            argument.add_attribute("noalias")
    function.attributes.add("noinline")
    # LLVM prefers half-width vectors on Intel, and llvmlite's `add` knows no quoted attributes.
    set.add(function.attributes, '"prefer-vector-width"="512"')


def _flush_to_zero(builder: Any, wanted: Any) -> Any:
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return wanted
    slot = cgutils.alloca_once(builder, _HALF)
    flag = _HALF(1 << 15)
    address = builder.bitcast(slot, cgutils.voidptr_t)  # older LLVMs have typed pointers, and insist on this one
    store_flags, load_flags = (
        cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.VoidType(), [address.type]), name)
        for name in ("llvm.x86.sse.stmxcsr", "llvm.x86.sse.ldmxcsr")
    )
    builder.call(store_flags, [address])
    old = builder.load(slot)
    builder.store(builder.select(wanted, builder.or_(old, flag), builder.and_(old, builder.not_(flag))), slot)
    builder.call(load_flags, [address])
    return builder.icmp_unsigned("!=", builder.and_(old, flag), _HALF(0))


def _select_index(builder: Any, *values: Any) -> Any:
    chosen = builder.select(*values)
    chosen.set_metadata("unpredictable", builder.module.add_metadata([]))  # or LLVM may make a branch of it again
    return chosen


def _call(builder: Any, address: Any, *values: Any, result: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), values)


def _call_stage(builder: Any, address: Any, lanes: Any, constants: Any, count: Any, offset: Any) -> Any:
    return _call(builder, address, lanes, constants, count, builder.gep(lanes, [offset]), result=ir.VoidType())


def _array_at(builder: Any, constants: Any, slot: Any) -> Any:
    address = builder.fptosi(builder.load(builder.gep(constants, [slot])), _WORD)
    return builder.inttoptr(address, _DOUBLE.as_pointer())


def named_tuple_at(kind: Any, slot: int) -> Any:
    """The function from the constants to a named tuple. The slot has the address of its fields, each as a double."""
    scalars = {float: _F, int: _I, bool: types.boolean}
    fields = [scalars.get(hint, _DOUBLES) for hint in get_type_hints(kind).values()]
    result = types.BaseTuple.from_types(fields, kind)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        packed = _array_at(builder, values[0], _WORD(slot))
        unpacked = []
        for k, field in enumerate(fields):
            if field is _DOUBLES:
                unpacked.append(_array_at(builder, packed, _WORD(k)))
            else:
                number = builder.load(builder.gep(packed, [_WORD(k)]))
                unpacked.append(context.cast(builder, number, _F, field))
        return context.make_tuple(builder, result, unpacked)

    def read_arguments(_: Any, constants: Any) -> Any:
        return result(_DOUBLES), generate

    return intrinsic(read_arguments)


def _eight_at(builder: Any, data: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), _EIGHT.as_pointer())


def _eight_of(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_EIGHT, ir.Undefined), value, _HALF(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_HALF, 8), None))


def _subtract_eight(builder: Any, data: Any, target: Any, source: Any, factor: Any) -> None:
    to, origin = (_eight_at(builder, data, index) for index in (target, source))
    product = builder.fmul(_eight_of(builder, factor), builder.load(origin, align=8), flags=["contract"])
    builder.store(builder.fsub(builder.load(to, align=8), product, flags=["contract"]), to, align=8)


def eight_polynomials(terms: int) -> Any:
    """The function (data, first, x, out), for coefficients by [power, polynomial]. It writes values, then slopes."""

    def emit(builder: Any, data: Any, first: Any, x: Any, out: Any) -> None:
        def horner(total: Any, term: Any) -> Any:
            return builder.fadd(builder.fmul(total, every, flags=["contract"]), term, flags=["contract"])

        every = _eight_of(builder, x)
        value = _EIGHT(None)
        slope = _EIGHT(None)
        for power in reversed(range(terms)):
            term = builder.load(_eight_at(builder, data, builder.add(first, _WORD(8 * power))), align=8)
            value, slope = horner(value, term), horner(slope, value)
        for offset, found in ((0, value), (8, slope)):
            builder.store(found, _eight_at(builder, out, _WORD(offset)), align=8)

    return _primitive("eight_polynomials", types.void, (_DOUBLES, _I, _F, _DOUBLES), emit)


def without_constant(terms: int) -> Any:
    """The function (data, first, x) for a polynomial of so many terms in an array, by Horner's rule with no loop.

    It returns the value less the constant term, the slope and half the second derivative.
    """
    result = types.UniTuple(_F, 3)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data, first, x = values
        multiply_add = functools.partial(_llvm("llvm.fmuladd"), builder)
        coefficients = [builder.load(builder.gep(data, [builder.add(first, _WORD(n))])) for n in range(1, terms)]
        value = coefficients.pop()
        slope = half_bend = _DOUBLE(0.0)
        for coefficient in [*reversed(coefficients), _DOUBLE(0.0)]:
            half_bend = multiply_add(half_bend, x, slope)
            slope = multiply_add(slope, x, value)
            value = multiply_add(value, x, coefficient)
        return context.make_tuple(builder, result, [value, slope, half_bend])

    def horner(_: Any, data: Any, first: Any, x: Any) -> Any:
        return result(_DOUBLES, _I, _F), generate

    return intrinsic(horner)


def polynomial(coefficients: Iterable[float]) -> Any:
    """The function x ↦ Σ cₙxⁿ, written out in full: a loop over n would stop its caller from vectorising.

    Even and odd powers form two chains, which overlap in the pipeline.
    """
    constants = [_DOUBLE(float(c)) for c in coefficients]

    def emit(builder: Any, x: Any) -> Any:
        square = builder.fmul(x, x)
        multiply_add = functools.partial(_llvm("llvm.fmuladd"), builder)
        even, odd = (
            functools.reduce(lambda total, c: multiply_add(total, square, c), constants[start::2][::-1])
            for start in (0, 1)
        )
        return multiply_add(odd, x, even)

    return _primitive("polynomial", _F, (_F,), emit)


_F, _I, _U, _DOUBLES = types.float64, types.int64, types.uint64, types.CPointer(types.float64)
_DOUBLE, _WORD, _HALF = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_EIGHT = ir.VectorType(_DOUBLE, 8)

#: Lanes, constants, a count, and one bank of the lanes. Most stages take the first three alone.
STAGE_ARGUMENTS = _DOUBLES, _DOUBLES, _I, _DOUBLES

#: Called first in a function: its pointers never overlap, and its loops should use the widest vectors.
vectorise = _primitive("vectorise", types.void, (), _vectorise)
#: Or this, in one whose loops cannot gain from them. LLVM then spends half the time on it.
keep_scalar = _primitive("keep_scalar", types.void, (), lambda builder: builder.function.attributes.add("optsize"))
#: Whether results below 1e-308 become 0 on this thread; returns the old setting. On x86 they are very slow.
flush_to_zero = _primitive("flush_to_zero", types.boolean, (types.boolean,), _flush_to_zero)
#: `a if condition else b`, with no branch.
select = _primitive("select", _F, (types.boolean, _F, _F), lambda builder, *values: builder.select(*values))
select_index = _primitive("select_index", _I, (types.boolean, _I, _I), _select_index)
fma = _primitive("fma", _F, (_F, _F, _F), _llvm("llvm.fma"))
nearest = _primitive("nearest", _F, (_F,), _llvm("llvm.rint"))
bits = _primitive("bits", _I, (_F,), lambda builder, value: builder.bitcast(value, _WORD))
from_bits = _primitive("from_bits", _F, (_I,), lambda builder, value: builder.bitcast(value, _DOUBLE))
#: These two work on the low 32 bits of words, which vector units do much faster.
reverse32 = _primitive("reverse32", _U, (_U,), _on_halves(_llvm("llvm.bitreverse")))
times32 = _primitive("times32", _U, (_U, _U), _on_halves(ir.IRBuilder.mul))
pointer = _primitive(
    "pointer", _DOUBLES, (_I,), lambda builder, address: builder.inttoptr(address, _DOUBLE.as_pointer())
)
#: The array whose address is in a slot of the constants.
array_at = _primitive("array_at", _DOUBLES, (_DOUBLES, _I), _array_at)
#: Room on the stack, for the rest of the call.
sixteen_doubles = _primitive("sixteen_doubles", _DOUBLES, (), lambda builder: cgutils.alloca_once(builder, _DOUBLE, 16))
#: An entry of an array, as an integer.
index = _primitive(
    "index", _I, (_DOUBLES, _I), lambda builder, data, k: builder.fptosi(builder.load(builder.gep(data, [k])), _WORD)
)
#: `data[target : target + 8] -= factor * data[source : source + 8]`, as one vector operation.
subtract_eight = _primitive("subtract_eight", types.void, (_DOUBLES, _I, _I, _F), _subtract_eight)
call_stage = _primitive("call_stage", types.void, (_I, *STAGE_ARGUMENTS[:3], _I), _call_stage)
#: Calls a function of three doubles from `scipy.special.cython_special`, by address.
call_special = _primitive(
    "call_special",
    _F,
    (_I, _F, _F, _F),
    lambda builder, *values: _call(builder, *values, _HALF(0), result=_DOUBLE),
)
