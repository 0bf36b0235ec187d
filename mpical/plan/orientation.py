"""Where the fields lie, and how the dishes and the UVW axes are turned.

Metadata that cannot be used are refused only if the run depends on them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpical.arrays import Array
from mpical.config.check import needs_model
from mpical.errors import DataError
from mpical.ms.antennas import read_positions
from mpical.ms.base import MeasurementSet
from mpical.ms.feeds import EQUATORIAL, MOUNTS, Feeds, read_feeds, to_earth
from mpical.ms.fields import AS_J2000, FieldDirection, of_field, read_field_directions
from mpical.ms.metadata import Metadata
from mpical.plan.types import Setup
from mpical.sky.catalogue import Catalogue
from mpical.sky.coordinates import Position, frame, turn_uvw, unit_vectors

MODEL_DRIFT_RAD, FEED_DRIFT_RAD = 1e-9, 1e-3
"""How far a direction may move and be taken as fixed: for fringes, and for feeds and beams."""
FAR_FROM_POINTING_RAD = np.radians(10)
PHASED_ARRAYS = ("LOFAR", "AARTFAAC", "NENUFAR", "MWA", "OSKAR")
"""Their stations do not move, whatever MOUNT says."""
UVW_ROWS = 1024


def orient(
    setup: Setup, ms: MeasurementSet, metadata: Metadata, selected: Array, warnings: list[str]
) -> Setup:
    """Return the setup with its positions and feeds, given the (n_time,) selected integrations."""
    config, fields = setup.config, np.unique(selected["FIELD_ID"]).tolist()
    phase = read_field_directions(ms, "PHASE_DIR", metadata.integrations)
    # Of fields that share a name, one that is selected stands for it.
    known = [field for field in (*range(len(phase))[::-1], *fields[::-1]) if not phase[field].fault]
    by_name = {metadata.fields[field]: phase[field].position for field in known}
    setup = replace(setup, centres=[centre.position for centre in phase], field_positions=by_name)
    labels = {field: f"field {field} ({metadata.fields[field]})" for field in fields}

    def require(
        directions: list[FieldDirection], fields: list[int], drift_rad: float, need: str, way: str
    ) -> None:
        for field in fields:
            label, fault = labels[field], directions[field].fault
            if fault or directions[field].drift_rad > drift_rad:
                raise DataError(
                    f"In {ms.path}, the PHASE_DIR of {label} {fault or 'is a moving polynomial'}, "
                    f"but {need} a fixed direction on the sky. Leave the field out with "
                    f"input_ms.select_fields, rephase it to J2000, or {way}."
                )

    if predicted := [field for field in fields if setup.of_field(field).skies]:
        way = "take the model from a column"
        require(phase, predicted, MODEL_DRIFT_RAD, "a sky model needs", way)
        turned = [field for field in predicted if phase[field].north_rad]
        positions_m = read_positions(ms) if turned else np.empty((0, 3))
        norths_rad = {
            field: _uvw_north(ms, positions_m, phase[field], of_field(selected, field)[0])
            for field in turned
        }
        taken_rad = {field: angle or 0.0 for field, angle in norths_rad.items()}
        setup = replace(setup, uvw_north_rad=taken_rad)
        if unsure := [field for field, angle in norths_rad.items() if angle is None]:
            warnings.append(
                f"The PHASE_DIR of {labels[unsure[0]]} is in {phase[unsure[0]].frame}, and neither "
                "the antennas' positions nor UVW's keywords tell which north v points to. J2000's "
                "is taken. Set Ref in the MEASINFO of UVW, or recompute UVW with CASA's fixvis."
            )

    model, types = config.input_model, {term.type for term in config.terms.values()}
    always_turns = config.output.apply_p_jones_inv or "parallactic_angle" in types
    if not (always_turns or model.apply_p_jones or model.beam):
        return setup
    has_catalogue = any(isinstance(sky, Catalogue) for sky in setup.skies)
    uses_beam = bool(model.beam) and (has_catalogue or "pointing" in types)
    turns_feeds = always_turns or (model.apply_p_jones and needs_model(config))
    aims = _pointing_centres(ms, metadata, phase, labels, warnings) if uses_beam else phase
    spws = {metadata.windows[ddid].spw for ddid in np.unique(selected["DATA_DESC_ID"])}
    checked = {n: setup.antennas[n] for n in np.flatnonzero(setup.has_rows).tolist()}
    feeds = read_feeds(ms, [aim.position for aim in aims], spws, checked if turns_feeds else {})
    if uses_beam or turns_feeds:
        way = "do without " + ("input_model.beam" if uses_beam else "parallactic angles")
        turning = {n: name for n, name in checked.items() if feeds.mounts[n] != EQUATORIAL}
        if turning or uses_beam:
            require(aims, fields, FEED_DRIFT_RAD, "beams and parallactic angles need", way)
        lost = [name or str(n) for n, name in turning.items() if not feeds.positions_m[n].any()]
        if lost:
            raise DataError(
                f"In {ms.path}, the POSITION of {_some(lost)} is not on the Earth, so there is no "
                f"parallactic angle. Put ITRF positions in the ANTENNA table, or {way}."
            )
        warnings += _mount_advice(ms, feeds, turning, way)
    return replace(setup, feeds=feeds)


def _some(names: list[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if names[4:] else "")


def _mount_advice(
    ms: MeasurementSet, feeds: Feeds, antennas: dict[int, str], way: str
) -> Iterator[str]:
    for mount in sorted({feeds.mounts[n] for n in antennas} - set(MOUNTS)):
        names = [name or str(n) for n, name in antennas.items() if feeds.mounts[n] == mount]
        yield (
            f"The MOUNT of {_some(names)} is {mount}, for which there is no rule, so it is rotated "
            f"as ALT-AZ. Correct the ANTENNA table, or {way}."
        )
    if any(feeds.mounts[n] == "X-Y" for n in antennas):
        telescopes = {str(name).upper() for name in ms.subtable("OBSERVATION", "TELESCOPE_NAME")}
        for name in sorted(name for name in telescopes if name.startswith(PHASED_ARRAYS)):
            yield (
                f"{name}'s stations are rotated as X-Y dishes, as their MOUNT says, but their "
                f"dipoles are fixed. Apply the station beam beforehand, and {way}."
            )


def _pointing_centres(
    ms: MeasurementSet,
    metadata: Metadata,
    phase: list[FieldDirection],
    labels: dict[int, str],
    warnings: list[str],
) -> list[FieldDirection]:
    """Return REFERENCE_DIR, or else DELAY_DIR: rephasing changes only PHASE_DIR."""
    columns = ("REFERENCE_DIR", "DELAY_DIR")
    stored = {name: read_field_directions(ms, name, metadata.integrations) for name in columns}
    aims, doubts = list(phase), []
    for field, label in labels.items():
        found = {name: directions[field] for name, directions in stored.items()}
        filled = [name for name in columns if found[name].fault != "is empty"]
        # Writers that do not know these leave zeros.
        filled = [name for name in filled if found[name] != FieldDirection()]
        if not filled:
            continue
        aim = aims[field] = found[filled[0]]
        if aim.fault or aim.drift_rad > FEED_DRIFT_RAD:
            raise DataError(
                f"In {ms.path}, the {filled[0]} of {label} {aim.fault or 'is a moving polynomial'}"
                ", but the beam needs a fixed direction on the sky. Set it to where the dishes "
                "point, in J2000, or do without input_model.beam."
            )
        delay = aim if found[filled[-1]].fault else found[filled[-1]]
        moved_rad, delay_rad = (_apart_rad(aim.position, d.position) for d in (phase[field], delay))
        if moved_rad > FAR_FROM_POINTING_RAD:
            doubts.append(
                f"{filled[0]} of {label}, {np.degrees(moved_rad):.0f}° from its PHASE_DIR"
            )
        elif moved_rad < FEED_DRIFT_RAD < delay_rad:
            doubts.append(f"REFERENCE_DIR of {label}, from which its DELAY_DIR differs")
    if doubts:
        warnings.append(
            f"The beam is centred on the {doubts[0]}. If the dishes point elsewhere, correct "
            "REFERENCE_DIR in the FIELD table."
        )
    return aims


def _apart_rad(first: Position, second: Position) -> float:
    return float(np.arccos((unit_vectors(*first) @ unit_vectors(*second)).clip(-1, 1)))


def _uvw_north(
    ms: MeasurementSet, positions_m: Array, centre: FieldDirection, integration: Array
) -> float | None:
    """Return the J2000 position angle of v: the centre's north, or 0; None if nothing tells which.

    The keywords of UVW are often a default, so some rows are first compared with their baselines.
    """
    first = int(integration["first_row"])
    rows = ms.rows_in(slice(first, min(first + UVW_ROWS, int(integration["last_row"]) + 1)))
    rows = rows[ms.read("FIELD_ID", rows) == integration["FIELD_ID"]]
    p, q = (positions_m[ms.read(name, rows)] for name in ("ANTENNA1", "ANTENNA2"))
    stored, time_s = np.array(ms.read("UVW", rows)), ms.read("TIME", rows)
    is_usable = p.any(axis=1) & q.any(axis=1) & np.isfinite(stored).all(axis=1)
    uvw = (np.einsum("rij,ri->rj", to_earth(time_s), q - p) @ frame(*centre.position).T)[is_usable]
    misses = {}
    for north_rad in (0.0, centre.north_rad):
        turned = turn_uvw(stored[is_usable], north_rad)
        misses[north_rad] = min(np.linalg.norm(uvw - turned), np.linalg.norm(uvw + turned))
    best, worst = sorted(misses, key=misses.__getitem__)
    if 3 * misses[best] < misses[worst]:
        return best
    label = str(ms.keywords("MAIN", "UVW").get("MEASINFO", {}).get("Ref", "")).upper()
    is_same = label.removesuffix("_VLA") == centre.frame.removesuffix("_VLA")
    return centre.north_rad if is_same else 0.0 if label in AS_J2000 else None
