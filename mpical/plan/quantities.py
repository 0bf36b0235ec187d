"""A gain type's stored values as the real quantities that are interpolated, and back."""

import numpy as np

from mpical.arrays import Array
from mpical.gains.format import Reason
from mpical.gains.gauge import find_gauge
from mpical.gains.interpolate import wrapped
from mpical.gains.read import Gauge, StoredWindow, hand_of
from mpical.jones import FULL
from mpical.plan.types import Partition
from mpical.terms.base import Cells, Term
from mpical.terms.hands import Hands
from mpical.terms.phase import LinearPhase, phasor


class Quantities:
    """They are (..., n_hand, n), where n_hand is the gain type's; or else flat, with those joined.

    They are the parameters, with offsets taken at the middle of the band. Free elements go as their
    modulus and phase, but leakages alone as real and imaginary parts, since they pass through 0.
    """

    def __init__(self, gain_type: Term, partition: Partition) -> None:
        self.gain_type, self.hands = gain_type, [hand_of(name) for name in partition.hand_names]
        index = np.arange(len(gain_type.parameters))
        self.is_polar, self.is_full, self.is_angle = False, False, np.isin(index, gain_type.angles)
        self.free: Array = np.zeros((0, 1), int)
        """(n_column, n): the flat quantities of each column that a gauge adds to."""
        if gain_type.stores_parameters:
            self.names = gain_type.names(partition.hand_names)[: len(index)]
            if gain_type.is_referenced and gain_type.unitary and not gain_type.fits_cross_hands:
                self.free = index.reshape(gain_type.n_hands, -1)
        else:
            cells = Cells(np.zeros(1), partition.freq_hz[:1], np.arange(2), partition.band_hz)
            identity = gain_type.identity().reshape(-1, 1, 1, 1)
            slopes = gain_type.derivative(identity, gain_type.gain(identity, cells), cells)
            elements = [next(iter(slope)) for slope in slopes[0::2]]
            self.names = [partition.corr_names[partition.elements.index(e)] for e in elements]
            on_diagonal = [2 * k + 1 for k, (row, column) in enumerate(elements) if row == column]
            self.is_polar, self.is_full = bool(on_diagonal), tuple(elements) == FULL
            self.is_angle = self.is_polar & (index % 2 == 1)
            if self.is_full or len(on_diagonal) == len(elements):
                self.free = np.array(on_diagonal)[:, None]
        self.moved = np.eye(len(index))[self.free.ravel()]
        """From a flat change of gauge to that of the quantities: G becomes G diag(exp(iφ))."""
        if self.is_full:
            self.moved[[0, 1], [5, 3]] = 1
        self.is_relative = self.moved.any(axis=0).reshape(gain_type.n_hands, -1)

    def read(self, window: StoredWindow, rows: Array) -> tuple[Array, Array]:
        """Return (n_row, n_freq, n_ant, n_dir, n_hand, n) in a steady gauge, and their Reasons."""
        flat, reasons = self._read_flat(window, rows)
        if (changes := window.gauge_changes(rows)) is not None:
            flat += changes.reshape(*changes.shape[:2], 1, window.n_dir, -1) @ self.moved
        return flat.reshape(*reasons.shape, -1), reasons

    def step(self, low: Array, high: Array) -> Array:
        """Phases go the short way round. In a matrix, each row turns with its larger element."""
        change = (high - low).reshape(*high.shape[:-2], -1)
        for k in np.flatnonzero(self.is_angle).tolist():
            change[..., k] = wrapped(change[..., k])
        if self.is_full:
            for first, second in ((1, 3), (5, 7)):
                is_larger = low[..., 0, first - 1] >= low[..., 0, second - 1]
                row_phase = np.where(is_larger, change[..., first], change[..., second])
                for k in (first, second):
                    change[..., k] = row_phase + wrapped(change[..., k] - row_phase)
        return change.reshape(high.shape)

    def gauge(self, window: StoredWindow) -> Gauge:
        def read(rows: Array) -> tuple[Array, Array]:
            flat, reasons = self._read_flat(window, rows)
            phases = flat[..., self.free]
            return phases, np.broadcast_to(reasons == 0, phases.shape[:-1])

        return find_gauge(window, read, self.is_angle[self.free[0]]) if len(self.free) else Gauge()

    def params(self, flat: Array, band_hz: tuple[float, float], centre_hz: float) -> Array:
        """From (n_param, ...) quantities with offsets at a frequency, return those for a band."""
        if self.gain_type.stores_parameters:
            return self.gain_type.wrapped(flat - self._slope_phases(flat, band_hz, centre_hz))
        if not self.is_polar:
            return flat
        values = flat[0::2] * phasor(flat[1::2])
        return np.stack([values.real, values.imag], axis=1).reshape(flat.shape)

    def moving(self, old_hz: tuple[float, float], new_hz: tuple[float, float]) -> Array:
        """Return the (n_param, n_param) matrix that refers offsets to another band."""
        unit, centre_hz = np.eye(len(self.names)), sum(new_hz) / 2
        old, new = (self._slope_phases(unit, band_hz, centre_hz) for band_hz in (old_hz, new_hz))
        return unit + (old - new)

    def _read_flat(self, window: StoredWindow, rows: Array) -> tuple[Array, Array]:
        stored, n_hand = window.values(rows), self.gain_type.n_hands
        values = np.zeros((*stored.shape[:-1], len(self.names)), stored.dtype)
        for index, name in enumerate(self.names):
            if name in window.names:
                values[..., index] = stored[..., window.names.index(name)]
        reasons = window.reasons(rows)[..., self.hands]
        reasons = reasons if n_hand > 1 else reasons.max(axis=-1, keepdims=True)
        by_hand = values.reshape(*reasons.shape, -1)
        reasons[(reasons == 0) & ~np.isfinite(by_hand).all(axis=-1)] = Reason.NOT_IN_STORE
        values = np.where(reasons[..., None] > 0, 0, by_hand).reshape(values.shape)
        if self.gain_type.stores_parameters:
            params = np.moveaxis(values.astype(float), -1, 0)
            params = params + self._slope_phases(params, window.band_hz, sum(window.band_hz) / 2)
            return np.moveaxis(params, 0, -1), reasons
        parts = (abs(values), np.angle(values)) if self.is_polar else (values.real, values.imag)
        return np.stack(parts, axis=-1, dtype=float).reshape(*values.shape[:-1], -1), reasons

    def _slope_phases(self, params: Array, band_hz: tuple[float, float], freq_hz: float) -> Array:
        """Return, for each offset in (n_param, ...), the radians that its slopes give at freq_hz.

        An offset alone may refer to 0 Hz, or to another band. It would wrap many times between two
        solutions, whereas the whole phase in the middle of the band does not.
        """
        term, phases = self.gain_type, np.zeros_like(params)
        if isinstance(term, Hands) and isinstance(term.hand, LinearPhase) and term.has_offset:
            cells = Cells(np.zeros(1), np.array([freq_hz]), np.arange(2), band_hz)
            slopes = term.hand.slopes(cells)
            for offset in term.angles:
                phases[offset] = sum(params[offset + k] * s[0] for k, s in enumerate(slopes, 1))
        return phases
