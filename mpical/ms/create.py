"""Writes a new Measurement Set, in either form."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from casacore import tables

from mpical.arrays import Array
from mpical.storage.table import PARTITION_SCHEMA, Variable, create_group, group_path, make_folder

Columns = dict[str, Array]
Subtables = dict[str, list[Columns]]
"""Each subtable as runs of rows; within a run, a column's cells have one shape."""

GROUP_KEYS = ("FIELD_ID", "DATA_DESC_ID", "SCAN_NUMBER")
TILE_BYTES = 1 << 20
SUBTABLE_DIMS = {
    "POSITION": ("xyz",),
    "OFFSET": ("xyz",),
    "UVW": ("uvw",),
    "CORR_PRODUCT": ("corr", "corrprod_idx"),
    "CORR_TYPE": ("corr",),
    "TIME_RANGE": ("obs-exts",),
    "BEAM_OFFSET": ("receptors", "radec"),
    "POL_RESPONSE": ("receptors", "receptors-2"),
    **dict.fromkeys(["POLARIZATION_TYPE", "RECEPTOR_ANGLE"], ("receptors",)),
    **dict.fromkeys(["CHAN_FREQ", "CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"], ("chan",)),
    **dict.fromkeys(["PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"], ("field-poly", "field-dir")),
}


def write_zarr(path: Path, subtables: Subtables, main: Iterable[Columns], chunk_rows: int) -> None:
    """Write each item of `main` as a group, partitioned by the keys that are constant in it."""
    make_folder(path)
    for name, groups in {**subtables, "MAIN": main}.items():
        make_folder(path / name)
        n_written = 0
        for number, columns in enumerate(groups):
            n_rows = len(next(iter(columns.values())))
            columns = columns | {"ROWID": np.arange(n_written, n_written + n_rows, dtype="i4")}
            keys = [key for key in GROUP_KEYS if name == "MAIN" and np.ptp(columns[key]) == 0]
            _write_group(group_path(path / name, number), columns, keys, chunk_rows)
            n_written += n_rows


def _write_group(path: Path, columns: Columns, keys: list[str], chunk_rows: int) -> None:
    attrs = {key: int(columns[key][0]) for key in keys}
    sizes: dict[str, int] = {}
    variables = {}
    for name, values in columns.items():
        if name not in keys:
            cell_dims = SUBTABLE_DIMS.get(name, ("chan", "corr")[3 - values.ndim :])
            variables[name] = Variable(
                ("row", *cell_dims), object if values.dtype.kind == "U" else values.dtype
            )
            sizes.update(zip(variables[name].dims, values.shape, strict=True))
    schema = {PARTITION_SCHEMA: [[key, "int32"] for key in keys]}
    group = create_group(path, {**attrs, **schema}, sizes, {"row": chunk_rows}, variables)
    for name in variables:
        group[name].write(columns[name])


def write_casacore(path: Path, subtables: Subtables, main: Iterable[Columns]) -> None:
    with tables.default_ms(str(path)) as ms:
        for number, columns in enumerate(main):
            for name, values in columns.items():
                if number == 0 and (values.ndim == 3 or name not in ms.colnames()):
                    _add_tiled_column(ms, name, values)
            _append(ms, columns)
    for name, groups in subtables.items():
        with tables.table(str(path / name), readonly=False, ack=False) as subtable:
            for columns in groups:
                _append(subtable, columns)


def _append(table: tables.table, columns: Columns) -> None:
    start, n_rows = table.nrows(), len(next(iter(columns.values())))
    table.addrows(n_rows)
    for name, values in columns.items():
        table.putcol(name, values, start, n_rows)


def _add_tiled_column(table: tables.table, name: str, like: Array) -> None:
    if name in table.colnames():
        table.removecols(name)
    kind = {"c8": "complex", "c16": "dcomplex", "f4": "float", "f8": "double", "b1": "boolean"}
    description = tables.makearrcoldesc(
        name, None, ndim=like.ndim - 1, valuetype=kind[like.dtype.str[1:]]
    )
    tile = [*like.shape[:0:-1], max(1, TILE_BYTES // like[0].nbytes)]
    spec = {"DEFAULTTILESHAPE": np.array(tile, "i4")}
    manager = {"TYPE": "TiledShapeStMan", "NAME": f"Tiled{name}", "SPEC": spec}
    table.addcols(tables.maketabdesc(description), manager)
