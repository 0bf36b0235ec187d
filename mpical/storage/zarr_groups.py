"""dask-ms's layout: a store holds tables, and table T holds the groups T/T_0, T/T_1 and so on."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array, slices
from mpical.errors import DataError, explain
from mpical.storage import durable, files, seal
from mpical.storage.zarr_array import ZarrArray, describe_array

DASKMS = "__daskms_zarr_attr__"
ZARR_GROUP = {"zarr_format": 2}
NUMPY_TAG = "__numpy__"


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {error}. Restore it from a copy.") from error
    except OSError as error:
        raise DataError(explain(error, f"read {path}")) from error


def write_json(path: Path, value: Any) -> None:
    durable.write(path, json.dumps(value).encode())


def to_plain(value: Any) -> Any:
    """Return any casacore keyword or table cell in a form that JSON can hold."""
    if isinstance(value, np.ndarray | complex):
        array = np.asarray(value)
        items = array.ravel().view(array.real.dtype) if array.dtype.kind == "c" else array.ravel()
        return {NUMPY_TAG: array.dtype.str, "shape": array.shape, "items": items.tolist()}
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    return value


def from_plain(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if NUMPY_TAG not in value:
        return {key: from_plain(item) for key, item in value.items()}
    dtype = np.dtype(value[NUMPY_TAG])
    array = np.array(value["items"], np.zeros(0, dtype).real.dtype).view(dtype)
    return array.reshape(value["shape"]) if value["shape"] else array.item()


def our_attrs(folder: Path) -> dict[str, Any]:
    """Return what mpical recorded of a store or table; nothing, if another program wrote it."""
    path = folder / ".zattrs"
    return read_json(path).get("mpical", {}) if path.is_file() else {}


def require_version(folder: Path, latest: int) -> None:
    if our_attrs(folder).get("format_version", latest) > latest:
        raise DataError(f"{folder} was written by a later mpical. Upgrade to read it.")


def note(folder: Path, **attrs: Any) -> None:
    write_json(folder / ".zattrs", {"mpical": our_attrs(folder) | attrs})


def make_folder(path: Path) -> None:
    """Make a store or a table: a zarr group that holds only other groups."""
    write_json(path / ".zgroup", ZARR_GROUP)


def group_path(table: Path, number: int) -> Path:
    return table / f"{table.name}_{number}"


def group_paths(table: Path) -> list[Path]:
    """Return a table's groups in numeric order, or none if there is no such table."""
    if not table.is_dir():
        return []
    pattern = re.compile(re.escape(table.name) + r"_(\d+)")
    matches = filter(None, (pattern.fullmatch(child.name) for child in table.iterdir()))
    return [table / match[0] for match in sorted(matches, key=lambda match: int(match[1]))]


class Variable(NamedTuple):
    dims: tuple[str, ...]
    dtype: Any
    is_coordinate: bool = False
    values: Array | None = None
    """If they are known at once, they are stored in one chunk."""


