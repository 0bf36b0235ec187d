"""Predicts a catalogue by the direct transform, on the cheapest path that is exact enough.

V_pq = Σ_s K_pqs J_ps B_s J_qsᴴ (Smirnov 2011, A&A 527, A106), where K is the fringe of
`kernels.dft`, B the brightness matrix, and J the beam and the feed rotation, if there are any.
"""

import operator
from collections.abc import Iterator
from functools import reduce

import numpy as np

from mpical import jones
from mpical.arrays import Array, slices, summed
from mpical.jones import DIAGONAL, FULL, Matrix
from mpical.kernels.dft import fringes, sum_pairs, sum_sources
from mpical.sky.catalogue import Catalogue
from mpical.sky.coordinates import LIGHT_SPEED, frame, offsets
from mpical.sky.geometry import FieldGeometry, RowGeometry, corr_factors, elements_of, hands_of

DFT_ERROR_RAD = 1e-6
"""The error of phase that a short cut may bring."""

DFT_TABLE_BYTES = 1 << 20
SOURCES_PER_CALL, SOURCES_PER_SUBTOTAL = 256, 4096
"""Sources are added in three stages, so that a float32 sum over very many stays exact enough."""

MIN_ROWS_PER_ANTENNA_TIME = 6
"""With fewer, the antennas' phasors cost more than they save."""


