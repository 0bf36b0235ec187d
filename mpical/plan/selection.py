"""Finds what the `input_ms.select_*` options stand for in a Measurement Set, for every command."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from fnmatch import fnmatchcase
from functools import partial
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array, runs
from mpical.config import selections
from mpical.config.schema import InputMs
from mpical.config.selections import MJD_ZERO, Items, Moment, UvLimit, negation, parse_numbers
from mpical.errors import ConfigError, suggest
from mpical.ms.base import MeasurementSet, RowSource
from mpical.ms.metadata import GROUP_KEYS, Metadata, SpectralWindow, split_by
from mpical.ms.rows import find_rows, time_range_edges
from mpical.sky.coordinates import LIGHT_SPEED

DAY_S, SLACK_S, SLACK_HZ = 86400.0, 1e-3, 1e-3


class RowFilter(NamedTuple):
    """The selections that tell the rows of an integration apart. By default it passes all."""

    baselines: Array | None = None
    """(n_ant, n_ant), symmetric."""
    uv_range: tuple[UvLimit, UvLimit] = (UvLimit(), UvLimit())

    @property
    def is_active(self) -> bool:
        return self.baselines is not None or any(limit.amount for limit in self.uv_range)

    @property
    def antennas(self) -> Array:
        """(n_ant,), or one value for all: whether an antenna has a selected baseline."""
        return np.ones(1, bool) if self.baselines is None else self.baselines.max(axis=0)

    def passes(self, ms: RowSource, rows: Array, freq_hz: Array | tuple[float, ...]) -> Array:
        """Return which of (n_row,) ascending rows are selected.

        freq_hz : of their window's channels, or its ends. Wavelengths are those of its middle
        """
        keep = np.ones(len(rows), bool)
        if self.baselines is not None:
            keep = self.baselines[ms.read("ANTENNA1", rows), ms.read("ANTENNA2", rows)]
        wavelength_m = 2 * LIGHT_SPEED / (np.min(freq_hz) + np.max(freq_hz))
        shortest, longest = (n * (wavelength_m if scales else 1) for n, scales in self.uv_range)
        if shortest or longest:
            length_m = np.hypot(*ms.read("UVW", rows).T[:2])
            keep &= (length_m > (shortest or -np.inf)) & (length_m < (longest or np.inf))
        return keep


class Selection(NamedTuple):
    integrations: Array
    """(n_time,) INTEGRATIONs, in the order of `Metadata`. `rows` picks among their rows."""
    whole_scans: Array
    """Those, and the others of their field, window and scan. A backup holds these."""
    chans: dict[int, Array]
    corrs: dict[int, tuple[int, ...]]
    """Both ascend, and are given for each selected DATA_DESC_ID."""
    rows: RowFilter

    def among(self, upsampled: Array) -> Array:
        """Return an upsampled set's (n,) INTEGRATIONs, less other scans and intents."""
        keys = ("SCAN_NUMBER", "STATE_ID")
        return upsampled[np.all([np.isin(upsampled[k], self.integrations[k]) for k in keys], 0)]


def select(inputs: InputMs, ms: MeasurementSet, metadata: Metadata) -> Selection:
    """Raise ConfigError if any item names nothing, or if together they leave nothing."""
    every = metadata.integrations
    keep = np.ones(len(every), bool)
    for option, key, noun, names in (
        ("select_fields", "FIELD_ID", "field", dict(enumerate(metadata.fields))),
        ("select_ddids", "DATA_DESC_ID", "DATA_DESC_ID", {}),
        ("select_scans", "SCAN_NUMBER", "scan", {}),
    ):
        if items := getattr(inputs, option):
            present = {n: names.get(n, "") for n in np.unique(every[key]).tolist()}
            keep &= np.isin(every[key], find_ids(option, items, present, noun, ms.path))
    keep &= _combine(inputs.select_intents, partial(_with_intent, ms, metadata))
    keep &= _combine(inputs.select_times, partial(_during, ms, every))
    ddids = np.unique(every["DATA_DESC_ID"][keep]).tolist()
    chans = {ddid: select_channels(inputs, metadata.windows[ddid], ddid) for ddid in ddids}
    if ddids and not (chans := {ddid: found for ddid, found in chans.items() if len(found)}):
        freq_mhz = np.concatenate([metadata.windows[ddid].freq_hz for ddid in ddids]) / 1e6
        raise ConfigError(
            f"input_ms.select_channels selects nothing. The windows are {ddids}, and reach from "
            f"{freq_mhz.min():g} to {freq_mhz.max():g} MHz."
        )
    keep &= np.isin(every["DATA_DESC_ID"], list(chans))
    corrs = {ddid: select_corrs(inputs, metadata.windows[ddid], ddid) for ddid in chans}
    uv_range = selections.parse_uv_range(inputs.select_uv_range)
    rows = RowFilter(_select_baselines(inputs, ms, metadata), uv_range)
    if not keep.any() or (rows.is_active and not _has_rows(ms, metadata, every[keep], rows)):
        raise ConfigError(
            f"No row of {ms.path} is selected by {describe(inputs)}. Widen the selection; "
            "`mpical summary` shows what the set holds."
        )
    scan = np.cumsum(np.any([np.diff(every[key], prepend=-1) for key in GROUP_KEYS], axis=0))
    return Selection(every[keep], every[np.isin(scan, scan[keep])], chans, corrs, rows)


