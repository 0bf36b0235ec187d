"""Reads an H5parm as the stored solutions of one term.

Its tables give g = amplitude exp(i (phase + 2π ν clock + 2π TECU_HZ tec / ν)), with ν in hertz.
"""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.errors import ConfigError, DataError, choose
from mpical.gains.format import Reason
from mpical.gains.read import StoredWindow, hand_of, spans_around
from mpical.storage.files import is_remote

ENDINGS = (".h5", ".hdf5", ".h5parm")
AXES = ("time", "freq", "ant", "dir", "pol")
TECU_HZ = -8.44797245e9 / (2 * np.pi)
"""One TEC unit, as our parameter T."""
TABLES: dict[str, dict[str, str]] = {
    "complex": {"amplitude": "", "phase": ""},
    "diag_complex": {"amplitude": "", "phase": ""},
    "amplitude": {"amplitude": "amplitude"},
    "phase": {"phase": "phase"},
    "delay_and_offset": {"phase": "phase_offset", "clock": "delay"},
    "tec_and_offset": {"phase": "phase_offset", "tec": "TEC"},
    "delay_tec_and_offset": {"phase": "offset", "tec": "tec", "clock": "delay"},
}
"""For each gain type, the kinds of table that it takes, and the parameter that each becomes."""


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except (OSError, KeyError, ValueError) as error:
        cause = str(error) if path.exists() else "there is no such file"
        raise DataError(f"Cannot read {path} as an H5parm: {cause}. Check the name.") from error


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _axes(table: Any) -> list[str]:
    return _text(table["val"].attrs["AXES"]).replace(" ", "").split(",")


def _kind(table: Any) -> str:
    return _text(table.attrs["TITLE"]).removeprefix("scalar")


def _fitting_types(tables: list[Any]) -> list[str]:
    kinds = list(map(_kind, tables))
    return [name for name, taken in TABLES.items() if 0 < len(kinds) == len(taken.keys() & kinds)]


@dataclass(frozen=True, eq=False, kw_only=True)
class H5parmWindow(StoredWindow):
    """`groups` holds the file."""

    type_name: str
    tables: dict[str, str]
    """By kind, their paths in the file."""
    directions: slice
    n_pol: int

    def values(self, rows: Array) -> Array:
        tables, is_bad = self._read_tables(rows)
        tables = {kind: np.where(is_bad, 0, table) for kind, table in tables.items()}
        if self.kind == "gain":
            return tables["amplitude"] * np.exp(1j * tables["phase"])
        if self.type_name == "delay_and_offset":  # Its offset is at the middle of the band.
            tables["phase"] += np.pi * sum(self.band_hz) * tables["clock"]
        scaled = [table * (TECU_HZ if kind == "tec" else 1) for kind, table in tables.items()]
        return np.concatenate(scaled, axis=-1)

    def flags(self, rows: Array) -> Array:
        return np.asarray(self._read_tables(rows)[1].any(axis=-1))

    def reasons(self, rows: Array) -> Array:
        is_bad = self._read_tables(rows)[1]
        is_bad = is_bad if self.n_pol == 2 else is_bad.any(axis=-1, keepdims=True).repeat(2, -1)
        hands = [hand_of(name) for name in self.names[:2]] if self.n_pol == 2 else [0, 1]
        return is_bad[..., hands] * np.int8(Reason.NOT_IN_STORE)

    def __contains__(self, name: str) -> bool:
        return False

    def _read_tables(self, rows: Array) -> tuple[dict[str, Array], Array]:
        """Return values by kind, and which are bad, each (n_row, n_freq, n_ant, n_dir, n_pol)."""
        shape = (len(rows), *self.is_ever_solved.shape, self.n_pol)
        kinds, is_bad = TABLES[self.type_name], np.zeros(shape, bool)
        values = {kind: np.full(shape, float(kind == "amplitude")) for kind in kinds}
        with _opened(self.groups[0]) as file:
            for kind, path in self.tables.items():
                values[kind][:] = self._take(file[path], "val", rows)
                is_bad |= ~(self._take(file[path], "weight", rows) > 0) | ~np.isfinite(values[kind])
        return values, is_bad

    def _take(self, table: Any, name: str, rows: Array) -> Array:
        """Return `val` or `weight` on all five AXES. One that the table lacks has length 1."""
        axes = _axes(table)
        stored, order = np.unique(self.stored_rows[rows, 1], return_inverse=True)
        wanted = {"time": stored, "dir": self.directions}
        varies = dict(zip(axes, np.array(table[name].shape) > 1, strict=True))
        index = [wanted.get(axis, slice(None)) if varies[axis] else slice(None) for axis in axes]
        values = table[name][tuple(index)]
        axes += [axis for axis in AXES if axis not in axes]
        values = values.reshape(values.shape + (1,) * (len(AXES) - values.ndim))
        values = values.transpose([axes.index(axis) for axis in AXES])
        return values[order] if varies.get("time") else values


