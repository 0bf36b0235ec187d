"""Pairs each partition with the stored solutions that its terms load."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from mpical.arrays import Array
from mpical.config.check import fixed_terms
from mpical.config.schema import STORED_TYPE, Config, TermOptions
from mpical.config.values import HERTZ, SECONDS, parse_length
from mpical.errors import ConfigError, choose
from mpical.gains.h5parm import TABLES, H5parmAddress
from mpical.gains.read import (
    SNR_TYPES,
    Gauge,
    StoredTerm,
    StoredWindow,
    match_antennas,
    open_term,
    solved_antennas,
)
from mpical.plan.quantities import Quantities
from mpical.plan.types import Partition, Setup, TermPlan, grouped
from mpical.sky.coordinates import unit_vectors
from mpical.storage.files import locate
from mpical.storage.zarr_groups import our_attrs

COARSE = 4
"""A fixed term is warned of if one of its intervals holds this many stored solutions."""


class NotYetMade(str):
    """A `load_from` that an earlier step will make. It is planned without being opened."""


def resolve_types(config: Config) -> None:
    """Give each term whose type is STORED_TYPE that of the gains which it loads."""
    for name, options in config.terms.items():
        if options.type != STORED_TYPE:
            continue
        path = locate(f"{name}.load_from", options.load_from)
        address = H5parmAddress.parse(path)
        options.type = address.stored_type() if address else open_term(path).type
        # An H5parm states no type, so it does not narrow what is solved.
        is_widened = address and name not in fixed_terms(config)
        if is_widened and TABLES[options.type].keys() <= TABLES["complex"].keys():
            options.type = "complex"
        if options.type == "pointing":
            options.direction_dependent = True
            if options.pinned_directions == TermOptions().pinned_directions:
                options.pinned_directions = []


def attach_stored(setup: Setup, partitions: list[Partition]) -> None:
    """Set `stored` and `loaded_directions` in every term that has `load_from`, if they fit it."""
    for index, term in enumerate(partitions[0].terms):
        if isinstance(term.options.load_from, NotYetMade | None):
            continue
        shelf = StoredSolutions(setup, partitions, term)
        chosen: dict[tuple[int, int], list[StoredWindow]] = {}
        for partition in partitions:
            key = partition.keys["FIELD_ID"], partition.keys["DATA_DESC_ID"]
            directions = _match_directions(setup.of(partition), term, shelf)
            if key not in chosen:
                chosen[key] = shelf.choose(partition, partition.terms[index])
            partition.terms[index] = replace(
                partition.terms[index], stored=chosen[key], loaded_directions=directions
            )


class StoredSolutions:
    """What one term's `load_from` holds, by field and window."""

    def __init__(self, setup: Setup, partitions: list[Partition], term: TermPlan) -> None:
        option, type_name = f"{term.name}.load_from", term.options.type
        if term.gain_type.intervals:
            raise ConfigError(f"{term.name} is worked out afresh for any data. Unset {option}.")
        max_gaps(term, partitions[0])
        path = locate(option, term.options.load_from)
        self.setup, self.term, self.described = setup, term, f"{option}, {path},"
        self.kind = "param" if term.gain_type.stores_parameters else "gain"
        self.fields: dict[int, StoredTerm] = {}
        self.whole: list[StoredWindow]
        """Of all the fields, even where they share their times."""
        solved_with: dict[str, Any] = {}
        if address := H5parmAddress.parse(path):
            ends_hz = [end for partition in partitions for end in partition.band_hz]
            hand = partitions[0].hand_names[0]
            self.whole = [address.window(type_name, hand, (min(ends_hz), max(ends_hz)))]
        elif (stored := open_term(path)).type == type_name:
            self.whole = stored.windows(self.kind, keeps_repeats=True)
            self.fields = stored.split(lambda group: group.attrs.get("FIELD_ID", 0))
            solved_with = our_attrs(stored.store).get("config", {}).get(stored.name, {})
        else:
            raise ConfigError(
                f"{self.described} holds gains of type {stored.type}, not {type_name}. "
                "Set the term's type to that."
            )
        if (stored_antennas(setup, self.whole) < 0).all():
            raise ConfigError(
                f"{self.described} has no antenna in common with the data: it has "
                f"{self.whole[0].antennas[:3]}..., and they have {setup.antennas[:3]}.... Load "
                "gains from the same array."
            )
        self.min_snr = self._check_fixed_options(solved_with) if term.is_fixed else 0.0
        self.names = {n: str(f.attrs.get("FIELD_NAME", "")).strip() for n, f in self.fields.items()}
        self._windows: dict[tuple[int, ...], list[StoredWindow]] = {}
        self._gauges: dict[tuple[int, tuple[str, ...]], Gauge] = {}
        self._steadied: dict[tuple[StoredWindow, tuple[str, ...]], StoredWindow] = {}

    def choose(self, partition: Partition, term: TermPlan) -> list[StoredWindow]:
        """Return the windows of the first fields that have solutions in the partition's band."""
        for fields in self._fields_in_turn(partition):
            chosen = _choose_windows(self._windows_of(fields), partition)
            solved = (window for window in chosen if window.is_ever_solved.any())
            if any(_overlap_hz(window.band_hz, partition) >= 0 for window in solved):
                break
        _check_window(self.described, partition, term, chosen)
        return [self._steady(window, partition, term) for window in chosen]

    def _fields_in_turn(self, partition: Partition) -> list[tuple[int, ...]]:
        wanted, option = self.term.options.load_fields, f"{self.term.name}.load_fields"
        if wanted and not self.fields:
            raise ConfigError(f"{self.described} does not say what its fields are. Unset {option}.")
        name, every = partition.field_name.strip(), tuple(self.fields)
        same = tuple(number for number in every if self.names[number] == name)
        if partition.keys["FIELD_ID"] in same:  # The fields of a mosaic may share a name.
            same = (partition.keys["FIELD_ID"],)
        elif not name:
            same = ()
        if not wanted:
            return [same, every] if same else [every]
        is_nearest = [word.lower() for word in wanted] == ["nearest"]
        if is_nearest and wanted[0] not in self.names.values():
            by_distance = self._by_distance(partition) if len(every) > 1 else []
            return [*([same] if same else []), *by_distance, every]
        choices = {str(number): [number] for number in every} | grouped(every, self.names.get)
        owner = f"{option}: {self.term.options.load_from}"
        named = {n for word in wanted for n in choose(word, choices, owner, "field")}
        return [tuple(sorted(named))]

    def _by_distance(self, partition: Partition) -> list[tuple[int, ...]]:
        known = self.setup.field_positions
        positions = [(partition.field_name, known.get(partition.field_name))]
        for part in self.fields.values():
            name = part.attrs.get("FIELD_NAME", "")
            positions.append((name, part.attrs.get("FIELD_POSITION") or known.get(name)))
        vectors = []
        for name, position in positions:
            if position is None:
                raise ConfigError(
                    f"{self.term.name}.load_fields is nearest, but the position of {name} "
                    f"is not known. Name the fields to load, from {', '.join(self.names.values())}."
                )
            vectors.append(unit_vectors(*position))
        distances = np.linalg.norm(np.array(vectors[1:]) - vectors[0], axis=1)
        return [(number,) for _, number in sorted(zip(distances, self.fields, strict=True))]

    def _windows_of(self, fields: tuple[int, ...]) -> list[StoredWindow]:
        if fields not in self._windows:
            windows = self.whole
            if len(fields) < len(self.fields):
                groups = [group for number in fields for group in self.fields[number].groups]
                windows = StoredTerm(groups).windows(self.kind, keeps_repeats=True)
            self._windows[fields] = [
                replace(window, min_snr=self.min_snr).surveyed()
                if self.min_snr or not np.diff(window.time_s).all()
                else window
                for window in windows
            ]
        return self._windows[fields]

    def _steady(self, window: StoredWindow, partition: Partition, term: TermPlan) -> StoredWindow:
        """The gauge is found once, from all fields, so that every task has the same."""
        if (key := (window, partition.corr_names)) not in self._steadied:
            group = window.groups[0]
            number = next(n for n, whole in enumerate(self.whole) if group in whole.groups)
            if (band := (number, partition.corr_names)) not in self._gauges:
                self._gauges[band] = Quantities(term.gain_type, partition).gauge(self.whole[number])
            self._steadied[key] = replace(window, gauge=self._gauges[band])
        return self._steadied[key]

    def _check_fixed_options(self, solved_with: dict[str, Any]) -> float:
        """Return the min_snr to apply. What the gains were solved with holds already."""
        name, options = self.term.name, self.term.options
        for key in ("smooth_time", "smooth_freq", "min_baselines", "tie_antennas"):
            if getattr(options, key) not in (None, 0, "0", [], solved_with.get(key)):
                raise ConfigError(
                    f"{name}.{key} acts as a term is solved, and {name} is loaded with no "
                    "iterations. Set it in the run that solves the gains, and unset it here."
                )
        if options.min_snr <= solved_with.get("min_snr", 0):
            return 0.0
        if options.type not in SNR_TYPES or f"{self.kind}_errors" not in self.whole[0]:
            raise ConfigError(
                f"{self.described} has no errors from which to tell a signal-to-noise ratio. Set "
                f"{name}.min_snr in the run that solves the gains, and unset it here."
            )
        return options.min_snr


