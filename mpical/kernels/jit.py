"""How kernels are compiled.

Each names its argument types, so it is compiled, or loaded from the cache, as its module is
imported, and never in the middle of a run. Only loops that add finite numbers may be reordered:
full `fastmath` would drop the tests for NaN.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba import types

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

u1, i4, i8 = types.uint8, types.int32, types.int64
f4, f8, c16 = types.float32, types.float64, types.complex128


def reads(item: types.Type, n_dim: int) -> types.Array:
    return types.Array(item, n_dim, "C", readonly=True)


def writes(item: types.Type, n_dim: int) -> types.Array:
    return types.Array(item, n_dim, "C")


def kernel(*signatures: tuple[types.Type, ...]) -> Decorator:
    """Compile an entry point, whose `prange` loop runs on the rank's threads."""
    return numba.njit(list(signatures), parallel=True, cache=True, nogil=True, error_model="numpy")


def helper(reorder: bool = False) -> Decorator:
    """Compile a loop for kernels to call. `reorder` lets it fuse and regroup its sums."""
    flags = {"contract", "reassoc", "nsz"} if reorder else False
    return numba.njit(fastmath=flags, error_model="numpy", forceinline=True, _nrt=False)


def n_workers() -> int:
    return 1 if numba.config.DISABLE_JIT else int(numba.get_num_threads())
