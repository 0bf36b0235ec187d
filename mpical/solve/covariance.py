"""How much the errors of a term in many directions grow because each is fitted beside the others.

`solve.schur` finds that exactly, for a few directions. Here each direction d counts as one unknown
factor, complex or of unit modulus, on its fitted visibilities F_d in the first correlation. With

    H[d, e] = Σ w conj(F_d) F_e,      over the baselines of one antenna in one interval,

the variance grows by H[d, d] H⁻¹[d, d]: the variance inflation factor of regression.
"""

import numpy as np

from mpical.arrays import Array, ratio, runs
from mpical.solve.design import DesignObjective
from mpical.solve.objective import Evaluation, Objective
from mpical.solve.totals import monomial_value

SAMPLES_PER_DIRECTION = 12
"""Of each antenna's visibilities in an interval. Taking no more overstates an error by up to 4%."""
LARGEST_GROWTH = 1e6
GOLDEN = (5**0.5 - 1) / 2


def variance_inflation(objective: Objective, point: Evaluation) -> Array:
    """Return (n_ant, n_dir, n_interval) factors."""
    factors, identity = [], np.eye(objective.n_dir)
    for cells in runs(objective.cells.edges):
        if isinstance(objective, DesignObjective):
            h = _from_design(objective, point, cells)
        else:
            h = _from_sums(objective, point, cells)
        h = objective.ties.total(h.real if objective.gain_type.unitary else h)
        scale = ratio(np.ones(1), np.sqrt(np.einsum("pdd->pd", h).real.clip(0)))
        h = h * scale[:, :, None] * scale[:, None] * (1 - 1 / LARGEST_GROWTH)
        factors.append(np.einsum("pdd->pd", np.linalg.inv(np.where(identity, 1, h))).real)
    return abs(np.stack(factors, axis=-1)).clip(1, LARGEST_GROWTH)


def _from_sums(objective: Objective, point: Evaluation, cells: slice) -> Array:
    """Return (n_ant, n_dir, n_dir) H, from the totals of g[e] conj(g[f]) in the first row."""
    h = np.zeros((objective.n_ant, objective.n_dir, objective.n_dir), complex)
    gain = {element: value[..., cells] for element, value in point.gain.items()}
    for monomial, total in [*point.totals.items(), *objective.constants.items()]:
        if not isinstance(monomial, str) and monomial[1] and monomial[0][1] == monomial[1][1] == 0:
            part = monomial_value(gain, monomial).conj() * total[:, cells]
            h[:, monomial[0][0], monomial[1][0]] += part.sum(axis=1)
    return (h + h.conj().swapaxes(1, 2)) / 2


def _from_design(objective: DesignObjective, point: Evaluation, cells: slice) -> Array:
    """Return (n_ant, n_dir, n_dir) H, from a sample of the design's visibilities."""
    design, n_ant, n_dir = objective.design, objective.n_ant, objective.n_dir
    (p, q), entries = objective.antennas.T, objective.gain_type.entries
    w_at, a_at, n = design.layout.equations[0]
    i, j = design.layout.elements[0, :, :n]
    in_direction = (i[:, None] // len(entries) == np.arange(n_dir)).astype(np.complex64)
    has_one_each = np.array_equal(in_direction, np.eye(n_dir))

    n_vis, n_rows = design.values.shape[2], (cells.stop - cells.start) * 2 * len(p) / n_ant
    n_wanted, sample = SAMPLES_PER_DIRECTION * n_dir / n_rows, np.arange(n_vis)
    if not design.is_compressed and n_wanted < n_vis / 2:  # The golden ratio spreads them evenly.
        sample = (np.arange(np.ceil(n_wanted)) * GOLDEN % 1 * n_vis).astype(int)

    h = np.zeros((n_ant, n_dir, n_dir), np.complex64)
    for cell in range(cells.start, cells.stop):
        values = design.values[objective.in_design[cell]].take(sample, axis=1)
        gains = np.stack([point.gain[e][..., cell] for e in entries], axis=2).reshape(n_ant, -1)
        fitted = np.empty((len(p), len(sample), n), np.complex64)
        fitted.real, fitted.imag = np.split(values[..., a_at : a_at + 2 * n], 2, axis=-1)
        fitted *= (gains[p][:, i] * gains[q][:, j].conj()).astype(np.complex64)[:, None]
        fitted *= np.sqrt(values[..., w_at, None])
        fitted = fitted if has_one_each else fitted @ in_direction
        for antenna in range(n_ant):
            rows = np.concatenate([fitted[p == antenna], fitted[q == antenna].conj()])
            rows = rows.reshape(-1, n_dir)
            h[antenna] += rows.conj().T @ rows
    return h.astype(complex)
