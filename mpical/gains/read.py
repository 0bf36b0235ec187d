"""Finds the stored solutions that a term loads, and checks that they fit."""

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from mpical.arrays import Array, consecutive_runs, slices
from mpical.errors import ConfigError, DataError, suggest
from mpical.gains.format import check_readable
from mpical.storage.zarr_groups import Group, group_path, group_paths, our_attrs

SLAB_CELLS = 1 << 18


@dataclass(frozen=True, eq=False)
class StoredWindow:
    """A stored term's solutions in one spectral window, over all its fields and scans."""

    groups: list[Path]
    ddid: int
    variable: str
    """`params` or `gains`."""
    names: list[str]
    """Those of the variable's last axis."""
    time_s: Array
    """Ascending."""
    places: Array
    """(n_time, 2): the group and the row there of each time."""
    freq_hz: Array
    covered_hz: tuple[float, float]
    band_hz: tuple[float, float]
    antennas: list[str]
    is_ever_solved: Array
    """(n_freq, n_ant, n_dir)"""
    direction_names: list[str]
    """Empty unless the store has them."""

    @property
    def flags(self) -> str:
        return self.variable.removesuffix("s") + "_flags"

    def read(self, name: str, rows: Array) -> Array:
        """Return an array at some of the times."""
        group, row = self.places[rows].T
        arrays = {at: Group(self.groups[at])[name] for at in np.unique(group)}
        stretches = consecutive_runs(row + group * (row.max() + 2))
        return np.concatenate(
            [
                arrays[group[s.start]].read(slice(row[s.start], row[s.stop - 1] + 1))
                for s in stretches
            ]
        )

    def slabs(self) -> list[Array]:
        """Return all the rows, in runs that are small enough to read at once."""
        step = max(1, SLAB_CELLS // self.is_ever_solved.size)
        return [np.arange(own.start, own.stop) for own in slices(len(self.time_s), step)]


def open_term(path: Path) -> list[Group]:
    """Return the groups of `STORE/TERM`, if the store is whole."""
    path = path.resolve()
    if (path / ".zgroup").exists() and not group_paths(path):
        check_readable(path)
        terms = [child.name for child in sorted(path.iterdir()) if group_paths(child)]
        raise ConfigError(
            f"{path} is not one term of a gain store. Add /TERM to it. {suggest('', terms)}"
        )
    check_readable(path.parent)
    if not group_paths(path):
        terms = [child.name for child in sorted(path.parent.iterdir()) if group_paths(child)]
        raise ConfigError(f"{path.parent} has no term {path.name}. {suggest(path.name, terms)}")
    groups = [Group(group) for group in group_paths(path)]
    if not all("gains" in group and "TYPE" in group.attrs for group in groups):
        raise DataError(f"{path} holds no gains. Give a term of a gain store, such as gains.qc/G.")
    return groups


def open_terms(path: Path) -> dict[str, list[Group]]:
    """Return every table of gains in a store, or the one that `STORE/TERM` names."""
    path = path.resolve()
    if group_paths(path) or (not path.exists() and (path.parent / ".zgroup").exists()):
        return {path.name: open_term(path)}
    check_readable(path)
    chain = our_attrs(path).get("config", {}).get("solver", {}).get("terms", [])
    names = [own.name for own in sorted(path.iterdir()) if (group_path(own, 0) / "gains").is_dir()]
    if not names:
        raise DataError(f"{path} holds no gains. Give a gain store, or one term in it.")
    return {
        name: open_term(path / name) for name in dict.fromkeys([*chain, *names]) if name in names
    }


def field_choices(groups: list[Group]) -> dict[str, int]:
    """Return each FIELD_ID by its name, and by its number."""
    names = {str(own.attrs["FIELD_NAME"]).strip(): own.attrs["FIELD_ID"] for own in groups}
    return names | {str(own.attrs["FIELD_ID"]): own.attrs["FIELD_ID"] for own in groups}


def read_windows(option: str, path: Path, type_name: str, has_params: bool) -> list[StoredWindow]:
    groups = open_term(path)
    if (stored_type := groups[0].attrs["TYPE"]) != type_name:
        raise ConfigError(
            f"{option} holds gains of type {stored_type}, not {type_name}. "
            "Set the term's type to that."
        )
    return by_window(groups, "param" if has_params else "gain")


def by_window(groups: list[Group], prefix: str = "gain") -> list[StoredWindow]:
    """Join groups into one source for each window, of their `gain` or their `param` arrays."""
    windows: dict[tuple[int, bytes], list[Group]] = {}
    for group in groups:
        # QuartiCal marks nothing as finished, but a run of it that was cut short lacks chunks.
        if not all(group[f"{prefix}{ending}"].is_whole() for ending in ("s", "_flags")):
            raise DataError(f"{group.path} lacks chunks: its run has not finished. Run it again.")
        key = group.attrs.get("DATA_DESC_ID", 0), group[f"{prefix}_freq"].read().tobytes()
        windows.setdefault(key, []).append(group)
    return [_source(ddid, own, prefix) for (ddid, _), own in windows.items()]


def _source(ddid: int, groups: list[Group], prefix: str) -> StoredWindow:
    first = groups[0]
    times = [group[f"{prefix}_time"].read() for group in groups]
    places = np.array([(at, row) for at, own in enumerate(times) for row in range(len(own))])
    time_s, firsts = np.unique(np.concatenate(times), return_index=True)
    is_ever_solved = np.zeros(first[f"{prefix}_flags"].shape[1:], bool)
    for group in groups:
        flags = group[f"{prefix}_flags"]
        for rows in slices(flags.shape[0], flags.chunks[0]):
            is_ever_solved |= (flags.borrow(rows) == 0).any(axis=0)
        group.release()
    channels = first["gain_freq"].read()
    covered_hz = float(channels.min()), float(channels.max())
    return StoredWindow(
        groups=[group.path for group in groups],
        ddid=ddid,
        variable=f"{prefix}s",
        names=[
            str(name) for name in first["param_name" if prefix == "param" else "correlation"].read()
        ],
        time_s=time_s,
        places=places[firsts],
        freq_hz=first[f"{prefix}_freq"].read(),
        covered_hz=covered_hz,
        band_hz=tuple(first.attrs.get("BAND_HZ", covered_hz)),
        antennas=[str(name) for name in first["antenna"].read()],
        is_ever_solved=is_ever_solved,
        direction_names=first.attrs.get("DIRECTION_NAMES", []),
    )


def choose_windows(sources: list[StoredWindow], ddid: int, freq_hz: Array) -> list[StoredWindow]:
    """Return the stored windows that serve some channels: those that overlap them, or the nearest.

    Each window has its own electronics, so its neighbours are not drawn in.
    """

    def overlap(source: StoredWindow) -> float:
        return min(source.covered_hz[1], freq_hz.max()) - max(source.covered_hz[0], freq_hz.min())

    touching = sorted((own for own in sources if overlap(own) >= 0), key=lambda own: own.covered_hz)
    are_apart = all(a.covered_hz[1] < b.covered_hz[0] for a, b in pairwise(touching))
    same = [own for own in touching if own.band_hz == (freq_hz.min(), freq_hz.max())]
    if touching and are_apart and not same:
        return touching
    candidates = same or [own for own in touching if own.ddid == ddid] or touching or sources
    return [max(candidates, key=lambda own: (own.ddid == ddid and bool(same), overlap(own)))]


def match_antennas(ours: list[str], theirs: list[str]) -> Array:
    """Return the place among theirs of each of our antennas, or -1."""
    ours, theirs = ([name.strip() for name in names] for names in (ours, theirs))
    if ours == theirs:  # The same array, even if some of its names are blank or repeated.
        return np.arange(len(ours))
    counts = Counter(ours) + Counter(theirs)
    places = {name: at for at, name in enumerate(theirs) if name and counts[name] == 2}
    return np.array([places.get(name, -1) for name in ours])
