"""Reads a task's rows from the Measurement Set, in blocks that fit the CPU's cache."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from mpical.arrays import Array, aligned, ratio, slices
from mpical.config.check import needs_model_twice
from mpical.data.block import DATA, PlaneLayout, Rows, VisBlock
from mpical.data.kept import KeptColumns
from mpical.errors import DataError
from mpical.jones import JonesIndex
from mpical.kernels.jit import n_workers
from mpical.kernels.planes import CROSS_DATA, MODEL, PARALLEL_DATA, screen, unpack
from mpical.ms.base import RowSource
from mpical.ms.joined import JoinedSet
from mpical.parallel import check_stop
from mpical.plan.memory import BLOCK_BYTES
from mpical.plan.types import Setup, Task
from mpical.timing import Stopwatch

AHEAD_BYTES = 32 << 20


class BlockReader:
    """Its blocks share one buffer, so each is valid until the next is read."""

    def __init__(
        self,
        ms: RowSource,
        setup: Setup,
        parts: list[list[Task]],
        following: Task | None,
        clock: Stopwatch,
        kept: KeptColumns,
    ) -> None:
        """`parts` has each subtask's time ranges, and `following` is the rank's next task."""
        task = replace(parts[0][0], times=slice(parts[0][0].times.start, parts[-1][-1].times.stop))
        self.ms, self.setup, self.inputs, self.clock = ms, setup, setup.config.input_ms, clock
        self.partition, self.prefetcher = task.partition, Prefetcher(ms, setup, task, following)
        self.layout = layout = PlaneLayout.of(setup, task.partition)
        self.predictions, self.kept = None, kept
        if setup.skies:
            # Imported late: its kernels are compiled only for runs that have a sky model.
            from mpical.data.model import Predictions

            self.predictions = Predictions(ms, setup, parts, layout)
        self.stored_corr = dict(zip(layout.elements, task.partition.corrs, strict=True))
        self.chans = chans = task.partition.chans[task.chans]
        self.span = slice(int(chans[0]), int(chans[-1]) + 1)
        self.picks = None if len(chans) == chans[-1] - chans[0] + 1 else chans - chans[0]
        n_planes = layout.n_planes(layout.elements)
        # Rows of a zarr store are decoded across all their channels, however few are wanted.
        width = max(len(chans), task.partition.cell_shape[0] // 4)
        n_rows = max(1, n_workers() * BLOCK_BYTES // (4 * n_planes * width))
        self.planes = aligned(np.empty, (n_rows, n_planes, len(chans)))

        self.mixes = task.partition.mixes_correlations
        checked = [(DATA, element) for element in layout.order]
        checked += product(range(layout.n_model), layout.model_elements)
        self.is_cross_model = np.array([d != DATA and a != b for d, (a, b) in checked])
        self.checks = np.array([self._check(*item) for item in checked])
        self.stored_masks = np.zeros(task.partition.cell_shape[1], np.uint8)
        """The mask of each stored correlation; 0 if it is not selected."""
        self.stored_masks[list(task.partition.corrs)] = list(map(layout.mask, layout.elements))

    def _check(self, direction: int, element: JonesIndex) -> tuple[int, int, int, int]:
        """Return a row of the checks that `screen` takes."""
        layout, mask = self.layout, self.layout.mask(element)
        kind = PARALLEL_DATA if element[0] == element[1] else CROSS_DATA
        if direction != DATA:
            is_rotated = not all(term.gain_type.is_diagonal for term in self.partition.chain)
            kind, mask = MODEL, layout.every if layout.is_scalar or is_rotated else mask
        return layout.weight(element), layout.real(direction, element), kind, mask

    def aim(self, part: Task) -> None:
        """Say which time range the next rows belong to."""
        if self.predictions:
            self.predictions.aim(part)

    def blocks(
        self, rows: Rows, keep_weights: bool = False, with_model: bool = True
    ) -> Iterator[VisBlock]:
        """By default, correlations that must not be fitted lose their weights.

        Without the model, its planes hold nothing of use.
        """
        for part in slices(len(rows.number), len(self.planes)):
            check_stop()
            with self.clock.stage("read"):
                block = self._read_block(rows.take(part), keep_weights, with_model)
            yield block

    def flags_alone(self, rows: Rows) -> Iterator[VisBlock]:
        """As `blocks`, but with no planes or state, and FLAG is taken to mark all that is bad."""
        for some in map(rows.take, slices(len(rows.number), 8 * len(self.planes))):
            check_stop()
            with self.clock.stage("read"):
                stored, flags = self._flags(some)
            spoilt = self.layout.spread(flags) if self.mixes else flags
            yield VisBlock(some, self.planes[:0], False, spoilt=spoilt, flags=stored)

    def _read_block(self, rows: Rows, keep_weights: bool, with_model: bool) -> VisBlock:
        planes, n_corr = self.planes[: len(rows.number)], len(self.stored_corr)
        if not self.kept.has_read(self.inputs.data_column, rows.number[0]):
            self.prefetcher.reach(int(rows.number[0]), with_model)
        self._unpack(self._read(self.inputs.data_column, rows), planes, DATA, sign=0)
        self._fill_weights(planes, rows)
        if with_model:
            self._fill_models(planes, rows)
            if rows.fit_index.min() < 0 and not needs_model_twice(self.setup.config):
                # Nothing uses the model of a row that is not fitted, so it cannot spoil that row.
                reals = self.checks[n_corr:, 1]
                planes[np.ix_(rows.fit_index < 0, np.append(reals, reals + 1))] = 0
        stored, flags = self._flags(rows)
        checks = self.checks if with_model else self.checks[:n_corr]
        state, spoilt = np.empty((2, *flags.shape), np.uint8)
        has_signal = np.empty((len(planes), len(checks)), np.uint8)
        rules = checks, n_corr, self.mixes, keep_weights
        screen(planes, planes.view(np.uint32), flags, *rules, state, spoilt, has_signal)
        polarised = bool(has_signal[:, self.is_cross_model[: len(checks)]].any())
        return VisBlock(rows, planes, polarised, state, spoilt, stored)

    def _fill_models(self, planes: Array, rows: Rows) -> None:
        columns: dict[str, Array] = {}
        for direction, model in enumerate(self.setup.directions[: self.setup.n_model]):
            if not model.columns:
                for element in self.layout.model_elements:
                    real = self.layout.real(direction, element)
                    planes[:, real : real + 2] = 0
            for position, (sign, name) in enumerate(model.columns):
                if name not in columns:
                    columns[name] = self._read(name, rows)
                values = -columns[name] if position == 0 and sign < 0 else columns[name]
                self._unpack(values, planes, direction, sign if position else 0)
        if self.predictions:
            with self.clock.stage("predict"):
                self.predictions.add_to(planes, rows.number)

    def _read(self, column: str, rows: Rows) -> Array:
        """Return (n_row, n_chan, n_stored_corr), or (n_row, n_stored_corr) for WEIGHT or SIGMA."""
        values = self.kept.read(self.ms, column, rows.number, self.span)
        n_chan, n_corr = self.span.stop - self.span.start, self.partition.cell_shape[1]
        if values.shape[1:] not in ((n_chan, n_corr), (n_corr,)):
            raise DataError(
                f"{column} has cells of another shape than {self.partition.cell_shape} in "
                f"{self.partition.label}. Repair the column, or select other data."
            )
        return values if self.picks is None or values.ndim == 2 else values.take(self.picks, axis=1)

    def _unpack(self, values: Array, planes: Array, direction: int, sign: int) -> None:
        """Add values, as `_read` gives them, to their planes with a sign; 0 is to overwrite."""
        with np.errstate(over="ignore"):
            column = np.ascontiguousarray(values, np.complex64).view(np.float32)
        moves = [
            (2 * corr + part, self.layout.real(direction, element) + part)
            for element, corr in self.stored_corr.items()
            for part in (0, 1)
        ]
        unpack(column.reshape(len(planes), -1), np.array(moves), sign, planes)

    def _fill_weights(self, planes: Array, rows: Rows) -> None:
        moves = np.array([(corr, self.layout.weight(e)) for e, corr in self.stored_corr.items()])
        name = self.inputs.weight_column or self.inputs.sigma_column
        weights = self._read(name, rows) if name else np.ones((1, self.partition.cell_shape[1]))
        with np.errstate(over="ignore", invalid="ignore"):
            if self.inputs.sigma_column:
                # A sigma that is negative or not a number stays so, and is found by the screen.
                weights = np.where(weights >= 0, ratio(np.ones(1, "f4"), weights**2), weights)
            weights = np.ascontiguousarray(weights, np.float32)
        if weights.ndim == 2:
            planes[:, moves[:, 1]] = weights[:, moves[:, 0], None]
        else:
            unpack(weights.reshape(len(planes), -1), moves, 0, planes)

    def _flags(self, rows: Rows) -> tuple[Array, Array]:
        """Return (n_row, n_chan) masks: of FLAG, and of that with FLAG_ROW."""
        column = np.ascontiguousarray(self._read("FLAG", rows))
        n_corr = column.shape[2]
        if n_corr in (1, 2, 4):
            # A visibility's flags are then one integer. The top byte of its product with the masks
            # in reverse is Σ_c flag_c mask_c.
            word = f"u{n_corr}"
            masks = column.view(word)[..., 0] * self.stored_masks[::-1].copy().view(word)
            masks >>= 8 * (n_corr - 1)
        else:
            masks = column @ self.stored_masks
        stored = flags = masks.astype(np.uint8)
        if rows.flag_row.any():
            flags = stored.copy()
            flags[rows.flag_row] = self.layout.every
        if isinstance(self.ms, JoinedSet):
            flags = flags | self.ms.flagged_rows(rows.number, self.span) * np.uint8(
                self.layout.every
            )
        return stored, flags


class Prefetcher:
    """Keeps the disk busy with the rows that come next, while those in hand are solved."""

    def __init__(self, ms: RowSource, setup: Setup, task: Task, following: Task | None) -> None:
        self.ms, self.setup, self.rows, self.asked = ms, setup, task.rows, range(0)
        n_chan, n_corr = task.partition.cell_shape
        self.n_ahead = max(1, AHEAD_BYTES // (n_chan * n_corr * setup.stored_bytes(setup.inputs)))
        self.following = following.rows[: self.n_ahead // 2 + 1] if following else range(0)

    def reach(self, row: int, with_model: bool) -> None:
        """Call before each block, with its first row."""
        if row in self.asked[: self.n_ahead // 2 + 1]:
            return
        first = self.asked.stop if row in self.asked else row
        self.asked = range(row, row + self.n_ahead)
        columns = self.setup.inputs if with_model else self.setup.observed
        self._expect(columns, range(first, min(self.asked.stop, self.rows.stop)))
        if self.asked.stop >= self.rows.stop:
            self._expect(self.setup.inputs, self.following)
            self.following = range(0)

    def _expect(self, columns: list[str], rows: range) -> None:
        if rows:
            for column in columns:
                self.ms.expect(column, rows)
