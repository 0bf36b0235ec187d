"""Pairs each partition with the stored solutions that its terms load."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpical.errors import ConfigError
from mpical.gains import h5parm
from mpical.gains.read import StoredWindow, choose_windows, match_antennas, read_windows
from mpical.plan.types import Partition, Setup, TermPlan
from mpical.storage.files import locate


def attach_stored(setup: Setup, partitions: list[Partition]) -> None:
    for at, term in enumerate(partitions[0].terms):
        if term.options.load_from is None:
            continue
        option = f"{term.name}.load_from"
        if term.gain_type.intervals:
            raise ConfigError(f"{term.name} is worked out afresh for any data. Unset {option}.")
        path, kind = locate(option, term.options.load_from), term.options.type
        described, other_way = f"{option}, {path},", ""
        if address := h5parm.Address.parse(path):
            ends_hz = [end for partition in partitions for end in partition.band_hz]
            hand = partitions[0].hand_names[0]
            sources: list[StoredWindow] = [address.source(kind, hand, (min(ends_hz), max(ends_hz)))]
            other_way = f" Or add @NAME to take one of {', '.join(sources[0].direction_names[:9])}."
        else:
            sources = read_windows(described, path, kind, term.gain_type.stores_parameters)
        if (match_antennas(setup.antennas, sources[0].antennas) < 0).all():
            raise ConfigError(
                f"{described} has no antenna in common with the data: it has "
                f"{sources[0].antennas[:3]}..., and they have {setup.antennas[:3]}.... Load gains "
                "from the same array."
            )
        n_stored = sources[0].is_ever_solved.shape[-1]
        if n_stored not in (1, term.n_dir) and (
            setup.n_model or not term.options.direction_dependent
        ):
            raise ConfigError(
                f"{described} has {n_stored} directions, but {term.name} has {term.n_dir}. Set "
                f"{term.name}.direction_dependent, with a recipe of {n_stored} directions."
                + other_way
            )
        names, theirs = [own.name for own in setup.directions], sources[0].direction_names
        directions = tuple(min(at, n_stored - 1) for at in range(term.n_dir))
        if len(set(names)) == term.n_dir == n_stored and set(names) == set(theirs):
            directions = tuple(map(theirs.index, names))
        for partition in partitions:
            chosen = choose_windows(sources, partition.keys["DATA_DESC_ID"], partition.freq_hz)
            _check_window(described, partition, partition.terms[at], chosen)
            partition.terms[at] = replace(
                partition.terms[at], stored=chosen, loaded_directions=directions
            )


def _check_window(
    described: str, partition: Partition, term: TermPlan, chosen: list[StoredWindow]
) -> None:
    gain_type, hands = term.gain_type, partition.hand_names
    needed = gain_type.names(hands) if gain_type.stores_parameters else hands
    for source in chosen:
        if missing := [name for name in needed if name not in source.names]:
            raise ConfigError(
                f"{described} lacks {missing[0]}; it has {', '.join(source.names)}. Load gains for "
                "the same feeds, or narrow input_ms.select_corr."
            )
    if len(chosen) > 1 and gain_type.per_channel:
        raise ConfigError(
            f"{described} has {len(chosen)} spectral windows within the one of {partition.label}, "
            "and slopes cannot be joined across them. Use input_ms.select_channels to take one "
            "at a time."
        )


def loading_advice(setup: Setup, partitions: list[Partition]) -> Iterator[str]:
    for at, term in enumerate(partitions[0].terms):
        sources = list(dict.fromkeys(own for part in partitions for own in part.terms[at].stored))
        if not sources:
            continue
        ours, stored = [own.name for own in setup.directions], sources[0].direction_names
        if len(ours) == len(stored) == term.n_dir > 1 and set(ours) != set(stored):
            pairs = [f"{a} for {b}" for a, b in zip(stored, ours, strict=True) if a != b]
            yield (
                f"{term.name}.load_from names its directions otherwise, so they are taken in "
                f"order: {', '.join(pairs[:5])}{'...' if pairs[5:] else '.'}"
            )
        theirs = match_antennas(setup.antennas, sources[0].antennas)
        solved = np.logical_or.reduce([own.is_ever_solved.any(axis=(0, 2)) for own in sources])
        lacking = np.flatnonzero((theirs < 0) | ~solved[theirs])
        if len(lacking):
            names = ", ".join(
                setup.antennas[antenna].strip() or str(antenna) for antenna in lacking
            )
            outcome = (
                "They start from the identity" if term.is_solved else "Their gains are flagged"
            )
            yield f"{term.name}.load_from has no solutions for the antennas {names}. {outcome}."
        for part in partitions:
            low, high = part.terms[at].stored[0].band_hz[0], part.terms[at].stored[-1].band_hz[1]
            if part.band_hz[1] < low or part.band_hz[0] > high:
                yield (
                    f"{term.name}.load_from has no solution within the band of {part.label}. "
                    "The nearest in frequency is used."
                )
                break
