"""Writes one task's part of the gain store."""

from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np

from mpical.arrays import Array
from mpical.plan.store import corner
from mpical.plan.types import Task
from mpical.storage.background import BackgroundWriter
from mpical.storage.zarr_groups import Group, group_path


class Region:
    """A task's part of each table, added in order of time and written in whole chunks."""

    def __init__(self, store: Path, task: Task, background: BackgroundWriter) -> None:
        self.store, self.task, self.background = store, task, background
        self._pending: dict[tuple[str, str], list[Array]] = defaultdict(list)
        self._groups: dict[str, Group] = {}
        self._corners: dict[tuple[str, str], list[int]] = {}

    def add(self, table: str, arrays: dict[str, Array]) -> None:
        if table not in self._groups:
            self._groups[table] = Group.of_our_own(
                group_path(self.store / table, self.task.partition.number)
            )
        group = self._groups[table]
        for name, values in arrays.items():
            if (table, name) not in self._corners:
                self._corners[table, name] = corner(self.task, table, group.dims(name))
            self._pending[table, name].append(values)
            n_ready, step = sum(map(len, self._pending[table, name])), group[name].chunks[0]
            self._write(table, name, n_ready - n_ready % step)

    def close(self) -> None:
        for (table, name), parts in list(self._pending.items()):
            self._write(table, name, sum(map(len, parts)))

    def _write(self, table: str, name: str, n_times: int) -> None:
        if n_times:
            values = np.concatenate(self._pending[table, name])
            write = partial(self._groups[table][name].write, values[:n_times])
            self.background.submit(partial(write, *self._corners[table, name]), values.nbytes)
            self._pending[table, name] = [values[n_times:].copy()]
            self._corners[table, name][0] += n_times
