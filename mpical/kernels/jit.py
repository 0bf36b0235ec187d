"""How kernels are compiled.

Each names its argument types, so it is compiled, or loaded from the cache, as its module is
imported, and never in the middle of a run. Only loops that add finite numbers may be reordered:
full `fastmath` would drop the tests for NaN.
"""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import extending, types
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from mpical.arrays import LINE_BYTES, Array

# Their type stubs know only some of their uses.
njit: Any = numba.njit
intrinsic: Any = extending.intrinsic
IS_COMPILED = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

b1, u1, u4, i8 = types.boolean, types.uint8, types.uint32, types.int64
f4, f8, c8, c16 = types.float32, types.float64, types.complex64, types.complex128

LLVM_OPTIONS = {
    "force-vector-interleave": (1, 0),
    "unroll-max-count": (1, 2**32 - 1),
    "enable-epilogue-vectorization": (0, 1),
}
"""Our value and LLVM's default. Left alone, LLVM writes each loop several vectors wide, and several
times over: that doubles the time to compile, and leaves cells of 32 channels to scalar code.
"""


def reads(item: types.Type, n_dim: int) -> types.Array:
    return types.Array(item, n_dim, "C", readonly=True)


def writes(item: types.Type, n_dim: int) -> types.Array:
    return types.Array(item, n_dim, "C")


class QuickCache(FunctionCache):
    """Numba's own cache first imports all that compiling needs, which is a quarter of start-up."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        if not hasattr(self, "_load_overload"):  # It is private to Numba, and may go.
            return super().load_overload(signature, context)
        rtsys.initialize(context)
        return self._load_overload(signature, context)


def kernel(*signatures: tuple[types.Type, ...]) -> Decorator:
    """Compile an entry point, whose `prange` loop runs on the rank's threads."""

    def compile_now(function: Callable[..., Any]) -> Callable[..., Any]:
        if not IS_COMPILED:
            return function
        compiled = njit(parallel=True, nogil=True, error_model="numpy")(function)
        compiled._cache = QuickCache(function)
        for option, (ours, _) in LLVM_OPTIONS.items():
            llvm.set_option("", f"-{option}={ours}")
        try:
            for signature in signatures:
                compiled.compile(signature)
            compiled.disable_compile()
            return compiled
        finally:
            for option, (_, default) in LLVM_OPTIONS.items():
                llvm.set_option("", f"-{option}={default}")

    return compile_now


def helper(reorder: bool = False) -> Decorator:
    """Compile a loop for kernels to call. `reorder` lets it fuse and regroup its sums."""
    flags = {"contract", "reassoc", "nsz"} if reorder else False
    # With neither wrappers for Python nor reference counts, it compiles and runs much faster.
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return njit(fastmath=flags, error_model="numpy", forceinline=True, **bare)


def prefetch_line(builder: Any, pointer: Any) -> None:
    """Write the instruction that fetches a line of data, for reading, into the second cache."""
    word = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
    function = builder.module.declare_intrinsic("llvm.prefetch", fnty=kind)
    builder.call(function, [pointer, *map(word, (0, 2, 1))])


@intrinsic
def _fetch_line(_: Any, address: types.Type) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        prefetch_line(builder, builder.inttoptr(arguments[0], ir.IntType(8).as_pointer()))
        return context.get_dummy_value()

    return types.void(types.intp), generate


@helper()
def prefetch(values: Array) -> None:
    """Have the CPU start to fetch an array that will soon be needed."""
    if IS_COMPILED:
        for offset in range(0, values.nbytes, LINE_BYTES):
            _fetch_line(types.intp(values.ctypes.data) + offset)


def n_workers() -> int:
    return int(numba.get_num_threads())
