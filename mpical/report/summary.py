"""A Measurement Set, or a gain store, in tables."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from mpical.arrays import Array, slices, summed
from mpical.config.schema import InputMs
from mpical.errors import ConfigError
from mpical.gains.read import open_terms
from mpical.ms.base import MeasurementSet
from mpical.ms.fields import FieldDirection, read_field_directions
from mpical.ms.integrations import join_overlapping
from mpical.ms.metadata import GROUP_KEYS, Metadata, SpectralWindow, read_metadata, split_by
from mpical.ms.rows import find_rows, time_range_edges
from mpical.parallel import Spread
from mpical.plan.selection import Selection, describe, find_ids, select
from mpical.report.survey import survey_term
from mpical.report.text import Table, count, percent, size, utc
from mpical.storage import files

FLAG_SLAB_VALUES = 1 << 24


def describe_set(ms: MeasurementSet, inputs: InputMs, spread: Spread) -> dict[str, Table]:
    """Rows and flags are counted within the selections of `inputs`."""
    meta = read_metadata(ms, spread)
    selection = select(inputs, ms, meta)
    integrations = selection.integrations
    integrations = join_overlapping(ms, integrations, GROUP_KEYS, int(meta.has_rows.sum()), spread)
    parts = []
    for partition in split_by(integrations, GROUP_KEYS):
        parts += np.split(partition, time_range_edges(partition)[1:-1])
    picks = selection._replace(integrations=np.empty(0), whole_scans=np.empty(0))
    counts = spread(partial(_count_flags, ms, len(meta.antennas), meta.windows, picks), parts)
    for part, (_, _, n_rows) in zip(parts, counts, strict=True):
        part["n_rows"] = n_rows

    def by(*keys: str) -> Iterator[tuple[Any, Array, str]]:
        """Yield each value of some keys, with its integrations and its share flagged."""
        found: dict[Any, list[int]] = defaultdict(list)
        for index, part in enumerate(parts):
            found[tuple(int(part[key][0]) for key in keys)].append(index)
        for ids, indices in sorted(found.items()):
            share = percent(*summed(counts[index][0] for index in indices))
            yield ids, np.concatenate([parts[index] for index in indices]), share

    ((_, counted, flagged),), times = by(), integrations["TIME"]
    n_bytes = _on_disk(ms.path, *ms.tables())
    title = (
        f"{ms.path}: {count(int(counted['n_rows'].sum()), 'row')} from {utc(times.min())} to "
        f"{utc(times.max())} UTC, {flagged} flagged, {size(n_bytes)} on disk.\n\nFields"
    )
    centres = read_field_directions(ms, "PHASE_DIR", meta.integrations)
    field_rows = [
        (field, meta.fields[field], *_degrees(centres[field]), f"{part['n_rows'].sum():,}", share)
        for (field,), part, share in by("FIELD_ID")
    ]
    scans = [
        (scan, meta.fields[field], *_timing(part), share)
        for (scan, field), part, share in by("SCAN_NUMBER", "FIELD_ID")
    ]
    windows = [(ddid, *_band(meta, ddid), share) for (ddid,), _, share in by("DATA_DESC_ID")]
    band = ["SPW", "Channels", "First (MHz)", "Last (MHz)", "Width (kHz)", "Correlations"]
    return {
        title: (["Id", "Name", "RA (deg)", "Dec (deg)", "Rows", "Flagged"], field_rows),
        "Scans": (["Scan", "Field", "Start", "Seconds", "Times", "Interval (s)", "Flagged"], scans),
        "Windows": (["DDID", *band, "Flagged"], windows),
        "Antennas": _antennas(ms, summed(by_antenna for _, by_antenna, _ in counts)),
        "Columns": _columns(ms, [part for _, part, _ in by("FIELD_ID", "DATA_DESC_ID")]),
    }


def _count_flags(
    ms: MeasurementSet,
    n_ant: int,
    windows: dict[int, SpectralWindow],
    selection: Selection,
    integrations: Array,
) -> tuple[Array, Array, Array]:
    """Count the flagged values and all values: (2,) in all, and (2, n_ant) on each antenna.

    Also count the selected rows of each of the (n_time,) integrations.
    """
    total, by_antenna = np.zeros(2), np.zeros((2, n_ant))
    with ms:
        keys = {key: int(integrations[key][0]) for key in GROUP_KEYS}
        (rows, time_index), ddid = find_rows(ms, keys, integrations), keys["DATA_DESC_ID"]
        chans, corrs, columns = selection.chans[ddid], selection.corrs[ddid], ms.columns()
        cell = ms.cell("FLAG", rows[0]) if "FLAG" in columns else None
        is_selected = selection.rows.passes(ms, rows, windows[ddid].freq_hz)
        rows, n_each = rows[is_selected], len(chans) * len(corrs)
        step = max(1, FLAG_SLAB_VALUES // math.prod(cell.shape if cell else ()))
        for block in (rows[slab] for slab in slices(len(rows), step)):
            n_flagged = np.zeros(len(block), int)
            if cell:
                flags = ms.read("FLAG", block)
                if n_each < flags[0].size:
                    flags = flags[:, chans][..., corrs]
                n_flagged = flags.reshape(len(block), -1).sum(axis=1)
            if "FLAG_ROW" in columns:
                n_flagged = np.where(ms.read("FLAG_ROW", block), n_each, n_flagged)
            total += n_flagged.sum(), n_each * len(block)
            first, second = ms.read("ANTENNA1", block), ms.read("ANTENNA2", block)
            for antenna, counted in ((first, np.ones(len(block))), (second, second != first)):
                by_antenna[0] += np.bincount(antenna, n_flagged * counted, n_ant)
                by_antenna[1] += np.bincount(antenna, n_each * counted, n_ant)
    return total, by_antenna, np.bincount(time_index[is_selected], minlength=len(integrations))


def _degrees(direction: FieldDirection) -> Sequence[str]:
    """In J2000."""
    return "--" if direction.fault else [f"{v:.5f}" for v in np.degrees(direction.position)]


def _timing(integrations: Array) -> tuple[object, ...]:
    times, interval = np.unique(integrations["TIME"]), np.median(integrations["INTERVAL"])
    return utc(times[0]), f"{np.ptp(times) + interval:.1f}", len(times), f"{interval:.4g}"


def _band(meta: Metadata, ddid: int) -> tuple[object, ...]:
    window = meta.windows[ddid]
    ends = [f"{hz / 1e6:.4f}" for hz in window.freq_hz[[0, -1]]]
    width = f"{np.median(window.width_hz) / 1e3:.6g}"
    return window.spw, len(window.freq_hz), *ends, width, " ".join(window.correlations)


def _antennas(ms: MeasurementSet, counts: Array) -> Table:
    """`counts` is (2, n_ant), as `_count_flags` gives it. Rows that only pad are left out."""
    columns = [ms.subtable("ANTENNA", key) for key in ("NAME", "STATION", "MOUNT", "DISH_DIAMETER")]
    return ["Id", "Name", "Station", "Mount", "Diameter (m)", "Flagged"], [
        (ant, *("-" if v is None else v for v in facts), percent(*n) if n[1] else "no rows")
        for ant, (n, *facts) in enumerate(zip(counts.T, *columns, strict=True))
        if n[1] or str(facts[0] or "").strip()
    ]


def _columns(ms: MeasurementSet, parts: list[Array]) -> Table:
    rows: list[Sequence[object]] = []
    for name in (names := ms.columns()):
        if (array := ms.stored_name(name)) != name and array in names:
            rows.append((name, "-", "-", f"is {array}"))
            continue
        cells = [(ms.cell(name, part["first_row"][0]), part["n_rows"].sum()) for part in parts]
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


def describe_gains(path: Path, inputs: InputMs) -> dict[str, Table]:
    if others := describe(replace(inputs, select_fields=[])):
        raise ConfigError(f"A summary of gains selects only fields. Leave out {others}.")
    surveys, terms = [], []
    for term in open_terms(path):
        if inputs.select_fields:
            names = {n: name for name, n in term.fields.items() if name != str(n)}
            names = {n: names.get(n, "") for n in term.fields.values()}
            wanted = find_ids("select_fields", inputs.select_fields, names, "field", path)
            term = term.select("FIELD_ID", wanted)
        surveys.append(survey := survey_term(term))
        first, n_freq = term.gain_windows[0], sum(len(w.freq_hz) for w in term.gain_windows)
        directions = ", ".join(survey.directions) if len(survey.directions) > 1 else "all"
        axes = len(first.time_s), n_freq, directions, " ".join(first.names)
        terms.append((term.name, term.type, *axes, survey.causes()))
    term, partitions = surveys[0].term, []
    for group, (time_s,) in zip(term.groups, term.arrays("gain_time"), strict=True):
        keys = [group.attrs.get(key, "-") for key in ("FIELD_NAME", *GROUP_KEYS)]
        partitions.append((*keys, utc(time_s[0]), utc(time_s[-1])))
    flags = [(n, *(s.causes(ant) for s in surveys)) for ant, n in enumerate(surveys[0].antennas)]
    header = ["Term", "Type", "Times", "Frequencies", "Directions", "Correlations", "Flagged"]
    return {
        f"{path}: {size(_on_disk(path))} on disk.\n\nTerms": (header, terms),
        "Partitions": (["Field", "Id", "DDID", "Scan", "First", "Last"], partitions),
        "Gains flagged": (["Antenna", *(survey.term.name for survey in surveys)], flags),
    }
