"""2×2 matrices that hold only the entries which can be non-zero.

An entry is anything that can be multiplied and conjugated: a number, an array, or a symbol of a
kernel program. Diagonal and full Jones matrices therefore share every formula, and the diagonal
ones never pay for their zeros.
"""

from collections.abc import Iterable
from typing import Any

JonesIndex = tuple[int, int]
Matrix = dict[JonesIndex, Any]

FULL: tuple[JonesIndex, ...] = ((0, 0), (0, 1), (1, 0), (1, 1))
DIAGONAL: tuple[JonesIndex, ...] = ((0, 0), (1, 1))
CORR_ELEMENTS: dict[int, tuple[JonesIndex, ...]] = {1: ((0, 0),), 2: DIAGONAL, 4: FULL}
"""The entry that each correlation stands for, by the number of correlations."""


def diagonal(entries: Iterable[JonesIndex]) -> tuple[JonesIndex, ...]:
    return tuple((row, column) for row, column in entries if row == column)


def identity(entries: Iterable[JonesIndex]) -> Matrix:
    return dict.fromkeys(diagonal(entries), 1)


def accumulate(total: dict[Any, Any], key: Any, value: Any) -> None:
    """Add a value to an item that may not be there yet."""
    total[key] = total[key] + value if key in total else value


def add(matrices: Iterable[Matrix]) -> Matrix:
    total: Matrix = {}
    for matrix in matrices:
        for entry, value in matrix.items():
            accumulate(total, entry, value)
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
    """Return G_p V G_qᴴ."""
    return product(gain_p, visibility, adjoint(gain_q))


def rotation(turn: Any) -> Matrix:
    """Return R(θ) from exp(iθ). As this is linear, it also takes derivative to derivative."""
    return {(0, 0): turn.real, (0, 1): -turn.imag, (1, 0): turn.imag, (1, 1): turn.real}


def feed_rotation(turn: Any, is_circular: bool) -> Matrix:
    """Return the matrix of a feed that is turned by χ against the sky, from exp(−iχ)."""
    return {(0, 0): turn, (1, 1): turn.conj()} if is_circular else rotation(turn)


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
    xx, xy, yx, yy = (matrix.get(entry, 0) for entry in FULL)
    return xx if len(matrix) == 1 else xx * yy - xy * yx
