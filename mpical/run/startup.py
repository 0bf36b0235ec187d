"""Gives each rank its threads and its compiled kernels."""

import os
import sys
from collections.abc import Callable
from typing import NamedTuple

from mpical.config.schema import Config
from mpical.kernels import cache
from mpical.plan.model import Setup
from mpical.run.process import importing, usable_cores
from mpical.run.world import World


class Seat(NamedTuple):
    """Where a rank runs."""

    host: str
    cores: set[int]
    cache: str


class Site:
    """Making one, and each of its methods, is collective: every rank must take part."""

    def __init__(self, world: World, config: Config) -> None:
        self.world, self.cache = world, cache.choose_cache()
        host, cores = world.mpi.Get_processor_name(), usable_cores()
        self.own = Seat(host, cores, str(self.cache))
        self.seats: list[Seat] = world.comm.allgather(self.own)
        self.n_hosts = len({seat.host for seat in self.seats})
        self.n_cores = len(cores) / sum(
            s.host == host and bool(s.cores & cores) for s in self.seats
        )
        """The cores that this rank has to itself."""
        n_threads = config.solver.threads if config.mpi.threads is None else config.mpi.threads
        self.n_threads = n_threads or max(1, int(self.n_cores))
        if "numba" not in sys.modules:
            os.environ["NUMBA_NUM_THREADS"] = str(self.n_threads)

    def load_kernels(self, setup: Setup, announce: Callable[[str], None]) -> None:
        modules = cache.MODULES + cache.SKY_MODULES * bool(setup.skies)
        modules += cache.BEAM_MODULES * bool(setup.beam)
        with importing():
            if not all(self.world.comm.allgather(cache.is_compiled(self.cache, modules))):
                announce("Compiling the kernels, once for each installation and kind of CPU.")
                self._fill_cache(modules)
            cache.load_kernels(self.cache, modules)

    def _fill_cache(self, modules: tuple[str, ...]) -> None:
        # One rank fills each cache. If it was not a shared one after all, one on each host does.
        own = self.own
        for by_host in (False, True):
            peers = [
                s.cache == own.cache and (s.host == own.host or not by_host) for s in self.seats
            ]
            if peers.index(True) == self.world.rank:
                cache.load_kernels(self.cache, modules)
            self.world.wait()