def stored_antennas(setup: Setup, windows: list[StoredWindow]) -> Array:
    """Return the stored index of each of the data's antennas, or -1: (n_ant,)."""
    names, is_solved = windows[0].antennas, solved_antennas(windows)
    return match_antennas(setup.antennas, names, setup.has_rows, is_solved)


def max_gaps(term: TermPlan, partition: Partition) -> tuple[float, float]:
    """Return max_gap_time and max_gap_freq in seconds and hertz, with a little for rounding."""
    gap_s = gap_hz = np.inf
    if (text := term.options.max_gap_time) is not None:
        gap_s, has_units = parse_length(f"{term.name}.max_gap_time", text, SECONDS)
        if gap_s and not has_units:
            raise ConfigError(f"{term.name}.max_gap_time needs units. Write it like 30min.")
    if (text := term.options.max_gap_freq) is not None:
        gap_hz, has_units = parse_length(f"{term.name}.max_gap_freq", text, HERTZ)
        gap_hz *= 1 if has_units else float(np.median(abs(partition.width_hz)))
    return gap_s * (1 + 1e-6), gap_hz * (1 + 1e-6)


def _match_directions(setup: Setup, term: TermPlan, shelf: StoredSolutions) -> tuple[int, ...]:
    n_stored, theirs = shelf.whole[0].n_dir, shelf.whole[0].direction_names
    ours = [direction.name for direction in setup.directions]
    must_match = setup.n_model or not term.options.direction_dependent
    if must_match and n_stored not in (1, term.n_dir):
        other_way = "" if shelf.fields else f" Or add @NAME to take one of {', '.join(theirs[:9])}."
        raise ConfigError(
            f"{shelf.described} has {n_stored} directions, but {term.name} has {term.n_dir}. Set "
            f"{term.name}.direction_dependent, with a recipe of {n_stored} directions.{other_way}"
        )
    if len(set(ours)) == term.n_dir == n_stored and set(ours) == set(theirs):
        return tuple(map(theirs.index, ours))
    return tuple(min(direction, n_stored - 1) for direction in range(term.n_dir))


