"""The one reader of gain stores, ours or QuartiCal's.

A store has a table for each term, and a table has a zarr group for each partition. A StoredTerm is
one table. A StoredWindow joins its groups in one spectral window, so that each time is one row.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from mpical.arrays import Array, consecutive_runs, slices
from mpical.errors import ConfigError, DataError, suggest
from mpical.gains.format import Reason, check_readable
from mpical.storage.publish import partial_path
from mpical.storage.zarr_groups import DASKMS, Group, group_path, group_paths, our_attrs

STORED_SLAB_CELLS = 1 << 18
NO_GAINS = "{} holds no gains. Give a gain store, or one term in it."
HAND_REASONS, CENTROIDS = "hand_flag_reasons", "centroid_offsets"
SNR_TYPES = ("complex", "diag_complex", "amplitude", "phase", "delay_and_offset")
"""Those whose stored errors give a signal-to-noise ratio."""


def hand_of(name: str) -> int:
    """Return 0 or 1 for a correlation, or a parameter, whose name ends with its hand."""
    return int(name[-1] in "YL")


@dataclass(frozen=True)
class Gauge:
    """What brings stored solutions to one gauge. See `gains.gauge`."""

    changes: dict[tuple[Path, int], Array] = field(default_factory=dict)
    """By group and row, the (n_freq, n_dir, n_hand, n) phases and slopes to add, if any."""
    is_referenced: bool = True
    """Whether the store had a reference antenna."""


@dataclass(frozen=True, eq=False, kw_only=True)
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
    time_spans: Array
    freq_spans: Array
    """(n_time, 2) and (n_freq, 2): the ends of each solution, as far as the store shows them."""
    first_cells: Array | None = None
    """(n_freq,): where each solution starts along `gain_freq`, if it has several gains."""
    covered_hz: tuple[float, float]
    """The lowest and the highest frequency that has a gain."""
    band_hz: tuple[float, float]
    """The band to which the parameters refer."""
    antennas: list[str]
    is_ever_solved: Array
    """(n_freq, n_ant, n_dir), in either hand."""
    has_gaps: Array = field(default_factory=lambda: np.zeros(0, bool))
    """(n_freq, n_ant, n_dir, 2): whether some times, but not all, have to be bridged."""
    share_solved: Array = field(default_factory=lambda: np.zeros(0))
    """(n_ant,): the share of the solutions in which the antenna has a gain for every hand."""
    direction_names: list[str]
    """Empty unless the store has them."""
    reasons_name: str = ""
    """The array that says most about flags, if there is one."""
    is_dated: bool = False
    has_rivals: bool = False
    """Whether solutions were left out for sharing their time with others."""
    min_snr: float = 0.0
    """Weaker solutions count as flagged."""
    gauge: Gauge = Gauge()

    @property
    def n_dir(self) -> int:
        return self.is_ever_solved.shape[-1]

    @cached_property
    def cycle_s(self) -> float:
        """The usual time from one scan's solutions to the next's; infinite for one solution."""
        steps, is_new = np.diff(self.time_s), np.diff(self.stored_rows[:, 0]) != 0
        return float(np.median(steps[is_new]) if is_new.any() else max(steps, default=np.inf))

    @cached_property
    def spacing_hz(self) -> float:
        """The usual step between solutions; infinite if there is only one."""
        return float(np.median(abs(np.diff(self.freq_hz)))) if len(self.freq_hz) > 1 else np.inf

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

    def reasons(self, rows: Array) -> Array:
        """Return (n_row, n_freq, n_ant, n_dir, 2): each hand's NONE, NO_SIGNAL or NOT_IN_STORE."""
        flags = self.flags(rows)[..., None]
        is_bad, is_silent = flags.repeat(2, axis=-1), np.zeros(1, bool)
        if self.reasons_name and flags.any():
            stored = self.read(self.reasons_name, rows)
            stored = stored.reshape(*stored.shape[:4], -1)
            by_hand, is_silent = stored > 0, stored == Reason.NO_SIGNAL
            if self.first_cells is not None:
                by_hand = np.logical_and.reduceat(by_hand, self.first_cells, axis=1)
                is_silent = np.logical_or.reduceat(is_silent, self.first_cells, axis=1)
            is_bad &= by_hand | ~by_hand[..., ::-1]  # A flag without a reason is for both.
        if self.min_snr:
            values, errors = abs(self.values(rows)), self.errors(rows)
            for index, name in enumerate(self.names):
                if name.startswith("phase"):
                    is_bad[..., hand_of(name)] |= self.min_snr * errors[..., index] > 1
                elif name.startswith("amplitude") or (self.kind == "gain" and len(set(name)) == 1):
                    is_weak = self.min_snr * errors[..., index] > values[..., index]
                    is_bad[..., hand_of(name)] |= is_weak
        return is_bad * np.where(is_silent, np.int8(Reason.NO_SIGNAL), np.int8(Reason.NOT_IN_STORE))

    def centroid_offsets(self, rows: Array) -> Array:
        """Return seconds and hertz from each centre to its data's, as (n_row, n_freq, n_ant, 2)."""
        if self.is_dated:
            return self.read(CENTROIDS, rows).astype(float)
        return np.zeros((len(rows), 1, 1, 2))

    def row_keys(self, rows: Array) -> list[tuple[Path, int]]:
        return [(self.groups[group], row) for group, row in self.stored_rows[rows].tolist()]

    def gauge_changes(self, rows: Array) -> Array | None:
        """Return the gauge's changes as (n_row, n_freq, n_dir, n_hand, n), if it has any."""
        if not (changes := self.gauge.changes):
            return None
        zero = np.zeros_like(next(iter(changes.values())))
        return np.array([changes.get(key, zero) for key in self.row_keys(rows)])

    def surveyed(self, keeps_repeats: bool = False) -> Self:
        """Read every flag. Of rows that share a time, keep the one with the most solutions."""
        is_solved, is_known, is_missing = np.zeros((3, *self.is_ever_solved.shape, 2), bool)
        n_solved, n_cells, by_row = np.zeros(len(self.antennas)), 0, []
        for rows in self.slabs():
            reasons = self.reasons(rows)
            is_good, is_gap = reasons == Reason.NONE, reasons == Reason.NOT_IN_STORE
            is_solved |= is_good.any(axis=0)
            is_known |= ~is_gap.all(axis=0)
            is_missing |= is_gap.any(axis=0)
            in_any = is_good.any(axis=2, keepdims=True)
            is_whole = (is_good == in_any).all(axis=-1) & in_any.any(axis=-1)
            n_solved += is_whole.sum(axis=(0, 1, 3))
            n_cells += int(in_any.any(axis=-1).sum())
            by_row += [np.count_nonzero(row) for row in is_good]
        order = np.lexsort([np.negative(by_row), self.time_s])
        kept = order if keeps_repeats else order[np.unique(self.time_s, return_index=True)[1]]
        return replace(
            self,
            time_s=self.time_s[kept],
            time_spans=self.time_spans[kept],
            stored_rows=self.stored_rows[kept],
            is_ever_solved=is_solved.any(axis=-1),
            has_rivals=bool(np.delete(by_row, kept).any()),
            has_gaps=is_known & is_missing,
            share_solved=n_solved / max(1, n_cells),
        )

    def attribute(self, key: str, rows: Array) -> Array:
        """Return an attribute of each row's group, such as FIELD_ID, or else 0: (n_row,)."""
        numbers = self.stored_rows[rows, 0]
        values = {number: Group(self.groups[number]).attrs.get(key, 0) for number in set(numbers)}
        return np.array([values[number] for number in numbers])

    def has_repeated_times(self) -> bool:
        return sum(Group(path)["gain_time"].shape[0] for path in self.groups) > len(self.time_s)

    def slabs(self) -> list[Array]:
        """Return all the rows, in runs that are small enough to read at once."""
        cuts = self.time_slabs(len(self.time_s), len(self.freq_hz))
        return [np.arange(slab.start, slab.stop) for slab in cuts]

    def time_slabs(self, n_time: int, n_freq: int) -> Iterator[slice]:
        """As `slabs`, for the same antennas and directions at other times and frequencies."""
        return slices(n_time, max(1, STORED_SLAB_CELLS // (n_freq * self.is_ever_solved[0].size)))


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

    def windows(self, kind: str, keeps_repeats: bool = False) -> list[StoredWindow]:
        """Return the `gain` or the `param` arrays, by spectral window. This reads every flag."""

        def window_of(group: Group) -> tuple[int, bytes]:
            # QuartiCal marks nothing as finished, but a run of it that was cut short lacks chunks.
            if not (group[f"{kind}s"].is_whole() and group[f"{kind}_flags"].is_whole()):
                raise DataError(
                    f"{group.path} lacks chunks: its run has not finished. Run it again."
                )
            return group.attrs.get("DATA_DESC_ID", 0), group[f"{kind}_freq"].read().tobytes()

        parts = self.split(window_of).items()
        return [part._join(ddid, kind).surveyed(keeps_repeats) for (ddid, _), part in parts]

    def _join(self, ddid: int, kind: str) -> StoredWindow:
        first = self.groups[0]
        times = [group[f"{kind}_time"].read() for group in self.groups]
        rows = [(number, row) for number, part in enumerate(times) for row in range(len(part))]
        time_s = np.concatenate(times)
        gain_hz, freq_hz = first["gain_freq"].read(), first[f"{kind}_freq"].read()
        order, time_spans, first_cells = np.argsort(time_s), np.column_stack([time_s] * 2), None
        covered_hz = float(gain_hz.min()), float(gain_hz.max())
        if "gain_time_span" in first:
            time_spans = np.concatenate([spans for (spans,) in self.arrays("gain_time_span")])
            freq_spans = first["gain_freq_span"].read()
            covered_hz = float(freq_spans.min()), float(freq_spans.max())
            if len(freq_hz) < len(gain_hz):
                first_cells = _first_cells(gain_hz, freq_hz)
                ends = (join.reduceat(gain_hz, first_cells) for join in (np.minimum, np.maximum))
                freq_spans = np.column_stack(list(ends))
        else:
            freq_spans = spans_around(freq_hz)
        for group in self.groups:
            group.release()
        return StoredWindow(
            groups=[group.path for group in self.groups],
            ddid=ddid,
            kind=kind,
            names=list(map(str, first["param_name" if kind == "param" else "correlation"].read())),
            time_s=time_s[order],
            stored_rows=np.array(rows)[order],
            freq_hz=freq_hz,
            time_spans=time_spans[order],
            freq_spans=freq_spans,
            first_cells=first_cells,
            reasons_name=next((n for n in (HAND_REASONS, "gain_flag_reasons") if n in first), ""),
            is_dated=CENTROIDS in first,
            covered_hz=covered_hz,
            band_hz=tuple(self.attrs.get("BAND_HZ", covered_hz)),
            antennas=self.antennas,
            is_ever_solved=np.zeros(first[f"{kind}_flags"].shape[1:], bool),
            direction_names=self.attrs.get("DIRECTION_NAMES", []),
        )

    def datasets(self, *only: str) -> Iterator[Any]:
        """Yield each group as an xarray Dataset: whole, or with only some arrays and their axes."""
        import xarray

        # Built from arrays, because xarray's own reader needs zarr 3 and dask-ms needs zarr 2.
        for group in self.groups:
            axes = [dim for name in only for dim in group.dims(name) if dim in group]
            names = [*only, *axes] or group.names()
            variables = {name: (group.dims(name), group[name].read()) for name in names}
            group.release()
            attrs = {key: value for key, value in group.attrs.items() if key != DASKMS}
            yield xarray.Dataset(variables, attrs=attrs)


def spans_around(freq_hz: Array) -> Array:
    """Return (n, 2) spans that meet between neighbours, for solutions whose own are not stored."""
    reach = abs(np.gradient(freq_hz)) / 2 if len(freq_hz) > 1 else np.inf
    return np.column_stack([freq_hz - reach, freq_hz + reach])


def _first_cells(chan_hz: Array, interval_hz: Array) -> Array:
    """Return where each run of channels starts, given their means."""
    starts = [0]
    for mean_hz in interval_hz[:-1]:
        excess = np.cumsum(chan_hz[starts[-1] :] - mean_hz)
        starts.append(starts[-1] + int(abs(excess).argmin()) + 1)
    return np.array(starts)


def _open_table(path: Path) -> StoredTerm:
    return StoredTerm([Group(group) for group in group_paths(path)])


def _table_names(store: Path) -> list[str]:
    return [child.name for child in sorted(store.iterdir()) if group_paths(child)]


def open_term(path: Path) -> StoredTerm:
    """Open `STORE/TERM`, if the store is whole."""
    path = path.resolve()
    for folder in (path, path.parent):
        if (folder / "table.dat").exists():
            raise ConfigError(
                f"{folder} is a CASA table, from which mpical cannot read gains. Give a term of a "
                "gain store, such as gains.qc/G."
            )
    if (path / ".zgroup").exists() and not group_paths(path):
        check_readable(path)
        hint = suggest("", _table_names(path))
        raise ConfigError(f"{path} is not one term of a gain store. Add /TERM to it. {hint}")
    if not path.exists() and partial_path(path).exists():
        check_readable(path)
    check_readable(path.parent)
    if not group_paths(path):
        if not (names := _table_names(path.parent)):
            found = "is no gain store" if path.exists() else "does not exist"
            raise ConfigError(f"{path} {found}. Give a term of a gain store, such as gains.qc/G.")
        raise ConfigError(f"{path.parent} has no term {path.name}. {suggest(path.name, names)}")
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


def solved_antennas(windows: list[StoredWindow]) -> Array:
    """Return (n_ant,): whether each has a solution anywhere."""
    return np.logical_or.reduce([window.is_ever_solved.any(axis=(0, 2)) for window in windows])


def match_antennas(
    ours: list[str],
    theirs: list[str],
    has_rows: Array | bool = True,
    is_solved: Array | bool = True,
) -> Array:
    """Return the index among theirs of each of our antennas, or -1: (len(ours),).

    Where a name is repeated, only ours with rows count, and theirs with solutions.
    """

    def by_name(names: list[str], is_used: Array | bool) -> dict[str, int]:
        pairs = zip(names, np.broadcast_to(is_used, len(names)), strict=True)
        used = [(name, index) for index, (name, counts) in enumerate(pairs) if name and counts]
        counts = Counter(name for name, _ in used)
        return {name: index for name, index in used if counts[name] == 1}

    ours, theirs = ([name.strip() for name in names] for names in (ours, theirs))
    # The same array matches in order, even if some of its names are blank or repeated.
    matches = np.arange(len(ours)) if ours == theirs else np.full(len(ours), -1)
    stored = by_name(theirs, True) | by_name(theirs, is_solved)
    for name, index in by_name(ours, has_rows).items():
        is_taken = matches[index] >= 0 and np.broadcast_to(is_solved, len(theirs))[index]
        matches[index] = matches[index] if is_taken else stored.get(name, matches[index])
    return matches
