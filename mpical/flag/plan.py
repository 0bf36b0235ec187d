"""Checks what is to be flagged, and cuts it into batches. Nothing is written."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.config.schema import Config
from mpical.config.steps import FlagOptions
from mpical.config.values import SECONDS, Length, local_path, parse_length, parse_size
from mpical.errors import ConfigError, DataError
from mpical.flag.interference import WORKING_BYTES, Searcher
from mpical.flag.shadows import Dishes, read_dishes
from mpical.ms.backup import require_column
from mpical.ms.base import MeasurementSet
from mpical.ms.forms import open_ms
from mpical.ms.integrations import join_overlapping
from mpical.ms.metadata import GROUP_KEYS, SpectralWindow, read_metadata, split_by
from mpical.ms.rows import time_range_edges
from mpical.parallel import Spread, alone
from mpical.plan.chunks import chunk_bytes, require_room_for_chunks
from mpical.plan.memory import BASE_BYTES
from mpical.plan.selection import RowFilter, describe, select
from mpical.run.destinations import backup_folder, ms_path
from mpical.storage.files import can_make

IMAGE_SAMPLES, FEWEST_TIMES = 1 << 19, 64
"""AOFlagger sees a scan in even parts of at most this many integrations × channels, or times."""
BUFFER_BYTES = 100 * 10**6
"""For the lists of rows, AOFlagger's library, and what waits to be written."""
MOST_BATCH_BYTES = 1 << 30


class FlagBatch(NamedTuple):
    """Some integrations of one field, window and scan; and every baseline, or a share of them."""

    integrations: Array
    early_s: float
    """Integrations before this time are the start of the scan."""
    share: int = 0
    n_shares: int = 1

    @property
    def keys(self) -> dict[str, int]:
        return {key: int(self.integrations[key][0]) for key in GROUP_KEYS}


@dataclass(frozen=True)
class FlagSetup:
    """What every rank needs besides its batches."""

    ms: MeasurementSet
    options: FlagOptions
    column: str
    strategy: Path | None
    windows: dict[int, SpectralWindow]
    masks: dict[int, Array]
    """(n_chan, n_corr): what is selected of each DATA_DESC_ID."""
    row_filter: RowFilter
    places: Array
    """(n_ant, n_ant): the share of the selected baselines that come before each."""
    dishes: Dishes | None


class FlagPlan(NamedTuple):
    setup: FlagSetup
    batches: list[FlagBatch]
    causes: list[str]
    whole_scans: Array
    n_values: int
    """In FLAG, selected or not."""


def plan_flagging(
    config: Config,
    options: FlagOptions,
    spread: Spread = alone,
    n_ranks: int = 1,
    memory_share: float = math.inf,
    future_columns: Collection[str] = (),
) -> FlagPlan:
    """Check all that can be checked.

    memory_share   : the bytes that a rank may take, unless mpi.memory_limit is set
    future_columns : those that an earlier step will have written
    """
    causes, start, strategy = check_options(config, options)
    column = options.column or config.input_ms.data_column
    if text := config.mpi.memory_limit:
        memory_share = parse_size("mpi.memory_limit", text)
    with open_ms(ms_path(config)) as ms:
        metadata = read_metadata(ms, spread)
        selection, n_ant = select(config.input_ms, ms, metadata), int(metadata.has_rows.sum())
        shapes = {n: (len(w.freq_hz), len(w.correlations)) for n, w in metadata.windows.items()}
        masks = {ddid: np.zeros(shapes[ddid], bool) for ddid in selection.chans}
        for ddid, mask in masks.items():
            mask[np.ix_(selection.chans[ddid], np.array(selection.corrs[ddid]))] = True
        read = {"FLAG": "b"} | ({column: "c"} if options.interference else {})
        for name, kind in read.items():
            if name not in future_columns:
                _check_cells(ms, name, kind, selection.integrations, shapes)
        needed = BASE_BYTES + BUFFER_BYTES + chunk_bytes(ms, read, ["FLAG"])
        require_room_for_chunks(ms, read, ["FLAG"], memory_share, needed)
        fields = np.unique(selection.integrations["FIELD_ID"])
        dishes = read_dishes(ms, metadata, fields) if options.shadowing else None
        is_used = np.triu(np.outer(metadata.has_rows, metadata.has_rows))
        if selection.rows.baselines is not None:
            is_used &= selection.rows.baselines
        before = np.triu(is_used.cumsum().reshape(is_used.shape) - is_used)
        places = np.maximum(before, before.T) / is_used.sum()
        setup = FlagSetup(
            ms, options, column, strategy, metadata.windows, masks, selection.rows, places, dishes
        )
        scans = selection.whole_scans
        if options.interference or start.amount:
            scans = join_overlapping(ms, scans, GROUP_KEYS, n_ant, spread)
        batches = list(_cut_in_time(setup, scans, selection.integrations, start, causes))
        if options.interference:
            row = batches[0].integrations["first_row"][0]
            buffers = (ms.buffer_bytes(name, row) for name in read if name not in future_columns)
            fixed, whole, batches = BASE_BYTES + BUFFER_BYTES + sum(buffers), batches, []
            for batch in whole:
                for_memory = _n_shares(setup, batch, is_used.sum(), memory_share, fixed)
                n_shares = max(for_memory, math.ceil(n_ranks / len(whole)))
                batches += [batch._replace(share=n, n_shares=n_shares) for n in range(n_shares)]
    every = metadata.integrations
    n_rows = np.bincount(every["DATA_DESC_ID"], every["n_rows"])
    n_values = sum(int(n_rows[ddid]) * math.prod(shape) for ddid, shape in shapes.items())
    return FlagPlan(setup, batches, causes, selection.whole_scans, n_values)


