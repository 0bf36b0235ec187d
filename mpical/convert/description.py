"""A casacore table in plain terms: its cells as arrays, and its description as JSON.

dask-ms's layout has nowhere for the types, units, frames and other keywords that describe a table,
so they go into the attributes of the table's folder.
"""

import contextlib
import json
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from casacore import tables

from mpical.arrays import Array
from mpical.errors import DataError
from mpical.ms.base import Shape
from mpical.ms.create import tiled_manager
from mpical.storage import zarr_groups
from mpical.storage.zarr_groups import Group, from_plain, our_attrs, to_plain, write_json

LAYOUT_VERSION = 1
COPY_SLAB_BYTES = 4 << 20
DTYPES = {
    "boolean": "?",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "int64": "i8",
    "float": "f4",
    "double": "f8",
    "complex": "c8",
    "dcomplex": "c16",
    "string": "O",
    "record": "O",
}
CACHES = ("SORTED_TABLE", "SORT_COLUMNS")
"""Keywords with which CASA remembers a sort. It makes them again when it needs to."""


class Description(NamedTuple):
    columns: dict[str, dict[str, Any]]
    keywords: dict[str, Any]
    subtables: dict[str, str]
    """By keyword, where each is: its path in casacore, and its table's name in zarr."""
    info: dict[str, str]

    @classmethod
    def of_table(cls, table: tables.table) -> "Description":
        keywords = {k: table.getkeyword(k) for k in table.keywordnames() if k not in CACHES}
        links = [k for k, v in keywords.items() if isinstance(v, str) and v.startswith("Table: ")]
        subtables = {name: keywords.pop(name).removeprefix("Table: ") for name in links}
        columns = {name: table.getcoldesc(name) for name in table.colnames()}
        info = table.info()
        if info["subType"] == "CONCATENATED":  # The copy is one table, and no multi-MS.
            readme = info["readme"].partition("Virtual concatenation")[0].splitlines(keepends=True)
            kept = "".join(line for line in readme if not line.startswith("AxisType"))
            info |= {"subType": "", "readme": kept}
        return cls(columns, keywords, subtables, info)

    @classmethod
    def load(cls, folder: Path) -> "Description | None":
        zarr_groups.require_version(folder, LAYOUT_VERSION)
        attrs = our_attrs(folder)
        return cls(**from_plain(attrs["casacore"])) if "casacore" in attrs else None

    @classmethod
    def standard(cls, name: str) -> "Description":
        """Describe a table as the Measurement Set's definition does, with its required columns."""
        info = {"type": "Measurement Set" if name == "MAIN" else "", "subType": "", "readme": ""}
        columns = {k: v for k, v in _defined(tables.required_ms_desc, name).items() if k[0] != "_"}
        return cls(columns, {"MS_VERSION": 2.0} if name == "MAIN" else {}, {}, info)

    def with_columns_of(
        self, name: str, groups: list[Group], excluded: Sequence[str] = ()
    ) -> "Description":
        """Add the columns that a zarr table has gained, or that dask-ms left undescribed."""
        columns, defined = dict(self.columns), _defined(tables.complete_ms_desc, name)
        kinds = {np.dtype(dtype): kind for kind, dtype in DTYPES.items() if kind != "record"}
        for group in groups:
            for column in sorted(set(group.names()) - {"ROWID", *columns, *excluded}):
                dtype, n_dim = group[column].dtype, len(group[column].shape) - 1
                kind = "string" if dtype.kind in "US" else kinds.get(dtype)
                if kind is None or group.dims(column)[:1] != ("row",):
                    raise DataError(
                        f"casacore cannot hold {group.path / column}, which is {dtype} with the "
                        f"axes {group.dims(column)}. Leave it out with --exclude."
                    )
                spec = {"valueType": kind, "option": 0, "maxlen": 0, "comment": "", "keywords": {}}
                is_defined = defined.get(column, {}).get("valueType") == kind
                spec |= {"ndim": n_dim} if n_dim else {}
                columns[column] = defined[column] if is_defined else spec
        return self._replace(columns={k: v for k, v in columns.items() if k not in excluded})

    def save(self, folder: Path) -> None:
        attrs = {"format_version": LAYOUT_VERSION, "casacore": to_plain(self._asdict())}
        write_json(folder / ".zattrs", {"mpical": attrs})

    def dtype(self, column: str) -> np.dtype[Any]:
        return np.dtype(DTYPES[self.columns[column]["valueType"]])

    def create(
        self, path: Path, n_rows: int, tiled: Iterable[tuple[str, Shape]] = ()
    ) -> tables.table:
        """Make a table with no cells filled. Each `tiled` column comes with its largest shape."""
        plain = {"dataManagerType": "StandardStMan", "dataManagerGroup": "StandardStMan"}
        columns = {name: spec | plain for name, spec in _for_casacore(self.columns).items()}
        managers = {}
        for number, (name, shape) in enumerate(tiled, 1):
            is_fixed = "shape" in columns[name]
            manager = tiled_manager(f"Tiled{name}", shape, self.dtype(name), is_fixed)
            managers[f"*{number}"] = manager | {"COLUMNS": [name]}
        table = tables.table(str(path), columns, nrow=n_rows, dminfo=managers, ack=False)
        for name, value in _for_casacore(self.keywords).items():
            table.putkeyword(name, np.float32(value) if name == "MS_VERSION" else value)
        table.putinfo({key: value for key, value in self.info.items() if key != "readme"})
        for line in self.info["readme"].split("\n")[:-1]:
            table.addreadmeline(line)
        return table


