"""Gives each rank its threads and its compiled kernels."""

import os
import sys
from collections.abc import Callable
from typing import NamedTuple

from mpical.config.schema import Config
from mpical.kernels import cache
from mpical.run.process import usable_cores
from mpical.run.world import World


class Seat(NamedTuple):
    """Where a rank runs."""

    host: str
    cores: set[int]
    cache: str
    is_compiled: bool


class Resources(NamedTuple):
    n_hosts: int
    n_threads: int
    n_cores: float
    """The cores that this rank has to itself."""


def prepare(world: World, config: Config, announce: Callable[[str], None]) -> Resources:
    """Collective: every rank must call it."""
    folder = cache.choose_cache()
    own = Seat(
        world.mpi.Get_processor_name(), usable_cores(), str(folder), cache.is_compiled(folder)
    )
    seats: list[Seat] = world.comm.allgather(own)
    n_sharing = sum(seat.host == own.host and bool(seat.cores & own.cores) for seat in seats)
    n_cores = len(own.cores) / n_sharing
    n_threads = config.solver.threads if config.mpi.threads is None else config.mpi.threads
    n_threads = n_threads or max(1, int(n_cores))
    if "numba" not in sys.modules:
        os.environ["NUMBA_NUM_THREADS"] = str(n_threads)

    if not all(seat.is_compiled for seat in seats):
        announce("Compiling the kernels. This happens once for each installation and kind of CPU.")
        # One rank fills each cache. If it was not a shared one after all, one on each host does.
        for same_host in (False, True):
            peers = [s.cache == own.cache and (s.host == own.host or not same_host) for s in seats]
            if peers.index(True) == world.rank:
                cache.load_kernels(folder)
            world.wait()
    return Resources(len({seat.host for seat in seats}), n_threads, n_cores)