def _overlap_hz(ends_hz: tuple[float, float], partition: Partition) -> float:
    return min(ends_hz[1], partition.freq_hz.max()) - max(ends_hz[0], partition.freq_hz.min())


def _choose_windows(windows: list[StoredWindow], partition: Partition) -> list[StoredWindow]:
    """Return the stored window that covers the channels, or those that tile them, or the nearest.

    Each window has its own electronics, so its neighbours are not drawn in. Its number is the last
    thing to go by, since splitting a set changes that.
    """
    needed_hz = np.ptp(partition.freq_hz) - abs(partition.width_hz).max() / 2

    def merit(window: StoredWindow) -> tuple[float, ...]:
        return (
            window.band_hz == partition.band_hz,
            _overlap_hz(window.covered_hz, partition),
            -abs(np.subtract(window.band_hz, partition.band_hz)).sum(),
            window.ddid == partition.keys["DATA_DESC_ID"],
        )

    touching = [window for window in windows if _overlap_hz(window.band_hz, partition) >= 0]
    touching.sort(key=lambda window: window.band_hz)
    covering = [w for w in touching if _overlap_hz(w.band_hz, partition) >= needed_hz]
    are_apart = all(a.band_hz[1] < b.band_hz[0] for a, b in pairwise(touching))
    if touching and are_apart and not covering:
        return touching
    return [max(covering or touching or windows, key=merit)]