class DftPredictor:
    """Its outputs are Stokes parameters, or the correlations if antennas have Jones matrices."""

    def __init__(self, catalogue: Catalogue, field: FieldGeometry) -> None:
        self.field, self.catalogue = field, catalogue
        self.stokes = catalogue.stokes_present
        self.corr_factors: list[dict[int, complex]] = [{c: 1} for c in range(len(field.corr_names))]
        """For each correlation, the factor on each output."""
        if not field.has_jones:
            self.stokes, self.corr_factors = field.outputs(self.stokes)
        self.n_output = len(field.corr_names if field.has_jones else self.stokes)
        self.axes, self.is_point = catalogue.axes(field.centre), ~catalogue.is_gaussian
        self.inv_wavelength = field.freq_hz / LIGHT_SPEED
        widths = (field.width_hz / LIGHT_SPEED).astype(np.float32)
        self.widths = widths if np.ptp(widths) else widths[:1]
        self.radians_per_metre = 2 * np.pi * np.linalg.norm(self.axes[:, 0], axis=1).max()
        """At a wavelength of 1 m, for the source that is furthest out."""

    def predict(self, rows: RowGeometry) -> Array:
        """Return (n_row, 2 n_outputs, n_chan) Jy, in real and imaginary planes."""
        return reduce(operator.iadd, self._subtotals(rows))

    def _subtotals(self, rows: RowGeometry) -> Iterator[Array]:
        inv_wavelength, step = self.inv_wavelength, self._channel_step(rows)
        antenna, time, time_s, _ = rows.antenna_times
        by_antenna = (
            len(rows.uvw) > MIN_ROWS_PER_ANTENNA_TIME * len(antenna)
            and self.is_point.sum() > 1
            and not self.field.has_jones
            and rows.antenna_uvw[1] * inv_wavelength.max() * self.radians_per_metre < DFT_ERROR_RAD
        )
        angles = None
        if self.field.has_jones and self.field.parallactic:
            angles = self.field.parallactic(time_s)[antenna, time]
        for part in slices(len(self.catalogue), SOURCES_PER_SUBTOTAL):
            out = np.zeros((len(rows.uvw), 2 * self.n_output, len(inv_wavelength)), np.float32)
            sources = np.arange(part.start, part.stop)
            is_quick = self.is_point[part] & by_antenna
            for axes, flux in self._slabs(sources[is_quick], len(antenna) // 4):
                self._add_by_antenna(rows, axes, flux, step, out)
            for axes, flux in self._slabs(sources[~is_quick], 1 if angles is None else len(angles)):
                if angles is None:
                    sum_sources(rows.track, axes, flux, self.widths, inv_wavelength, step, out)
                else:
                    self._add_through_jones(rows, angles, axes, flux, step, out)
            yield out

    def _channel_step(self, rows: RowGeometry) -> float:
        """Return the step of 1/λ, or 0 if the channels are too irregular for these baselines."""
        first, last, n_chan = *self.inv_wavelength[[0, -1]], len(self.inv_wavelength)
        irregularity = abs(self.inv_wavelength - np.linspace(first, last, n_chan)).max()
        longest_m = np.linalg.norm(rows.uvw, axis=1).max()
        is_regular = 2 * irregularity * longest_m * self.radians_per_metre < DFT_ERROR_RAD
        return (last - first) / max(1, n_chan - 1) if is_regular else 0.0

    def _slabs(self, sources: Array, n_copies: int) -> Iterator[tuple[Array, Array]]:
        """Yield the kernels' `axes` and `flux`, for as many sources as fit the CPU's cache."""
        source_bytes = 4 * len(self.inv_wavelength) * len(self.stokes) * max(1, n_copies)
        n_source = np.clip(DFT_TABLE_BYTES // source_bytes, 4, SOURCES_PER_CALL)
        for slab in slices(len(sources), n_source):
            flux = self.catalogue[sources[slab]].stokes(self.field.freq_hz, self.stokes)
            yield self.axes[sources[slab]], np.ascontiguousarray(flux.clip(-1e30, 1e30), np.float32)

    def _add_by_antenna(
        self, rows: RowGeometry, axes: Array, flux: Array, step: float, out: Array
    ) -> None:
        """Add flux K_p conj(K_q): a point's fringe is the product of its antennas' phasors."""
        uvw, _ = rows.antenna_uvw
        right = np.empty((len(uvw), len(axes), 1, 2, len(self.inv_wavelength)), np.float32)
        fringes(uvw, axes, self.inv_wavelength, step, right)
        table = np.array([(output, output, 0) for output in range(len(self.stokes))])
        factors = right * flux[:, :, None], right, table, rows.antenna_times.pairs
        sum_pairs(*factors, rows.track, axes, True, self.widths, self.inv_wavelength, step, out)

    def _add_through_jones(
        self, rows: RowGeometry, angles: Array, axes: Array, flux: Array, step: float, out: Array
    ) -> None:
        """Add K J_p B J_qᴴ, given the (n_antenna_time,) parallactic angles in radians."""
        hands = hands_of(self.field.corr_names)
        mixes = corr_factors(self.stokes, [hands[a] + hands[b] for a, b in FULL])
        brightness = {
            element: summed(np.complex64(factor) * flux[:, index] for index, factor in mix.items())
            for element, mix in zip(FULL, mixes, strict=True)
            if mix
        }
        lmn = axes[:, 0]
        if self.field.pointing != self.field.centre:
            vectors = (lmn + np.array([0, 0, 1])) @ frame(*self.field.centre)
            lmn = offsets(vectors, self.field.pointing)
        right = self._jones(rows, angles, lmn[:, 0] + 1j * lmn[:, 1])
        left = jones.product(right, brightness)
        table = [
            (corr, [*left].index((a, c)), [*right].index((b, c)))
            for corr, (a, b) in enumerate(elements_of(self.field.corr_names))
            for c in (0, 1)
            if (a, c) in left and (b, c) in right
        ]
        shape = (len(angles), len(axes), len(self.inv_wavelength))
        pairs = rows.antenna_times.pairs
        factors = _planes(left, shape), _planes(right, shape), np.array(table), pairs
        sum_pairs(*factors, rows.track, axes, False, self.widths, self.inv_wavelength, step, out)

    def _jones(self, rows: RowGeometry, angles: Array, lm: Array) -> Matrix:
        """Return J for (n_source,) l + i m. It broadcasts to (n_antenna_time, n_source, n_chan).

        The signal meets the feed rotation P and then the beam E, so J = E P. But if the chain has
        P, as its innermost term, it multiplies the whole prediction by P from outside. E and P do
        not commute, so J = Pᴴ E P is predicted, and the chain makes that P (Pᴴ E P) = E P.
        """
        field, factors = self.field, []
        if field.beam:
            beam = field.beam.jones(np.outer(np.exp(1j * angles), lm), field.freq_hz)
            elements = DIAGONAL if field.beam.is_diagonal else FULL
            factors.append({(a, b): beam[:, :, a, b] for a, b in elements})
        if field.receptor_angles is not None:
            feed = jones.feed_rotation(
                (angles + field.receptor_angles[rows.antenna_times.antenna])[:, None, None],
                is_circular=hands_of(field.corr_names) == "RL",
                exp_i=lambda angle: np.exp(1j * angle).astype(np.complex64),
            )
            factors.append(feed)
            if field.chain_applies_p_jones:
                factors.insert(0, jones.adjoint(feed))
        return jones.product(*factors)


def _planes(matrix: Matrix, shape: tuple[int, int, int]) -> Array:
    """Return (n_antenna_time, n_source, n_element, 2, n_chan): a factor of `sum_pairs`."""
    planes = np.empty((*shape[:2], len(matrix), 2, shape[2]), np.float32)
    for index, value in enumerate(matrix.values()):
        planes[:, :, index, 0], planes[:, :, index, 1] = value.real, value.imag
    return planes
