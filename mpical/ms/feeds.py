"""The rotation of each antenna's feed against the sky: parallactic and receptor angles."""

import re
from dataclasses import dataclass

import numpy as np

from mpical.arrays import Array, ratio
from mpical.errors import DataError
from mpical.ms.antennas import read_positions
from mpical.ms.base import MeasurementSet
from mpical.ms.fields import DAY_S, MJD_ZERO, read_field_directions

LIGHT_AU_PER_DAY = 173.1446
EQUATORIAL = "EQUATORIAL"
MOUNTS = {
    **dict.fromkeys(["ALT-AZ", "ALT-AZ+ROTATOR", "X-Y", EQUATORIAL], (0, 0)),
    "ALT-AZ+NASMYTH-R": (1, 0),
    "ALT-AZ+NASMYTH-L": (-1, 0),
    "ALT-AZ+BWG-R": (1, -1),
    "ALT-AZ+BWG-L": (-1, 1),
}
"""The multiples of the elevation and of the azimuth that a mount's mirrors add, as in casacore."""
SPELLINGS = (
    {name.replace("-", ""): name for name in MOUNTS}
    | {name.removeprefix("ALT-AZ+").replace("-", ""): name for name in MOUNTS}
    | dict.fromkeys(["", "AZEL"], "ALT-AZ")
)


@dataclass(frozen=True)
class Feeds:
    positions_m: Array
    """(n_ant, 3) in the Earth's frame."""
    mounts: list[str]
    """One that is not in MOUNTS is turned as ALT-AZ."""
    directions: list[tuple[float, float]]
    """Each field's, in J2000: where the dishes point if there is a beam, else the phase centre."""
    receptor_angles: dict[int, Array]
    """(n_ant,) radians, for each spectral window."""

    def angles(self, field: int, spw: int, time_s: Array) -> Array:
        """Return (n_ant, n_time) radians: the parallactic angle plus the receptor's."""
        return self.parallactic(field, time_s) + self.receptor_angles[spw][:, None]

    def parallactic(self, field: int, time_s: Array) -> Array:
        """Return (n_ant, n_time) radians by which the mounts turn, at MJDs in seconds.

        That is the position angle of a mount's fixed axis: the zenith for alt-az, west for X-Y,
        and 0 for equatorial. The zenith is geocentric, as in casacore's AZEL frame.
        """
        import erfa

        rotations, mounts = to_earth(time_s), np.array(self.mounts)
        day = np.floor(time_s / DAY_S) + 0.5
        aberration = erfa.ufunc.epv00(MJD_ZERO, day)[1]["v"] / LIGHT_AU_PER_DAY
        west = np.cross(self.positions_m, [0, 0, 1])
        axes = np.where((mounts == "X-Y")[:, None], west, self.positions_m)
        axes = ratio(axes, np.linalg.norm(axes, axis=1, keepdims=True))
        axes = np.einsum("tij,ai->atj", rotations, axes)
        axes -= aberration - axes * (axes * aberration).sum(axis=-1, keepdims=True)
        source = erfa.s2c(*self.directions[field])
        angles = erfa.pap(source, axes)
        mirrors = np.array([MOUNTS.get(mount, (0, 0)) for mount in self.mounts])
        if mirrors.any():
            elevation = np.pi / 2 - erfa.sepp(axes, source)
            azimuth = erfa.pap(axes, source) - erfa.pap(axes, rotations[:, 2])
            angles += mirrors[:, :1] * elevation + mirrors[:, 1:] * azimuth
        angles[mounts == EQUATORIAL] = 0
        return angles


def to_earth(time_s: Array) -> Array:
    """Return (n_time, 3, 3) rotations from J2000 to the Earth's frame, at MJDs in seconds.

    Taking UT1 as UTC spares any table that could be stale, and costs under 7e-5 rad.
    """
    import erfa

    mjd = time_s / DAY_S
    return erfa.c2t00b(MJD_ZERO, mjd, MJD_ZERO, mjd, 0.0, 0.0)


def read_phase_centres(ms: MeasurementSet) -> list[tuple[float, float]]:
    """Return each field's J2000 right ascension and declination in radians; 0 if it has none."""
    return [direction.position for direction in read_field_directions(ms, "PHASE_DIR")]


def read_feeds(
    ms: MeasurementSet,
    directions: list[tuple[float, float]],
    spws: set[int],
    antennas: dict[int, str],
) -> Feeds:
    """Only some antennas, given with their names, have their receptor angles read."""
    positions_m = read_positions(ms)
    columns = ("ANTENNA_ID", "SPECTRAL_WINDOW_ID", "RECEPTOR_ANGLE")
    rows = list(zip(*(ms.subtable("FEED", column) for column in columns), strict=True))
    receptor_angles = {spw: np.zeros(len(positions_m)) for spw in spws}
    # A row for one window overrides a row for all, which has the id -1.
    for antenna, feed_spw, angles in sorted(rows, key=lambda row: row[1]):
        for spw in spws if feed_spw == -1 else spws & {feed_spw}:
            if angles is not None and antenna in antennas:
                receptor_angles[spw][antenna] = _feed_angle(ms, antennas[antenna], angles)
    texts = [str(mount or "").strip().upper() for mount in ms.subtable("ANTENNA", "MOUNT")]
    mounts = [SPELLINGS.get(re.sub("[-_ ]", "", text), text) for text in texts]
    return Feeds(positions_m, mounts, directions, receptor_angles)


def _feed_angle(ms: MeasurementSet, antenna: str, angles: Array) -> float:
    """Of the (2,) receptor angles in radians, Y's may equal X's or be a right angle on."""
    phasor = np.exp(1j * (angles[-1] - angles[0]))
    if not (abs(phasor - 1) < 1e-4 or abs(phasor - 1j) < 1e-4):
        raise DataError(
            f"In the FEED table of {ms.path}, antenna {antenna} has RECEPTOR_ANGLEs {angles} that "
            "describe no one feed rotation. Correct them, or do without parallactic angles."
        )
    return float(angles[0])