def describe(inputs: InputMs) -> str:
    """Return the selections that are set, as they could be typed; or ""."""
    return " and ".join(
        f"input_ms.{option}={','.join(map(str, items))}"
        for option in inputs.__struct_fields__
        if option.startswith("select_")
        and (items := getattr(inputs, option))
        and items != getattr(InputMs(), option)
    )


def time_ranges(integrations: Array) -> Iterator[tuple[dict[str, int], Array]]:
    """Yield the keys and INTEGRATIONs of runs that are short enough for `find_rows`."""
    for scan in split_by(integrations, GROUP_KEYS):
        keys = {key: int(scan[key][0]) for key in GROUP_KEYS}
        yield from ((keys, scan[span]) for span in runs(time_range_edges(scan)))


def _has_rows(ms: MeasurementSet, metadata: Metadata, integrations: Array, rows: RowFilter) -> bool:
    freq_hz = {ddid: window.freq_hz for ddid, window in metadata.windows.items()}
    return any(
        rows.passes(ms, find_rows(ms, keys, some)[0], freq_hz[keys["DATA_DESC_ID"]]).any()
        for keys, some in time_ranges(integrations)
    )


def _combine(items: Items, find: Callable[[str], Array]) -> Array:
    """Return the mask of what any plain item finds, or else of all, less what `!` items find."""
    return _union([(is_negated, find(text)) for is_negated, text in map(negation, items)])


def _union(masks: list[tuple[bool, Array]]) -> Array:
    wanted = [mask for is_negated, mask in masks if not is_negated]
    unwanted = [mask for is_negated, mask in masks if is_negated]
    return (np.any(wanted, axis=0) if wanted else np.True_) & ~np.any(unwanted, axis=0)


def find_ids(
    option: str, items: Items, names: Mapping[int, str], noun: str, owner: object
) -> list[int]:
    """Return the ids that some numbers, ranges, names and patterns stand for.

    option : a key of input_ms, or a command's flag such as --target
    names  : of all that can be chosen, by id; "" where there is none
    """
    option = option if option.startswith("--") else f"input_ms.{option}"
    is_found = _combine(items, partial(_find, option, names, noun, owner))
    if not is_found.any():
        raise ConfigError(f"{option} leaves no {noun} of {owner}. Widen the selection.")
    return np.array(list(names))[np.broadcast_to(is_found, len(names))].tolist()


def _find(option: str, names: Mapping[int, str], noun: str, owner: object, text: str) -> Array:
    ids, labels = np.array(list(names)), [name.strip() for name in names.values()]
    word = re.sub(r"^(name|id):\s*", "", text)
    is_named = np.array([label == word != "" for label in labels])
    if not is_named.any():
        is_named = np.array([fnmatchcase(label.lower(), word.lower()) for label in labels])
    numbers = None if text.startswith("name:") else parse_numbers(word)
    is_numbered = (ids >= numbers[0]) & (ids <= numbers[1]) if numbers else ids < 0
    if numbers and is_numbered.any():
        # CASA takes a number for a field's id, but for an antenna's name if it can.
        is_unclear = any(label.isdecimal() and int(label) != n for n, label in enumerate(labels))
        if noun == "antenna" and is_unclear and not text.startswith("id:"):
            raise ConfigError(
                f"{option} has {word}, but the antennas of {owner} have numbers for names "
                f"that are not their indices. Write name:{numbers[0]} or id:{word}."
            )
        return is_numbered
    if is_named.any() and word and not text.startswith("id:"):
        return is_named
    by_number = numbers or not any(labels)
    hint = f"Choose from {ids.tolist()}." if by_number else suggest(word, filter(None, labels))
    raise ConfigError(f"{option} has {text}, but {owner} has no such {noun}. {hint}")


