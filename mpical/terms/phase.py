"""Types whose hands are exp(iφ), with φ linear in the parameters: φ = θ + Σ_k p_k slope_k(ν).

θ is in radians, a delay τ in seconds, and the TEC coefficient T in hertz (not TECU).
"""

from typing import Any

import numpy as np

from mpical.arrays import Array, ratio, summed
from mpical.terms.base import Cells
from mpical.terms.fringe_search import search_slopes
from mpical.terms.hands import HandTerm


def phasor(angles: Array) -> Array:
    """Return exp(i angles), for radians of any shape."""
    # Imported late, so that planning and help need neither Numba nor its cache.
    from mpical.kernels import phasors

    return phasors.phasor(angles)


class LinearPhase(HandTerm):
    """If `has_offset`, the first parameter is θ. The others go with `slopes`."""

    unitary = is_referenced = True

    def __init__(self) -> None:
        self.angles = (0,) if self.has_offset else ()
        self.per_channel = self.searches = len(self.parameters) > len(self.angles)

    def slopes(self, cells: Cells) -> list[Array]:
        """Return the (n_cell,) radians that one unit of each parameter but θ gives."""
        return []

    def bases(self, cells: Cells) -> list[Any]:
        return [1.0, *self.slopes(cells)] if self.has_offset else self.slopes(cells)

    def gain(self, params: Array, cells: Cells) -> Array:
        return phasor(summed(p * basis for p, basis in zip(params, self.bases(cells), strict=True)))

    def derivative(self, params: Array, gain: Array, cells: Cells) -> list[Any]:
        return [gain * (1j * basis) for basis in self.bases(cells)]

    def guess(self, numerator: Array, denominator: Array, cells: Cells) -> tuple[Array, Array]:
        """Find the p that makes |Σ numerator exp(−i p·slopes)| greatest. θ is that sum's phase."""
        slopes = np.array(self.slopes(cells)).reshape(-1, len(cells.freq_hz))
        found = np.zeros((len(slopes), *numerator.shape[:-1], len(cells.edges) - 1))
        if self.searches:
            for intervals, members in cells.alike():
                signal = numerator[..., members]
                found[..., intervals] = search_slopes(signal, slopes[:, members[0]])
        sloped = phasor(np.einsum("k...c,kc->...c", cells.spread(found), slopes))
        offset = np.angle(cells.total(numerator * sloped.conj()) + 0j)  # −0 has the angle π.
        gain = sloped * cells.spread(phasor(offset))
        if self.has_offset:
            return np.concatenate([offset[None], found]), gain
        return found + _imitate_offset(slopes, cells)[:, None, None] * offset, gain


def _imitate_offset(slopes: Array, cells: Cells) -> Array:
    """Return the (n_slope, n_interval) parameters that come nearest to a phase of 1.

    Far from the middle of the band, a delay acts mostly as a phase, and its minima lie one cycle
    of that phase apart. Near the middle it cannot, and the result is 0.
    """
    params = np.zeros((len(slopes), len(cells.edges) - 1))
    for intervals, members in cells.alike():
        design = slopes[:, members[0]].T
        scale = ratio(np.ones(len(slopes)), abs(design).max(axis=0))
        best = np.linalg.lstsq(design * scale, np.ones(len(design)))[0] * scale
        if (design @ best).mean() > 0.5:
            params[:, intervals] = best[:, None]
    return params


def centred_delay(cells: Cells) -> Array:
    """Return (n_cell,) 2π(ν − ν_c) in rad/s, where ν_c is the middle of the spectral window."""
    return 2 * np.pi * (cells.freq_hz - sum(cells.band_hz) / 2)


class Phase(LinearPhase):
    """A phase for each hand: φ = θ."""

    parameters = ("phase",)


class Delay(LinearPhase):
    """φ = 2πτ(ν − ν_c)."""

    parameters: tuple[str, ...] = ("delay",)
    has_offset = False

    def slopes(self, cells: Cells) -> list[Array]:
        return [centred_delay(cells)]


class DelayAndOffset(Delay):
    """φ = θ + 2πτ(ν − ν_c)."""

    parameters = ("phase_offset", "delay")
    has_offset = True


class DelayAndTec(LinearPhase):
    """φ = 2πT(1/ν − the band's mean of 1/ν) + 2πτ(ν − ν_c)."""

    parameters = ("tec", "delay")
    has_offset = False

    def slopes(self, cells: Cells) -> list[Array]:
        low, high = cells.band_hz
        mean = np.where(high > low, ratio(np.log(high / low), high - low), 1 / low)
        return [2 * np.pi * (1 / cells.freq_hz - mean), centred_delay(cells)]


class TecAndOffset(LinearPhase):
    """φ = θ + 2πT/ν."""

    parameters = ("phase_offset", "TEC")

    def slopes(self, cells: Cells) -> list[Array]:
        return [2 * np.pi / cells.freq_hz]


class DelayTecAndOffset(LinearPhase):
    """φ = θ + 2πT/ν + 2πτν."""

    parameters = ("offset", "tec", "delay")

    def slopes(self, cells: Cells) -> list[Array]:
        return [2 * np.pi / cells.freq_hz, 2 * np.pi * cells.freq_hz]
