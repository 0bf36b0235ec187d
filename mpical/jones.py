"""2×2 matrices, as dictionaries that hold only the elements which can be non-zero.

An element is anything that can be multiplied and conjugated: a number, an array of any shape that
broadcasts, or a symbol of a kernel program. Diagonal and full Jones matrices therefore share every
formula, and the diagonal ones never pay for their zeros.
"""

from collections.abc import Callable, Iterable
from typing import Any

JonesIndex = tuple[int, int]
Matrix = dict[JonesIndex, Any]

FULL: tuple[JonesIndex, ...] = ((0, 0), (0, 1), (1, 0), (1, 1))
DIAGONAL: tuple[JonesIndex, ...] = ((0, 0), (1, 1))
CORR_ELEMENTS: dict[int, tuple[JonesIndex, ...]] = {1: ((0, 0),), 2: DIAGONAL, 4: FULL}
"""The element that each correlation stands for, by the number of correlations."""


def diagonal(elements: Iterable[JonesIndex]) -> tuple[JonesIndex, ...]:
    return tuple((row, column) for row, column in elements if row == column)


def identity(elements: Iterable[JonesIndex]) -> Matrix:
    return dict.fromkeys(diagonal(elements), 1)


def accumulate(total: dict[Any, Any], key: Any, value: Any) -> None:
    """Add a value to an item that may not be there yet."""
    total[key] = total[key] + value if key in total else value


def add(matrices: Iterable[Matrix]) -> Matrix:
    total: Matrix = {}
    for matrix in matrices:
        for element, value in matrix.items():
            accumulate(total, element, value)
    return total


def product(first: Matrix, *others: Matrix) -> Matrix:
    for other in others:
        first = add(
            {(row, column): left * right}
            for (row, inner), left in first.items()
            for (inner_again, column), right in other.items()
            if inner == inner_again
        )
    return first


def adjoint(matrix: Matrix) -> Matrix:
    return {(column, row): value.conjugate() for (row, column), value in matrix.items()}


def corrupt(gain_p: Matrix, visibility: Matrix, gain_q: Matrix) -> Matrix:
    """Return G_p V G_qᴴ, the measurement equation (Smirnov 2011, A&A 527, A106)."""
    return product(gain_p, visibility, adjoint(gain_q))


def rotation(phasor: Any) -> Matrix:
    """Return R(θ) from exp(iθ). As this is linear, it also takes derivative to derivative."""
    return {(0, 0): phasor.real, (0, 1): -phasor.imag, (1, 0): phasor.imag, (1, 1): phasor.real}


def feed_rotation(angle: Any, is_circular: bool, exp_i: Callable[[Any], Any]) -> Matrix:
    """Return P: R(−χ) for linear feeds, and diag(exp(−iχ), exp(iχ)) for circular ones.

    angle : χ in radians, of any shape: the parallactic angle plus the receptor's
    exp_i : gives exp(ix), in the precision that P is to have
    """
    phasor = exp_i(-angle)
    return {(0, 0): phasor, (1, 1): phasor.conj()} if is_circular else rotation(phasor)


def power(value: Any) -> Any:
    """Return |value|²."""
    return value.real * value.real + value.imag * value.imag


def adjugate(matrix: Matrix) -> Matrix:
    """Return the inverse times the determinant."""
    if len(matrix) == 1:
        return {(0, 0): 1}
    return {
        (1 - column, 1 - row): value if row == column else -value
        for (row, column), value in matrix.items()
    }


def determinant(matrix: Matrix) -> Any:
    xx, xy, yx, yy = (matrix.get(element, 0) for element in FULL)
    return xx if len(matrix) == 1 else xx * yy - xy * yx
