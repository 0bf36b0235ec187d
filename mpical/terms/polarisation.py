"""Types that rotate the polarisation, or shift the phase between the hands. Angles are radians."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mpical import jones
from mpical.arrays import Array
from mpical.jones import CORR_ELEMENTS, DIAGONAL, Matrix, corrupt, rotation
from mpical.sky.coordinates import LIGHT_SPEED
from mpical.terms.base import Cells, Equation, Probe, Term, TermContext, Unsuitable
from mpical.terms.fringe_search import harmonic
from mpical.terms.phase import LinearPhase, Phase, phasor


class Rotation(Term):
    """R(θ) = [[cos θ, −sin θ], [sin θ, cos θ]]."""

    parameters = ("rotation_angle",)
    angles: tuple[int, ...] = (0,)
    unitary = True
    angle: LinearPhase = Phase()

    def gain(self, params: Array, cells: Cells) -> Matrix:
        return rotation(self.angle.gain(params, cells))

    def derivative(self, params: Array, gain: Matrix, cells: Cells) -> list[Matrix]:
        slopes = self.angle.derivative(params, gain[0, 0] + 1j * gain[1, 0], cells)
        return [rotation(slope) for slope in slopes]

    def guess(self, numerator: Matrix, denominator: Matrix, cells: Cells) -> tuple[Array, Matrix]:
        cosine, sine = numerator[0, 0] + numerator[1, 1], numerator[1, 0] - numerator[0, 1]
        params, phasors = self.angle.guess(cosine.real + 1j * sine.real, denominator[0, 0], cells)
        return params, rotation(phasors)

    def guess_common(self, params: Array, probe: Probe, cells: Cells) -> Array:
        # An unpolarised model leaves the common angle open. It then stays the least that will do.
        middle = np.angle(phasor(params).sum(axis=1)) if self.angles else np.median(params, axis=1)
        params = params - middle[:, None]
        gain = self.gain(cells.spread(params), cells)
        signal = harmonic(lambda a: probe(jones.product(gain, rotation(np.exp(1j * a)))), order=2)
        return params + self.angle.guess(signal[None, None], abs(signal), cells)[0] / 2


class FaradayAngle(LinearPhase):
    """θ = RM λ², with RM in rad/m²."""

    parameters = ("rotation_measure",)
    has_offset = False

    def slopes(self, cells: Cells) -> list[Array]:
        return [(LIGHT_SPEED / cells.freq_hz) ** 2]


class RotationMeasure(Rotation):
    """R(RM c²/ν²)."""

    parameters = ("rotation_measure",)
    angles = ()
    per_channel = searches = True
    angle = FaradayAngle()


class CrosshandPhase(Term):
    """diag(exp(iθ), 1), the same for all antennas."""

    parameters = ("crosshand_phase_{hand}",)
    angles = (0,)
    entries = DIAGONAL
    unitary = fits_cross_hands = True
    order = 1
    """The times that χ² repeats as θ goes once round."""

    def gain(self, params: Array, cells: Cells) -> Matrix:
        return {(0, 0): phasor(params[0]), (1, 1): 1}

    def derivative(self, params: Array, gain: Matrix, cells: Cells) -> list[Matrix]:
        return [{(0, 0): 1j * gain[0, 0]}]

    def guess_common(self, params: Array, probe: Probe, cells: Cells) -> Array:
        signal = harmonic(lambda angle: probe({(0, 0): np.exp(1j * angle), (1, 1): 1}), self.order)
        return np.angle(signal).reshape(params.shape) / self.order

    def for_data(self, context: TermContext) -> Term:
        if not (context.per_array or context.is_fixed):
            raise Unsuitable("is one phase for all antennas. Set solve_per=array")
        return super().for_data(context)


class CrosshandPhaseNullV(CrosshandPhase):
    """As crosshand_phase, but needs no model: it minimises |XY − YX|² of the corrected data."""

    order = 2
    is_ambiguous = True

    @staticmethod
    def equations(vis: Any) -> Iterator[Equation]:
        """Return conj(XY − YX) = 0, which is linear in this gain because its inverse is conj(G)."""
        outer_p, outer_q = vis.undoing("outer")
        inner_p, inner_q = vis.undoing("inner")
        design = []
        for (i, j), value in corrupt(outer_p, vis.data, outer_q).items():
            corrected = corrupt(inner_p, {(i, j): value}, inner_q)
            if difference := corrected.get((0, 1), 0) - corrected.get((1, 0), 0):
                design.append(((0, i, i), (0, j, j), 1, difference.conjugate()))
        yield (0, 1), vis.weights[0, 1].is_positive() * vis.weights[1, 0].is_positive(), 0, design


class ParallacticAngle(Term):
    """The turn of the feed against the sky, from the antennas' positions. Not solved.

    Its gain is the feed rotation P(χ) of `jones.feed_rotation`.
    """

    parameters = ("parallactic_angle",)
    angles = (0,)
    per_channel = unitary = True
    needs_cross_hands = False
    intervals = (1, 0)

    def gain(self, params: Array, cells: Cells) -> Matrix:
        whole = jones.feed_rotation(params[0], self.context.is_circular, phasor)
        if self.context.hands == ("I",):  # No rotation changes the total intensity.
            return {(0, 0): np.ones_like(whole[0, 0])}
        if self.context.hands == ("LL",):
            return {(0, 0): whole[1, 1]}
        return {element: whole[element] for element in self.entries}

    def for_data(self, context: TermContext) -> Term:
        self.context, self.entries = context, CORR_ELEMENTS[context.n_corr]
        if context.is_circular:
            self.entries = jones.diagonal(self.entries)
        return super().for_data(context)


class FeedFlip(Term):
    """[[0, 1], [1, 0]], which swaps the hands. Not solved."""

    entries = ((0, 1), (1, 0))
    stores_parameters = False
    intervals = (0, 0)

    def gain(self, params: Array, cells: Cells) -> Matrix:
        return dict.fromkeys(self.entries, 1)
