"""Predicts a task's sky models a slab of rows ahead of the blocks that are read.

A block is too small for that: antennas' phases serve a whole integration, and an image's FFT
should serve as many rows as memory allows.
"""

from functools import partial

import numpy as np

from mpical.arrays import Array, changes, coarsen, runs
from mpical.config.check import needs_model_twice
from mpical.data.block import PlaneLayout
from mpical.kernels.dft import mix
from mpical.ms.base import RowSource
from mpical.ms.bda import UpsampledSet
from mpical.ms.rows import find_rows, read_in_any_order
from mpical.plan.memory import DFT_BYTES, DFT_VIS, LISTED_ROWS, slab_bytes
from mpical.plan.types import Setup, Task
from mpical.sky.catalogue import Catalogue
from mpical.sky.coordinates import turn_uvw
from mpical.sky.degrid import Degridder
from mpical.sky.dft import DftPredictor
from mpical.sky.geometry import FieldGeometry, RowGeometry
from mpical.sky.smearing import earth_spin, read_durations

Predictor = tuple[DftPredictor | Degridder, Array]
"""With its `_moves`."""


def geometry_of(setup: Setup, task: Task) -> FieldGeometry:
    partition, feeds = task.partition, setup.feeds
    field, rotates = partition.keys["FIELD_ID"], setup.config.input_model.apply_p_jones
    return FieldGeometry(
        setup.centres[field],
        partition.freq_hz[task.chans],
        np.nan_to_num(partition.width_hz[task.chans]),
        partition.corr_names,
        setup.beam,
        partial(feeds.parallactic, field) if feeds else None,
        feeds.receptor_angles[partition.spw] if feeds and rotates else None,
        partition.applies_p_jones,
        setup.pointings[field],
    )


class Predictions:
    def __init__(
        self, ms: RowSource, setup: Setup, parts: list[list[Task]], layout: PlaneLayout
    ) -> None:
        """`parts` has each subtask's time ranges. Short ones are listed together."""
        self.ms, self.setup, self.listed = ms, setup, range(0)
        self.parts = [part for some in parts for part in some]
        self.subtask_times = [some[0].times.start for some in parts]
        geometry = geometry_of(setup, parts[0][0])
        self.catalogues: list[Predictor] = []
        self.images: list[Predictor] = []
        for number, direction in enumerate(setup.directions):
            for sign, sky in direction.skies:
                if isinstance(sky, Catalogue):
                    dft = DftPredictor(sky, geometry)
                    self.catalogues.append((dft, _moves(dft, layout, number, sign)))
                else:
                    degridder = Degridder(sky, geometry)
                    self.images.append((degridder, _moves(degridder, layout, number, sign)))

    def aim(self, part: Task) -> None:
        """List the rows of a time range, and of those after it up to LISTED_ROWS."""
        if part.times.start in self.listed:
            return
        later = [other for other in self.parts if other.times.start >= part.times.start]
        n_rows = np.cumsum([other.integrations["n_rows"].sum() for other in later])
        later = later[: max(1, int(n_rows.searchsorted(LISTED_ROWS, "right")))]
        self.listed = range(part.times.start, later[-1].times.stop)
        integrations = part.partition.integrations[self.listed.start : self.listed.stop]
        self.numbers, time = find_rows(self.ms, part.partition.keys, integrations)
        time += self.listed.start
        part_of_row = np.searchsorted([other.times.start for other in later], time, "right")
        order = np.argsort(part_of_row, kind="stable")
        self.position = np.argsort(order)
        """Of each row, in the order in which they will be read."""
        self.subtask_starts = changes(np.searchsorted(self.subtask_times, time[order], "right"))
        self.slabs = [
            Slabs(self.ms, self.setup, predictors, self.numbers[order], time[order], part)
            for predictors in filter(None, (self.catalogues, self.images))
        ]

    def add_to(self, planes: Array, numbers: Array) -> None:
        """Add the models of (n_row,) rows to their (n_row, n_plane, n_chan) planes."""
        positions, starts = (
            self.position[np.searchsorted(self.numbers, numbers)],
            self.subtask_starts,
        )
        subtask_start = starts[np.searchsorted(starts, positions[0], "right") - 1]
        for slabs in self.slabs:
            slabs.add_to(planes, positions, subtask_start)