def _with_intent(ms: MeasurementSet, metadata: Metadata, text: str) -> Array:
    """An item is a pattern, or whole words: `bandpass` finds CALIBRATE_BANDPASS#ON_SOURCE."""
    words = re.compile(rf"(?<![a-z0-9]){re.escape(text)}(?![a-z0-9])", re.IGNORECASE)
    present = metadata.intents(metadata.integrations)
    found = {
        name for name in present if words.search(name) or fnmatchcase(name.lower(), text.lower())
    }
    if not (found and text):
        hint = suggest(text, present) if present else "It records none: use select_fields."
        raise ConfigError(
            f"input_ms.select_intents has {text}, but {ms.path} has no such intent. {hint}"
        )
    states = [state for state, intents in enumerate(metadata.states) if found & set(intents)]
    return np.isin(metadata.integrations["STATE_ID"], states)


def _during(ms: MeasurementSet, integrations: Array, text: str) -> Array:
    """A range has the integrations whose middles are in it, and a moment those that hold it."""
    time_s, (first, last) = integrations["TIME"], selections.parse_times(text)
    middle_s = (time_s.min() + time_s.max()) / 2
    start_s = _seconds(first, middle_s - DAY_S / 2, 0) if first else -math.inf
    if np.ptp(time_s) > DAY_S and (moment := first or last) and moment.day_s is None:
        raise ConfigError(f"{ms.path} spans over a day. Give input_ms.select_times {text} a date.")
    stop_s = _seconds(last, start_s if first else middle_s - DAY_S / 2, DAY_S) if last else math.inf
    slack_s = SLACK_S + (integrations["INTERVAL"] / 2 if start_s == stop_s else 0)
    is_inside = (time_s >= start_s - slack_s) & (time_s <= stop_s + slack_s)
    if not is_inside.any():
        span = np.datetime64(MJD_ZERO, "s") + np.array([time_s.min(), time_s.max()], "m8[s]")
        raise ConfigError(
            f"input_ms.select_times has {text}, but {ms.path} has no data then. It runs from "
            f"{span[0]} to {span[1]} UTC."
        )
    return is_inside


def _seconds(moment: Moment, earliest_s: float, default_clock_s: float) -> float:
    """Return MJD seconds. A time with no date is the first such from `earliest_s` on."""
    clock_s = default_clock_s if moment.clock_s is None else moment.clock_s
    if moment.day_s is not None:
        return moment.day_s + clock_s
    return math.ceil((earliest_s - SLACK_S - clock_s) / DAY_S) * DAY_S + clock_s


def _select_baselines(inputs: InputMs, ms: MeasurementSet, metadata: Metadata) -> Array | None:
    names = dict(enumerate(metadata.antennas))
    find = partial(_find, "input_ms.select_antennas", names, "antenna", ms.path)
    masks, is_auto = [], np.eye(len(metadata.antennas), dtype=bool)
    for clause in selections.parse_antennas(inputs.select_antennas):
        pairs = np.outer(*(np.any([*map(find, w)], axis=0) for w in (clause.first, clause.second)))
        kinds = np.where(is_auto, clause.has_auto, clause.has_cross)
        masks.append((clause.is_negated, (pairs | pairs.T) & kinds))
    return _union(masks) if masks else None


def select_channels(inputs: InputMs, window: SpectralWindow, ddid: int) -> Array:
    """Return a window's selected channels, which may be none.

    A band has the channels whose middles are in it, and a frequency the one that holds it.
    """
    n_chan, masks = len(window.freq_hz), []
    for span in selections.parse_channels(inputs.select_channels):
        is_inside = np.zeros(n_chan, bool)
        if span.ddids[0] <= ddid <= span.ddids[1]:
            if not span.in_hz and n_chan <= span.last < math.inf:
                raise ConfigError(
                    f"input_ms.select_channels reaches {span.last}, but DATA_DESC_ID {ddid} has "
                    f"channels 0 to {n_chan - 1}. Narrow it, or leave that window out with "
                    "select_ddids."
                )
            values = window.freq_hz if span.in_hz else np.arange(n_chan)
            slack = window.width_hz / 2 if span.in_hz and span.first == span.last else SLACK_HZ
            inside = np.flatnonzero((values >= span.first - slack) & (values <= span.last + slack))
            is_inside[inside[:: span.step]] = True
        masks.append((span.is_negated, is_inside))
    return np.flatnonzero(np.broadcast_to(_union(masks), n_chan))


def select_corrs(inputs: InputMs, window: SpectralWindow, ddid: int) -> tuple[int, ...]:
    """Return the positions of a window's selected correlations."""
    stored = window.correlations
    positions = {name: index for index, corr in enumerate(stored) for name in (corr, str(index))}
    wanted = [str(item).upper() for item in inputs.select_corr or range(len(stored))]
    if unknown := [item for item in wanted if item not in positions]:
        listed = ", ".join(f"{name} ({index})" for index, name in enumerate(stored))
        raise ConfigError(
            f"input_ms.select_corr has {unknown[0]}, but DATA_DESC_ID {ddid} holds {listed}. "
            "Choose among those."
        )
    return tuple(sorted({positions[item] for item in wanted}))
