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
from mpical.errors import ConfigError, DataError
from mpical.gains.layout import create_term_group
from mpical.plan.model import Partition, Plan, Task, TermGrid
from mpical.storage.table import Group, group_path, group_paths, make_folder, read_json, write_json

FORMAT_VERSION = 1
HOUSEKEEPING = {".zgroup", ".zattrs", ".zattrs.new", ".zmetadata", ".DS_Store"}


def partial_path(store: Path) -> Path:
    return store.with_name(store.name + ".partial")


def our_attrs(store: Path) -> dict[str, Any]:
    """Return what mpical recorded of a store; nothing, if QuartiCal wrote it."""
    return read_json(store / ".zattrs").get("mpical", {}) if (store / ".zattrs").is_file() else {}


def check_readable(store: Path) -> None:
    attrs = our_attrs(store)
    if not attrs.get("complete", True) or (not store.exists() and partial_path(store).exists()):
        raise DataError(f"The run that was writing {store} has not finished. Run it again.")
    if not store.is_dir():
        raise DataError(f"There is no gain store at {store}. Check the name.")
    if attrs.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise DataError(f"{store} was written by mpical {attrs['version']}. Upgrade to read it.")


def _foreign_item(store: Path) -> Path | None:
    """Return something at the path that is no part of a gain store, if there is anything."""
    if not store.is_dir():
        return store
    unfinished = not our_attrs(store).get("complete", True)
    for table in (child for child in store.iterdir() if child.name not in HOUSEKEEPING):
        groups = group_paths(table)
        if not table.is_dir() or not (groups or unfinished):
            return table
        for child in table.iterdir():
            holds_gains = any((child / name).is_dir() for name in ("gains", "bl_correction"))
            if child.name not in HOUSEKEEPING and not (
                child in groups and (holds_gains or unfinished)
            ):
                return child
    return None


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
            if foreign := _foreign_item(folder):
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

    def create(self, plan: Plan) -> None:
        """Write all the metadata. One rank does this, before any task is written."""
        if self.partial.exists():
            shutil.rmtree(self.partial)
        make_folder(self.partial)
        self._describe(complete=False, config=as_tree(plan.setup.config))
        starts: dict[Partition, list[tuple[int, int]]] = defaultdict(list)
        for task in plan.tasks:
            starts[task.partition].append((task.times.start, task.chans.start))
        for name in plan.setup.config.terms:
            make_folder(self.partial / name)
        for partition, corners in starts.items():
            times, chans = np.transpose(corners)
            for term in partition.terms:
                path = self._group_path(partition, term)
                create_term_group(path, plan.setup, partition, term, (times, chans))

    def write(self, task: Task, term: TermGrid, arrays: dict[str, Array]) -> None:
        """Write a task's region of each array. It owns whole chunks of them."""
        group = Group(self._group_path(task.partition, term))
        time = int(np.searchsorted(term.time_edges, task.times.start))
        for name, values in arrays.items():
            by_cell = group.dims(name)[1] == "gain_freq"
            edges = term.gain_freq_edges if by_cell else term.freq_edges
            group[name].write(values, time, int(np.searchsorted(edges, task.chans.start)))

    def write_convergence(
        self, partition: Partition, term: TermGrid, iterations: Array, fraction: Array
    ) -> None:
        group = Group(self._group_path(partition, term))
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

    def _group_path(self, partition: Partition, term: TermGrid) -> Path:
        return group_path(self.partial / term.name, partition.number)
