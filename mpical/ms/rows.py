"""Finds the rows that belong to some integrations."""

import numpy as np

from mpical.arrays import Array, slices
from mpical.ms.base import MeasurementSet
from mpical.ms.metadata import SLAB_ROWS


def find_rows(ms: MeasurementSet, keys: dict[str, int], integrations: Array) -> tuple[Array, Array]:
    """Return the rows, in stored order, and the place of each among the integrations.

    integrations : of the one partition that the keys name, in order of time
    """
    first, stop = integrations["first_row"].min(), integrations["last_row"].max() + 1
    has_strangers = stop - first > integrations["n_rows"].sum()
    times, found = integrations["TIME"], []
    for slab in slices(stop - first, SLAB_ROWS):
        numbers = ms.rows_in(slice(first + slab.start, first + slab.stop))
        if len(numbers) == 0:
            continue
        stored_times = ms.read("TIME", numbers)
        place = np.searchsorted(times, stored_times).clip(max=len(times) - 1)
        keep = times[place] == stored_times
        for key, value in keys.items() if has_strangers else ():
            keep &= ms.read(key, numbers) == value
        found.append((numbers[keep], place[keep]))
    numbers, places = map(np.concatenate, zip(*found, strict=True))
    return numbers, places


def read_in_any_order(ms: MeasurementSet, column: str, rows: Array) -> Array:
    order = np.argsort(rows)
    return ms.read(column, rows[order])[np.argsort(order)]
