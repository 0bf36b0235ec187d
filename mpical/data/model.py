"""Predicts a task's sky models a slab of rows ahead of the blocks that are read.

A block is too small for that: antennas' phases serve a whole integration, and an image's FFT
should serve as many rows as memory allows.
"""

from functools import partial

import numpy as np

from mpical.arrays import Array, runs
from mpical.config.check import needs_model_twice
from mpical.data.block import PlaneLayout
from mpical.grid import changes, coarsen
from mpical.kernels.dft import mix
from mpical.ms.base import MeasurementSet
from mpical.ms.bda import UpsampledSet
from mpical.ms.rows import find_rows, read_in_any_order
from mpical.plan.memory import LISTED_ROWS, TRANSFORM_BYTES, TRANSFORM_SAMPLES, slab_bytes
from mpical.plan.types import Setup, Task
from mpical.sky.catalogue import Catalogue
from mpical.sky.degrid import Degridder
from mpical.sky.dft import DftPredictor
from mpical.sky.geometry import FieldGeometry, RowGeometry

Predictor = tuple[DftPredictor | Degridder, Array]
"""With its moves."""


def view_of(setup: Setup, task: Task) -> FieldGeometry:
    partition, feeds = task.partition, setup.feeds
    field, turns = partition.keys["FIELD_ID"], setup.config.input_model.apply_p_jones
    return FieldGeometry(
        setup.centres[field],
        partition.freq_hz[task.chans],
        partition.corr_names,
        setup.beam,
        partial(feeds.parallactic, field) if feeds else None,
        feeds.receptor_angles[partition.spw] if feeds and turns else None,
        partition.applies_p_jones,
    )


class Predictions:
    def __init__(
        self, ms: MeasurementSet, setup: Setup, subtasks: list[list[Task]], layout: PlaneLayout
    ) -> None:
        """`subtasks` holds the stretches that will be read. Short ones are listed together."""
        self.ms, self.setup = ms, setup
        self.stretches = [own for subtask in subtasks for own in subtask]
        self.piece_times = [subtask[0].times.start for subtask in subtasks]
        view, self.listed = view_of(setup, subtasks[0][0]), range(0)
        self.kinds: tuple[list[Predictor], list[Predictor]] = [], []
        for number, direction in enumerate(setup.directions):
            for sign, sky in direction.skies:
                own = (
                    DftPredictor(sky, view) if isinstance(sky, Catalogue) else Degridder(sky, view)
                )
                self.kinds[isinstance(own, Degridder)].append(
                    (own, _moves(own, layout, number, sign))
                )

    def aim(self, stretch: Task) -> None:
        if stretch.times.start in self.listed:
            return
        later = [own for own in self.stretches if own.times.start >= stretch.times.start]
        n_rows = np.cumsum([own.integrations["n_rows"].sum() for own in later])
        later = later[: max(1, int(n_rows.searchsorted(LISTED_ROWS, "right")))]
        self.listed = range(stretch.times.start, later[-1].times.stop)
        integrations = stretch.partition.integrations[self.listed.start : self.listed.stop]
        self.numbers, time = find_rows(self.ms, stretch.partition.keys, integrations)
        time += self.listed.start
        order = np.argsort(
            np.searchsorted([own.times.start for own in later], time, "right"), kind="stable"
        )
        self.position = np.argsort(order)
        """Of each row, in the order in which they will be read."""
        self.piece_starts = changes(np.searchsorted(self.piece_times, time[order], "right"))
        n_chan = stretch.chans.stop - stretch.chans.start
        self.slabs = [
            Slabs(self.ms, self.setup, own, self.numbers[order], time[order], n_chan)
            for own in filter(None, self.kinds)
        ]

    def add_to(self, planes: Array, numbers: Array) -> None:
        positions = self.position[np.searchsorted(self.numbers, numbers)]
        piece_start = self.piece_starts[
            np.searchsorted(self.piece_starts, positions[0], "right") - 1
        ]
        for slabs in self.slabs:
            slabs.add_to(planes, positions, piece_start)


class Slabs:
    def __init__(
        self,
        ms: MeasurementSet,
        setup: Setup,
        predictors: list[Predictor],
        numbers: Array,
        time: Array,
        n_chan: int,
    ) -> None:
        self.ms, self.predictors, self.numbers = ms, predictors, numbers
        self.sign = 1 if setup.config.input_model.invert_uvw else -1
        self.row_bytes = 8 * n_chan * sum(own.n_outputs for own, _ in predictors)
        n_rows = min(
            TRANSFORM_SAMPLES // n_chan, min(TRANSFORM_BYTES, slab_bytes(setup)) // self.row_bytes
        )
        least = n_rows / 4
        if isinstance(predictors[0][0], Degridder):
            least, n_rows = len(time), slab_bytes(setup) // (self.row_bytes + 16 * n_chan)
        whole_times = coarsen(changes(time), np.ones(len(time)), least)
        starts = [np.arange(span.start, span.stop, max(1, n_rows)) for span in runs(whole_times)]
        self.edges = np.concatenate([*starts, [len(time)]])
        self.n_kept = slab_bytes(setup) // self.row_bytes * needs_model_twice(setup.config)
        """These rows are kept from the solve for the products. The rest are predicted again."""
        self.held: dict[int, list[Array]] = {}

    def add_to(self, planes: Array, positions: Array, piece_start: int) -> None:
        slabs = np.searchsorted(self.edges, positions, "right") - 1
        for span in runs(changes(slabs)):
            slab = int(slabs[span.start])
            if slab not in self.held:
                for old in list(self.held):
                    if not piece_start < self.edges[old + 1] <= piece_start + self.n_kept:
                        del self.held[old]
                self.held[slab] = self._predict(self.numbers[slice(*self.edges[slab : slab + 2])])
            rows = np.stack([positions[span] - self.edges[slab], np.arange(len(planes))[span]], 1)
            for values, (_, moves) in zip(self.held[slab], self.predictors, strict=True):
                mix(values, rows, moves, planes)

    def _predict(self, numbers: Array) -> list[Array]:
        uvw, *others = (
            read_in_any_order(self.ms, name, numbers)
            for name in ("UVW", "ANTENNA1", "ANTENNA2", "TIME")
        )
        is_lost = ~np.isfinite(abs(uvw).sum(axis=1))
        rows = RowGeometry(np.where(is_lost[:, None], 0, self.sign * uvw.astype(float)), *others)
        predicted = [own.predict(rows) for own, _ in self.predictors]
        for values in predicted:
            values[is_lost] = np.nan
            if isinstance(self.ms, UpsampledSet):
                self.ms.average_as_data(values, numbers)
        return predicted


def _moves(
    predictor: DftPredictor | Degridder, layout: PlaneLayout, direction: int, sign: int
) -> Array:
    """Return the moves of `mix` that take a predictor's outputs to a direction's model."""
    moves = []
    for entry, factors in zip(layout.model_entries, predictor.mixes, strict=False):
        real = layout.real(direction, entry)
        for output, factor in factors.items():
            a, b = sign * factor.real, sign * factor.imag
            moves += [(2 * output, real, a), (2 * output + 1, real + 1, a)]
            moves += [(2 * output + 1, real, -b), (2 * output, real + 1, b)]
    return np.array([move for move in moves if move[2]], np.int64).reshape(-1, 3)
