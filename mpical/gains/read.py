"""The one reader of gain stores, ours or QuartiCal's.

A store has a table for each term, and a table has a zarr group for each partition. A StoredTerm is
one table. A StoredWindow joins its groups in one spectral window, so that each time is one row.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mpical.arrays import Array, consecutive_runs, slices
from mpical.errors import ConfigError, DataError, suggest
from mpical.gains.format import check_readable
from mpical.storage.zarr_groups import DASKMS, Group, group_path, group_paths, our_attrs

STORED_SLAB_CELLS = 1 << 18
NO_GAINS = "{} holds no gains. Give a gain store, or one term in it."


@dataclass(frozen=True, eq=False)
class StoredWindow:
    """A stored term's solutions in one spectral window, over all its fields and scans.

    It is sent to every rank, so it holds paths and no open array. `rows` are indices into `time_s`.
    """

    groups: list[Path]
    ddid: int
    kind: str
    """`gain` or `param`, with which the names of its arrays start."""
    names: list[str]
    """Of the correlations, or of the parameters."""
    time_s: Array
    """(n_time,) ascending MJD seconds."""
    stored_rows: Array
    """(n_time, 2): the group that holds each time, and its row there."""
    freq_hz: Array
    covered_hz: tuple[float, float]
    """The lowest and the highest frequency that has a gain."""
    band_hz: tuple[float, float]
    """The band to which the parameters refer."""
    antennas: list[str]
    is_ever_solved: Array
    """(n_freq, n_ant, n_dir)"""
    direction_names: list[str]
    """Empty unless the store has them."""

    @property
    def n_dir(self) -> int:
        return self.is_ever_solved.shape[-1]

    def __contains__(self, name: str) -> bool:
        return name in Group(self.groups[0])

    def read(self, name: str, rows: Array) -> Array:
        """Return any array whose first axis is time, as (n_row, ...)."""
        group, row = self.stored_rows[rows].T
        arrays = {number: Group(self.groups[number])[name] for number in np.unique(group)}
        runs = consecutive_runs(row + group * (row.max() + 2))  # So that none spans two groups.
        return np.concatenate(
            [arrays[group[r.start]].read(slice(row[r.start], row[r.stop - 1] + 1)) for r in runs]
        )

    def values(self, rows: Array) -> Array:
        """Return complex gains or real parameters, (n_row, n_freq, n_ant, n_dir, len(names))."""
        return self.read(f"{self.kind}s", rows)

    def errors(self, rows: Array) -> Array:
        """Return the rms errors of `values`, in their shape and units; 0 if none are stored."""
        if f"{self.kind}_errors" in self:
            return self.read(f"{self.kind}_errors", rows)
        return np.zeros((len(rows), *self.is_ever_solved.shape, len(self.names)))

    def flags(self, rows: Array) -> Array:
        """Return which solutions are flagged, (n_row, n_freq, n_ant, n_dir)."""
        return self.read(f"{self.kind}_flags", rows) != 0

    def spans(self, axis: str) -> Array | None:
        """Return each gain's lowest and highest `time` or `freq`, (n, 2). QuartiCal stores none."""
        if (name := f"gain_{axis}_span") not in self:
            return None
        if axis == "time":
            return self.read(name, np.arange(len(self.time_s)))
        return Group(self.groups[0])[name].read()

    def attribute(self, key: str, rows: Array) -> Array:
        """Return an attribute of each row's group, such as FIELD_ID, or else 0: (n_row,)."""
        numbers = self.stored_rows[rows, 0]
        values = {number: Group(self.groups[number]).attrs.get(key, 0) for number in set(numbers)}
        return np.array([values[number] for number in numbers])

    def has_repeated_times(self) -> bool:
        return sum(Group(path)["gain_time"].shape[0] for path in self.groups) > len(self.time_s)

    def slabs(self) -> list[Array]:
        """Return all the rows, in runs that are small enough to read at once."""
        step = max(1, STORED_SLAB_CELLS // self.is_ever_solved.size)
        return [np.arange(slab.start, slab.stop) for slab in slices(len(self.time_s), step)]


class StoredTerm:
    """One term of a gain store, or some of its partitions. See `open_term` and `open_terms`."""

    def __init__(self, groups: list[Group]) -> None:
        self.groups, self.path = groups, groups[0].path.parent
        self.name, self.store = self.path.name, self.path.parent

    @property
    def attrs(self) -> dict[str, Any]:
        """Those of the first group."""
        return self.groups[0].attrs

    @property
    def type(self) -> str:
        return self.attrs["TYPE"]

    @property
    def antennas(self) -> list[str]:
        return [str(name) for name in self.groups[0]["antenna"].read()]

    @property
    def fields(self) -> dict[str, int]:
        """Each FIELD_ID by its name, and by its number."""
        pairs = [(group.attrs["FIELD_NAME"], group.attrs["FIELD_ID"]) for group in self.groups]
        return {str(name).strip(): n for name, n in pairs} | {str(n): n for _, n in pairs}

    def __contains__(self, name: str) -> bool:
        return name in self.groups[0]

    def dims(self) -> dict[str, tuple[str, ...]]:
        """Return the names of each array's axes."""
        return {name: self.groups[0].dims(name) for name in self.groups[0].names()}

    def arrays(self, *names: str) -> Iterator[list[Array]]:
        """Yield some arrays of each group, whole."""
        for group in self.groups:
            yield [group[name].read() for name in names]
            group.release()

    def split(self, label_of: Callable[[Group], Any]) -> dict[Any, "StoredTerm"]:
        """Return the parts whose groups share a label, in the order of the store."""
        parts = defaultdict(list)
        for group in self.groups:
            parts[label_of(group)].append(group)
        return {label: StoredTerm(groups) for label, groups in parts.items()}

    def select(self, key: str, wanted: list[int]) -> "StoredTerm":
        """Return the part in which an attribute, such as FIELD_ID, has one of some values."""
        return StoredTerm([group for group in self.groups if group.attrs[key] in wanted])

    @cached_property
    def gain_windows(self) -> list[StoredWindow]:
        return self.windows("gain")

    @cached_property
    def solved_windows(self) -> list[StoredWindow]:
        """Of the parameters, if the gain type has them, or else of the gains."""
        return self.windows("param") if "params" in self else self.gain_windows

    def windows(self, kind: str) -> list[StoredWindow]:
        """Return the `gain` or the `param` arrays, by spectral window. This reads every flag."""

        def window_of(group: Group) -> tuple[int, bytes]:
            # QuartiCal marks nothing as finished, but a run of it that was cut short lacks chunks.
            if not (group[f"{kind}s"].is_whole() and group[f"{kind}_flags"].is_whole()):
                raise DataError(
                    f"{group.path} lacks chunks: its run has not finished. Run it again."
                )
            return group.attrs.get("DATA_DESC_ID", 0), group[f"{kind}_freq"].read().tobytes()

        return [part._join(ddid, kind) for (ddid, _), part in self.split(window_of).items()]

    def _join(self, ddid: int, kind: str) -> StoredWindow:
        first = self.groups[0]
        times = [group[f"{kind}_time"].read() for group in self.groups]
        rows = [(number, row) for number, part in enumerate(times) for row in range(len(part))]
        time_s, firsts = np.unique(np.concatenate(times), return_index=True)
        is_ever_solved = np.zeros(first[f"{kind}_flags"].shape[1:], bool)
        for group in self.groups:
            flags = group[f"{kind}_flags"]
            for zarr_chunk in slices(flags.shape[0], flags.chunks[0]):
                is_ever_solved |= (flags.borrow(zarr_chunk) == 0).any(axis=0)
            group.release()
        gain_hz = first["gain_freq"].read()
        covered_hz = float(gain_hz.min()), float(gain_hz.max())
        return StoredWindow(
            groups=[group.path for group in self.groups],
            ddid=ddid,
            kind=kind,
            names=list(map(str, first["param_name" if kind == "param" else "correlation"].read())),
            time_s=time_s,
            stored_rows=np.array(rows)[firsts],
            freq_hz=first[f"{kind}_freq"].read(),
            covered_hz=covered_hz,
            band_hz=tuple(self.attrs.get("BAND_HZ", covered_hz)),
            antennas=self.antennas,
            is_ever_solved=is_ever_solved,
            direction_names=self.attrs.get("DIRECTION_NAMES", []),
        )

    def datasets(self, *only: str) -> Iterator[Any]:
        """Yield each group as an xarray Dataset: whole, or with only some arrays and their axes."""
        import xarray

        # Built from arrays, because xarray's own reader needs zarr 3 and dask-ms needs zarr 2.
        for group in self.groups:
            names = [*only, *(dim for name in only for dim in group.dims(name))] or group.names()
            variables = {name: (group.dims(name), group[name].read()) for name in names}
            group.release()
            attrs = {key: value for key, value in group.attrs.items() if key != DASKMS}
            yield xarray.Dataset(variables, attrs=attrs)


def _open_table(path: Path) -> StoredTerm:
    return StoredTerm([Group(group) for group in group_paths(path)])


def _table_names(store: Path) -> list[str]:
    return [child.name for child in sorted(store.iterdir()) if group_paths(child)]


def open_term(path: Path) -> StoredTerm:
    """Open `STORE/TERM`, if the store is whole."""
    path = path.resolve()
    if (path / ".zgroup").exists() and not group_paths(path):
        check_readable(path)
        hint = suggest("", _table_names(path))
        raise ConfigError(f"{path} is not one term of a gain store. Add /TERM to it. {hint}")
    check_readable(path.parent)
    if not group_paths(path):
        hint = suggest(path.name, _table_names(path.parent))
        raise ConfigError(f"{path.parent} has no term {path.name}. {hint}")
    term = _open_table(path)
    if not all("gains" in group and "TYPE" in group.attrs for group in term.groups):
        raise DataError(f"{path} holds no gains. Give a term of a gain store, such as gains.qc/G.")
    return term


def open_terms(path: Path) -> list[StoredTerm]:
    """Open every term of a store, in the order of its chain, or the one that `STORE/TERM` names."""
    path = path.resolve()
    if group_paths(path) or (not path.exists() and (path.parent / ".zgroup").exists()):
        return [open_term(path)]
    check_readable(path)
    chain = our_attrs(path).get("config", {}).get("solver", {}).get("terms", [])
    names = [name for name in _table_names(path) if (group_path(path / name, 0) / "gains").is_dir()]
    if not names:
        raise DataError(NO_GAINS.format(path))
    return [open_term(path / name) for name in dict.fromkeys([*chain, *names]) if name in names]


def open_tables(path: Path, given: object) -> list[StoredTerm]:
    """Open all a store's tables, baseline corrections too, or one. Messages call it `given`."""
    is_one_table = bool(group_paths(path))
    check_readable(path.parent if is_one_table else path)
    paths = [path] if is_one_table else [path / name for name in _table_names(path)]
    tables = list(map(_open_table, paths))
    if not any("gains" in table for table in tables):
        raise DataError(NO_GAINS.format(given))
    return tables


def match_antennas(ours: list[str], theirs: list[str]) -> Array:
    """Return the index among theirs of each of our antennas, or -1: (len(ours),)."""
    ours, theirs = ([name.strip() for name in names] for names in (ours, theirs))
    if ours == theirs:  # The same array, even if some of its names are blank or repeated.
        return np.arange(len(ours))
    counts = Counter(ours) + Counter(theirs)
    indices = {name: index for index, name in enumerate(theirs) if name and counts[name] == 2}
    return np.array([indices.get(name, -1) for name in ours])
