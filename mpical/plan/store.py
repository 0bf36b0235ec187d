"""The arrays and attributes of a gain store: QuartiCal's layout, and some more arrays."""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mpical.arrays import Array
from mpical.gains.format import Reason
from mpical.gains.read import CENTROIDS, HAND_REASONS
from mpical.grid import Axis
from mpical.parallel import Spread
from mpical.plan.memory import STORE_CHUNK_BYTES
from mpical.plan.quantities import Quantities
from mpical.plan.types import Partition, Plan, Setup, Task, TermPlan
from mpical.storage.seal import Receipts, merged
from mpical.storage.zarr_groups import Variable, create_group, group_path, make_folder

GAIN_AXES = ("gain_time", "gain_freq", "antenna", "direction", "correlation")
PARAM_AXES = ("param_time", "param_freq", "antenna", "direction", "param_name")
CHUNK_AXES = ("time_chunk", "freq_chunk")
BASELINE_TABLE = "BLCORR"


def is_dated(term: TermPlan) -> bool:
    """Whether the centroids of its data are stored. It is the same in every partition."""
    return term.is_solved and (term.options.time_interval, term.options.freq_interval) != ("1", "1")


class GroupSpec:
    """The contents of one group. `task_starts` has the tasks' first integrations and channels."""

    def __init__(
        self, partition: Partition, task_starts: tuple[Array, ...], most_bytes: int, name: str
    ) -> None:
        self.partition, self.task_starts, self.name = partition, task_starts, name
        self.most_bytes = most_bytes
        """In one zarr chunk."""
        self.attrs: dict[str, Any] = {**partition.keys, "FIELD_NAME": partition.field_name}
        self.coordinates: dict[str, Array] = {}
        self.variables: dict[str, Variable] = {}
        self.chunks: dict[str, int] = {}

    def add_axes(self, names: tuple[str, ...], time: Axis, freq: Axis) -> None:
        """Add the first two of some axes, given the others."""
        partition, lengths = self.partition, [len(self.coordinates[name]) for name in names[2:]]
        spec: list[list[int]] = []
        chunk_bytes = 16 * int(np.prod(lengths))
        for number, axis, values, user_chunks in (
            (1, freq, partition.freq_hz, partition.freq_chunks),
            (0, time, partition.integrations["TIME"], partition.time_chunks),
        ):
            self.coordinates[names[number]] = axis.means(values)
            spec.insert(0, np.diff(axis.n_before(user_chunks)).tolist())
            self.chunks[names[number]] = self.step(axis, number, self.most_bytes // chunk_bytes)
            chunk_bytes *= self.chunks[names[number]]
        kind = names[0].removesuffix("_time").upper()
        self.attrs |= {f"{kind}_AXES": list(names), f"{kind}_SPEC": spec + [[n] for n in lengths]}

    def step(self, axis: Axis, number: int, most: int) -> int:
        """Return the longest regular chunk, up to a limit, that no two tasks share."""
        common = int(np.gcd.reduce(axis.n_before(self.task_starts[number])))
        return next(n for n in range(max(1, min(most, len(axis))), 0, -1) if common % n == 0)

    def add_gains(self, setup: Setup, type_name: str, n_dir: int, time: Axis, freq: Axis) -> None:
        self.attrs |= {"NAME": self.name, "TYPE": type_name}
        if position := setup.field_positions.get(self.partition.field_name):
            self.attrs["FIELD_POSITION"] = list(map(float, position))
        directions = setup.of(self.partition).directions
        if setup.models:
            self.attrs["MODEL"] = ":".join(d.name for d in directions)
        if n_dir == len(directions):
            self.attrs["DIRECTION_NAMES"] = [d.name for d in directions]
            self.attrs["DIRECTION_POSITIONS"] = [d.position for d in directions]
        self.coordinates |= {
            "antenna": np.array(setup.antennas, str),
            "direction": np.arange(n_dir, dtype=np.int32),
            "correlation": np.array(self.partition.corr_names),
            "time_chunk": np.arange(len(self.partition.time_chunks) - 1),
            "freq_chunk": np.arange(len(self.partition.freq_chunks) - 1),
        }
        self.add_axes(GAIN_AXES, time, freq)
        self.variables["gains"] = Variable(GAIN_AXES, np.complex128)
        self.variables["gain_flags"] = Variable(GAIN_AXES[:4], np.int8)

    def add_term(self, setup: Setup, term: TermPlan) -> None:
        grid = term.grid
        self.add_gains(setup, term.options.type, term.n_dir, grid.time, grid.freq_cells)
        has_params = term.gain_type.stores_parameters
        axes = PARAM_AXES if has_params else GAIN_AXES
        if has_params:
            names = term.gain_type.names(self.partition.hand_names)
            self.coordinates["param_name"] = np.array(names)
            self.add_axes(axes, grid.time, grid.freq)
            self.variables["params"] = Variable(axes, np.float64)
            self.variables["param_flags"] = Variable(axes[:4], np.int8)
        self.variables |= {
            "jhj": Variable(axes, np.float64 if has_params else np.complex128),
            "conv_iter": Variable(CHUNK_AXES, np.int64),
            "conv_perc": Variable(CHUNK_AXES, np.float64),
            "param_errors" if has_params else "gain_errors": Variable(axes, np.float64),
            "gain_flag_reasons": Variable(GAIN_AXES[:4], np.int8),
            "chi2": Variable(axes[:3], np.float64),
            "reference_antenna": Variable((*axes[:2], "direction"), np.int32),
        }
        if term.gain_type.n_hands > 1:
            self.variables[HAND_REASONS] = Variable((*GAIN_AXES[:4], "hand"), np.int8)
        if is_dated(term):
            self.variables[CENTROIDS] = Variable((*axes[:3], "time_freq"), np.float32)
        for axis, ends in (
            ("gain_time", grid.time.ends(self.partition.integrations["TIME"])),
            ("gain_freq", grid.freq_cells.ends(self.partition.freq_hz)),
        ):
            self.variables[f"{axis}_span"] = Variable((axis, "end"), np.float64, values=ends)
        self.attrs["FLAG_REASONS"] = [reason.words for reason in Reason]
        self.attrs["BAND_HZ"] = term.band_hz(self.partition)

    def add_baselines(self, n_ant: int) -> None:
        partition, n_baseline = self.partition, n_ant * (n_ant + 1) // 2
        self.coordinates = {
            "time": np.arange(len(partition.time_chunks) - 1),
            "bl_id": np.arange(n_baseline),
            "chan": np.arange(len(partition.chans)),
            "corr": np.array(partition.corr_names),
        }
        self.variables["bl_correction"] = Variable(tuple(self.coordinates), np.complex64)
        for name, values in zip(("antenna1", "antenna2"), np.triu_indices(n_ant), strict=True):
            self.variables[name] = Variable(("bl_id",), np.int64, True, values)
        most = self.most_bytes // (64 * n_baseline)
        self.chunks = {"time": 1, "chan": self.step(Axis.singles(len(partition.chans)), 1, most)}


def create_tables(store: Path, plan: Plan, spread: Spread) -> Receipts:
    """Write all the metadata, before any task is written."""
    setup = plan.setup
    for name in [*setup.config.terms, *setup.net_tables]:
        make_folder(store / name)
    if setup.config.output.compute_baseline_corrections:
        make_folder(store / BASELINE_TABLE)
    starts: dict[tuple[Partition, int], list[tuple[int, int]]] = defaultdict(list)
    for task in plan.tasks:
        # A task gathers a chunk for each of its windows at once.
        most_bytes = STORE_CHUNK_BYTES // len(task.partition.by_window)
        for part, _ in task.by_window():
            starts[part.partition, most_bytes].append((part.times.start, part.chans.start))
    return merged(spread(partial(_create_groups, store, setup), list(starts.items())))


def _create_groups(
    store: Path, setup: Setup, item: tuple[tuple[Partition, int], list[tuple[int, int]]]
) -> Receipts:
    """Write the metadata of every table for one partition, given the corners of its tasks."""
    (partition, most_bytes), corners = item
    specify = partial(GroupSpec, partition, tuple(np.transpose(corners)), most_bytes)
    written: Receipts = {}

    def create(group: GroupSpec) -> None:
        path = group_path(store / group.name, partition.number)
        sizes = {name: len(values) for name, values in group.coordinates.items()}
        sizes = {dim: 2 for array in group.variables.values() for dim in array.dims} | sizes
        contents = group.chunks, group.variables, group.coordinates
        written.update(create_group(path, group.attrs, sizes, *contents, is_compact=True).written)

    for term in partition.terms:
        group = specify(term.name)
        group.add_term(setup, term)
        create(group)
    for name in setup.net_tables:
        group = specify(name)
        every = Axis.singles(len(partition.integrations)), Axis.singles(len(partition.chans))
        group.add_gains(setup, "complex", setup.n_net_dir, *every)
        create(group)
    if setup.config.output.compute_baseline_corrections:
        group = specify(BASELINE_TABLE)
        group.add_baselines(setup.n_ant)
        create(group)
    return written


def stored_chunks(partition: Partition) -> dict[int, Array]:
    """Return, by the number of each group, which of a partition's frequency chunks it has."""
    whole = Task(0, partition, (0, 0), slice(0, 0), slice(0, len(partition.chans)))
    chunk_of = Axis(partition.freq_chunks).index
    return {
        part.partition.number: chunk_of[places[part.partition.freq_chunks[:-1]]]
        for part, places in whole.by_window()
    }


def corner(task: Task, table: str, dims: tuple[str, ...]) -> list[int]:
    """Return where a task's region of an array starts."""
    if table == BASELINE_TABLE:
        return [task.chunk[0], 0, task.chans.start]
    if not (term := _find_term(task, table)):
        return [task.times.start, task.chans.start]
    time, freq = term.grid.time, _freq_axis(term, dims)
    return [int(time.n_before(task.times.start)), int(freq.n_before(task.chans.start))]


def window_values(
    task: Task,
    window: tuple[Task, Array],
    table: str,
    name: str,
    dims: tuple[str, ...],
    values: Array,
) -> Array:
    """From a joined task's region of an array, return that of one of `task.by_window()`."""
    part, places = window
    term, own_term = _find_term(task, table), _find_term(part, table)
    if not (term and own_term):
        return values.take(places, axis=2 if table == BASELINE_TABLE else 1)
    joined = _freq_axis(term, dims).within(task.chans)
    in_window = _freq_axis(own_term, dims).within(part.chans)
    picks = joined.index[places[in_window.starts]]
    values, band_hz = values[:, picks], own_term.band_hz(part.partition)
    if name == CENTROIDS:  # The centroid of an interval that crosses windows is in none of them.
        values[:, in_window.lengths < joined.lengths[picks], :, 1] = 0
    if name in ("params", "param_errors") and term.joined_band_hz not in (None, band_hz):
        # As it is stored, a scalar term has its parameters twice.
        n_param = len(term.gain_type.parameters)
        moving = Quantities(term.gain_type, part.partition).moving(task.partition.band_hz, band_hz)
        moving = np.kron(np.eye(values.shape[-1] // n_param), moving)
        if name == "param_errors":
            return np.sqrt(values**2 @ moving.T**2)
        by_hand = (values @ moving.T).reshape(-1, n_param)
        return term.gain_type.wrapped(by_hand.T).T.reshape(values.shape)
    return values


def _find_term(task: Task, table: str) -> TermPlan | None:
    return next((term for term in task.partition.terms if term.name == table), None)


def _freq_axis(term: TermPlan, dims: tuple[str, ...]) -> Axis:
    return term.grid.freq_cells if dims[1] == "gain_freq" else term.grid.freq
