"""Predicts a catalogue by the direct transform, on the cheapest path that is exact enough."""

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
from mpical.sky.geometry import (
    STOKES_TO_CORR,
    FieldGeometry,
    RowGeometry,
    elements_of,
    hands_of,
    stokes_seen,
)

TOLERANCE = 1e-6
"""The error of phase, in radians, that a short cut may bring."""

TABLE_BYTES = 1 << 20
MOST_AT_ONCE, SUBTOTAL = 256, 4096
"""Sources are added in three stages, so that a float32 sum over very many stays exact enough."""

WORTH_STATIONS = 6
"""With fewer rows for each station, the stations' phases cost more than they save."""


class DftPredictor:
    """Its outputs are Stokes parameters, or the correlations if antennas have Jones matrices."""

    def __init__(self, catalogue: Catalogue, view: FieldGeometry) -> None:
        self.view, self.catalogue = view, catalogue
        self.stokes = catalogue.stokes_present
        self.mixes: list[dict[int, complex]] = [{at: 1} for at in range(len(view.corr_names))]
        """For each correlation, the factor on each output."""
        if not view.has_jones:
            self.stokes = stokes_seen(self.stokes, view.corr_names)
            self.mixes = mixes_of(self.stokes, view.corr_names)
        self.n_outputs = len(view.corr_names if view.has_jones else self.stokes)
        self.axes, self.is_point = _axes(catalogue, view), ~catalogue.is_gaussian
        self.inv_wavelength = view.freq_hz / LIGHT_SPEED
        self.radians_per_metre = 2 * np.pi * np.linalg.norm(self.axes[:, 0], axis=1).max()
        """At a wavelength of 1 m, for the source that is furthest out."""

    def predict(self, rows: RowGeometry) -> Array:
        """Return (n_row, 2 n_outputs, n_chan) real and imaginary planes."""
        return reduce(operator.iadd, self._subtotals(rows))

    def _subtotals(self, rows: RowGeometry) -> Iterator[Array]:
        inv_wavelength, n_station = self.inv_wavelength, len(rows.stations.antenna)
        crooked = abs(
            inv_wavelength - np.linspace(inv_wavelength[0], inv_wavelength[-1], len(inv_wavelength))
        ).max()
        longest = np.linalg.norm(rows.uvw, axis=1).max()
        is_regular = 2 * crooked * longest * self.radians_per_metre < TOLERANCE
        step = (
            (inv_wavelength[-1] - inv_wavelength[0]) / max(1, len(inv_wavelength) - 1)
            if is_regular
            else 0.0
        )
        by_station = (
            len(rows.uvw) > WORTH_STATIONS * n_station
            and self.is_point.sum() > 1
            and not self.view.has_jones
            and rows.station_uvw[1] * inv_wavelength.max() * self.radians_per_metre < TOLERANCE
        )
        angles = None
        if self.view.has_jones and self.view.parallactic:
            stations = rows.stations
            angles = self.view.parallactic(stations.time_s)[stations.antenna, stations.time]
        for part in slices(len(self.catalogue), SUBTOTAL):
            out = np.zeros((len(rows.uvw), 2 * self.n_outputs, len(inv_wavelength)), np.float32)
            sources = np.arange(part.start, part.stop)
            is_quick = self.is_point[part] & by_station
            for own, flux in self._batches(sources[is_quick], n_station // 4):
                self._add_by_station(rows, self.axes[own], flux, step, out)
            for own, flux in self._batches(sources[~is_quick], 1 if angles is None else n_station):
                if angles is None:
                    sum_sources(rows.uvw, self.axes[own], flux, inv_wavelength, step, out)
                else:
                    self._add_through_jones(rows, angles, self.axes[own], flux, step, out)
            yield out

    def _batches(self, sources: Array, n_copies: int) -> Iterator[tuple[Array, Array]]:
        """Yield as many sources as keep a kernel's tables in the CPU's cache, and their fluxes."""
        source_bytes = 4 * len(self.inv_wavelength) * len(self.stokes) * max(1, n_copies)
        for batch in slices(len(sources), np.clip(TABLE_BYTES // source_bytes, 4, MOST_AT_ONCE)):
            flux = self.catalogue[sources[batch]].stokes(self.view.freq_hz, self.stokes)
            yield sources[batch], np.ascontiguousarray(flux.clip(-1e30, 1e30), np.float32)

    def _add_by_station(
        self, rows: RowGeometry, axes: Array, flux: Array, step: float, out: Array
    ) -> None:
        uvw, _ = rows.station_uvw
        right = np.empty((len(uvw), len(axes), 1, 2, len(self.inv_wavelength)), np.float32)
        fringes(uvw, axes, self.inv_wavelength, step, right)
        terms = np.array([(at, at, 0) for at in range(len(self.stokes))])
        left, pairs = right * flux[:, :, None], rows.stations.pairs
        sum_pairs(left, right, terms, pairs, rows.uvw, axes[:0], self.inv_wavelength, step, out)

    def _add_through_jones(
        self, rows: RowGeometry, angles: Array, axes: Array, flux: Array, step: float, out: Array
    ) -> None:
        """Add J_p B J_qᴴ times the fringe."""
        hands = hands_of(self.view.corr_names)
        mixes = mixes_of(self.stokes, tuple(hands[a] + hands[b] for a, b in FULL))
        brightness = {
            entry: summed(np.complex64(factor) * flux[:, at] for at, factor in mix.items())
            for entry, mix in zip(FULL, mixes, strict=True)
            if mix
        }
        right = self._jones(rows, angles, axes[:, 0, 0] + 1j * axes[:, 0, 1])
        left = jones.product(right, brightness)
        terms = [
            (at, [*left].index((a, c)), [*right].index((b, c)))
            for at, (a, b) in enumerate(elements_of(self.view.corr_names))
            for c in (0, 1)
            if (a, c) in left and (b, c) in right
        ]
        shape = (len(angles), len(axes), len(self.inv_wavelength))
        factors = _planes(left, shape), _planes(right, shape), np.array(terms)
        sum_pairs(*factors, rows.stations.pairs, rows.uvw, axes, self.inv_wavelength, step, out)

    def _jones(self, rows: RowGeometry, angles: Array, places: Array) -> Matrix:
        """Return E P, as arrays that broadcast to (n_station, n_source, n_chan)."""
        view, factors = self.view, []
        if view.beam:
            beam = view.beam.at(np.outer(np.exp(1j * angles), places), view.freq_hz)
            entries = DIAGONAL if view.beam.is_diagonal else FULL
            factors.append({(a, b): beam[:, :, a, b] for a, b in entries})
        if view.receptor_angles is not None:
            total = angles + view.receptor_angles[rows.stations.antenna]
            turn = np.exp(-1j * total).astype(np.complex64)[:, None, None]
            feed = jones.feed_rotation(turn, is_circular=hands_of(view.corr_names) == "RL")
            factors = [*[jones.adjoint(feed)] * view.is_rotated_later, *factors, feed]
        return jones.product(*factors)


def mixes_of(stokes: tuple[int, ...], corr_names: tuple[str, ...]) -> list[dict[int, complex]]:
    return [
        {
            at: STOKES_TO_CORR[name][own]
            for at, own in enumerate(stokes)
            if own in STOKES_TO_CORR[name]
        }
        for name in corr_names
    ]


def _planes(matrix: Matrix, shape: tuple[int, int, int]) -> Array:
    planes = np.empty((*shape[:2], len(matrix), 2, shape[2]), np.float32)
    for at, value in enumerate(matrix.values()):
        planes[:, :, at, 0], planes[:, :, at, 1] = value.real, value.imag
    return planes


def _axes(catalogue: Catalogue, view: FieldGeometry) -> Array:
    """Return the `axes` of the kernels."""
    table = catalogue.table
    local = frame(table["ra"], table["dec"]) @ frame(*view.centre).T
    east, north, _ = np.where(table["has_own_north"][:, None, None], local, np.eye(3)).swapaxes(
        0, 1
    )
    major, minor, angle = table["shape"].T[..., None]
    scale = np.pi / np.sqrt(4 * np.log(2))
    along = scale * major * (np.sin(angle) * east + np.cos(angle) * north)
    across = scale * minor * (np.cos(angle) * east - np.sin(angle) * north)
    return np.stack([offsets(catalogue.vectors, view.centre), along, across], axis=1)
