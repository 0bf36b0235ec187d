"""Types whose parameters are elements of the gain itself."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mpical.arrays import Array, ratio
from mpical.jones import FULL, Matrix, power, product
from mpical.terms.base import Cells, Equation, Term, TermContext
from mpical.terms.hands import HandTerm


def amplitude_guess(modulus: Array, denominator: Array) -> Array:
    """Return (n_ant, ...) |g_p|, given denominator × |g_p| × the mean |g_q| of the others."""
    mean_square = ratio(modulus.sum(axis=0), denominator.sum(axis=0))
    amplitude = ratio(modulus, denominator * np.sqrt(mean_square))
    return np.where(amplitude > 0, amplitude, 1)


def unit_phasor(value: Array) -> Array:
    """Return value / |value|, and 1 for 0."""
    return np.where(value == 0, 1, ratio(value, abs(value)))


class FreeHand(HandTerm):
    """g = a + ib, for each hand."""

    parameters = ("real", "imag")
    start = (1.0, 0.0)
    stores_parameters = False

    def gain(self, params: Array, cells: Cells) -> Array:
        return params[0] + 1j * params[1]

    def derivative(self, params: Array, gain: Array, cells: Cells) -> list[Any]:
        return [1, 1j]

    def guess(self, numerator: Array, denominator: Array, cells: Cells) -> tuple[Array, Array]:
        # The data leave a common phase open. Keep the one nearest to the identity.
        phasor = unit_phasor(numerator) * unit_phasor(numerator.sum(axis=0)).conj()
        gain = amplitude_guess(abs(numerator), denominator) * phasor
        return np.stack([gain.real, gain.imag]), phasor

    def moved(self, params: Array, step: Array) -> Array:
        """Take g exp(δg / g), so that a change of phase can exactly undo that of another term."""
        gain, change = params[0] + 1j * params[1], step[0] + 1j * step[1]
        is_small = abs(change) < 2 * abs(gain)
        exponent = ratio(change * gain.conj() * is_small, power(gain))
        gain = np.where(is_small, gain * np.exp(exponent), gain + change)
        return np.stack([gain.real, gain.imag])

    def relative(self, params: Array, reference: Array) -> Array:
        gain = (params[0] + 1j * params[1]) * unit_phasor(reference[0] - 1j * reference[1])
        return np.stack([gain.real, gain.imag])


class DiagComplex(FreeHand):
    """A complex gain for each hand."""

    is_referenced = True

    def reference_variance(self, params: Array, reference: Array, variance: Array) -> Array:
        phase_variance = ratio(variance.mean(axis=0), (reference**2).sum(axis=0))
        return np.stack([(params**2).sum(axis=0) * phase_variance / 2] * 2)


class Complex(Term):
    """Any complex 2×2 matrix; diagonal if the data have no cross-hands."""

    parameters = tuple(f"{part}_{row}{col}" for row, col in FULL for part in ("real", "imag"))
    start = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0)
    stores_parameters = needs_cross_hands = False
    is_referenced = True

    def gain(self, params: Array, cells: Cells) -> Matrix:
        return dict(zip(FULL, params[0::2] + 1j * params[1::2], strict=True))

    def derivative(self, params: Array, gain: Matrix, cells: Cells) -> list[Matrix]:
        return [{element: slope} for element in FULL for slope in (1, 1j)]

    def guess(self, numerator: Matrix, denominator: Matrix, cells: Cells) -> tuple[Array, Matrix]:
        xx, phasor_x = FreeHand().guess(numerator[0, 0], denominator[0, 0], cells)
        yy, phasor_y = FreeHand().guess(numerator[1, 1], denominator[1, 1], cells)
        return np.concatenate([xx, 0 * xx, 0 * xx, yy]), {(0, 0): phasor_x, (1, 1): phasor_y}

    def moved(self, params: Array, step: Array) -> Array:
        """As `FreeHand.moved`, for the part of δG that scales each row of G."""
        gain, change = (
            (x[0::2] + 1j * x[1::2]).reshape(2, 2, *x.shape[1:]) for x in (params, step)
        )
        along = ratio((change * gain.conj()).sum(axis=1), power(gain).sum(axis=1))[:, None]
        along = along * (abs(along) < 2)
        gain = (np.exp(along) * (gain + change - along * gain)).reshape(4, *params.shape[1:])
        return np.stack([gain.real, gain.imag], axis=1).reshape(params.shape)

    def relative(self, params: Array, reference: Array) -> Array:
        by_row = [reference[:2], reference[:2], reference[6:], reference[6:]]
        return np.concatenate(list(map(FreeHand().relative, np.split(params, 4), by_row)))

    def referenced(self, params: Array, reference: Array) -> Array:
        by_column = [reference[:2], reference[6:]] * 2
        return np.concatenate(list(map(FreeHand().relative, np.split(params, 4), by_column)))

    def reference_variance(self, params: Array, reference: Array, variance: Array) -> Array:
        by_column = ([values[:2], values[6:]] * 2 for values in (reference, variance))
        return np.concatenate(
            list(map(DiagComplex().reference_variance, np.split(params, 4), *by_column))
        )

    def first_hand(self, params: Array) -> Array:
        return np.concatenate([params[:6], params[:2]])

    def least_leakage(self, params: Array, unflagged: Array) -> Array:
        """With x and y a gain's rows at unit length, U holds the eigenvectors of Σ (xᴴx − yᴴy)."""
        xx, xy, yx, yy = values = params[0::2] + 1j * params[1::2]
        powers = power(values)
        of_x, of_y = (
            ratio(unflagged, powers[0] + powers[1]),
            ratio(unflagged, powers[2] + powers[3]),
        )
        a = (of_x * (powers[0] - powers[1]) + of_y * (powers[3] - powers[2])).sum(axis=0) / 2
        b = (of_x * xx.conj() * xy - of_y * yx.conj() * yy).sum(axis=0)
        half_angle = np.arctan2(abs(b), a) / 2
        cosine, sine = np.cos(half_angle), np.sin(half_angle) * unit_phasor(b)
        unitary = dict(zip(FULL, (cosine, -sine, sine.conj(), cosine), strict=True))
        gain = product(dict(zip(FULL, values, strict=True)), unitary)
        return np.array([part for e in FULL for part in (gain[e].real, gain[e].imag)])

    def for_data(self, context: TermContext) -> Term:
        term = super().for_data(context)
        return term if context.n_corr == 4 else DiagComplex().for_data(context)


