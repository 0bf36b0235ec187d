"""Pairs each partition with the stored solutions that its terms load."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mpical.arrays import Array
from mpical.config.schema import STORED_TYPE, Config
from mpical.errors import ConfigError
from mpical.gains.h5parm import H5parmAddress
from mpical.gains.read import StoredWindow, match_antennas, open_term
from mpical.plan.types import Partition, Setup, TermPlan
from mpical.storage.files import locate


def resolve_types(config: Config) -> None:
    """Give each term whose type is STORED_TYPE that of the gains which it loads."""
    for options in config.terms.values():
        if options.type == STORED_TYPE:
            options.type = "complex"


def attach_stored(setup: Setup, partitions: list[Partition]) -> None:
    """Set `stored` and `loaded_directions` in every term that has `load_from`, if they fit it."""
    for index, term in enumerate(partitions[0].terms):
        if term.options.load_from is None:
            continue
        option = f"{term.name}.load_from"
        if term.gain_type.intervals:
            raise ConfigError(f"{term.name} is worked out afresh for any data. Unset {option}.")
        path, type_name = locate(option, term.options.load_from), term.options.type
        described, other_way = f"{option}, {path},", ""
        windows: list[StoredWindow]
        if address := H5parmAddress.parse(path):
            ends_hz = [end for partition in partitions for end in partition.band_hz]
            hand = partitions[0].hand_names[0]
            windows = [address.window(type_name, hand, (min(ends_hz), max(ends_hz)))]
            other_way = f" Or add @NAME to take one of {', '.join(windows[0].direction_names[:9])}."
        elif (stored := open_term(path)).type == type_name:
            windows = stored.windows("param" if term.gain_type.stores_parameters else "gain")
        else:
            raise ConfigError(
                f"{described} holds gains of type {stored.type}, not {type_name}. "
                "Set the term's type to that."
            )
        if (match_antennas(setup.antennas, windows[0].antennas) < 0).all():
            raise ConfigError(
                f"{described} has no antenna in common with the data: it has "
                f"{windows[0].antennas[:3]}..., and they have {setup.antennas[:3]}.... Load gains "
                "from the same array."
            )
        n_stored = windows[0].n_dir
        must_match = setup.n_model or not term.options.direction_dependent
        if must_match and n_stored not in (1, term.n_dir):
            raise ConfigError(
                f"{described} has {n_stored} directions, but {term.name} has {term.n_dir}. Set "
                f"{term.name}.direction_dependent, with a recipe of {n_stored} directions."
                + other_way
            )
        ours, theirs = [d.name for d in setup.directions], windows[0].direction_names
        directions = tuple(min(direction, n_stored - 1) for direction in range(term.n_dir))
        if len(set(ours)) == term.n_dir == n_stored and set(ours) == set(theirs):
            directions = tuple(map(theirs.index, ours))
        for partition in partitions:
            chosen = _choose_windows(windows, partition.keys["DATA_DESC_ID"], partition.freq_hz)
            _check_window(described, partition, partition.terms[index], chosen)
            partition.terms[index] = replace(
                partition.terms[index], stored=chosen, loaded_directions=directions
            )


def _choose_windows(windows: list[StoredWindow], ddid: int, freq_hz: Array) -> list[StoredWindow]:
    """Return the stored windows that overlap (n_chan,) channels, or else the nearest.

    Each window has its own electronics, so its neighbours are not drawn in.
    """
    low_hz, high_hz = freq_hz.min(), freq_hz.max()

    def overlap_hz(window: StoredWindow) -> float:
        return min(window.covered_hz[1], high_hz) - max(window.covered_hz[0], low_hz)

    touching = sorted((w for w in windows if overlap_hz(w) >= 0), key=lambda w: w.covered_hz)
    are_apart = all(a.covered_hz[1] < b.covered_hz[0] for a, b in pairwise(touching))
    if same_band := [window for window in touching if window.band_hz == (low_hz, high_hz)]:
        return [max(same_band, key=lambda window: (window.ddid == ddid, overlap_hz(window)))]
    if touching and are_apart:
        return touching
    same_ddid = [window for window in touching if window.ddid == ddid]
    return [max(same_ddid or touching or windows, key=overlap_hz)]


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


def loading_advice(setup: Setup, partitions: list[Partition]) -> Iterator[str]:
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
        theirs = match_antennas(setup.antennas, windows[0].antennas)
        solved = np.logical_or.reduce([w.is_ever_solved.any(axis=(0, 2)) for w in windows])
        lacking = np.flatnonzero((theirs < 0) | ~solved[theirs])
        if len(lacking):
            names = ", ".join(setup.antennas[ant].strip() or str(ant) for ant in lacking)
            fate = "They start from the identity" if term.is_solved else "Their gains are flagged"
            yield f"{term.name}.load_from has no solutions for the antennas {names}. {fate}."
        for part in partitions:
            chosen = part.terms[index].stored
            if part.band_hz[1] < chosen[0].band_hz[0] or part.band_hz[0] > chosen[-1].band_hz[1]:
                yield (
                    f"{term.name}.load_from has no solution within the band of {part.label}. "
                    "The nearest in frequency is used."
                )
                break
