"""Shortens the design of a cell that has many more visibilities than columns.

With B = √w [A y], χ² = |B (x, −1)|². The Cholesky factor R of the Gram matrix BᴴB = RᴴR gives the
same χ² for every x, and has only as many rows as columns. Gram matrices add, over time and ranks.
"""

import numpy as np

from mpical.arrays import Array, aligned, slices
from mpical.solve.equations import DesignProgram

AT_ONCE = 8
"""Baselines, so that their matrices stay in the CPU's cache."""
RIDGE = 1e-11
"""Added to the diagonal, as a share of it, for columns that the cell cannot tell apart."""


def add_gram(values: Array, equation: Array, gram: Array) -> None:
    """Add BᴴB to (n, n_column + 1, n_column + 1) matrices, from (n, n_vis, n_value), in float64."""
    (real, imag), n = _places(*equation), equation[2] + 1
    for some in slices(len(values), AT_ONCE):
        root = np.sqrt(values[some, :, equation[0], None], dtype=float)
        parts = values[some].take(np.append(real, imag), axis=2) * root
        products = parts.swapaxes(1, 2) @ parts
        gram[some].real += products[:, :n, :n] + products[:, n:, n:]
        gram[some].imag += products[:, :n, n:] - products[:, n:, :n]


def square_roots(grams: list[Array], layout: DesignProgram) -> tuple[Array, DesignProgram]:
    """Return the (n, n_row, n_value) rows of each R, with weights of 1, and their layout."""
    n_columns = layout.equations[:, 2]
    starts = np.append(0, np.cumsum(3 + 2 * n_columns))
    equations = np.column_stack([starts[:-1], starts[:-1] + 3, n_columns])
    values = aligned(np.zeros, (grams[0][..., 0, 0].size, n_columns.max() + 1, starts[-1]))
    for gram, equation in zip(grams, equations, strict=True):
        (real, imag), n = _places(*equation), equation[2] + 1
        values[..., equation[0]] = 1
        for some in slices(len(values), AT_ONCE):
            matrices = gram.reshape(len(values), n, n)[some]
            diagonal = np.einsum("iaa->ia", matrices)
            has_data = diagonal.real > 0
            diagonal[:] = np.where(has_data, diagonal * (1 + RIDGE), 1)
            root = (np.linalg.cholesky(matrices) * has_data[..., None]).swapaxes(1, 2)
            values[some, :n, real], values[some, :n, imag] = root.real, -root.imag
    return values, layout._replace(n_value=int(starts[-1]), equations=equations)


def _places(w_at: int, a_at: int, n_column: int) -> tuple[Array, Array]:
    """Return which of a visibility's values are the real parts of [A y], and the imaginary."""
    real = a_at + np.arange(n_column)
    return np.append(real, w_at + 1), np.append(real + n_column, w_at + 2)
