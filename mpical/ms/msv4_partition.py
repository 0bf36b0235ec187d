"""One partition of an MSv4 processing set: its arrays, under the names of MSv2's columns."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mpical.arrays import Array
from mpical.errors import DataError
from mpical.ms.fields import DAY_S, MJD_ZERO
from mpical.storage.zarr_array import RowArray, ZarrArray
from mpical.storage.zarr_groups import Group

NODE = "zarr.json"
AXES = ["time", "baseline_id", "frequency", "polarization"]
IN_DATA_GROUPS = {
    "DATA": ("base", "correlated_data", "VISIBILITY"),
    "CORRECTED_DATA": ("corrected", "correlated_data", "VISIBILITY_CORRECTED"),
    "MODEL_DATA": ("model", "correlated_data", "VISIBILITY_MODEL"),
    "WEIGHT": ("base", "weight", "WEIGHT"),
    "WEIGHT_SPECTRUM": ("base", "weight", "WEIGHT"),
    "FLAG": ("base", "flag", "FLAG"),
    "UVW": ("base", "uvw", "UVW"),
}
"""For each column: its data group, its part in that, and xradio's name for its array."""
PER_ROW = ("UVW", "EXPOSURE", "TIME_CENTROID")
COORDINATES = (
    *("time", "scan_name", "field_name", "frequency", "polarization"),
    *("baseline_antenna1_name", "baseline_antenna2_name", "antenna_xds/antenna_name"),
)
EPOCHS_S = {"mjd": 0.0, "unix": 3506716800.0, "gps": 3822681619.0, "cxcsec": 4390329567.816}
"""As MJDs in seconds. The last two count on through leap seconds, so their epochs are in TAI."""


class Msv4Partition(Group):
    """Indexing gives a column's array as rows, padding and all."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.members = sorted(child.name for child in path.iterdir())
        self.data_groups: dict[str, dict[str, str]] = self.attrs.get("data_groups", {})
        self.writer = self.attrs.get("creator", {}).get("software_name", "").lower()
        self.file(NODE).pop("consolidated_metadata", None)  # Others may leave it stale.
        self._fetched: dict[str, Array] = {}

    def fetch(self) -> None:
        """Read what every partition will be asked for. In S3, several do so side by side."""
        self.names()
        self._fetched = {name: self.values(name) for name in COORDINATES}

    def __getstate__(self) -> dict[str, Any]:
        """Other ranks need nothing of the child groups."""
        known = {name: node for name, node in self._known.items() if name.count("/") < 2}
        return vars(self) | {"_arrays": {}, "_known": known}

    @property
    def attrs(self) -> dict[str, Any]:
        return self.file(NODE).get("attributes", {})

    def node(self, name: str) -> dict[str, Any]:
        """Return the metadata of an array or a child group, or nothing if there is none."""
        if name not in self._has:
            self._has[name] = name.split("/")[0] in self.members and self.has(f"{name}/{NODE}")
        return self.file(f"{name}/{NODE}") if self._has[name] else {}

    def attrs_of(self, name: str) -> dict[str, Any]:
        return self.node(name).get("attributes", {})

    def values(self, name: str, default: Any = None) -> Array:
        """Return the whole of a small array. Without a default, it must be there."""
        if name in self._fetched:
            return self._fetched.pop(name)
        if self.node(name):
            return ZarrArray(self.path / name, self.node(name)).read()
        if default is None:
            raise DataError(f"{self.path} has no {name}. Convert the Measurement Set again.")
        return np.asarray(default)

    def array_name(self, column: str) -> str:
        """Return the array that holds a column, or that would."""
        if column not in IN_DATA_GROUPS:
            return "EFFECTIVE_INTEGRATION_TIME" if column == "EXPOSURE" else column
        group, part, usual = IN_DATA_GROUPS[column]
        is_kept = group != "base" and self.node(column)  # xarray-ms keeps their names.
        return self.data_groups.get(group, {}).get(part) or (column if is_kept else usual)

    def data_group_of(self, column: str) -> dict[str, str]:
        """Return the first data group that has a column's visibilities, or else the base."""
        base, array = self.data_groups["base"], self.array_name(column)
        groups = (base, *self.data_groups.values())
        return next((group for group in groups if group.get("correlated_data") == array), base)

    def dims(self, name: str) -> tuple[str, ...]:
        return tuple(self.node(self.array_name(name)).get("dimension_names") or ())

    def __contains__(self, name: str) -> bool:
        dims = list(self.dims(name))
        return dims[:2] == AXES[:2] if name in PER_ROW else dims == AXES

    def __getitem__(self, name: str) -> ZarrArray:
        if name not in self._arrays:
            if name not in self:
                raise DataError(f"{self.path} has no {name}. Select other data, or fill it.")
            array = self.array_name(name)
            self._arrays[name] = RowArray(self.path / array, self.node(array))
        return self._arrays[name]

    def names(self) -> list[str]:
        """Return its columns. MSv2's name for an array comes before the array's own."""
        names = dict.fromkeys([*IN_DATA_GROUPS, *PER_ROW, *self.members])
        return [name for name in names if name in self]

    def is_padding(self, span: slice) -> Array:
        """Return which of a span's (n_row,) rows only fill the grid of times and baselines."""
        is_absent = np.isnan(self["UVW"].borrow(span)[:, 0])
        if is_absent.any() and "EXPOSURE" in self:
            is_absent &= ~(self["EXPOSURE"].borrow(span) > 0)
        return is_absent

    def mjd_seconds(self, name: str, values: Array) -> Array:
        """Return the values of an array of times as MSv2 has them."""
        attrs = self.attrs_of("time") | self.attrs_of(name)
        kind, unit = attrs.get("format"), str(np.ravel(attrs.get("units", "s"))[0])
        if kind not in EPOCHS_S or unit not in ("s", "d", "day"):
            raise DataError(
                f"{self.path / name} has the format {kind} and the units {unit}. Store it in "
                f"seconds, as one of {', '.join(EPOCHS_S)}."
            )
        in_days = unit != "s" or (kind == "mjd" and not (values > 1e6).any())
        time_s = values.astype(float) * (DAY_S if in_days else 1) + EPOCHS_S[kind]
        if kind in ("gps", "cxcsec"):
            import erfa

            date = erfa.jd2cal(*erfa.ufunc.taiutc(MJD_ZERO, np.nan_to_num(time_s) / DAY_S)[:2])
            time_s -= erfa.ufunc.dat(*date)[0]
        return time_s

    def step(self, axis: str, attribute: str, array: str) -> Array:
        """Return the (n,) width of each time or channel. xarray-ms adds an array if they differ."""
        with suppress(KeyError, TypeError, ValueError):
            if np.isfinite(width := float(self.attrs_of(axis)[attribute]["data"])):
                return np.full(self.node(axis)["shape"], width)
        widths = self.values(array)
        return np.nan_to_num(np.fmax.reduce(widths.reshape(len(widths), -1), axis=1))
