"""Joins the spectral windows of each field and scan into one partition, for `combine_windows`.

Chunks, and the intervals of a combined term, run over the band of all the selected windows, so they
are the same in a scan that lacks some. Other terms keep the intervals and the band of each window.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from mpical.arrays import Array, changes
from mpical.errors import ConfigError
from mpical.grid import Axis, common_edges
from mpical.ms.base import MeasurementSet
from mpical.ms.joined import WindowData, join_integrations
from mpical.parallel import Spread
from mpical.plan.intervals import read_clock
from mpical.plan.partitions import cut_band, lay_out_chain, layout_key
from mpical.plan.types import Partition, Setup, TermPlan, Window, grouped
from mpical.terms.base import Cells, Term

DDID = "DATA_DESC_ID"


def join_windows(
    setup: Setup, ms: MeasurementSet, partitions: list[Partition], spread: Spread
) -> list[Partition]:
    """Return the partitions as they are, unless a term combines windows and there are several."""
    combined = [name for name, term in setup.config.terms.items() if term.combine_windows]
    by_freq = sorted(partitions, key=lambda part: (sum(part.band_hz), part.keys[DDID]))
    windows = list({part.keys[DDID]: part for part in by_freq}.values())
    if not combined or len(windows) == 1:
        return partitions
    _check(setup, windows, f"{combined[0]}.combine_windows")
    band, places = _whole_band(setup, windows)
    by_keys = grouped(by_freq, lambda part: tuple(_other_keys(part).values()))
    groups = sorted(by_keys.values(), key=lambda group: min(part.number for part in group))
    data = list(map(_side_by_side, groups))

    layouts: dict[tuple[object, ...], tuple[Partition, list[Partition]]] = {}
    joined = []
    for number, (integrations, times) in enumerate(spread(partial(join_integrations, ms), data)):
        group, first = groups[number], groups[number][0]
        ddids = tuple(part.keys[DDID] for part in group)
        model = id(setup.models.get(first.keys["FIELD_ID"]))
        key = ddids, model, *layout_key(integrations, read_clock(integrations))
        if key not in layouts:
            layouts[key] = _lay_out(setup, band, group, [places[n] for n in ddids], integrations)
        whole, views = layouts[key]
        members = []
        for view, part, stored, index in zip(views, group, data[number], times, strict=True):
            view = view.named(part.number, part.keys, part.field_name, integrations)
            members.append(Window(view, stored._replace(times=index)))
        whole = whole.named(number, _other_keys(first), first.field_name, integrations)
        joined.append(replace(whole, windows=members))
    return joined


def gather_loaded(partition: Partition) -> None:
    """Give a joined partition's terms what their windows load, and the bands that they refer to."""
    if not partition.windows:
        return
    for index, term in enumerate(partition.terms):
        views = [(view.terms[index], view) for view in partition.by_window]
        stored = [window for window_term, _ in views for window in window_term.stored]
        term = replace(term, stored=stored, loaded_directions=views[0][0].loaded_directions)
        if term.gain_type.per_channel and not term.joined_band_hz:
            bands_hz = np.transpose([window_term.band_hz(view) for window_term, view in views])
            n_chan = [len(view.chans) for _, view in views]
            term = replace(term, window_bands_hz=bands_hz.repeat(n_chan, axis=1))
        partition.terms[index] = term


def _check(setup: Setup, windows: list[Partition], option: str) -> None:
    first = windows[0]
    for other in windows:
        pair = f"DATA_DESC_IDs {first.keys[DDID]} and {other.keys[DDID]}"
        way_out = f"Choose windows that agree with input_ms.select_ddids, or unset {option}."
        if other.corr_names != first.corr_names:
            raise ConfigError(
                f"{option} needs the same correlations in every window, but {pair} have "
                f"{' '.join(first.corr_names)} and {' '.join(other.corr_names)}. {way_out}"
            )
        angles = setup.feeds.receptor_angles if setup.feeds else None
        if angles and not np.array_equal(angles[first.spw], angles[other.spw]):
            raise ConfigError(
                f"{option} needs the same feeds in every window, but {pair} differ in "
                f"RECEPTOR_ANGLE. {way_out}"
            )
    if setup.averaging:
        raise ConfigError(
            f"{option} cannot join bands of baseline-averaged data. Unset it, or select one band "
            "with input_ms.select_ddids."
        )
    for term in first.terms:
        if _is_foreign_and_banded(term.gain_type, first):
            raise ConfigError(
                f"{term.name}, of type {term.options.type}, is a plug-in that depends on "
                f"cells.band_hz, and joined windows have several bands. Unset {option}."
            )


