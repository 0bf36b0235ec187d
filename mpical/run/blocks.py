"""Reads a task's rows from the Measurement Set, in blocks that fit the CPU's cache."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array, ratio, slices
from mpical.errors import DataError
from mpical.jones import Entry
from mpical.kernels.unpack import EMPTY, INVALID, USABLE, screen, unpack
from mpical.ms.base import MeasurementSet
from mpical.ms.rows import find_rows
from mpical.plan.model import Setup, Task
from mpical.run.records import Stopwatch
from mpical.solve.samples import DATA, Block, Layout, Rows, number_baselines

BLOCK_BYTES = 4 << 20


class TaskRows(NamedTuple):
    """Rows of a task, in their stored order."""

    numbers: Array
    rows: Rows
    flagged: Array
    place: Array
    """Among the rows that are fitted; -1 for autocorrelations and rows outside the uv range."""
    antennas: Array
    """The pair of each baseline that is fitted."""

    @classmethod
    def read(cls, ms: MeasurementSet, setup: Setup, task: Task) -> "TaskRows":
        numbers, time = find_rows(ms, task.partition.keys, task.integrations)
        ant1, ant2, flagged = (
            np.array(ms.read(name, numbers)) for name in ("ANTENNA1", "ANTENNA2", "FLAG_ROW")
        )
        is_fitted = ant1 != ant2
        shortest, longest = setup.config.input_ms.select_uv_range
        if shortest or longest:
            length = np.hypot(*ms.read("UVW", numbers).T[:2])
            is_fitted &= (length > (shortest or -np.inf)) & (length < (longest or np.inf))
        baseline, place = np.full((2, len(numbers)), -1)
        antennas, baseline[is_fitted] = number_baselines(ant1[is_fitted], ant2[is_fitted])
        place[is_fitted] = np.arange(is_fitted.sum())
        return cls(numbers, Rows(ant1, ant2, time, baseline), flagged.astype(bool), place, antennas)

    def take(self, which: slice | Array) -> "TaskRows":
        parts = self.numbers[which], self.rows.take(which), self.flagged[which], self.place[which]
        return TaskRows(*parts, self.antennas)

    def fitted(self) -> "TaskRows":
        return self.take(self.place >= 0)


class Read(NamedTuple):
    rows: TaskRows
    block: Block
    state: Array
    """(n_row, n_chan): USABLE, FLAGGED, EMPTY or INVALID."""
    is_all_flagged: Array
    """Where FLAG is set in every selected correlation."""


class BlockReader:
    """Its blocks share one buffer, so each is valid until the next is read."""

    def __init__(self, ms: MeasurementSet, setup: Setup, task: Task, clock: Stopwatch) -> None:
        self.ms, self.inputs, self.clock = ms, setup.config.input_ms, clock
        self.directions = setup.directions[: setup.n_model]
        self.partition, self.chans = task.partition, task.chans
        self.layout = layout = Layout.of(setup, task.partition)
        self.predictions = None
        if setup.skies:
            # Imported late: its kernels are compiled only for runs that have a sky model.
            from mpical.run.predictions import Predictions

            self.predictions = Predictions(ms, setup, task, layout)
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

        checked = [(DATA, entry) for entry in layout.entries]
        checked += product(range(layout.n_model), layout.model_entries)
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

    def reads(
        self, rows: TaskRows, keep_weights: bool = False, predicts: bool = True
    ) -> Iterator[Read]:
        """Samples that must not be fitted lose their weights and are counted, by default."""
        for part in slices(len(rows.numbers), len(self.planes)):
            own = rows.take(part)
            planes = self.planes[: len(own.numbers)]
            self._fill(planes, own.numbers)
            if self.predictions and predicts:
                with self.clock.stage("predict"):
                    self.predictions.add_to(planes, own.numbers)
            flags, is_all_flagged = self._flags(own)
            state = np.empty(flags.shape, np.uint8)
            has_signal = np.empty((len(planes), len(self.checks)), np.uint8)
            screen(planes, flags, self.checks, keep_weights, state, has_signal)
            if not keep_weights:
                self.counts += [np.count_nonzero(state == kind) for kind in range(len(self.counts))]
            polarised = bool(has_signal[:, self.is_cross_model].any())
            yield Read(own, Block(own.rows, planes, polarised), state, is_all_flagged)

    def flags_alone(self, rows: TaskRows) -> Iterator[Read]:
        """As reads, but the blocks hold no samples, and FLAG is taken to mark all that are bad."""
        for part in slices(len(rows.numbers), 8 * len(self.planes)):
            own = rows.take(part)
            yield Read(own, Block(own.rows, self.planes[:0], False), *self._flags(own))

    def _fill(self, planes: Array, numbers: Array) -> None:
        self._unpack(self._read(self.inputs.data_column, numbers), planes, DATA, sign=0)
        columns: dict[str, Array] = {}
        for direction, model in enumerate(self.directions):
            for entry in () if model.columns else self.layout.model_entries:
                real = self.layout.real(direction, entry)
                planes[:, real : real + 2] = 0
            for position, (sign, name) in enumerate(model.columns):
                if name not in columns:
                    columns[name] = self._read(name, numbers)
                values = -columns[name] if position == 0 and sign < 0 else columns[name]
                self._unpack(values, planes, direction, sign if position else 0)
        self._fill_weights(planes, numbers)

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

    def _flags(self, rows: TaskRows) -> tuple[Array, Array]:
        """Return where the row or any selected correlation is flagged, and where all are."""
        stored = np.ascontiguousarray(self._read("FLAG", rows.numbers))
        n_corr = stored.shape[2]
        selected = np.array([corr in self.partition.corrs for corr in range(n_corr)])
        if n_corr in (1, 2, 4):  # A sample's flags are then one integer, and tested at once.
            word = f"u{n_corr}"
            found = stored.view(word)[..., 0] & selected.view(word)
            flags, is_all_flagged = found != 0, found == selected.view(word)
        else:
            flags, is_all_flagged = (
                stored[..., selected].any(axis=2),
                stored[..., selected].all(axis=2),
            )
        flags[rows.flagged] = True
        return flags.view(np.uint8), is_all_flagged
