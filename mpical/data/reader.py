"""Reads a task's rows from the Measurement Set, in blocks that fit the CPU's cache."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array, aligned, ratio, slices
from mpical.config.check import needs_model_twice
from mpical.data.block import DATA, Block, PlaneLayout, TaskRows
from mpical.errors import DataError
from mpical.jones import JonesIndex
from mpical.kernels.jit import n_workers
from mpical.kernels.planes import EMPTY, USABLE, screen, unpack
from mpical.ms.base import MeasurementSet
from mpical.parallel import check_stop
from mpical.plan.memory import BLOCK_BYTES
from mpical.plan.types import Setup, Task
from mpical.timing import Stopwatch


class Read(NamedTuple):
    rows: TaskRows
    block: Block
    state: Array
    """(n_row, n_chan): USABLE, FLAGGED, EMPTY or INVALID."""
    is_all_flagged: Array
    """Where FLAG is set in every selected correlation."""


class BlockReader:
    """Its blocks share one buffer, so each is valid until the next is read."""

    def __init__(
        self,
        ms: MeasurementSet,
        setup: Setup,
        subtasks: list[list[Task]],
        following: Task | None,
        clock: Stopwatch,
    ) -> None:
        """`subtasks` holds the stretches that will be read, and `following` the rank's next task."""
        task = replace(
            subtasks[0][0], times=slice(subtasks[0][0].times.start, subtasks[-1][-1].times.stop)
        )
        self.ms, self.setup, self.inputs, self.clock = ms, setup, setup.config.input_ms, clock
        self.lookahead = Lookahead(ms, setup, task, following)
        self.directions = setup.directions[: setup.n_model]
        self.partition, self.chans = task.partition, task.chans
        self.layout = layout = PlaneLayout.of(setup, task.partition)
        self.predictions = None
        if setup.skies:
            # Imported late: its kernels are compiled only for runs that have a sky model.
            from mpical.data.model import Predictions

            self.predictions = Predictions(ms, setup, subtasks, layout)
        self.stored: dict[JonesIndex, int] = dict(
            zip(layout.elements, task.partition.corrs, strict=True)
        )
        chans = task.partition.chans[task.chans]
        self.span = slice(int(chans[0]), int(chans[-1]) + 1)
        self.picks = None if len(chans) == chans[-1] - chans[0] + 1 else chans - chans[0]
        n_planes = layout.n_planes(layout.elements)
        # Rows of a zarr store are decoded across all their channels, however few are wanted.
        width = max(len(chans), task.partition.cell_shape[0] // 4)
        n_rows = max(1, n_workers() * BLOCK_BYTES // (4 * n_planes * width))
        self.planes = aligned(np.empty, (n_rows, n_planes, len(chans)))

        checked = [(DATA, entry) for entry in layout.elements]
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

    def aim(self, stretch: Task) -> None:
        """Say which stretch the next rows belong to."""
        if self.predictions:
            self.predictions.aim(stretch)

    def reads(
        self, rows: TaskRows, keep_weights: bool = False, with_model: bool = True
    ) -> Iterator[Read]:
        """Samples that must not be fitted lose their weights, by default.

        Without the model, its planes hold nothing of use.
        """
        for part in slices(len(rows.numbers), len(self.planes)):
            check_stop()
            with self.clock.stage("read"):
                read = self._read_block(rows.take(part), keep_weights, with_model)
            yield read

    def flags_alone(self, rows: TaskRows) -> Iterator[Read]:
        """As reads, but the blocks hold no samples, and FLAG is taken to mark all that are bad."""
        for own in map(rows.take, slices(len(rows.numbers), 8 * len(self.planes))):
            check_stop()
            with self.clock.stage("read"):
                flags = self._flags(own)
            yield Read(own, Block(own.rows, self.planes[:0], False, own.place), *flags)

    def _read_block(self, rows: TaskRows, keep_weights: bool, with_model: bool) -> Read:
        planes, n_corr = self.planes[: len(rows.numbers)], len(self.stored)
        self.lookahead.reach(int(rows.numbers[0]), with_model)
        self._unpack(self._read(self.inputs.data_column, rows.numbers), planes, DATA, sign=0)
        self._fill_weights(planes, rows.numbers)
        if with_model:
            self._fill_models(planes, rows.numbers)
            if rows.place.min() < 0 and not needs_model_twice(self.setup.config):
                # Nothing uses the model of a row that is not fitted, so it cannot spoil that row.
                reals = self.checks[n_corr:, 1]
                planes[np.ix_(rows.place < 0, np.append(reals, reals + 1))] = 0
        flags, is_all_flagged = self._flags(rows)
        checks = self.checks[: None if with_model else n_corr]
        zeroed = checks[: 0 if keep_weights else n_corr, 0].copy()
        state = np.empty(flags.shape, np.uint8)
        has_signal = np.empty((len(planes), len(checks)), np.uint8)
        screen(planes, planes.view(np.uint32), flags, checks, zeroed, state, has_signal)
        polarised = bool(has_signal[:, self.is_cross_model[: len(checks)]].any())
        return Read(rows, Block(rows.rows, planes, polarised, rows.place), state, is_all_flagged)

    def _fill_models(self, planes: Array, numbers: Array) -> None:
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
        if self.predictions:
            with self.clock.stage("predict"):
                self.predictions.add_to(planes, numbers)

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


# Keeps the disk busy with the rows that come next, while those in hand are solved.


AHEAD_BYTES = 32 << 20


class Lookahead:
    def __init__(
        self, ms: MeasurementSet, setup: Setup, task: Task, following: Task | None
    ) -> None:
        self.ms, self.columns, self.rows = ms, setup.inputs, task.rows
        self.without_model = setup.observed
        n_chan, n_corr = task.partition.cell_shape
        self.n_ahead = max(1, AHEAD_BYTES // (n_chan * n_corr * (8 * len(self.columns) - 7)))
        self.following = following.rows[: self.n_ahead // 2 + 1] if following else range(0)
        self.asked = range(0)

    def reach(self, row: int, with_model: bool) -> None:
        """Call before each block, with its first row."""
        if row in self.asked[: self.n_ahead // 2 + 1]:
            return
        first = self.asked.stop if row in self.asked else row
        self.asked = range(row, row + self.n_ahead)
        columns = self.columns if with_model else self.without_model
        self._expect(columns, range(first, min(self.asked.stop, self.rows.stop)))
        if self.asked.stop >= self.rows.stop:
            self._expect(self.columns, self.following)
            self.following = range(0)

    def _expect(self, columns: list[str], rows: range) -> None:
        for column in columns if rows else ():
            self.ms.expect(column, rows)
