"""Makes a gain store.

It is built beside its destination, as NAME.partial, and takes its name only when it is complete.
No reader, QuartiCal included, can then mistake half a store for a whole one, and a store that is
being replaced survives a run that fails.
"""

import os
import shutil
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from mpical import __version__
from mpical.arrays import Array
from mpical.config.load import as_tree
from mpical.errors import ConfigError
from mpical.gains.checks import FORMAT_VERSION, foreign_item, our_attrs, partial_path
from mpical.gains.layout import corner, create_groups
from mpical.plan.model import Partition, Plan, Task, TermGrid
from mpical.storage.table import Group, group_path, make_folder, write_json


class GainStore:
    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.partial = partial_path(self.path)

    def check_destination(self, overwrite: bool, in_use: list[Path]) -> None:
        """Raise ConfigError unless the store can be made without harm to anything else."""
        for folder in (self.path, self.partial):
            for path in in_use:
                if path.resolve().is_relative_to(folder):
                    raise ConfigError(
                        f"output.gain_directory would replace {folder}, and this run needs {path}. "
                        "Give the gain store a folder of its own."
                    )
            if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
                continue
            if foreign := foreign_item(folder):
                raise ConfigError(
                    f"{foreign} is no part of a gain store, so mpical will not replace {folder}. "
                    "Move it, or choose another output.gain_directory."
                )
            if not overwrite:
                state = "exists" if folder == self.path else "was left by a run that did not finish"
                raise ConfigError(
                    f"{folder} {state}. Set output.overwrite=true to replace it, or choose another "
                    "output.gain_directory."
                )
        parent = next(folder for folder in self.path.parents if folder.exists())
        if not (parent.is_dir() and os.access(parent, os.W_OK)) or self.path.is_mount():
            raise ConfigError(f"Cannot make {self.path}. Choose another output.gain_directory.")

    def begin(self, **attrs: Any) -> None:
        if self.partial.exists():
            shutil.rmtree(self.partial)
        make_folder(self.partial)
        self._describe(complete=False, **attrs)

    def create(self, plan: Plan) -> None:
        """Write all the metadata. One rank does this, before any task is written."""
        self.begin(config=as_tree(plan.setup.config))
        starts: dict[Partition, list[tuple[int, int]]] = defaultdict(list)
        for task in plan.tasks:
            starts[task.partition].append((task.times.start, task.chans.start))
        for partition, corners in starts.items():
            times, chans = np.transpose(corners)
            create_groups(self.partial, plan.setup, partition, (times, chans))

    def region(self, task: Task) -> "Region":
        return Region(self.partial, task)

    def write_convergence(
        self, partition: Partition, term: TermGrid, iterations: Array, fraction: Array
    ) -> None:
        group = Group(group_path(self.partial / term.name, partition.number))
        group["conv_iter"].write(iterations)
        group["conv_perc"].write(fraction)

    def complete(self) -> None:
        """Mark the store as whole, and put it in place of any older one."""
        self._describe(**our_attrs(self.partial) | {"complete": True})
        older = self.path.with_name(f"{self.path.name}.replaced-{os.getpid()}")
        if self.path.exists():
            self.path.rename(older)
        self.partial.rename(self.path)
        if older.exists():
            shutil.rmtree(older)

    def _describe(self, **attrs: Any) -> None:
        ours = {"format_version": FORMAT_VERSION, "version": __version__} | attrs
        write_json(self.partial / ".zattrs", {"mpical": ours})


class Region:
    """A task's part of each table, added in order of time and written in whole chunks."""

    def __init__(self, store: Path, task: Task) -> None:
        self.store, self.task = store, task
        self._pending: dict[tuple[str, str], list[Array]] = defaultdict(list)
        self._groups: dict[str, Group] = {}
        self._corners: dict[tuple[str, str], list[int]] = {}

    def add(self, table: str, arrays: dict[str, Array]) -> None:
        if table not in self._groups:
            self._groups[table] = Group(group_path(self.store / table, self.task.partition.number))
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
            self._groups[table][name].write(values[:n_times], *self._corners[table, name])
            self._pending[table, name] = [values[n_times:].copy()]
            self._corners[table, name][0] += n_times