def _check_window(
    described: str, partition: Partition, term: TermPlan, chosen: list[StoredWindow]
) -> None:
    gain_type, hands = term.gain_type, partition.hand_names
    needed = gain_type.names(hands) if gain_type.stores_parameters else hands
    for window in chosen:
        if missing := [name for name in needed if name not in window.names]:
            raise ConfigError(
                f"{described} lacks {missing[0]}; it has {', '.join(window.names)}. Load gains for "
                "the same feeds, or narrow input_ms.select_corr."
            )
    if len(chosen) > 1 and gain_type.per_channel:
        raise ConfigError(
            f"{described} has {len(chosen)} spectral windows within the one of {partition.label}, "
            "and slopes cannot be joined across them. Use input_ms.select_channels to take one "
            "at a time."
        )


def _antenna_advice(setup: Setup, partitions: list[Partition]) -> Iterator[str]:
    """Terms that lack the same antennas share a warning."""
    lacking: dict[str, list[str]] = {}
    for index, term in enumerate(partitions[0].terms):
        windows = list(dict.fromkeys(w for part in partitions for w in part.terms[index].stored))
        if not windows:
            continue
        theirs = stored_antennas(setup, windows)
        absent = np.flatnonzero(((theirs < 0) | ~solved_antennas(windows)[theirs]) & setup.has_rows)
        if names := ", ".join(setup.antennas[ant].strip() or str(ant) for ant in absent):
            fate = "They start from the identity" if term.is_solved else "Their gains are flagged"
            lacking.setdefault(f"{names}. {fate}", []).append(term.name)
    for text, (first, *others) in lacking.items():
        also = f" The same holds for {', '.join(others)}." if others else ""
        yield f"{first}.load_from has no solutions for the antennas {text}.{also}"


def loading_advice(setup: Setup, partitions: list[Partition]) -> Iterator[str]:
    yield from _antenna_advice(setup, partitions)
    for index, term in enumerate(partitions[0].terms):
        windows = list(dict.fromkeys(w for part in partitions for w in part.terms[index].stored))
        if not windows:
            continue
        ours, stored = [d.name for d in setup.directions], windows[0].direction_names
        if len(ours) == len(stored) == term.n_dir > 1 and set(ours) != set(stored):
            pairs = [f"{a} for {b}" for a, b in zip(stored, ours, strict=True) if a != b]
            yield (
                f"{term.name}.load_from names its directions otherwise, so they are taken in "
                f"order: {', '.join(pairs[:5])}{'...' if pairs[5:] else '.'}"
            )
        for part in partitions:
            chosen = part.terms[index].stored
            if part.band_hz[1] < chosen[0].band_hz[0] or part.band_hz[0] > chosen[-1].band_hz[1]:
                yield (
                    f"{term.name}.load_from has no solution within the band of {part.label}. "
                    "The nearest in frequency is used."
                )
                break
        if any(window.has_rivals for window in windows) and not term.options.load_fields:
            yield (
                f"{term.name}.load_from has several fields at the same times, and only one is used "
                f"at each. Choose among them with {term.name}.load_fields."
            )
        if term.is_fixed:
            yield from _coarse_advice(index, partitions)


def _coarse_advice(index: int, partitions: list[Partition]) -> Iterator[str]:
    """A gain is taken at the middle of each interval, so finer stored detail would be lost."""
    most, seen = {"time": 0, "freq": 0}, set()
    for partition in partitions:
        term = partition.terms[index]
        grid, window = term.grid, term.stored[0]
        axes = [("time", grid.time, partition.integrations["TIME"], window.time_s)]
        if (key := (window, partition.spw)) not in seen:
            seen.add(key)
            known_hz = np.sort(np.concatenate([stored.freq_hz for stored in term.stored]))
            axes.append(("freq", grid.freq, partition.freq_hz, known_hz))
        for name, axis, points, known in axes:
            if len(axis) < len(points) and len(known) >= COARSE:
                low, high = axis.ends(points).T
                n_within = known.searchsorted(high, "right") - known.searchsorted(low)
                most[name] = max(most[name], n_within.max())
    for name, n in most.items():
        if n >= COARSE:
            yield (
                f"{term.name}.{name}_interval takes one gain where {term.name}.load_from has {n} "
                f"solutions, and the rest are not applied. Set {term.name}.{name}_interval=1."
            )
