"""Writes one task's region of the gain store."""

from collections import defaultdict
from functools import partial

import numpy as np

from mpical.arrays import Array
from mpical.gains.read import CENTROIDS
from mpical.plan.store import corner, window_values
from mpical.plan.types import Task
from mpical.run.coordinator import RunContext
from mpical.solve.solution import Solution
from mpical.solve.stored import net_gains, stored_arrays
from mpical.storage.background import BackgroundWriter
from mpical.storage.zarr_groups import Group, group_path

ArrayKey = tuple[Task, str, str]
"""A task's part in one window, a table, and an array."""


class StoreRegion:
    """A task's part of each table, added in order of time and written in whole zarr chunks.

    Only a team's leader writes. Another member lists what it is given in `for_leader`.
    """

    def __init__(
        self, context: RunContext, task: Task, background: BackgroundWriter, is_leader: bool
    ) -> None:
        self.setup, self.store, self.task = context.setup, context.store, task
        self.background, self.is_leader = background, is_leader
        self.for_leader: list[tuple[str, dict[str, Array]]] = []
        self._windows = task.by_window()
        self._pending: dict[ArrayKey, list[Array]] = defaultdict(list)
        self._groups: dict[tuple[Task, str], Group] = {}
        self._corners: dict[ArrayKey, list[int]] = {}

    def write_gains(self, solutions: list[Solution], centroids: dict[str, Array]) -> None:
        """`centroids` has the offsets of each term that is dated."""
        by_name = {solution.term.name: solution for solution in solutions}
        for name, solution in by_name.items():
            stored = solution.as_stored()
            for times in stored.slabs():
                self.add(name, stored_arrays(stored, times))
        for name, offsets in centroids.items():
            self.add(name, {CENTROIDS: offsets})
        for name, factors in self.setup.net_tables.items():
            for arrays in net_gains([by_name[term] for term in factors], self.setup.n_net_dir):
                self.add(name, arrays)

    def add(self, table: str, arrays: dict[str, Array]) -> None:
        """Each array is (n_time, ...), in the store's order of axes."""
        if not self.is_leader:
            self.for_leader.append((table, arrays))
        if not (self.is_leader and self.store):
            return
        for window in self._windows:
            part = window[0]
            if (key := (part, table)) not in self._groups:
                path = group_path(self.store.partial / table, part.partition.number)
                self._groups[key] = Group.from_consolidated(path)
            for name, values in arrays.items():
                group, array = self._groups[key], (part, table, name)
                if part is not self.task:
                    values = window_values(self.task, window, table, name, group.dims(name), values)
                if array not in self._corners:
                    self._corners[array] = corner(part, table, group.dims(name))
                self._pending[array].append(values)
                n_ready = sum(map(len, self._pending[array]))
                self._write(array, n_ready - n_ready % group[name].chunks[0])

    def close(self) -> None:
        for array, parts in list(self._pending.items()):
            self._write(array, sum(map(len, parts)))

    def _write(self, array: ArrayKey, n_times: int) -> None:
        if n_times:
            values = np.concatenate(self._pending[array])
            write = partial(self._groups[array[:2]][array[2]].write, values[:n_times])
            self.background.submit(partial(write, *self._corners[array]), values.nbytes)
            self._pending[array] = [values[n_times:].copy()]
            self._corners[array][0] += n_times