def _is_foreign_and_banded(gain_type: Term, partition: Partition) -> bool:
    if type(getattr(gain_type, "hand", gain_type)).__module__.startswith("mpical."):
        return False
    time_s, no_band_hz = partition.integrations["TIME"][:1], (np.nan, np.nan)
    cells = Cells(time_s, partition.freq_hz[:1], np.arange(2), no_band_hz)
    gain = gain_type.gain(gain_type.identity().reshape(-1, 1, 1, 1) + 0.5, cells)
    return any(np.isnan(value).any() for value in gain.values())


def _other_keys(partition: Partition) -> dict[str, int]:
    return {key: value for key, value in partition.keys.items() if key != DDID}


def _step(partition: Partition) -> int:
    return -1 if partition.freq_hz[0] > partition.freq_hz[-1] else 1


def _side_by_side(partitions: list[Partition]) -> list[WindowData]:
    """Their `times` are not yet known."""
    firsts = np.cumsum([0, *(len(part.chans) for part in partitions)]).tolist()
    return [
        WindowData(p.keys, p.integrations, np.empty(0), p.chans, p.corrs, first, _step(p))
        for p, first in zip(partitions, firsts, strict=False)
    ]


def _whole_band(setup: Setup, windows: list[Partition]) -> tuple[Partition, dict[int, Array]]:
    """Return a partition of all the windows, and the (n_chan,) places of each window's channels."""
    freq_hz = np.concatenate([window.freq_hz[:: _step(window)] for window in windows])
    width_hz = np.concatenate([window.width_hz[:: _step(window)] for window in windows])
    ends_hz = [end for window in windows for end in window.band_hz]
    band = replace(
        windows[0],
        freq_hz=freq_hz,
        width_hz=width_hz,
        band_hz=(min(ends_hz), max(ends_hz)),
        corrs=tuple(range(len(windows[0].corrs))),
        freq_chunks=cut_band(setup.config, width_hz),
    )
    every = slice(0, len(freq_hz))
    return band, {data.keys[DDID]: data.within(every)[1] for data in _side_by_side(windows)}


def _lay_out(
    setup: Setup, band: Partition, group: list[Partition], places: list[Array], integrations: Array
) -> tuple[Partition, list[Partition]]:
    """Return the joined partition of some windows, and each of them on its integrations."""
    clock, chunk_of = read_clock(integrations), Axis(band.freq_chunks).index
    band = lay_out_chain(setup, replace(band, integrations=integrations), clock)
    views = []
    for part, chans in zip(group, places, strict=True):
        view = replace(part, integrations=integrations, freq_chunks=changes(chunk_of[chans]))
        views.append(lay_out_chain(setup, view, clock))
    kept = np.sort(np.concatenate(places))
    joined = replace(
        band,
        chans=np.arange(len(kept)),
        freq_hz=band.freq_hz[kept],
        width_hz=band.width_hz[kept],
        cell_shape=(len(kept), len(band.corrs)),
        freq_chunks=changes(chunk_of[kept]),
        applies_p_jones=group[0].applies_p_jones,
        has_scalar_model=group[0].has_scalar_model,
        vis_cost=group[0].vis_cost,
    )
    terms = []
    for index, term in enumerate(band.terms):
        interval_of, kind = term.grid.freq.index.copy(), term.gain_type
        is_joined = term.options.combine_windows and term.is_solved
        for view, chans in zip(views, places, strict=True):
            if term.options.combine_windows:
                view.terms[index] = _with_intervals(view.terms[index], interval_of[chans])
            if not is_joined:
                interval_of[chans] = chans.min() + view.terms[index].grid.freq.index
            elif kind.per_channel and not kind.has_offset:  # Nothing can move it to another band.
                view.terms[index] = replace(view.terms[index], joined_band_hz=band.band_hz)
        term = _with_intervals(term, interval_of[kept])
        terms.append(replace(term, joined_band_hz=band.band_hz if is_joined else None))
    common = Axis(common_edges(term.grid.freq for term in terms))
    rotation = band.feed_rotation and _with_intervals(band.feed_rotation, common.index)
    return replace(joined, terms=terms, feed_rotation=rotation), views


def _with_intervals(term: TermPlan, labels: Array) -> TermPlan:
    """Return the term with an interval for each run of equal (n_chan,) labels."""
    freq = Axis(changes(labels))
    cells = Axis.singles(len(labels)) if term.gain_type.per_channel else freq
    return replace(term, grid=replace(term.grid, freq=freq, freq_cells=cells))
