"""Finds the rows that belong to some integrations."""

import numpy as np

from mpical.arrays import Array, slices
from mpical.ms.base import RowSource
from mpical.ms.metadata import INDEX_SLAB_ROWS

TIME_RANGE_ROWS = 1 << 15


def find_rows(ms: RowSource, keys: dict[str, int], integrations: Array) -> tuple[Array, Array]:
    """Return the (n_row,) rows, in stored order, and the (n_row,) index of their integrations.

    integrations : (n_time,) of the one partition that the keys name, in order of time
    """
    first, stop = integrations["first_row"].min(), integrations["last_row"].max() + 1
    has_other_rows = stop - first > integrations["n_rows"].sum()
    firsts, lasts, found = integrations["first_s"], integrations["last_s"], []
    for slab in slices(stop - first, INDEX_SLAB_ROWS):
        numbers = ms.rows_in(slice(first + slab.start, first + slab.stop))
        if len(numbers) == 0:
            continue
        stored_times = ms.read("TIME", numbers)
        time_index = np.searchsorted(lasts, stored_times).clip(max=len(lasts) - 1)
        keep = (firsts[time_index] <= stored_times) & (stored_times <= lasts[-1])
        if has_other_rows:
            for key, value in keys.items():
                keep &= ms.read(key, numbers) == value
        found.append((numbers[keep], time_index[keep]))
    numbers, time_index = map(np.concatenate, zip(*found, strict=True))
    return numbers, time_index


def is_in_order(integrations: Array) -> bool:
    """Whether each of (n_time,) integrations is stored after the one before it."""
    return bool((integrations["first_row"][1:] > integrations["last_row"][:-1]).all())


def time_range_edges(integrations: Array) -> Array:
    """Return edges that cut (n_time,) integrations into row ranges short enough to list."""
    # Out of order, each range must pass over the rows of all the others.
    most = TIME_RANGE_ROWS * (1 if is_in_order(integrations) else 8)
    before = np.cumsum(integrations["n_rows"]) - integrations["n_rows"]
    return np.append(np.unique(before // most, return_index=True)[1], len(integrations))


def read_in_any_order(ms: RowSource, column: str, rows: Array) -> Array:
    """Return a copy of a column's (n_row, ...) values, for rows that need not ascend."""
    order = np.argsort(rows)
    return ms.read(column, rows[order])[np.argsort(order)]
