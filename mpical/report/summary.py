"""A Measurement Set, or a gain store, in tables."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mpical.arrays import Array, slices, summed
from mpical.errors import choose
from mpical.gains.read import field_choices, open_terms
from mpical.ms.base import MeasurementSet
from mpical.ms.dims import GROUP_KEYS
from mpical.ms.metadata import Metadata, read_metadata, split_by
from mpical.ms.rows import find_rows, stretch_edges
from mpical.parallel import Spread
from mpical.report.survey import Survey
from mpical.report.text import Table, count, percent, size, utc
from mpical.storage import files

SLAB_VALUES = 1 << 24


def describe_set(ms: MeasurementSet, fields: Sequence[str], spread: Spread) -> dict[str, Table]:
    meta = read_metadata(ms, spread)
    integrations, present = meta.integrations, np.unique(meta.integrations["FIELD_ID"]).tolist()
    choices = {meta.fields[at].strip(): at for at in present} | {str(at): at for at in present}
    if wanted := [choose(own, choices, ms.path, "field") for own in fields]:
        integrations = integrations[np.isin(integrations["FIELD_ID"], wanted)]
    parts = [
        own
        for part in split_by(integrations, GROUP_KEYS)
        for own in np.split(part, stretch_edges(part)[1:-1])
    ]
    counts = spread(partial(_count_flags, ms, len(meta.antennas)), parts)

    def by(*keys: str) -> list[tuple[Any, Array, str]]:
        """Return each value of some keys, with its integrations and its share flagged."""
        found: dict[Any, list[int]] = defaultdict(list)
        for at, part in enumerate(parts):
            found[tuple(int(part[key][0]) for key in keys)].append(at)
        return [
            (
                ids,
                np.concatenate([parts[at] for at in own]),
                percent(*summed(counts[at][0] for at in own)),
            )
            for ids, own in sorted(found.items())
        ]

    ((_, _, flagged),), times = by(), integrations["TIME"]
    n_bytes = _on_disk(ms.path, *ms.tables())
    title = (
        f"{ms.path}: {count(int(integrations['n_rows'].sum()), 'row')} from {utc(times.min())} to "
        f"{utc(times.max())} UTC, {flagged} flagged, {size(n_bytes)} on disk.\n\nFields"
    )
    centres = ms.subtable("FIELD", "PHASE_DIR")
    return {
        title: (
            ["Id", "Name", "RA (deg)", "Dec (deg)", "Rows", "Flagged"],
            [
                (at, meta.fields[at], *_degrees(centres[at]), f"{own['n_rows'].sum():,}", share)
                for (at,), own, share in by("FIELD_ID")
            ],
        ),
        "Scans": (
            ["Scan", "Field", "Start", "Seconds", "Times", "Interval (s)", "Flagged"],
            [
                (scan, meta.fields[field], *_timing(own), share)
                for (scan, field), own, share in by("SCAN_NUMBER", "FIELD_ID")
            ],
        ),
        "Windows": (
            [
                "DDID",
                "SPW",
                "Channels",
                "First (MHz)",
                "Last (MHz)",
                "Width (kHz)",
                "Correlations",
                "Flagged",
            ],
            [(ddid, *_band(meta, ddid), share) for (ddid,), _, share in by("DATA_DESC_ID")],
        ),
        "Antennas": _antennas(ms, summed(own for _, own in counts)),
        "Columns": _columns(ms, [own for _, own, _ in by("FIELD_ID", "DATA_DESC_ID")]),
    }


def _count_flags(ms: MeasurementSet, n_ant: int, integrations: Array) -> tuple[Array, Array]:
    """Return the values that are flagged and those there are: in all, and for each antenna."""
    total, by_antenna = np.zeros(2), np.zeros((2, n_ant))
    with ms:
        keys = {key: int(integrations[key][0]) for key in GROUP_KEYS}
        rows, columns = find_rows(ms, keys, integrations)[0], ms.columns()
        cell = ms.cell("FLAG", rows[0]) if "FLAG" in columns else None
        n_each = math.prod(cell.shape) if cell else 1
        for own in (rows[slab] for slab in slices(len(rows), max(1, SLAB_VALUES // n_each))):
            n_flagged = ms.read("FLAG", own).reshape(len(own), -1).sum(axis=1) if cell else 0 * own
            if "FLAG_ROW" in columns:
                n_flagged = np.where(ms.read("FLAG_ROW", own), n_each, n_flagged)
            total += n_flagged.sum(), n_each * len(own)
            first, second = ms.read("ANTENNA1", own), ms.read("ANTENNA2", own)
            for antenna, counted in ((first, np.ones(len(own))), (second, second != first)):
                by_antenna[0] += np.bincount(antenna, n_flagged * counted, n_ant)
                by_antenna[1] += np.bincount(antenna, n_each * counted, n_ant)
    return total, by_antenna


def _degrees(direction: Any) -> Sequence[str]:
    return "--" if direction is None else [f"{v:.5f}" for v in np.degrees(np.ravel(direction)[:2])]


def _timing(integrations: Array) -> tuple[object, ...]:
    times, interval = np.unique(integrations["TIME"]), np.median(integrations["INTERVAL"])
    return utc(times[0]), f"{np.ptp(times) + interval:.1f}", len(times), f"{interval:.4g}"


def _band(meta: Metadata, ddid: int) -> tuple[object, ...]:
    own = meta.windows[ddid]
    ends, width = (f"{hz / 1e6:.4f}" for hz in own.freq_hz[[0, -1]]), np.median(own.width_hz)
    return own.spw, len(own.freq_hz), *ends, f"{width / 1e3:.6g}", " ".join(own.correlations)


def _antennas(ms: MeasurementSet, counts: Array) -> Table:
    columns = [ms.subtable("ANTENNA", own) for own in ("NAME", "STATION", "MOUNT", "DISH_DIAMETER")]
    return ["Id", "Name", "Station", "Mount", "Diameter (m)", "Flagged"], [
        (at, *("-" if own is None else own for own in facts), percent(*n) if n[1] else "no rows")
        for at, (n, *facts) in enumerate(zip(counts.T, *columns, strict=True))
    ]


def _columns(ms: MeasurementSet, parts: list[Array]) -> Table:
    rows: list[Sequence[object]] = []
    for name in ms.columns():
        cells = [(ms.cell(name, own["first_row"][0]), own["n_rows"].sum()) for own in parts]
        filled = [(cell, n_rows) for cell, n_rows in cells if cell]
        shapes = dict.fromkeys(" x ".join(map(str, cell.shape)) or "1" for cell, _ in filled)
        n_bytes = sum(math.prod(cell.shape) * cell.dtype.itemsize * n for cell, n in filled)
        if filled:
            some = "" if len(filled) == len(cells) else "; empty in some fields or windows"
            rows.append((name, filled[0][0].dtype.name, size(n_bytes), ", ".join(shapes) + some))
        elif name not in GROUP_KEYS:
            rows.append((name, "-", "-", "empty"))
    return ["Name", "Type", "Size in memory", "Shape of a row"], rows


def _on_disk(*folders: Path) -> int:
    sizes = {
        str(folder.resolve() / name): stamp.size
        for folder in dict.fromkeys(folders)
        for name, stamp in files.listing(folder).items()
    }
    return sum(sizes.values())


def describe_gains(path: Path, fields: Sequence[str]) -> dict[str, Table]:
    surveys = []
    for name, groups in open_terms(path).items():
        wanted = [choose(own, field_choices(groups), path, "field") for own in fields]
        surveys.append(
            Survey(name, [g for g in groups if not wanted or g.attrs["FIELD_ID"] in wanted])
        )
    terms = [
        (
            own.name,
            own.type,
            sum(len(source.time_s) for source in own.sources[:1]),
            sum(len(source.freq_hz) for source in own.sources),
            ", ".join(own.directions) if own.directions[1:] else "all",
            " ".join(own.sources[0].names),
            own.causes(),
        )
        for own in surveys
    ]
    partitions = [
        (
            *(own.attrs.get(key, "-") for key in ("FIELD_NAME", *GROUP_KEYS)),
            *map(utc, own["gain_time"].read()[[0, -1]]),
        )
        for own in surveys[0].groups
    ]
    header = ["Term", "Type", "Times", "Frequencies", "Directions", "Correlations", "Flagged"]
    return {
        f"{path}: {size(_on_disk(path))} on disk.\n\nTerms": (header, [*terms]),
        "Partitions": (["Field", "Id", "DDID", "Scan", "First", "Last"], [*partitions]),
        "Gains flagged": (
            ["Antenna", *(own.name for own in surveys)],
            [(n, *(s.causes(at) for s in surveys)) for at, n in enumerate(surveys[0].antennas)],
        ),
    }
