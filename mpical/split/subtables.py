"""The tables of a new set. As in CASA's mstransform, fields and windows are numbered afresh.

They are made in casacore's form, and converted where either set is zarr.
"""

import math
import shutil
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from casacore.tables import table

from mpical.arrays import Array, run_means
from mpical.convert import subtables
from mpical.convert.description import Description
from mpical.convert.to_casacore import describe_main
from mpical.ms.base import MeasurementSet
from mpical.ms.casa import CasaSet
from mpical.ms.casa_tables import explained, open_table, read_cell, require_disk_space
from mpical.ms.create import tiled_manager
from mpical.ms.zarr import ZarrSet
from mpical.split.layout import Piece
from mpical.storage import seal

VISIBILITY_BYTES = 8 + 4 + 1 / 8
FIXED_SHAPE = 4
Row = dict[str, Any]
Edit = Callable[[Row], Row]
"""Returns the table cells of a row that change."""


def make_tables(
    ms: MeasurementSet, path: Path, is_zarr: bool, ids: dict[str, list[int]], pieces: list[Piece]
) -> seal.Receipts:
    """Make the subtables, and a main table with no rows. `ids` are the old fields and windows."""
    n_vis = sum(piece.n_rows * math.prod(piece.cell_shape) for piece in pieces)
    if not is_zarr:
        require_disk_space(path.parent, n_vis * VISIBILITY_BYTES, n_vis * 8)
    with ms, tempfile.TemporaryDirectory() as scratch, explained(f"write {path}"):
        old, target = _describe(ms, Path(scratch)), Path(scratch, "new.ms") if is_zarr else path
        with _create_main(old, target, {piece.cell_shape for piece in pieces}) as main:
            edits, old_ids = _plan_edits(ms, ids, pieces)
            for name, link in old.subtables.items():
                with open_table(Path(link)) as origin:
                    if name in edits:
                        _rewrite(origin, target / name, edits[name])
                    else:
                        _renumber(origin, target / name, old_ids)
                for ephemeris in Path(link).glob("EPHEM*.tab"):  # FIELD finds them by name.
                    shutil.copytree(ephemeris, target / name / ephemeris.name, dirs_exist_ok=True)
                main.putkeyword(name, f"Table: {target / name}")
        groups = subtables.describe_in_zarr(target, path) if is_zarr else ()
        return seal.merged(map(subtables.write_group, groups))


def _describe(ms: MeasurementSet, scratch: Path) -> Description:
    """Describe a set's main table, with a path in casacore's form for each subtable."""
    if isinstance(ms, CasaSet):
        old = Description.of_table(ms.table)
        links = {k: link for k, link in old.subtables.items() if Path(link, "table.dat").exists()}
        return old._replace(subtables=links)
    assert isinstance(ms, ZarrSet)
    old = describe_main(ms)
    with Description.standard("MAIN").create(scratch / "old.ms", 0, []) as main:
        subtables.link_subtables(main, ms, old.subtables)
    return old._replace(subtables={name: str(scratch / "old.ms" / name) for name in old.subtables})


def _create_main(old: Description, path: Path, cells: set[tuple[int, int]]) -> table:
    """It has the required columns, DATA and WEIGHT_SPECTRUM, with the old units and frames."""
    new = Description.standard("MAIN")
    for name, kind in (("DATA", "complex"), ("WEIGHT_SPECTRUM", "float")):
        new.columns[name] = new.columns["FLAG"] | {"valueType": kind, "comment": ""}
    for name in new.columns.keys() & old.columns.keys():
        keywords = new.columns[name]["keywords"] | old.columns[name]["keywords"]
        new.columns[name]["keywords"] = keywords
    new.columns["FLAG_CATEGORY"]["keywords"] = {"CATEGORY": []}
    managers = []
    for name in ("DATA", "WEIGHT_SPECTRUM", "FLAG", "WEIGHT", "SIGMA", "UVW"):
        shapes = {(3,) if name == "UVW" else cell[-new.columns[name]["ndim"] :] for cell in cells}
        if is_fixed := len(shapes) == 1:
            new.columns[name] |= {"shape": np.array(max(shapes)), "option": FIXED_SHAPE}
        manager = tiled_manager(f"Tiled{name}", max(shapes), new.dtype(name), is_fixed)
        managers.append(manager | {"COLUMNS": [name]})
    return new._replace(keywords=new.keywords | old.keywords).create(path, 0, managers)


