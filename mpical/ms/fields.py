"""The directions in the FIELD table, brought to J2000 from the frames that they are stored in."""

from bisect import bisect_left, bisect_right
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.ms.base import MeasurementSet
from mpical.storage.files import is_remote

MJD_ZERO, DAY_S = 2_400_000.5, 86_400.0
FRAMES = (
    "J2000 JMEAN JTRUE APP B1950 B1950_VLA BMEAN BTRUE GALACTIC HADEC AZEL AZELSW AZELGEO "
    "AZELSWGEO JNAT ECLIPTIC MECLIPTIC TECLIPTIC SUPERGAL ITRF TOPO ICRS"
)
BODIES = "MERCURY VENUS MARS JUPITER SATURN URANUS NEPTUNE PLUTO SUN MOON COMET"
FRAME_CODES = dict(enumerate(FRAMES.split())) | dict(enumerate(BODIES.split(), start=32))
FRAME_COLUMNS = {
    "PHASE_DIR": "PhaseDir_Ref",
    "DELAY_DIR": "DelayDir_Ref",
    "REFERENCE_DIR": "RefDir_Ref",
}
"""Where CASA keeps each row's frame. dask-ms copies these, but not the keywords that name them."""
AS_J2000 = ("J2000", "ICRS")
"""They differ by 0.02″, and catalogues seldom say which they are in."""
OF_DATE = ("JMEAN", "JTRUE", "APP")
CONVERTED = (*AS_J2000, *OF_DATE, "B1950", "B1950_VLA", "GALACTIC", "ECLIPTIC")
LARGEST_OFFSET_RAD = 0.02
"""Some writers leave EPHEMERIS_ID at 0 for no ephemeris. Their directions are not small offsets."""


class FieldDirection(NamedTuple):
    position: tuple[float, float] = (0.0, 0.0)
    """J2000 right ascension and declination in radians, at the middle of the field's data."""
    frame: str = "J2000"
    north_rad: float = 0.0
    """The position angle, in J2000, of the stored frame's north."""
    drift_rad: float = 0.0
    """How far a polynomial moves it during the field's data."""
    fault: str = ""
    """Why there is no position, as the rest of a sentence that begins with the column."""


def read_field_directions(
    ms: MeasurementSet, column: str, integrations: Array | None = None
) -> list[FieldDirection]:
    """Return each field's PHASE_DIR, DELAY_DIR or REFERENCE_DIR.

    integrations : (n_time,) sorted by field. They date a polynomial, or a frame such as APP.
    """
    cells, keywords = ms.subtable("FIELD", column), ms.keywords("FIELD", column)
    measure = keywords.get("MEASINFO", {})
    codes = dict(zip(measure.get("TabRefCodes", []), measure.get("TabRefTypes", []), strict=True))
    frames = ms.subtable("FIELD", measure.get("VarRefCol", FRAME_COLUMNS[column]))
    if "Ref" in measure:
        frames = [measure["Ref"]] * len(cells)
    scale = np.pi / 180 if "deg" in keywords.get("QuantumUnits", []) else 1.0
    ephemerides, found = ms.subtable("FIELD", "EPHEMERIS_ID"), []
    for field, (cell, code, ephemeris) in enumerate(zip(cells, frames, ephemerides, strict=True)):
        frame = code if isinstance(code, str) else (codes or FRAME_CODES).get(code or 0, str(code))
        terms = scale * np.reshape([] if cell is None else cell, (-1, 2))
        if not (terms.size and np.isfinite(terms).all()):
            found.append(FieldDirection(fault="is empty"))
        elif _follows_ephemeris(ms, ephemeris, terms[0]):
            found.append(FieldDirection(fault="is an offset from an ephemeris"))
        elif frame.upper() not in CONVERTED:
            found.append(FieldDirection(fault=f"is in the frame {frame}"))
        elif frame.upper() in AS_J2000 and not terms[1:].any():
            found.append(FieldDirection((float(terms[0, 0]), float(terms[0, 1]))))
        else:
            found.append(_convert(ms, field, terms, frame.upper(), integrations))
    return found


def of_field(integrations: Array, field: int) -> Array:
    """Return a field's, of (n_time,) integrations that are sorted by field."""
    ids = integrations["FIELD_ID"]
    return integrations[bisect_left(ids, field) : bisect_right(ids, field)]


def _follows_ephemeris(ms: MeasurementSet, ephemeris: int | None, stored: Array) -> bool:
    if ephemeris is None or ephemeris < 0:
        return False
    is_offset = abs((stored + np.pi) % (2 * np.pi) - np.pi).max() < LARGEST_OFFSET_RAD
    if is_offset or is_remote(ms.path):  # Only casacore sets have tables of ephemerides.
        return bool(is_offset)
    return any((ms.path / "FIELD").glob(f"EPHEM{ephemeris}_*"))


def _convert(
    ms: MeasurementSet, field: int, terms: Array, frame: str, integrations: Array | None
) -> FieldDirection:
    """`terms` is (n_poly + 1, 2) radians: a polynomial in the seconds since the field's TIME."""
    origin_s = 0.0
    if len(terms) > 1 or frame in OF_DATE:
        origin_s = ms.subtable("FIELD", "TIME")[field] or 0.0
        if (order := ms.subtable("FIELD", "NUM_POLY")[field]) is not None:
            terms = terms[: max(order, 0) + 1]
    time_s = np.full(3, origin_s)
    if integrations is not None and len(times := of_field(integrations, field)["TIME"]):
        time_s = np.linspace(times.min(), times.max(), 3)
    if frame in OF_DATE and not time_s[1]:
        return FieldDirection(fault=f"is in the frame {frame}, with no date")
    longitude, latitude = np.polynomial.polynomial.polyval(time_s - origin_s, terms)
    drift_rad = float(np.hypot(np.ptp(longitude) * np.cos(latitude[1]), np.ptp(latitude)))
    if frame in AS_J2000:
        return FieldDirection((float(longitude[1]), float(latitude[1])), drift_rad=drift_rad)
    import erfa

    # The second point lies a little to the north.
    ra, dec = _to_j2000(frame, longitude[1], latitude[1] + np.array([0, 1e-5]), time_s[1] / DAY_S)
    north_rad = float(erfa.pas(ra[0], dec[0], ra[1], dec[1]))
    return FieldDirection((float(ra[0]), float(dec[0])), frame, north_rad, drift_rad)


def _to_j2000(frame: str, longitude: float, latitude: Array, mjd: float) -> tuple[Array, Array]:
    import erfa

    if frame.startswith("B1950"):
        return erfa.fk45z(longitude, latitude, 1979.9 if frame == "B1950_VLA" else 1950.0)
    if frame == "GALACTIC":
        return erfa.g2icrs(longitude, latitude)
    if frame == "ECLIPTIC":
        return erfa.eceq06(erfa.DJ00, 0.0, longitude, latitude)
    if frame == "APP":  # ERFA counts from the intermediate origin, and not from the equinox.
        return erfa.atic13(longitude + erfa.eo06a(MJD_ZERO, mjd), latitude, MJD_ZERO, mjd)[:2]
    to_date = (erfa.pmat06 if frame == "JMEAN" else erfa.pnm06a)(MJD_ZERO, mjd)
    return erfa.c2s(erfa.s2c(longitude, latitude) @ to_date)
