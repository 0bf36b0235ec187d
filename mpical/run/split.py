"""A split with no gains: selected data, averaged, into new Measurement Sets."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mpical.arrays import Array, coarsen, ratio, slices
from mpical.config.load import as_tree
from mpical.config.schema import Config, InputMs
from mpical.config.values import parse_size
from mpical.errors import ConfigError, DataError, suggest
from mpical.ms.base import MeasurementSet
from mpical.ms.integrations import join_overlapping
from mpical.ms.metadata import GROUP_KEYS, read_metadata, split_by
from mpical.ms.rows import find_rows, time_range_edges
from mpical.ms.staging import reading
from mpical.parallel import Spread, alone, check_stop, if_many
from mpical.plan.bins import averaging_lengths, channel_bins, time_bins
from mpical.plan.chunks import require_room_for_chunks
from mpical.plan.memory import BASE_BYTES, BLOCK_BYTES, SPLIT_BYTES
from mpical.plan.planner import open_input
from mpical.plan.selection import select
from mpical.plan.tasks import TASK_VIS
from mpical.run.fingerprint import INDEX_COLUMNS, digest
from mpical.run.mpi import World
from mpical.run.signals import stopping_on_signals
from mpical.split.average import Visibilities, new_rows
from mpical.split.layout import Piece
from mpical.split.sets import NewSet, plan_sets, put_rows
from mpical.storage import files, seal
from mpical.storage.background import BackgroundWriter
from mpical.storage.claim import Claims


def split(world: World, config: Config) -> list[str]:
    """Collective. Return a line of news for each set.

    Of the configuration, this uses input_ms's path, columns and selections; output's split_path,
    average_time, average_freq, overwrite and resume; and mpi.memory_limit.
    """
    with stopping_on_signals():
        return world.share(world.on_root(lambda: _split(config, world.map)))


def check_split(config: Config, spread: Spread = alone) -> list[str]:
    """Raise what `split` would raise before its first write, and say what it would write."""
    with open_input(config) as ms, Claims([], is_trial=True) as claims:
        sets, _ = _plan(config, ms, spread)
        _claim(config, ms, sets, claims, spread)
    return [f"Will write {new.describe()}." for new in sets]


def _split(config: Config, spread: Spread) -> list[str]:
    with open_input(config) as ms:
        sets, columns = _plan(config, ms, spread)
        with Claims([new.path for new in sets]) as claims:
            maker = _claim(config, ms, sets, claims, spread)
            left = [new for new in sets if not (config.output.resume and new.maker == maker)]
            try:
                with reading(ms, columns, partial(if_many, spread)):
                    _stage(config.input_ms, ms, left, maker, spread)
                check_stop()
            except BaseException:
                for new in left:
                    new.discard(claims)
                raise
            for new in left:
                claims.confirm(new.claim)
                new.publish(spread)
    return [f"{'Wrote' if new in left else 'Had written'} {new.describe()}." for new in sets]


def _plan(config: Config, ms: MeasurementSet, spread: Spread) -> tuple[list[NewSet], list[str]]:
    """Return the sets, and the columns of visibilities that they are made from."""
    inputs, (in_time, in_freq) = config.input_ms, averaging_lengths(config)
    if not config.output.split_path:
        raise ConfigError("A split needs output.split_path. Give it the new Measurement Set.")
    if inputs.weight_column and inputs.sigma_column:
        raise ConfigError("input_ms has both weight_column and sigma_column. Unset one of them.")
    metadata = read_metadata(ms, spread)
    selection, n_ant = select(inputs, ms, metadata), int(metadata.has_rows.sum())
    joined = join_overlapping(ms, selection.integrations, GROUP_KEYS, n_ant, spread)
    pieces: list[Piece] = []
    columns: dict[str, int] = {}
    for integrations in split_by(joined, GROUP_KEYS):
        keys = {key: int(integrations[key][0]) for key in GROUP_KEYS}
        window = metadata.windows[ddid := keys["DATA_DESC_ID"]]
        chans, times = selection.chans[ddid], time_bins(integrations, in_time)
        band_hz, corrs = (window.freq_hz.min(), window.freq_hz.max()), selection.corrs[ddid]
        bins = channel_bins(chans, window.width_hz[chans], in_freq)
        pieces.append(Piece(keys, integrations, chans, corrs, band_hz, selection.rows, times, bins))
        cell = len(window.freq_hz), len(window.correlations)
        columns |= _check_columns(inputs, ms, integrations, cell)
    buffers = sum(ms.buffer_bytes(*item) for item in columns.items())
    least, option = BASE_BYTES + SPLIT_BYTES + 4 * BLOCK_BYTES + buffers, "mpi.memory_limit"
    if config.mpi.memory_limit and (limit := parse_size(option, config.mpi.memory_limit)) < least:
        require_room_for_chunks(ms, columns, [], limit, least)
        raise ConfigError(f"A split needs {least // 10**6 + 1} MB on each rank. Raise {option}.")
    return plan_sets(config, ms, pieces, spread), list(columns)


def _weight_column(inputs: InputMs, ms: MeasurementSet, row: int) -> str:
    has_spectrum = ms.has("WEIGHT_SPECTRUM", row) and ms.cell("WEIGHT_SPECTRUM", row)
    default = "WEIGHT_SPECTRUM" if has_spectrum else "WEIGHT"
    return inputs.weight_column or inputs.sigma_column or default


def _check_columns(
    inputs: InputMs, ms: MeasurementSet, integrations: Array, shape: tuple[int, int]
) -> dict[str, int]:
    """Return the columns that some integrations are read from, each with one of their rows."""
    first, last = int(integrations["first_row"].min()), int(integrations["last_row"].max())
    uses: dict[str, tuple[str, str, list[tuple[int, ...]]]] = {
        "visibilities": (inputs.data_column, "c", [shape]),
        "weights": (_weight_column(inputs, ms, first), "f", [shape, shape[1:]]),
        "flags": ("FLAG", "b", [shape]),
    }
    for contents, (name, kind, shapes) in uses.items():
        if not ms.has(name, first) and name not in ms.columns():
            raise ConfigError(f"{ms.path} has no column {name}. {suggest(name, ms.columns())}")
        for cell in (ms.cell(name, first), ms.cell(name, last)):
            if not cell or cell.dtype.kind != kind or cell.shape not in shapes:
                raise DataError(
                    f"{name} holds no {contents} of shape {shape} for field "
                    f"{integrations['FIELD_ID'][0]}, scan {integrations['SCAN_NUMBER'][0]}. "
                    "Choose another column, or select other data."
                )
    return {name: first for name, _, _ in uses.values()}


def _claim(
    config: Config, ms: MeasurementSet, sets: list[NewSet], claims: Claims, spread: Spread
) -> str:
    """Return a digest of the options and the data, by which a resumed split knows its own sets."""
    inputs = config.input_ms
    named = [inputs.data_column, inputs.weight_column, inputs.sigma_column, *INDEX_COLUMNS]
    paths = ms.column_paths([*filter(None, named), "FLAG", "WEIGHT", "WEIGHT_SPECTRUM"])
    versions = if_many(spread, files.version, paths)
    maker = digest([as_tree(config)["input_ms"], averaging_lengths(config), versions])
    for new in sets:
        new.take(config, claims, [ms.path, *ms.tables()], maker)
    return maker


def _stage(
    inputs: InputMs, ms: MeasurementSet, sets: list[NewSet], maker: str, spread: Spread
) -> None:
    parts = []
    for new in sets:
        new.begin(ms, partial(if_many, spread))
        for piece in new.pieces.values():
            n_vis = piece.integrations["n_rows"] * len(piece.chans)
            edges = coarsen(piece.time_edges, n_vis, TASK_VIS[0])
            parts += piece.in_parts(np.union1d(edges, time_range_edges(piece.integrations)))
    written = seal.merged(spread(partial(_copy, inputs, ms), parts))
    for new in sets:
        new.finish(written, maker, spread)


def _copy(inputs: InputMs, ms: MeasurementSet, piece: Piece) -> seal.Receipts:
    background = BackgroundWriter()
    try:
        with ms:
            rows, time = find_rows(ms, piece.keys, piece.integrations)
            slabs = new_rows(piece, ms, rows, time, lambda n: _read(inputs, ms, piece, rows[n]))
            for slab in slabs:
                put_rows(piece, *slab, background)
        return background.settle()
    finally:
        background.abandon()


def _read(inputs: InputMs, ms: MeasurementSet, piece: Piece, rows: Array) -> Iterator[Visibilities]:
    """Numbers that are not finite, and weights that are not positive, come flagged."""
    span = slice(int(piece.chans[0]), int(piece.chans[-1]) + 1)
    weight_column = _weight_column(inputs, ms, int(piece.integrations["first_row"].min()))
    stored = ms.cell("FLAG", int(rows[0]))
    assert stored

    def selected(column: str, some: Array) -> Array:
        values = ms.read(column, some, span)
        if values.ndim == 2:
            values = values[:, None].repeat(len(piece.chans), axis=1)
        elif values.shape[1] > len(piece.chans):
            values = values.take(piece.chans - span.start, axis=1)
        return values.take(piece.corrs, axis=2) if values.shape[2] > len(piece.corrs) else values

    for part in slices(len(rows), max(1, BLOCK_BYTES // (32 * int(np.prod(stored.shape))))):
        with np.errstate(all="ignore"):
            data = np.ascontiguousarray(selected(inputs.data_column, rows[part]), "c8")
            weights = selected(weight_column, rows[part])
            if inputs.sigma_column:
                weights = ratio(np.ones(1, "f4"), weights * abs(weights))
            weights = weights.astype("f4")
            has_weight = (weights > 0) & (weights < np.inf)
        weights[~has_weight] = 0
        flags = selected("FLAG", rows[part]) | ~(has_weight & np.isfinite(data))
        flags[ms.read("FLAG_ROW", rows[part]).astype(bool)] = True
        yield Visibilities(data, weights, flags)
