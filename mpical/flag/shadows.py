"""Finds when one dish stands in the way of another."""

from typing import NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.errors import DataError
from mpical.ms.antennas import read_positions
from mpical.ms.base import MeasurementSet
from mpical.ms.feeds import to_earth
from mpical.ms.fields import read_field_directions
from mpical.ms.metadata import Metadata

SAME_PAD_M = 1.0
"""Antennas nearer than this are one dish, listed twice."""


class Dishes(NamedTuple):
    positions_m: Array
    """(n_ant, 3) in the Earth's frame; 0 for a row that only pads the table."""
    radii_m: Array
    directions: list[tuple[float, float]]
    """Of each field, in J2000."""

    def shadowed(self, field: int, time_s: Array) -> Array:
        """Return (n_time, n_ant): whether any part of an antenna's aperture is blocked.

        With b the baseline from p to q and s the direction of the source, q blocks p if it is in
        front, w = b·s > 0, and the dishes overlap as the source sees them, that is if
        |b|² − w² < (r_p + r_q)². The sign of UVW differs between telescopes, and a dish casts a
        shadow even if it has no rows, so b comes from the positions.
        """
        import erfa

        baselines_m = self.positions_m - self.positions_m[:, None]
        squares_m2 = (baselines_m**2).sum(axis=2)
        is_known: Array = (self.positions_m != 0).max(axis=1)
        can_block = (squares_m2 > SAME_PAD_M**2) & is_known & is_known[:, None]
        clear_m2 = squares_m2 - (self.radii_m + self.radii_m[:, None]) ** 2
        least_w_m = np.where(can_block, np.sqrt(clear_m2.clip(0)), np.inf)
        sources = to_earth(time_s) @ erfa.s2c(*self.directions[field])
        return np.array([(baselines_m @ source > least_w_m).any(axis=1) for source in sources])


def read_dishes(ms: MeasurementSet, metadata: Metadata, fields: Array) -> Dishes:
    """Raise DataError unless every antenna with rows, and each of some fields, can be placed."""
    positions_m = read_positions(ms)
    radii_m = np.nan_to_num([size or 0.0 for size in ms.subtable("ANTENNA", "DISH_DIAMETER")]) / 2
    for ant in np.flatnonzero(metadata.has_rows & ~(positions_m.any(axis=1) & (radii_m > 0))):
        raise DataError(
            f"Antenna {metadata.antennas[ant] or ant} of {ms.path} has no POSITION on the Earth, "
            "or no DISH_DIAMETER. Repair its ANTENNA table, or do not flag shadowing."
        )
    directions = read_field_directions(ms, "PHASE_DIR", metadata.integrations)
    for field in fields:
        if fault := directions[field].fault:
            raise DataError(
                f"PHASE_DIR of field {metadata.fields[field]} {fault}, so its shadows are not "
                "known. Leave it out with input_ms.select_fields."
            )
    return Dishes(positions_m, radii_m, [direction.position for direction in directions])
