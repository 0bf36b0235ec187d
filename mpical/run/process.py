"""Settings of one process. This module must not import NumPy, which reads some of them."""

import contextlib
import ctypes
import gc
import os
import resource
import sys
from collections.abc import Iterator

THREAD_POOLS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLOSC_NTHREADS", "OMP_NUM_THREADS")
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


def quieten_libraries() -> None:
    """Stop each library from starting a thread for every core, on every rank."""
    for variable in THREAD_POOLS:
        os.environ.setdefault(variable, "1")
    # Between kernels, Numba's threads would spin for milliseconds on cores that have work to do.
    os.environ.setdefault("GOMP_SPINCOUNT", "2000")


def allow_many_files() -> None:
    """casacore keeps a dozen files open for each part of a multi-MS."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 1 << 16)), hard))


def reuse_memory() -> None:
    """Have glibc keep freed arrays for the next, instead of paying a fault for each new page."""
    with contextlib.suppress(AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, 32 << 20)
        mallopt(M_TRIM_THRESHOLD, 128 << 20)


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Spare the collector from walking, again and again, all that imports leave for good."""
    if "numba" in sys.modules:  # Not the first run of this process.
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def usable_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))