class Slabs:
    """Predicts some (n_row,) rows, which come with their integrations, a slab at a time."""

    def __init__(
        self,
        ms: RowSource,
        setup: Setup,
        predictors: list[Predictor],
        numbers: Array,
        time: Array,
        task: Task,
    ) -> None:
        self.ms, self.predictors, self.numbers = ms, predictors, numbers
        self.time, self.time_s, n_chan = time, task.partition.integrations["TIME"], task.n_chan
        field, smears = task.partition.keys["FIELD_ID"], setup.config.input_model.smearing
        self.north_rad = setup.uvw_north_rad.get(field, 0.0)
        self.spin = earth_spin(setup.centres[field], self.time_s[0]) if smears else None
        self.sign = 1 if setup.config.input_model.invert_uvw else -1
        self.row_bytes = 8 * n_chan * sum(predictor.n_output for predictor, _ in predictors)
        n_rows = min(DFT_VIS // n_chan, min(DFT_BYTES, slab_bytes(setup)) // self.row_bytes)
        least = n_rows / 4
        if isinstance(predictors[0][0], Degridder):
            least, n_rows = len(time), slab_bytes(setup) // (self.row_bytes + 16 * n_chan)
        whole_times = coarsen(changes(time), np.ones(len(time)), least)
        starts = [np.arange(span.start, span.stop, max(1, n_rows)) for span in runs(whole_times)]
        self.edges = np.concatenate([*starts, [len(time)]])
        self.n_kept = slab_bytes(setup) // self.row_bytes * needs_model_twice(setup.config)
        """These rows are kept from the solve for the products. The rest are predicted again."""
        self.predicted_slabs: dict[int, list[Array]] = {}

    def add_to(self, planes: Array, positions: Array, subtask_start: int) -> None:
        slabs = np.searchsorted(self.edges, positions, "right") - 1
        for span in runs(changes(slabs)):
            slab = int(slabs[span.start])
            if slab not in self.predicted_slabs:
                for old in list(self.predicted_slabs):
                    if not subtask_start < self.edges[old + 1] <= subtask_start + self.n_kept:
                        del self.predicted_slabs[old]
                self.predicted_slabs[slab] = self._predict(slice(*self.edges[slab : slab + 2]))
            rows = np.stack([positions[span] - self.edges[slab], np.arange(len(planes))[span]], 1)
            for values, (_, moves) in zip(self.predicted_slabs[slab], self.predictors, strict=True):
                mix(values, rows, moves, planes)

    def _predict(self, span: slice) -> list[Array]:
        """Return (n_row, 2 n_output, n_chan) from each predictor; NaN where UVW is."""
        numbers, time_s = self.numbers[span], self.time_s[self.time[span]]
        uvw, ant1, ant2 = (
            read_in_any_order(self.ms, name, numbers) for name in ("UVW", "ANTENNA1", "ANTENNA2")
        )
        is_lost = ~np.isfinite(abs(uvw).sum(axis=1))
        uvw = np.where(is_lost[:, None], 0, self.sign * uvw.astype(float))
        uvw = turn_uvw(uvw, self.north_rad) if self.north_rad else uvw
        uvw_change = None
        if self.spin is not None:
            uvw_change = np.cross(self.spin, uvw) * read_durations(self.ms, numbers)[:, None]
        rows = RowGeometry(uvw, ant1, ant2, time_s, uvw_change)
        predicted = [predictor.predict(rows) for predictor, _ in self.predictors]
        for values in predicted:
            values[is_lost] = np.nan
            if isinstance(self.ms, UpsampledSet):
                self.ms.average_as_data(values, numbers)
        return predicted


def _moves(
    predictor: DftPredictor | Degridder, layout: PlaneLayout, direction: int, sign: int
) -> Array:
    """Return the (n, 3) moves of `mix` that take a predictor's outputs to a direction's model."""
    moves = []
    for element, factors in zip(layout.model_elements, predictor.corr_factors, strict=False):
        real = layout.real(direction, element)
        for output, factor in factors.items():
            a, b = sign * factor.real, sign * factor.imag
            moves += [(2 * output, real, a), (2 * output + 1, real + 1, a)]
            moves += [(2 * output + 1, real, -b), (2 * output, real + 1, b)]
    return np.array([move for move in moves if move[2]], np.int64).reshape(-1, 3)
