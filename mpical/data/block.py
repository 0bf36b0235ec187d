"""Samples as the kernels take them: float32 planes of shape (n_row, n_plane, n_chan)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from mpical.arrays import Array
from mpical.jones import JonesIndex, Matrix, diagonal, identity
from mpical.kernels.expression import Formulas
from mpical.ms.base import MeasurementSet
from mpical.ms.rows import find_rows
from mpical.plan.strategy import sample_planes
from mpical.plan.types import Partition, Setup, Task

DATA = -1
"""Stands for the data where a model's direction is expected."""


@dataclass(frozen=True)
class PlaneLayout:
    """Which plane holds what. The parallel hands come first, so a diagonal chain keeps only them.

    Each correlation has its weight, then the data, then each model, as real and imaginary parts.
    """

    elements: tuple[JonesIndex, ...]
    n_model: int
    """0 for the unit model, which needs no planes."""
    is_scalar: bool = False
    """Whether each model is one number for both hands. Those then come before all else."""

    @classmethod
    def of(cls, setup: Setup, partition: Partition) -> "PlaneLayout":
        return cls(partition.elements, setup.n_model, partition.has_scalar_model)

    @cached_property
    def order(self) -> list[JonesIndex]:
        return sorted(self.elements, key=lambda entry: entry[0] != entry[1])

    @property
    def model_entries(self) -> tuple[JonesIndex, ...]:
        return self.elements[:1] if self.is_scalar else self.elements

    def n_planes(self, entries: Sequence[JonesIndex]) -> int:
        return sample_planes(len(entries), self.n_model, self.is_scalar)

    def weight(self, entry: JonesIndex) -> int:
        return self.n_planes(self.order[: self.order.index(entry)])

    def real(self, direction: int, entry: JonesIndex) -> int:
        if self.is_scalar and direction != DATA:
            return 2 * direction
        return self.weight(entry) + 3 + 2 * direction

    def symbols(self, formulas: Formulas, polarised: bool) -> tuple[Matrix, Matrix, list[Matrix]]:
        """Return the weights, data and models. An unpolarised model has no cross-hands."""

        def matrix(direction: int, entries: tuple[JonesIndex, ...]) -> Matrix:
            planes = {entry: self.real(direction, entry) for entry in entries}
            return {entry: formulas.sample(real, real + 1) for entry, real in planes.items()}

        in_model = self.elements if polarised else diagonal(self.elements)
        models = [matrix(direction, in_model) for direction in range(self.n_model)]
        unit = {entry: formulas.symbol(1) for entry in identity(self.elements)}
        weights = {entry: formulas.sample(self.weight(entry)) for entry in self.elements}
        return weights, matrix(DATA, self.elements), models or [unit]


class Rows(NamedTuple):
    """For each row: its antennas, its integration within the task, and a number for its baseline.

    A row with ANTENNA1 > ANTENNA2 needs no conjugating: qp is simply another baseline than pq.
    """

    ant1: Array
    ant2: Array
    time: Array
    baseline: Array

    def take(self, which: slice | Array) -> "Rows":
        return Rows(*(column[which] for column in self))


class Block(NamedTuple):
    """Some rows of a task. Samples that must not be fitted have no weight."""

    rows: Rows
    planes: Array
    polarised: bool
    """Whether any model has a cross-hand that is not 0."""
    places: Array
    """Of the rows, among those that this rank fits; -1 for any other."""


class Samples(Protocol):
    """The rows of a task that one rank fits. They can be gone through any number of times."""

    antennas: Array
    """The pair of each baseline that any rank of the team has."""
    shares: list[slice]
    """The integrations of which each rank has any row."""

    def blocks(self, times: slice) -> Iterator[Block]:
        """Yield blocks that hold all the rows of some integrations, and perhaps others."""

    def keep(self, n_planes: int) -> None:
        """Read the first planes of every row once, for all later calls."""


# Lists the rows of some integrations.


class TaskRows(NamedTuple):
    """Rows of one stretch of a piece, in their stored order."""

    numbers: Array
    rows: Rows
    flagged: Array
    place: Array
    """Among the rows that are fitted; -1 for autocorrelations and rows outside the uv range."""

    @classmethod
    def read(
        cls, ms: MeasurementSet, setup: Setup, subtask: Task, stretch: slice, share: range
    ) -> "TaskRows":
        """Each baseline is numbered p × n_ant + q, and places count from the stretch's start."""
        numbers, time = find_rows(ms, subtask.partition.keys, subtask.integrations[stretch])
        first = subtask.rows_before[stretch.start]
        if first < share.start or first + len(numbers) > share.stop:
            by_time = np.argsort(time, kind="stable")
            ours = np.sort(by_time[max(0, share.start - first) : share.stop - first])
            numbers, time = numbers[ours], time[ours]
        ant1, ant2, flagged = (
            np.array(ms.read(name, numbers)) for name in ("ANTENNA1", "ANTENNA2", "FLAG_ROW")
        )
        is_fitted = ant1 != ant2
        shortest, longest = setup.config.input_ms.select_uv_range
        if shortest or longest:
            length = np.hypot(*ms.read("UVW", numbers).T[:2])
            is_fitted &= (length > (shortest or -np.inf)) & (length < (longest or np.inf))
        rows = Rows(ant1, ant2, time + stretch.start, ant1.astype(int) * len(setup.antennas) + ant2)
        return cls(
            numbers, rows, flagged.astype(bool), np.where(is_fitted, is_fitted.cumsum() - 1, -1)
        )

    def take(self, which: slice | Array) -> "TaskRows":
        parts = self.numbers[which], self.rows.take(which), self.flagged[which], self.place[which]
        return TaskRows(*parts)

    def fitted(self) -> "TaskRows":
        return self.take(self.place >= 0)
