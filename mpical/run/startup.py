"""Gives each rank its threads and its compiled kernels."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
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
    modules: tuple[str, ...] = cache.MODULES
    for is_needed, more in (
        (setup.skies, cache.SKY_MODULES),
        (setup.beam, cache.BEAM_MODULES),
        (setup.config.solver.robust, cache.ROBUST_MODULES),
    ):
        if is_needed:
            modules += more
    return modules


def survey_cluster(world: World, config: Config) -> "Cluster":
    """Collective. Also sets the number of threads, which Numba reads when it is imported."""
    folder, limits = str(cache.choose_cache()), memory_limits()
    ours = RankInfo(world.host, usable_cores(), folder, Process.ours(), limits)
    cluster = Cluster(world, world.comm.allgather(ours), config)
    if cluster.is_fresh:
        os.environ["NUMBA_NUM_THREADS"] = str(cluster.n_threads)
    return cluster


class Cluster:
    def __init__(self, world: World, ranks: list[RankInfo], config: Config) -> None:
        self.world, self.ranks, self.ours = world, ranks, ranks[world.rank]
        self.cache, host, cores = Path(self.ours.cache), self.ours.host, self.ours.cores
        self.hosts = [rank.host for rank in self.ranks]
        self.resident: list[Resident] = []
        """On rank 0, what each rank held once it had its kernels."""
        n_sharing = sum(rank.host == host and bool(rank.cores & cores) for rank in ranks)
        self.n_cores = len(cores) / n_sharing
        """The cores that this rank has to itself."""
        n_threads = config.solver.threads if config.mpi.threads is None else config.mpi.threads
        self.n_threads = n_threads or max(1, int(self.n_cores))
        self.is_fresh = "numba" not in sys.modules

    def load_kernels(self, modules: tuple[str, ...], announce: Callable[[str], None]) -> None:
        """Collective."""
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
        limits = [rank.limits for rank in self.ranks]
        return share_out(self.hosts, limits, self.resident, is_busy)

    def neighbour(self) -> tuple[int, Process]:
        """Return the next rank on this host, which may be this one."""
        ranks = [rank for rank, host in enumerate(self.hosts) if host == self.ours.host]
        rank = ranks[(ranks.index(self.world.rank) + 1) % len(ranks)]
        return rank, self.ranks[rank].process

    def _fill_cache(self, modules: tuple[str, ...]) -> None:
        # One rank fills each cache. If it was not a shared one after all, one on each host does.
        for by_host in (False, True):
            peers = [
                rank.cache == self.ours.cache and (rank.host == self.ours.host or not by_host)
                for rank in self.ranks
            ]
            if peers.index(True) == self.world.rank:
                cache.load_kernels(self.cache, modules)
            self.world.wait()
