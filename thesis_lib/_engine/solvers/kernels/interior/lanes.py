"""A numba type for `LANES` floats that go through every operation together, in the processor's vector units.

Code written with it reads as if for one program, and solves eight. It cannot branch on a value.
`lanes_of(array, k)` views `array[k]`, whose last axis runs over the lanes, as a sequence of such numbers.
As with a pointer, indices are not checked, and `view + i` is the view that starts at entry i.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from thesis_lib._engine.solvers.interior.layout import LANES

Lanes: TypeAlias = Any
View: TypeAlias = Any

# Nothing allocates, so numba's reference counting is off.
OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
inlined = njit(forceinline=True, no_cpython_wrapper=True, **OPTIONS)
called = njit(no_cpython_wrapper=True, **OPTIONS)

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    pass


class _ViewType(types.Type):
    pass


_LANES, _VIEW = _LanesType("lanes"), _ViewType("lanes*")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_ViewType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR.as_pointer()))


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments, with each plain number copied into all lanes."""
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if kind != _LANES:
            number, value = context.cast(builder, value, kind, types.float64), _VECTOR(None)
            for lane in range(LANES):
                value = builder.insert_element(value, number, ir.IntType(32)(lane))
        vectors.append(value)
    return vectors


def _call(builder: Any, name: str, vector: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, [vector])


def _unary(function: Any, emit: Callable[[Any, Any], Any]) -> None:
    type_callable(function)(lambda _: lambda a: _LANES if a == _LANES else None)
    lower_builtin(function, _LanesType)(lambda context, builder, signature, values: emit(builder, *values))


def _binary(function: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    def lowered(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature, values))

    type_callable(function)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
    for pair in (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType):
        lower_builtin(function, *pair)(lowered)


def _arithmetic(name: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _choice(comparison: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def sqrt(a: Lanes) -> Lanes:
    """Only in compiled code, as are the next three."""


def log(a: Lanes) -> Lanes:
    """The natural logarithm."""


def larger(a: Lanes, b: Lanes) -> Lanes:
    """The maximum in each lane, and b where a is NaN."""


def smaller(a: Lanes, b: Lanes) -> Lanes:
    """The minimum in each lane, and b where a is NaN."""


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _binary(getattr(operator, _name), _arithmetic(_instruction))
    _binary(getattr(operator, "i" + _name), _arithmetic(_instruction))
_binary(larger, _choice(">"))
_binary(smaller, _choice("<"))
_unary(operator.neg, lambda builder, a: builder.fneg(a))
_unary(abs, lambda builder, a: _call(builder, "fabs", a))
_unary(sqrt, lambda builder, a: _call(builder, "sqrt", a))
_unary(log, lambda builder, a: _call(builder, "log", a))


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """A number in all lanes."""
    return _LANES(number), lambda *arguments: _vectors(*arguments)[0]


@intrinsic
def lanes_of(_: Any, array: Any, k: Any) -> Any:
    def lowered(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = context.make_array(array)(context, builder, values[0])
        index = context.cast(builder, values[1], k, types.intp)
        offset = builder.mul(builder.extract_value(whole.strides, 0), index)
        start = builder.bitcast(whole.data, ir.IntType(8).as_pointer())
        return builder.bitcast(builder.gep(start, [offset]), _VECTOR.as_pointer())

    return _VIEW(array, k), lowered


type_callable(operator.add)(lambda _: lambda view, i: _VIEW if view == _VIEW else None)
type_callable(operator.getitem)(lambda _: lambda view, i: _LANES if view == _VIEW else None)
type_callable(operator.setitem)(lambda _: lambda view, i, value: types.none if view == _VIEW else None)


@lower_builtin(operator.add, _ViewType, types.Integer)
def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], types.intp)])


@lower_builtin(operator.getitem, _ViewType, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=8)


@lower_builtin(operator.setitem, _ViewType, types.Integer, _LanesType)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _address(context, builder, signature, values), align=8)
    return context.get_dummy_value()
