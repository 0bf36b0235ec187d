"""The rotation of each antenna's feed against the sky: parallactic and receptor angles."""

from dataclasses import dataclass

import numpy as np

from mpical.arrays import Array, ratio
from mpical.errors import DataError
from mpical.ms.base import MeasurementSet

MJD_ZERO, DAY_S = 2_400_000.5, 86_400.0
LIGHT_AU_PER_DAY = 173.1446


@dataclass(frozen=True)
class Feeds:
    positions_m: Array
    """(n_ant, 3) in the Earth's frame."""
    mounts: list[str]
    directions: Array
    """(n_field, 2): right ascension and declination in radians, taken as J2000."""
    receptor_angles: dict[int, Array]
    """(n_ant,) radians, for each spectral window."""

    def angles(self, field: int, spw: int, time_s: Array) -> Array:
        """Return (n_ant, n_time) radians: the parallactic angle plus the receptor's."""
        return self.parallactic(field, time_s) + self.receptor_angles[spw][:, None]

    def parallactic(self, field: int, time_s: Array) -> Array:
        """Return (n_ant, n_time) radians: the position angle of the zenith, at MJDs in seconds.

        The zenith is geocentric, as in casacore's AZEL frame. Taking UT1 as UTC spares any
        table that could be stale, and moves the zenith by under 7e-5 rad.
        """
        import erfa

        mjd = time_s / DAY_S
        to_earth = erfa.c2t00b(MJD_ZERO, mjd, MJD_ZERO, mjd, 0.0, 0.0)
        up = ratio(self.positions_m, np.linalg.norm(self.positions_m, axis=1, keepdims=True))
        aberration = erfa.ufunc.epv00(MJD_ZERO, np.floor(mjd) + 0.5)[1]["v"] / LIGHT_AU_PER_DAY
        zenith = np.einsum("tij,ai->atj", to_earth, up)
        zenith -= aberration - zenith * (zenith * aberration).sum(axis=-1, keepdims=True)
        return erfa.pap(erfa.s2c(*self.directions[field]), zenith)


def read_phase_centres(ms: MeasurementSet) -> list[tuple[float, float]]:
    """Return each field's right ascension and declination in radians, taken as J2000."""
    cells = ms.subtable("FIELD", "PHASE_DIR")
    if any(cell is None for cell in cells):
        raise DataError(f"{ms.path} lacks a PHASE_DIR in its FIELD table. Repair it.")
    return [(float(np.ravel(cell)[0]), float(np.ravel(cell)[1])) for cell in cells]


def read_feeds(ms: MeasurementSet, spws: set[int]) -> Feeds:
    positions = ms.subtable("ANTENNA", "POSITION")
    if any(cell is None for cell in positions):
        raise DataError(f"Parallactic angles need each antenna's POSITION, which {ms.path} lacks.")
    columns = ("ANTENNA_ID", "SPECTRAL_WINDOW_ID", "RECEPTOR_ANGLE")
    rows = list(zip(*(ms.subtable("FEED", column) for column in columns), strict=True))
    receptor_angles = {spw: np.zeros(len(positions)) for spw in spws}
    # A row for one window overrides a row for all, which has the id -1.
    for antenna, feed_spw, angles in sorted(rows, key=lambda row: row[1]):
        for spw in spws if feed_spw == -1 else spws & {feed_spw}:
            if angles is not None and 0 <= antenna < len(positions):
                receptor_angles[spw][antenna] = _feed_angle(ms, antenna, angles)
    mounts = [str(mount or "").strip().lower() for mount in ms.subtable("ANTENNA", "MOUNT")]
    centres = np.array(read_phase_centres(ms))
    return Feeds(np.array(positions, float), mounts, centres, receptor_angles)


def _feed_angle(ms: MeasurementSet, antenna: int, angles: Array) -> float:
    """Of the (2,) receptor angles in radians, Y's may equal X's or be a right angle on."""
    phasor = np.exp(1j * (angles[-1] - angles[0]))
    if not (abs(phasor - 1) < 1e-4 or abs(phasor - 1j) < 1e-4):
        raise DataError(
            f"In the FEED table of {ms.path}, antenna {antenna} has RECEPTOR_ANGLEs {angles} that "
            "describe no single turn of the feed. Correct them, or do without parallactic angles."
        )
    return float(angles[0])
