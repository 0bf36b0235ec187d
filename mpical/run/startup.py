"""Gives each rank its threads and its compiled kernels."""

import os
import sys
from collections.abc import Callable
from typing import NamedTuple

from mpical.config.schema import Config
from mpical.kernels import cache
from mpical.plan.types import Setup
from mpical.run.limits import Limits, Resident, memory_limits, resident, share_out
from mpical.run.mpi import World
from mpical.run.process import importing, usable_cores
from mpical.storage.blosc import Decoders
from mpical.storage.owner import Process


class RankInfo(NamedTuple):
    """Where a rank runs."""

    host: str
    cores: set[int]
    cache: str
    process: Process
    limits: Limits


def kernel_modules(setup: Setup) -> tuple[str, ...]:
    skies, beams = cache.SKY_MODULES * bool(setup.skies), cache.BEAM_MODULES * bool(setup.beam)
    return cache.MODULES + skies + beams


class Cluster:
    """Making one, and loading the kernels, are collective: every rank must take part."""

    def __init__(self, world: World, config: Config) -> None:
        self.world, self.cache = world, cache.choose_cache()
        host, cores = world.host, usable_cores()
        self.own = RankInfo(host, cores, str(self.cache), Process.ours(), memory_limits())
        self.seats: list[RankInfo] = world.comm.allgather(self.own)
        self.hosts = [seat.host for seat in self.seats]
        self.resident: list[Resident] = []
        """On rank 0, what each rank held once it had its kernels."""
        self.n_cores = len(cores) / sum(
            s.host == host and bool(s.cores & cores) for s in self.seats
        )
        """The cores that this rank has to itself."""
        n_threads = config.solver.threads if config.mpi.threads is None else config.mpi.threads
        self.n_threads = n_threads or max(1, int(self.n_cores))
        self.is_fresh = "numba" not in sys.modules
        if self.is_fresh:
            os.environ["NUMBA_NUM_THREADS"] = str(self.n_threads)

    def load_kernels(self, modules: tuple[str, ...], announce: Callable[[str], None]) -> None:
        is_warm = all(self.world.comm.allgather(cache.is_compiled(self.cache, modules)))
        with importing():
            if not is_warm:
                announce("Compiling the kernels, once for each installation and kind of CPU.")
                self._fill_cache(modules)
            cache.load_kernels(self.cache, modules)
        if not self.is_fresh:  # A script had Numba first, and so fixed the most threads.
            numba = sys.modules["numba"]
            self.n_threads = min(self.n_threads, numba.config.NUMBA_NUM_THREADS)
            numba.set_num_threads(self.n_threads)
        Decoders.n_threads = self.n_threads
        # What compiling leaves behind, or what a caller holds, is not charged to the budget.
        self.resident = self.world.gather(
            resident() if is_warm and self.is_fresh else Resident(0, 0)
        )

    def memory_share(self, is_busy: list[bool]) -> int:
        """For rank 0: return the least that any busy rank may take of its host's memory."""
        limits = [seat.limits for seat in self.seats]
        return share_out(self.hosts, limits, self.resident, is_busy)

    def neighbour(self) -> tuple[int, Process]:
        """Return the next rank on this host, which may be this one."""
        ranks = [rank for rank, host in enumerate(self.hosts) if host == self.own.host]
        rank = ranks[(ranks.index(self.world.rank) + 1) % len(ranks)]
        return rank, self.seats[rank].process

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