class Leakage(Term):
    """[[1, a], [b, 1]], with a and b complex."""

    parameters = ("real_01", "imag_01", "real_10", "imag_10")
    common_modes = ((1, 0, -1, 0), (0, 1, 0, 1))
    stores_parameters = False

    def gain(self, params: Array, cells: Cells) -> Matrix:
        a, b = params[0::2] + 1j * params[1::2]
        return {(0, 0): 1, (0, 1): a, (1, 0): b, (1, 1): 1}

    def derivative(self, params: Array, gain: Matrix, cells: Cells) -> list[Matrix]:
        return [{element: slope} for element in ((0, 1), (1, 0)) for slope in (1, 1j)]


class Amplitude(HandTerm):
    """A real gain for each hand, fitted to the moduli of the data."""

    parameters = ("amplitude",)
    start = (1.0,)

    def gain(self, params: Array, cells: Cells) -> Array:
        return abs(params[0])

    def derivative(self, params: Array, gain: Array, cells: Cells) -> list[Any]:
        return [np.sign(params[0])]

    def guess(self, numerator: Array, denominator: Array, cells: Cells) -> tuple[Array, Array]:
        return amplitude_guess(abs(numerator), denominator)[None], np.ones(numerator.shape)

    def moved(self, params: Array, step: Array) -> Array:
        """Take a exp(δa / a), so that it can exactly undo a change of scale in another term."""
        is_small = abs(step) < 2 * abs(params)
        exponent = ratio(step * params * is_small, params**2)
        return np.where(is_small, params * np.exp(exponent), params + step)

    @staticmethod
    def equations(vis: Any) -> Iterator[Equation]:
        """Fit |V| M / |M| in place of V, so that data and model can differ only in modulus."""
        predicted = vis.predicted()
        for element in filter(predicted.__contains__, vis.fitted):
            squared, model = power(vis.data[element]), predicted[element]
            rephased = squared * squared.inverse_root() * (model * power(model).inverse_root())
            yield element, vis.weights[element], rephased, vis.design(element)
