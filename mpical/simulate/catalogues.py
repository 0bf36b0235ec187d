"""Writes a simulated sky as a Tigger model and as a component list."""

from pathlib import Path

import numpy as np

from mpical.arrays import Array
from mpical.simulate.observation import BAND_HZ, DECLINATION, RIGHT_ASCENSION
from mpical.simulate.scenes import PointSky
from mpical.sky.coordinates import frame, position_of

COLUMNS = (
    "Name, Type, Patch, Ra, Dec, I, ReferenceFrequency, SpectralIndex, MajorAxis, MinorAxis, "
    "Orientation"
)


def write_catalogues(
    stem: Path, sky: PointSky, patches: list[str], shapes: Array | None = None
) -> None:
    """Write STEM.lsm.html, with every source tagged dE, and STEM.txt.

    shapes : (n_source, 3) major and minor axis and angle, in radians; by default all are points
    """
    lmn = np.column_stack([sky.lm, np.sqrt(1 - (sky.lm**2).sum(axis=1))])
    positions = map(position_of, lmn @ frame(RIGHT_ASCENSION, DECLINATION))
    shapes = np.zeros((len(lmn), 3)) if shapes is None else shapes
    reference_hz, rows, lines = sum(BAND_HZ) / 2, [], []
    centres: dict[str, str] = {}
    for source, (ra, dec) in enumerate(positions):
        name, patch = f"s{source}", patches[source]
        flux, shape = float(sky.flux_jy[source]), shapes[source].tolist()
        rows += [
            f"<TR mdltype=Source >{_value('TD', name)}",
            _object("Position", ra, dec),
            _object("Flux", flux),
            _object("SpectralIndex", sky.spectral_index, reference_hz, name="spectrum"),
            _object("Gaussian", *shape, name="shape") if any(shape) else "",
            f"{_value('TD', patch, 'cluster')}{_value('TD', True, 'dE')}</TR>\n",
        ]
        kind, where = "GAUSSIAN" if any(shape) else "POINT", f"{patch}, {ra!r}rad, {dec!r}rad"
        major, minor, angle = np.degrees(shape) * [3600, 3600, 1]
        centres.setdefault(patch, f", , {where}")
        lines.append(
            f"{name}, {kind}, {where}, {flux}, {reference_hz}, [{sky.spectral_index}], "
            f"{major}, {minor}, {angle}"
        )
    Path(f"{stem}.lsm.html").write_text(
        f"<HTML><BODY mdltype=SkyModel>\n<TABLE>\n{''.join(rows)}</TABLE>\n</BODY></HTML>\n"
    )
    lines = [f"Format = {COLUMNS}", *centres.values(), *lines]
    Path(f"{stem}.txt").write_text("\n".join(lines) + "\n")


def _value(tag: str, value: object, name: str = "") -> str:
    return f'<{tag} mdltype={type(value).__name__}{_named(name)} mdlval="{value!r}">{value}</{tag}>'


def _object(kind: str, *values: float, name: str = "") -> str:
    return f"<TD mdltype={kind}{_named(name)} >{' '.join(_value('A', v) for v in values)}</TD>"


def _named(name: str) -> str:
    return f' mdlattr="{name}"' if name else ""