class Group:
    """The arrays and attributes of one partition of a table."""

    def __init__(self, path: Path, known: dict[str, Any] | None = None) -> None:
        """`known` holds metadata files that need not be read."""
        self.path, self._known = path, known or {}
        self._arrays: dict[str, ZarrArray] = {}
        self._has: dict[str, bool] = {}
        self.written: seal.Receipts = {}
        """The files that `create_group` staged."""

    @classmethod
    def from_consolidated(cls, path: Path) -> "Group":
        """Open a group with one read. Other writers leave `.zmetadata` stale, but we do not."""
        return cls(path, read_json(path / ".zmetadata")["metadata"])

    def file(self, name: str) -> Any:
        if name not in self._known:
            self._known[name] = read_json(self.path / name)
        return self._known[name]

    @property
    def attrs(self) -> dict[str, Any]:
        return self.file(".zattrs")

    def names(self) -> list[str]:
        return sorted(child.name for child in self.path.iterdir() if child.name in self)

    def has(self, file_name: str) -> bool:
        """It is read at once, since whoever asks will want it, and asking first costs a call."""
        if file_name not in self._known:
            try:
                self._known[file_name] = json.loads((self.path / file_name).read_bytes())
            except (FileNotFoundError, NotADirectoryError):
                return False
            except (OSError, ValueError):  # `file` reports it, if it is ever needed.
                pass
        return True

    def __contains__(self, name: str) -> bool:
        if name not in self._has:
            self._has[name] = not name.startswith(".z") and self.has(f"{name}/.zarray")
        return self._has[name]

    def __getitem__(self, name: str) -> ZarrArray:
        if (array := self._arrays.get(name)) is None:
            array = self._arrays[name] = ZarrArray(self.path / name, self.file(f"{name}/.zarray"))
        return array

    def dims(self, name: str) -> tuple[str, ...]:
        if not self.has(key := f"{name}/.zattrs") and self.has(".zmetadata"):
            merged = self.file(".zmetadata")["metadata"]
            self._known |= {key: merged[key]} if key in merged else {}
        return tuple(self.file(key)["_ARRAY_DIMENSIONS"])

    def release(self) -> None:
        """Free the arrays' buffers."""
        self._arrays.clear()


def create_group(
    path: Path,
    attrs: dict[str, Any],
    sizes: dict[str, int],
    chunks: dict[str, int],
    variables: dict[str, Variable],
    coordinates: dict[str, Array] | None = None,
    is_compact: bool = False,
) -> Group:
    """Write a group's metadata and 1-D coordinates. Dimensions not in `chunks` are not cut.

    is_compact : keep the arrays' attributes only in `.zmetadata`, where dask-ms and xarray look
    """
    steps = {dim: max(1, min(chunks.get(dim, size), size)) for dim, size in sizes.items()}
    lengths = {
        dim: [part.stop - part.start for part in slices(size, steps[dim])] or [0]
        for dim, size in sizes.items()
    }
    attrs = attrs | {DASKMS: {"chunks": lengths}}
    known: dict[str, Any] = {".zgroup": ZARR_GROUP, ".zattrs": attrs}
    for dim, axis in (coordinates or {}).items():
        variables = variables | {dim: Variable((dim,), axis.dtype, values=axis)}
    for name, (dims, dtype, is_coordinate, values) in variables.items():
        shape, chunk = [sizes[dim] for dim in dims], [steps[dim] for dim in dims]
        known[f"{name}/.zarray"] = describe_array(shape, chunk if values is None else shape, dtype)
        known[f"{name}/.zattrs"] = array_attrs(name, dims, is_coordinate)
    known[".zmetadata"] = {"metadata": dict(known), "zarr_consolidated_format": 1}
    group = Group(path, known)
    names = [name for name in known if not (is_compact and name.endswith("/.zattrs"))]
    texts = [(path / name, json.dumps(known[name]).encode()) for name in names]
    group.written = seal.merged(files.map_files(path, lambda pair: seal.put(*pair), texts))
    for name, variable in variables.items():
        if variable.values is not None:
            group.written |= group[name].write(variable.values)
    return group


def array_attrs(name: str, dims: Sequence[str], is_coordinate: bool = False) -> dict[str, Any]:
    is_axis = name in dims
    kind = "numpy.ndarray" if is_axis else "dask.array.core.Array"
    daskms = {"dims": list(dims), "coordinate": is_axis or is_coordinate, "array_type": kind}
    return {"_ARRAY_DIMENSIONS": list(dims), DASKMS: daskms}


def consolidated(group: Group, new: Sequence[str] = ()) -> dict[str, Any]:
    """Return what `.zmetadata`, which dask-ms prefers to the arrays' own files, should hold."""
    arrays = sorted({*group.names(), *new})
    names = [f"{name}/{file}" for name in arrays for file in (".zarray", ".zattrs")]
    known = {name: group.file(name) for name in (".zgroup", ".zattrs", *names) if group.has(name)}
    return {"metadata": known, "zarr_consolidated_format": 1}
