"""Antennas that share one solution.

Each keeps its own copy of the parameters, and is given the mean of its tie's gradients and blocks
of JᴴWJ. All copies then take the same step, (Σ blocks)⁻¹ Σ gradients, which is that of one unknown.
"""

from itertools import product
from typing import Any

import numpy as np

from mpical.arrays import Array, summed
from mpical.jones import JonesIndex, Matrix
from mpical.solve.equations import Key, is_real

WithinTies = dict[tuple[JonesIndex, ...], Array]
"""(n_tie, n_dir, n_cell): the sum over a tie's own baselines of c, for each (e, f, g, h) in

    χ² = … + Re c conj(x_eg) x_fh,      x_eg = g_p[e] conj(g_q[g]),

where all four elements belong to one direction.
"""

NEARLY_ALL = 1 - 1e-5
"""Keeps a block positive where a tie has only its own baselines, which say nothing of its phase."""


class Ties:
    """Methods take (..., n_ant, n_dir, n) values, and leave those of untied antennas alone."""

    def __init__(self, members: list[Array]) -> None:
        self.members = members

    def __bool__(self) -> bool:
        return bool(self.members)

    def total(self, values: Array, is_mean: bool = False) -> Array:
        """Give each antenna the sum over its tie. For a mask, that is whether any is set."""
        result = values.copy() if self else values
        for members in self.members:
            total = values[..., members, :, :].sum(axis=-3, keepdims=True)
            result[..., members, :, :] = total / len(members) if is_mean else total
        return result

    def mean(self, values: Array) -> Array:
        return self.total(values, is_mean=True)

    def first(self, values: Array, is_good: Array) -> Array:
        """Give each antenna the value of the first in its tie that is good."""
        result, is_good = values.copy() if self else values, np.broadcast_to(is_good, values.shape)
        for members in self.members:
            chosen = members[is_good[..., members, :, :].argmax(axis=-3, keepdims=True)]
            result[..., members, :, :] = np.take_along_axis(values, chosen, axis=-3)
        return result

    def sum_within(
        self, planes: Array, first_plane: dict[Key, int], antennas: Array, n_dir: int
    ) -> WithinTies:
        """Add up (n_plane, n_baseline, n_cell) normal sums, on (n_baseline, 2) antennas."""
        baselines = [np.isin(antennas, members).all(axis=1) for members in self.members]
        sums: WithinTies = {}
        for key, plane in first_plane.items():
            elements: Any = () if isinstance(key, str) else (*key[0], *key[1])
            if not (self and all(elements) and len({element[0] for element in elements}) == 1):
                continue
            indices = tuple((element[1], element[2]) for element in elements)
            if indices not in sums:
                sums[indices] = np.zeros((len(baselines), n_dir, planes.shape[2]), complex)
            for total, is_within in zip(sums[indices][:, elements[0][0]], baselines, strict=True):
                total += planes[plane, is_within].sum(axis=0, dtype=float)
                if not is_real(key):
                    total += 1j * planes[plane + 1, is_within].sum(axis=0, dtype=float)
        return sums

    def both_ends(self, within: WithinTies, gain: Matrix, first: Matrix, second: Matrix) -> Array:
        """Return what a Hessian gains because both ends of a baseline within a tie move at once.

        With δx_eg = δ[e] conj(g[g]) + g[e] conj(δ[g]), that is the part of Re c conj(δx_eg) δx_fh
        which has a δ from each end. It cancels the curvature in phase, and doubles that in
        amplitude. The result is (n_ant, n_dir, n_cell), and adds to the whole over each tie.

        first, second : the derivatives δ of the gain by two parameters
        """
        shape, leaders = next(iter(gain.values())).shape, [members[0] for members in self.members]
        present, *deltas = (
            {e: np.broadcast_to(value, shape)[leaders] for e, value in matrix.items()}
            for matrix in (gain, first, second)
        )
        parts = []
        for ((e, f, g, h), c), (a, b) in product(within.items(), (deltas, deltas[::-1])):
            if e in a and h in b:
                parts.append(c * (a[e] * b[h]).conj() * present[g] * present[f])
            if g in a and f in b:
                parts.append(c * (present[e] * present[h]).conj() * a[g] * b[f])
        result = np.zeros(shape)
        result[leaders] = NEARLY_ALL * summed(parts).real
        return result