class H5parmAddress(NamedTuple):
    """FILE.h5[/SOLSET[/TABLE,TABLE]][@DIRECTION]"""

    path: Path
    solset: str | None
    tables: str | None
    direction: str | None

    @classmethod
    def parse(cls, path: Path) -> "H5parmAddress | None":
        ending, part = "|".join(map(re.escape, ENDINGS)), "(?:/([^/@]+))?"
        match = re.fullmatch(rf"(?i)(.*(?:{ending})){part}{part}(?:@(.+))?", str(path))
        if match and is_remote(path):
            raise ConfigError(f"An H5parm cannot be read from S3. Copy {path} to a disk.")
        if not is_remote(path) and path.is_file():
            return cls(path, None, None, None)
        if not match or Path(match[1]).is_dir():
            return None
        return cls(Path(match[1]), match[2], match[3], match[4])

    def window(self, type_name: str, hand: str, band_hz: tuple[float, float]) -> H5parmWindow:
        """`hand` and `band_hz` are the data's, for a file that does not give its own."""
        with _opened(self.path) as file:
            tables = self._choose_tables(file, type_name)
            axes = self._shared_axes([file[path] for path in tables.values()])
        time_s, stored_rows = np.unique(axes.get("time", [0.0]), return_index=True)
        freq_hz = np.array(axes.get("freq", [sum(band_hz) / 2]), float)
        band_hz = (float(freq_hz.min()), float(freq_hz.max())) if "freq" in axes else band_hz
        directions = [name.strip("[]") for name in axes.get("dir", [""])]
        chosen = slice(None)
        if self.direction:
            named = {name: slice(index, index + 1) for index, name in enumerate(directions)}
            chosen = choose(self.direction.strip("[]"), named, self.path, "direction")
        may_be_full = type_name == "complex" and len(tables) > 1
        pols = self._correlations(axes.get("pol", []), hand, may_be_full)
        has_params = all(TABLES[type_name].values())
        names = [f"{stem}_{pol}" for stem in TABLES[type_name].values() for pol in pols]
        shape = len(freq_hz), len(axes["ant"]), len(directions[chosen])
        window = H5parmWindow(
            groups=[self.path.resolve()],
            ddid=0,
            kind="param" if has_params else "gain",
            names=names if has_params else pols,
            time_s=time_s,
            stored_rows=np.column_stack([0 * stored_rows, stored_rows]),
            time_spans=time_s[:, None] + ([0, 0] if "time" in axes else [-np.inf, np.inf]),
            freq_spans=spans_around(freq_hz),
            freq_hz=freq_hz,
            covered_hz=band_hz,
            band_hz=band_hz,
            antennas=axes["ant"],
            is_ever_solved=np.zeros(shape, bool),
            direction_names=directions[chosen],
            type_name=type_name,
            tables=tables,
            directions=chosen,
            n_pol=len(pols),
        )
        return window.surveyed()

    def stored_type(self) -> str:
        """Return the gain type with the fewest parameters that holds the tables."""
        with _opened(self.path) as file:
            tables = self._tables(file)[1]
            is_full = any("pol" in table and len(table["pol"]) > 2 for table in tables)
            fitting = _fitting_types(tables)
        fewest = min(reversed(fitting), key=lambda name: len(TABLES[name]), default="complex")
        return "complex" if is_full else fewest

    def _tables(self, file: Any) -> tuple[Any, list[Any]]:
        """Return the solution set, and the tables that are asked for."""
        if not self.solset and len(file) != 1:
            raise ConfigError(
                f"{self.path} has the solution sets [{', '.join(file)}]. Name one, as in "
                f"{self.path}/sol000."
            )
        solset = choose(self.solset or next(iter(file)), dict(file), self.path, "solution set")
        members = solset if hasattr(solset, "keys") else []
        present = {name: solset[name] for name in members if f"{name}/val" in solset}
        names = self.tables.split(",") if self.tables else list(present)
        return solset, [choose(name, present, self.path, "table") for name in names]

    def _choose_tables(self, file: Any, type_name: str) -> dict[str, str]:
        solset, tables = self._tables(file)
        names, fitting = [table.name.split("/")[-1] for table in tables], _fitting_types(tables)
        if type_name not in fitting:
            advice = f"Set its type to one of {fitting}, or give" if fitting else "Give"
            raise ConfigError(
                f"A term of type {type_name} cannot take the tables [{', '.join(names)}] of "
                f"{self.path}. {advice} each table a term, as in "
                f"{self.path}{solset.name}/{(names or ['phase000'])[0]}."
            )
        return {_kind(table): table.name for table in tables}

    def _shared_axes(self, tables: list[Any]) -> dict[str, list[Any]]:
        shared: dict[str, list[Any]] = {}
        for table in tables:
            axes = _axes(table)
            shapes = {table["val"].shape, table["weight"].shape, tuple(len(table[a]) for a in axes)}
            has_our_axes = "ant" in axes and set(axes) <= set(AXES)
            if not has_our_axes or len(shapes) > 1 or not table["val"].size:
                raise DataError(
                    f"{self.path}{table.name} must have ant, no axis but {', '.join(AXES)}, and a "
                    "value and a weight at each point. Write it again."
                )
            for axis in axes:
                points = [v if axis in AXES[:2] else _text(v) for v in table[axis][:].tolist()]
                fewer, shared[axis] = sorted([points, shared.get(axis, points)], key=len)
                if fewer != shared[axis] and (len(fewer) > 1 or axis not in AXES[:2]):
                    raise ConfigError(
                        f"The tables of {self.path} differ in their {axis} axes. Give each a term, "
                        f"as in {self.path}{table.name}."
                    )
        return shared

    def _correlations(self, pols: list[str], hand: str, may_be_full: bool) -> list[str]:
        """DP3 writes X and Y whatever the feeds are, so hands are matched by their order."""
        first, second = "RL" if hand[0] in "RL" else "XY"
        as_ours = str.maketrans("XRYL", 2 * first + 2 * second)
        names = [pol.translate(as_ours) for pol in (["XX", "YY"] if pols in ([], ["I"]) else pols)]
        if len(names) > 2 and not may_be_full:
            raise ConfigError(
                f"{self.path} holds full Jones matrices. Load both their amplitudes and their "
                "phases, into a term of type complex."
            )
        return names
