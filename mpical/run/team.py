"""A team of ranks, over MPI."""

from typing import Any

import numpy as np

from mpical.arrays import Array, slices
from mpical.parallel import Team, check_stop, stopping
from mpical.plan.placement import Assignment
from mpical.run.mpi import World, poll
from mpical.timing import Stopwatch

ALLREDUCE_BYTES = 4 << 20
"""MPI's counts are 32-bit, and it takes a buffer as large as what it adds."""


class MpiTeam(Team):
    """Serves one task. Members sleep until all have come, and only then enter a call that spins."""

    def __init__(self, world: World, comm: Any, clock: Stopwatch) -> None:
        self.mpi, self.comm, self.clock = world.mpi, comm, clock
        self.rank, self.size = comm.rank, comm.size
        self.has_stopped = False

    def sum(self, values: Array) -> None:
        self._meet()
        flat = values.reshape(-1)
        for slab in slices(len(flat), ALLREDUCE_BYTES // flat.itemsize):
            self.comm.Allreduce(self.mpi.IN_PLACE, flat[slab])

    def exchange(self, items: list[Any]) -> list[Any]:
        self._meet()
        return self.comm.alltoall(items)

    def gather(self, item: Any) -> list[Any]:
        self._meet()
        return self.comm.allgather(item)

    def leave(self) -> None:
        """Tell the others, wherever they next meet, that the run is stopping."""
        if not self.has_stopped:
            self._vote(to_stop=True)

    def _meet(self) -> None:
        if self._vote(stopping.is_set()):
            stopping.set()
            check_stop()

    def _vote(self, to_stop: bool) -> bool:
        votes = np.array([to_stop], np.int32)
        with self.clock.stage("waiting"):
            poll(self.comm.Iallreduce(self.mpi.IN_PLACE, votes).Test)
        self.has_stopped = bool(votes[0])
        return self.has_stopped


def form_teams(world: World, assignments: list[Assignment], clock: Stopwatch) -> dict[int, MpiTeam]:
    """Return the team of each shared task, by its number. Collective over each of the teams."""
    comms, teams = {}, {}
    for task, ranks, *_ in assignments:
        if len(ranks) > 1:
            if ranks not in comms:
                comms[ranks] = world.wrap(world.comm.Create_group(world.comm.group.Incl(ranks)))
            teams[task.number] = MpiTeam(world, comms[ranks], clock)
    return teams