def _plan_edits(
    ms: MeasurementSet, ids: dict[str, list[int]], pieces: list[Piece]
) -> tuple[dict[str, list[tuple[int, Edit]]], dict[str, list[int]]]:
    """Return the old row and the edit of each new row of some tables, and the old ids by column."""
    by_ddid = {piece.keys["DATA_DESC_ID"]: piece for piece in pieces}
    spws, setups = (
        ms.subtable("DATA_DESCRIPTION", name) for name in ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID")
    )
    windows: dict[tuple[int, bytes], Edit] = {}
    products: dict[tuple[int, tuple[int, ...]], Edit] = {}
    descriptions: list[tuple[int, Edit]] = []
    for ddid in ids["DATA_DESC_ID"]:
        piece = by_ddid[ddid]
        window, product = (int(spws[ddid]), piece.chans.tobytes()), (int(setups[ddid]), piece.corrs)
        windows[window], products[product] = partial(_window, piece), partial(_polarisation, piece)
        numbers = {
            "SPECTRAL_WINDOW_ID": list(windows).index(window),
            "POLARIZATION_ID": list(products).index(product),
        }
        descriptions.append((ddid, partial(_constant, numbers)))
    every = np.concatenate([piece.integrations for piece in pieces])
    observations: list[tuple[int, Edit]] = []
    for number in range(len(ms.subtable("OBSERVATION", "TIME_RANGE"))):
        observed = every[every["OBSERVATION_ID"] == number]
        ends_s = np.concatenate(
            [observed["TIME"] + sign * observed["INTERVAL"] / 2 for sign in (-1, 1)]
        )
        span = {"TIME_RANGE": np.array([ends_s.min(), ends_s.max()])} if len(observed) else {}
        observations.append((number, partial(_constant, span)))
    edits: dict[str, list[tuple[int, Edit]]] = {
        "SPECTRAL_WINDOW": [(old, edit) for (old, _), edit in windows.items()],
        "POLARIZATION": [(old, edit) for (old, _), edit in products.items()],
        "DATA_DESCRIPTION": descriptions,
        "FIELD": [(old, partial(_constant, {})) for old in ids["FIELD_ID"]],
        "OBSERVATION": observations,
    }
    return edits, {"FIELD_ID": ids["FIELD_ID"], "SPECTRAL_WINDOW_ID": [old for old, _ in windows]}


def _constant(cells: Row, _: Row) -> Row:
    return cells


def _window(piece: Piece, row: Row) -> Row:
    cells: Row = {"ASSOC_SPW_ID": None, "ASSOC_NATURE": None}  # They name windows by old numbers.
    if piece.cell_shape[0] == len(row["CHAN_FREQ"]):
        return cells
    cells["CHAN_FREQ"] = run_means(row["CHAN_FREQ"][piece.chans], piece.chan_edges)
    for name in ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"):
        widths_hz = row["CHAN_WIDTH"] if row[name] is None else row[name]
        cells[name] = np.add.reduceat(widths_hz[piece.chans], piece.chan_edges[:-1])
    return cells | {
        "NUM_CHAN": piece.cell_shape[0],
        "TOTAL_BANDWIDTH": abs(cells["CHAN_WIDTH"]).sum(),
        "REF_FREQUENCY": cells["CHAN_FREQ"][0],
    }


def _polarisation(piece: Piece, row: Row) -> Row:
    names = [name for name in ("CORR_TYPE", "CORR_PRODUCT") if row[name] is not None]
    return {name: row[name][list(piece.corrs)] for name in names} | {"NUM_CORR": len(piece.corrs)}


def _rewrite(origin: table, path: Path, rows: Sequence[tuple[int, Edit]]) -> None:
    """Copy some rows of a small table, with changes. Their table cells may change shape."""
    description = Description.of_table(origin)
    for spec in description.columns.values():
        if spec.pop("shape", None) is not None:
            spec["option"] = 0
    with description.create(path, len(rows), []) as target:
        for number, (old, edit) in enumerate(rows):
            row = {name: read_cell(origin, name, old) for name in origin.colnames()}
            for name, value in (row | edit(row)).items():
                if name in row and value is not None:
                    subtables.put_cell(target, name, number, value)
        for name, link in description.subtables.items():
            with open_table(Path(link)) as inner:
                inner.copy(str(path / name), deep=True).close()
            target.putkeyword(name, f"Table: {path / name}")


def _renumber(origin: table, path: Path, old_ids: dict[str, list[int]]) -> None:
    """Copy the rows that belong to a kept field and window, or with an id of -1 to all."""
    rows: Array = np.arange(origin.nrows())
    new_ids: dict[str, Array] = {}
    for name in sorted(old_ids.keys() & origin.colnames()):
        if len(rows) and origin.isscalarcol(name):
            ids = origin.getcol(name)[rows].clip(-1)
            kept, places = np.nonzero(ids[:, None] == [-1, *old_ids[name]])
            rows, new_ids = (
                rows[kept],
                {k: v[kept] for k, v in new_ids.items()} | {name: places - 1},
            )
    if not (new_ids and len(rows)):
        origin.copy(str(path), deep=True, valuecopy=True, copynorows=not len(rows)).close()
        return
    with origin.selectrows(rows) as selection:
        selection.copy(str(path), deep=True).close()
    with table(str(path), readonly=False, ack=False) as target:
        for name, ids in new_ids.items():
            target.putcol(name, ids)
