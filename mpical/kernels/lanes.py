"""Eight numbers that a kernel adds and multiplies as one, in the CPU's vector registers.

Numba vectorises a plain loop by itself, but cannot keep a sum in registers across an outer loop.
The first four functions say in NumPy what each operation does, and run so if Numba is turned off.
The rest gives Numba their instructions, which check no bounds.
"""

import operator
from collections.abc import Callable
from functools import partial
from inspect import Parameter, Signature
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from mpical.arrays import N_LANES, Array
from mpical.kernels.jit import prefetch_line


def load(values: Array, first: int) -> Array:
    """Return eight numbers of a contiguous array, in float64. `first` counts as if it were flat."""
    return values.flat[first : first + N_LANES].astype(float)


def store(values: Array, first: int, lanes: Array) -> None:
    values.flat[first : first + N_LANES] = lanes


def zeros() -> Array:
    return np.zeros(N_LANES)


def expect(values: Array, first: int) -> None:
    """Have the CPU start to fetch what will soon be loaded."""


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


LANES, VECTOR = Lanes(), ir.VectorType(ir.DoubleType(), N_LANES)
numba_api: Any = extending  # Its type stubs know only some of its uses.
numba_api.register_model(Lanes)(lambda *kind: numba_api.models.PrimitiveModel(*kind, VECTOR))


def _compiles(function: Callable[..., Any], result: Any, *kinds: Any) -> Callable[..., None]:
    """Register the instructions for a function. An array and an index reach them as one pointer."""

    def result_of(*given: Any) -> Any:
        return result if all(map(isinstance, given, kinds)) else None

    named = (Parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in "abc"[: len(kinds)])
    vars(result_of)["__signature__"] = Signature(list(named))  # Numba counts the arguments by it.

    def register(generate: Callable[..., Any]) -> None:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if types.Array in kinds:
                kind, (array, index, *others) = signature.args[0], values
                first = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
                vector = ir.VectorType(context.get_data_type(kind.dtype), N_LANES)
                values = builder.bitcast(first, vector.as_pointer()), *others
            made = generate(builder, *values)
            return context.get_dummy_value() if result is types.void else made

        numba_api.type_callable(function)(lambda _: result_of)
        numba_api.lower_builtin(function, *kinds)(lower)

    return register


@_compiles(load, LANES, types.Array, types.Integer)
def _load(builder: Any, pointer: Any) -> Any:
    return builder.fpext(builder.load(pointer, align=4), VECTOR)


@_compiles(store, types.void, types.Array, types.Integer, Lanes)
def _store(builder: Any, pointer: Any, lanes: Any) -> None:
    builder.store(builder.fptrunc(lanes, pointer.type.pointee), pointer, align=4)


@_compiles(expect, types.void, types.Array, types.Integer)
def _expect(builder: Any, pointer: Any) -> None:
    prefetch_line(builder, builder.bitcast(pointer, ir.IntType(8).as_pointer()))


def _arithmetic(instruction: str, builder: Any, left: Any, right: Any) -> Any:
    """A product may be fused with the sum that it enters."""
    return getattr(builder, instruction)(left, right, flags=["contract"])


_compiles(zeros, LANES)(lambda _: VECTOR([0.0] * N_LANES))
for operation in (operator.add, operator.sub, operator.mul):
    _compiles(operation, LANES, Lanes, Lanes)(partial(_arithmetic, f"f{operation.__name__}"))
