"""Where the antennas stand."""

import numpy as np

from mpical.arrays import Array
from mpical.ms.base import MeasurementSet

EARTH_RADII_M = (6.34e6, 6.40e6)
"""Every place on the ground is between these distances from the Earth's centre."""
HIGHEST_M = 9000.0


def read_positions(ms: MeasurementSet) -> Array:
    """Return (n_ant, 3) metres in ITRF, with 0 for one that is not on the Earth."""
    cells = ms.subtable("ANTENNA", "POSITION")
    xyz = np.nan_to_num([np.zeros(3) if cell is None else cell for cell in cells]).astype(float)
    keywords = ms.keywords("ANTENNA", "POSITION")
    # Some sets say WGS84 of positions that are plainly geocentric.
    if keywords.get("MEASINFO", {}).get("Ref") == "WGS84" and not _is_on_earth(xyz).any():
        xyz = _from_wgs84(xyz, next(iter(keywords.get("QuantumUnits", [])), "m"))
    return np.where(_is_on_earth(xyz)[:, None], xyz, 0)


def _is_on_earth(xyz: Array) -> Array:
    radii_m = np.linalg.norm(xyz, axis=1)
    return (radii_m > EARTH_RADII_M[0]) & (radii_m < EARTH_RADII_M[1])


def _from_wgs84(cells: Array, unit: str) -> Array:
    """Cells hold a longitude, a latitude and a height; or, in metres, a vector of those three."""
    import erfa

    if unit in ("rad", "deg"):
        angles, height_m = cells.T[:2] * (np.pi / 180 if unit == "deg" else 1), cells[:, 2]
    else:
        *angles, height_m = erfa.p2s(cells)
    is_known = cells.any(axis=1) & (abs(height_m) < HIGHEST_M)
    return erfa.gd2gc(erfa.WGS84, *angles, height_m) * is_known[:, None]
