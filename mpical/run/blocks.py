"""Reads a task's rows from the Measurement Set, in blocks that fit the CPU's cache."""

from collections.abc import Iterator

import numpy as np

from mpical.arrays import Array, ratio, slices
from mpical.errors import DataError
from mpical.jones import Entry
from mpical.kernels.unpack import EMPTY, INVALID, USABLE, screen, unpack
from mpical.ms.base import MeasurementSet
from mpical.ms.metadata import SLAB_ROWS
from mpical.plan.model import Setup, Task
from mpical.solve.samples import DATA, Block, Layout, Rows, number_baselines

BLOCK_BYTES = 4 << 20


class TaskRows:
    """The rows of a task that take part in the solve, in their stored order."""

    def __init__(self, ms: MeasurementSet, setup: Setup, task: Task) -> None:
        span = task.rows
        slabs = [
            _select(ms, setup, task, np.arange(slab.start, slab.stop) + span.start)
            for slab in slices(len(span), SLAB_ROWS)
        ]
        self.numbers, ant1, ant2, time, self.flagged = map(np.concatenate, zip(*slabs, strict=True))
        self.antennas, baseline = number_baselines(ant1, ant2)
        self.rows = Rows(ant1, ant2, time, baseline)


def _select(ms: MeasurementSet, setup: Setup, task: Task, numbers: Array) -> list[Array]:
    times = task.integrations["TIME"]
    stored_times = ms.read("TIME", numbers)
    time = np.searchsorted(times, stored_times).clip(max=len(times) - 1)
    keep = times[time] == stored_times
    if len(task.rows) > task.integrations["n_rows"].sum():
        for key, value in task.partition.keys.items():
            keep &= ms.read(key, numbers) == value
    ant1, ant2 = ms.read("ANTENNA1", numbers), ms.read("ANTENNA2", numbers)
    keep &= ant1 != ant2
    shortest, longest = setup.config.input_ms.select_uv_range
    if shortest or longest:
        length = np.hypot(*ms.read("UVW", numbers).T[:2])
        keep &= (length > (shortest or -np.inf)) & (length < (longest or np.inf))
    flagged = ms.read("FLAG_ROW", numbers).astype(bool)
    return [column[keep] for column in (numbers, ant1, ant2, time, flagged)]


