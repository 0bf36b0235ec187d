"""Visibilities as every stage takes them: a `VisBlock` of rows, and planes of float32.

A *mask* is one byte that names some of a visibility's correlations: bit c stands for
`PlaneLayout.elements[c]`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.jones import JonesIndex, Matrix, diagonal, identity
from mpical.kernels.expression import Formulas
from mpical.plan.strategy import vis_planes
from mpical.plan.types import Partition, Setup

DATA = -1
"""Stands for the data where a model's direction is expected."""


class Rows(NamedTuple):
    """Each is (n_row,), in stored order. Baseline qp is simply another than pq."""

    number: Array
    """In the Measurement Set."""
    ant1: Array
    ant2: Array
    time: Array
    """The integration, counted from the subtask's first."""
    baseline: Array
    flag_row: Array
    fit_index: Array
    """Among the rows that this rank fits; -1 for autocorrelations and unselected baselines."""

    def take(self, which: slice | Array) -> "Rows":
        return Rows(*(column[which] for column in self))

    def fitted(self) -> "Rows":
        return self.take(self.fit_index >= 0)


class VisBlock(NamedTuple):
    rows: Rows
    planes: Array
    """(n_row, n_plane, n_chan), as a `PlaneLayout` says."""
    polarised: bool
    """Whether any model has a cross-hand that is not 0."""
    state: Array = np.empty((0, 0))
    """(n_row, n_chan): USABLE, FLAGGED, EMPTY or INVALID. Only a block just read has it."""
    spoilt: Array = np.empty((0, 0))
    """Likewise, masks of the correlations that must not be fitted."""
    flags: Array = np.empty((0, 0))
    """Likewise, masks of FLAG as it is stored."""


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
        return sorted(self.elements, key=lambda element: element[0] != element[1])

    @property
    def model_elements(self) -> tuple[JonesIndex, ...]:
        return self.elements[:1] if self.is_scalar else self.elements

    @property
    def every(self) -> int:
        """The mask of all the correlations."""
        return (1 << len(self.elements)) - 1

    def mask(self, element: JonesIndex) -> int:
        return 1 << self.elements.index(element)

    def spread(self, masks: Array) -> Array:
        """Return masks that have every correlation where these have any."""
        return (masks != 0).view(np.uint8) * np.uint8(self.every)

    def unmask(self, masks: Array) -> Array:
        """Return (..., n_corr): whether each correlation is in each mask."""
        table = np.arange(self.every + 1)[:, None] >> np.arange(len(self.elements)) & 1
        return table.astype(bool).take(masks, axis=0)

    def n_planes(self, elements: Sequence[JonesIndex]) -> int:
        return vis_planes(len(elements), self.n_model, self.is_scalar)

    def weight(self, element: JonesIndex) -> int:
        return self.n_planes(self.order[: self.order.index(element)])

    def real(self, direction: int, element: JonesIndex) -> int:
        if self.is_scalar and direction != DATA:
            return 2 * direction
        return self.weight(element) + 3 + 2 * direction

    def symbols(self, formulas: Formulas, polarised: bool) -> tuple[Matrix, Matrix, list[Matrix]]:
        """Return the weights, data and models. An unpolarised model has no cross-hands."""

        def matrix(direction: int, elements: tuple[JonesIndex, ...]) -> Matrix:
            planes = {element: self.real(direction, element) for element in elements}
            return {element: formulas.load(real, real + 1) for element, real in planes.items()}

        in_model = self.elements if polarised else diagonal(self.elements)
        models = [matrix(direction, in_model) for direction in range(self.n_model)]
        unit = {element: formulas.symbol(1) for element in identity(self.elements)}
        weights = {element: formulas.load(self.weight(element)) for element in self.elements}
        return weights, matrix(DATA, self.elements), models or [unit]