def check_options(config: Config, options: FlagOptions) -> tuple[list[str], Length, Path | None]:
    """Check all that needs no data. Return the causes, the start of scans, and any strategy."""
    start = parse_length("scan_start", options.scan_start, SECONDS)
    asked = {
        "selection": options.selected,
        "autocorrelations": options.autocorrelations,
        "start of scans": start.amount,
        "shadowing": options.shadowing,
        "interference": options.interference,
    }
    causes = [cause for cause in asked if asked[cause]]
    if not config.input_ms.path:
        raise ConfigError("input_ms.path is not set. Give it the Measurement Set to flag.")
    if (options.column or options.strategy) and not options.interference:
        raise ConfigError("A column or a strategy serves only to flag interference. Ask for that.")
    if not causes:
        raise ConfigError(
            "There is nothing to flag. Ask for what is selected, or for autocorrelations, "
            "shadowing, the start of scans or interference: see `mpical flag --help`."
        )
    if options.selected and causes[1:]:
        raise ConfigError("To flag all that is selected leaves nothing for another cause. Use one.")
    if options.selected and not describe(config.input_ms):
        raise ConfigError(
            "With no selection, all the data would be flagged. Give one, or a cause: "
            "see `mpical flag --help`."
        )
    if config.mpi.pins:
        raise ConfigError("Flagging needs one set that every rank sees. Unset mpi.pins.")
    logs = local_path("output.log_directory", config.output.log_directory)
    for key, folder in (("log_directory", logs), ("backup_directory", backup_folder(config))):
        if not can_make(folder):
            raise ConfigError(f"Cannot write in {folder}. Choose another output.{key}.")
    strategy = local_path("strategy", options.strategy) if options.strategy else None
    if options.interference:  # A faulty script may load, and fail only when it is run.
        Searcher(strategy).search(np.ones((8, 8, 4), "c8"), np.zeros((8, 8, 4), bool))
    return causes, start, strategy


def _check_cells(
    ms: MeasurementSet, column: str, kind: str, selected: Array, shapes: dict[int, tuple[int, int]]
) -> None:
    require_column(ms, column)
    for part in split_by(selected, ("FIELD_ID", "DATA_DESC_ID")):
        field, ddid = part["FIELD_ID"][0], part["DATA_DESC_ID"][0]
        for row in (part["first_row"].min(), part["last_row"].max()):
            cell = ms.cell(column, row)
            if not cell or (cell.dtype.kind, cell.shape) != (kind, shapes[ddid]):
                raise DataError(
                    f"{column} holds no {'flags' if kind == 'b' else 'visibilities'} of shape "
                    f"{shapes[ddid]} for field {field}, ddid {ddid}. Choose another column, or "
                    "select other data."
                )


def _cut_in_time(
    setup: FlagSetup, scans: Array, selected: Array, start: Length, causes: list[str]
) -> Iterator[FlagBatch]:
    """The cuts depend on the data alone, so that ranks and memory change no flag.

    scans, selected : (n,) INTEGRATIONs. A scan starts where it does, whatever is selected of it
    """
    keys = (*GROUP_KEYS, "OBSERVATION_ID")  # Joined observations may repeat a scan's number.
    times_s = {part[list(keys)][0].item(): part["TIME"] for part in split_by(selected, keys)}
    for scan in split_by(scans, keys):
        if start.has_units:
            early_s = scan["TIME"][0] - scan["INTERVAL"][0] / 2 + start.amount
        else:
            early_s = np.append(scan["TIME"], np.inf)[min(int(start.amount), len(scan))]
        wanted_s = times_s.get(scan[list(keys)][0].item(), np.empty(0))
        n_before = wanted_s.searchsorted(scan["first_s"])
        scan = scan[wanted_s.searchsorted(scan["last_s"], "right") > n_before]
        if causes == ["start of scans"]:
            scan = scan[scan["TIME"] < early_s]
        if not len(scan):
            continue
        if setup.options.interference:
            most = max(FEWEST_TIMES, IMAGE_SAMPLES // len(setup.masks[scan["DATA_DESC_ID"][0]]))
            parts = np.array_split(scan, math.ceil(len(scan) / most))
        else:
            parts = np.split(scan, time_range_edges(scan)[1:-1])
        yield from (FlagBatch(part, early_s if start.amount else -np.inf) for part in parts)


def _n_shares(setup: FlagSetup, batch: FlagBatch, n_baseline: int, limit: float, fixed: int) -> int:
    """Return into how many shares a batch's baselines must go, for a rank to hold one."""
    mask, n_time = setup.masks[batch.keys["DATA_DESC_ID"]], len(batch.integrations)
    fixed += WORKING_BYTES * n_time * len(mask)
    baseline_bytes = n_time * (9 * mask.size + 100)  # Its data, its flags and its row's indices.
    if limit < fixed + baseline_bytes:
        raise ConfigError(
            f"A rank may take {limit / 1e6:.0f} MB, and flagging interference needs "
            f"{math.ceil((fixed + baseline_bytes) / 1e6)} MB. Raise mpi.memory_limit, or use fewer "
            "ranks on each host."
        )
    return math.ceil(n_baseline / max(1, min(limit - fixed, MOST_BATCH_BYTES) // baseline_bytes))