def _defined(describe: Any, name: str) -> dict[str, Any]:
    """Standard error is closed meanwhile, since casacore complains of its own definitions."""
    with contextlib.ExitStack() as undoing, open(os.devnull, "w") as nowhere:  # noqa: PTH123
        undoing.callback(os.close, kept := os.dup(2))
        undoing.callback(os.dup2, kept, 2)
        os.dup2(nowhere.fileno(), 2)
        try:
            return describe(name)
        except RuntimeError:  # An observatory's own table.
            return {}


def _for_casacore(value: Any) -> Any:
    """An empty list stood for strings, and would come back as integers."""
    if isinstance(value, dict) and value.keys() != {"shape", "array"}:
        return {key: _for_casacore(item) for key, item in value.items()}
    return {"shape": [0], "array": []} if isinstance(value, list) and not value else value


def slab_rows(shape: Shape, dtype: np.dtype[Any]) -> int:
    """Return how many table cells to move at once."""
    item_bytes = 200 if dtype.hasobject else dtype.itemsize
    return max(1, COPY_SLAB_BYTES // (max(1, math.prod(shape)) * item_bytes))


def cell_shapes(opened: tables.table, column: str, rows: slice) -> set[Any]:
    """Return the shapes of some table cells of an array column, with None for an empty one."""
    numbers = range(rows.start, rows.stop)
    try:
        texts = set(opened.getcolshapestring(column, rows.start, len(numbers)) if numbers else [])
    except RuntimeError:
        texts = {
            opened.getcolshapestring(column, n, 1)[0] if opened.iscelldefined(column, n) else None
            for n in numbers
        }
    return {text and (tuple(json.loads(text)) or (0,)) for text in texts}


def as_array(values: Any, dtype: np.dtype[Any]) -> Array:
    """Return what python-casacore read. Its strings come as a list, or as a shape and a list."""
    if isinstance(values, dict):
        return np.array(values["array"], dtype).reshape(values["shape"])
    return np.asarray(values, dtype)


def put_cells(target: tables.table, column: str, values: Array, start: int = 0) -> None:
    """Write (n_row, ...) values from a row on."""
    given: Any = values
    if values.dtype.kind in "OUS":
        texts = [text.decode() if isinstance(text, bytes) else str(text) for text in values.flat]
        given = {"shape": values.shape, "array": texts} if values.ndim > 1 else texts
    target.putcol(column, given, start, len(values))
