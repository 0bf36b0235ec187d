"""Shortens the design of a cell that has many more visibilities than columns.

With B = √w [A y], χ² = |B (x, −1)|². The Cholesky factor R of the Gram matrix BᴴB = RᴴR gives the
same χ² for every x, and has only as many rows as columns. Gram matrices add, over time and ranks.
"""

from collections.abc import Iterator

import numpy as np

from mpical.arrays import Array, aligned, slices
from mpical.solve.equations import DesignProgram

AT_ONCE = 8
"""Baselines, so that their matrices stay in the CPU's cache."""
RIDGE = 1e-11
"""Added to the diagonal, as a share of it, for columns that the cell cannot tell apart."""


def gram_rows(layout: DesignProgram) -> Iterator[tuple[int, Array]]:
    """Yield, for each correlation, the plane of w, and the real planes of A's columns and of y."""
    for weight, first, stop in layout.equations:
        columns = layout.columns[first:stop]
        yield weight, np.append(columns[columns[:, 1] >= 0, 0], weight + 1)


def add_gram(planes: Array, weight: int, real: Array, gram: Array) -> None:
    """Add BᴴB to (n, n_column, n_column) matrices, from (n, n_plane, n_vis) planes, in float64."""
    n, both = len(real), np.concatenate([real, real + 1])
    for some in slices(len(planes), AT_ONCE):
        parts = planes[some].take(both, axis=1) * np.sqrt(planes[some, weight, None], dtype=float)
        products = parts @ parts.swapaxes(1, 2)
        gram[some].real += products[:, :n, :n] + products[:, n:, n:]
        gram[some].imag += products[:, :n, n:] - products[:, n:, :n]


def square_roots(grams: list[Array], layout: DesignProgram) -> tuple[Array, DesignProgram]:
    """Return (n, n_plane, n_row) planes of each R, with weights of 1, and their layout."""
    sizes = np.array([gram.shape[-1] for gram in grams])
    starts, n_row = np.append(0, np.cumsum(1 + 2 * sizes)), -(-sizes.max() // 4) * 4
    planes = aligned(np.zeros, (grams[0][..., 0, 0].size, starts[-1], n_row))
    equations, columns = layout.equations.copy(), layout.columns.copy()
    for gram, n, start, equation in zip(grams, sizes, starts, equations, strict=False):
        equation[0], planes[:, start] = start, 1
        columns[equation[1] : equation[2], 0] = start + 1  # That of a column which only fills up.
        columns[equation[1] :][: n - 1, 0] = start + 3 + 2 * np.arange(n - 1)
        real = start + 1 + 2 * np.roll(np.arange(n), -1)
        for some in slices(len(planes), AT_ONCE):
            matrices = gram.reshape(len(planes), n, n)[some]
            diagonal = np.einsum("iaa->ia", matrices)
            has_data = diagonal.real > 0
            diagonal[:] = np.where(has_data, diagonal * (1 + RIDGE), 1)
            lower = np.linalg.cholesky(matrices) * has_data[..., None]
            planes[some, real, :n], planes[some, real + 1, :n] = lower.real, -lower.imag
    return planes, layout._replace(n_plane=int(starts[-1]), equations=equations, columns=columns)