class BlockReader:
    """Its blocks share one buffer, so each is valid until the next is read."""

    def __init__(self, ms: MeasurementSet, setup: Setup, task: Task) -> None:
        self.ms, self.inputs, self.recipe = ms, setup.config.input_ms, setup.recipe
        self.partition = task.partition
        self.layout = layout = Layout(task.partition.entries, len(setup.recipe))
        self.stored: dict[Entry, int] = dict(zip(layout.entries, task.partition.corrs, strict=True))
        chans = task.partition.chans[task.chans]
        self.span = slice(int(chans[0]), int(chans[-1]) + 1)
        self.picks = None if len(chans) == chans[-1] - chans[0] + 1 else chans - chans[0]
        n_planes = layout.n_planes(layout.entries)
        # Rows of a zarr store are decoded across all their channels, however few are wanted.
        width = max(len(chans), task.partition.cell_shape[0] // 4)
        n_rows = max(1, BLOCK_BYTES // (4 * n_planes * width))
        self.planes = np.empty((n_rows, n_planes, len(chans)), np.float32)
        self.counts = np.zeros(INVALID + 1, np.int64)
        """The samples read so far, by their state."""

        checked = [(d, entry) for d in (DATA, *range(layout.n_model)) for entry in layout.entries]
        self.is_cross_model = np.array([d != DATA and a != b for d, (a, b) in checked])
        self.checks = np.array(
            [
                (
                    layout.weight(e),
                    layout.real(d, e),
                    EMPTY if d == DATA and e[0] == e[1] else USABLE,
                )
                for d, e in checked
            ]
        )

    def blocks(self, task_rows: TaskRows) -> Iterator[Block]:
        # Even with no rows there is one block, so that a solve finds that it has no data.
        for part in slices(max(1, len(task_rows.numbers)), len(self.planes)):
            numbers = task_rows.numbers[part]
            planes = self.planes[: len(numbers)]
            polarised = len(numbers) > 0 and self._fill(planes, numbers, task_rows.flagged[part])
            yield Block(task_rows.rows.take(part), planes, polarised)

    def _fill(self, planes: Array, numbers: Array, flagged_rows: Array) -> bool:
        """Fill and screen the planes. Return whether any model has cross-hands."""
        self._unpack(self._read(self.inputs.data_column, numbers), planes, DATA, sign=0)
        columns: dict[str, Array] = {}
        for direction, parts in enumerate(self.recipe):
            for position, (sign, name) in enumerate(parts):
                if name not in columns:
                    columns[name] = self._read(name, numbers)
                values = -columns[name] if position == 0 and sign < 0 else columns[name]
                self._unpack(values, planes, direction, sign if position else 0)
        self._fill_weights(planes, numbers)

        state = np.empty(planes.shape[::2], np.uint8)
        has_signal = np.empty((len(planes), len(self.checks)), np.uint8)
        screen(planes, self._flags(numbers, flagged_rows), self.checks, state, has_signal)
        self.counts += [np.count_nonzero(state == kind) for kind in range(len(self.counts))]
        return bool(has_signal[:, self.is_cross_model].any())

    def _read(self, column: str, numbers: Array) -> Array:
        values = self.ms.read(column, numbers, self.span)
        n_chan, n_corr = self.span.stop - self.span.start, self.partition.cell_shape[1]
        if values.shape[1:] not in ((n_chan, n_corr), (n_corr,)):
            raise DataError(
                f"{column} has cells of another shape than {self.partition.cell_shape} in "
                f"{self.partition.label}. Repair the column, or select other data."
            )
        return values if self.picks is None or values.ndim == 2 else values.take(self.picks, axis=1)

    def _unpack(self, values: Array, planes: Array, direction: int, sign: int) -> None:
        with np.errstate(over="ignore"):
            column = np.ascontiguousarray(values, np.complex64).view(np.float32)
        moves = [
            (2 * corr + part, self.layout.real(direction, entry) + part)
            for entry, corr in self.stored.items()
            for part in (0, 1)
        ]
        unpack(column.reshape(len(planes), -1), np.array(moves), sign, planes)

    def _fill_weights(self, planes: Array, numbers: Array) -> None:
        moves = np.array([(corr, self.layout.weight(entry)) for entry, corr in self.stored.items()])
        name = self.inputs.weight_column or self.inputs.sigma_column
        weights = self._read(name, numbers) if name else np.ones((1, self.partition.cell_shape[1]))
        with np.errstate(over="ignore", invalid="ignore"):
            if self.inputs.sigma_column:
                # A sigma that is negative or not a number stays so, and is found by the screen.
                weights = np.where(weights >= 0, ratio(np.ones(1, "f4"), weights**2), weights)
            weights = np.ascontiguousarray(weights, np.float32)
        if weights.ndim == 2:
            planes[:, moves[:, 1]] = weights[:, moves[:, 0], None]
        else:
            unpack(weights.reshape(len(planes), -1), moves, 0, planes)

    def _flags(self, numbers: Array, flagged_rows: Array) -> Array:
        """Return 1 for each sample that is flagged in any selected correlation, or by row."""
        stored = np.ascontiguousarray(self._read("FLAG", numbers))
        n_corr = stored.shape[2]
        selected = np.isin(np.arange(n_corr), self.partition.corrs)
        if n_corr in (1, 2, 4):  # A sample's flags are then one integer, and tested at once.
            word = f"u{n_corr}"
            flags = (stored.view(word)[..., 0] & selected.view(word)) != 0
        else:
            flags = stored[..., selected].any(axis=2)
        flags[flagged_rows] = True
        return flags.view(np.uint8)
