"""Claims, stages and publishes the sets of a split, in either form.

casacore is imported only where it is needed, since every rank would pay for that.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mpical.config.schema import Config
from mpical.errors import ConfigError, DataError
from mpical.ms.base import STAGING, MeasurementSet, Shape, is_ms
from mpical.ms.staging import Part
from mpical.ms.zarr import ZarrSet, create_rows
from mpical.parallel import Spread
from mpical.split.average import LABELS, Cells
from mpical.split.layout import Piece, count_rows
from mpical.storage import files, seal
from mpical.storage.background import BackgroundWriter
from mpical.storage.claim import CLAIM, Claims
from mpical.storage.publish import Output
from mpical.storage.zarr_groups import Group, group_path, make_folder, note, our_attrs


class NewSet(Output):
    def __init__(self, path: Path, ms: MeasurementSet, pieces: dict[int, Piece]) -> None:
        """The pieces have been counted. They keep their numbers, and get their places."""
        super().__init__(path)
        ending = path.suffix.lower()
        is_zarr = isinstance(ms, ZarrSet) or files.is_remote(path)
        self.is_zarr = ending == ".zarr" or (is_zarr and ending != ".ms")
        if files.is_remote(path) and not self.is_zarr:
            raise ConfigError(f"casacore cannot write to S3. End {path} in .zarr, or use a disk.")
        self.ids = {
            key: sorted({piece.keys[key] for piece in pieces.values()})
            for key in ("FIELD_ID", "DATA_DESC_ID")
        }
        """The old number of each new field and window."""
        self.pieces: dict[int, Piece] = {}
        self.n_rows = 0
        for number in sorted(pieces, key=lambda n: pieces[n].integrations["TIME"][0]):
            piece, group = pieces[number], group_path(self.partial / "MAIN", len(self.pieces))
            self.pieces[number] = replace(
                piece,
                new_keys=piece.keys | {k: old.index(piece.keys[k]) for k, old in self.ids.items()},
                table=group if self.is_zarr else self.partial,
                is_zarr=self.is_zarr,
                first_row=self.n_rows,
            )
            self.n_rows += piece.n_rows

    @property
    def maker(self) -> str | None:
        """What tells the job that made the set which has this name now."""
        attrs = our_attrs(self.path)
        return attrs.get("split_by") if attrs.get("complete") else None

    def take(self, config: Config, claims: Claims, inputs: Sequence[Path], maker: str) -> None:
        """Claim the name, and refuse what may not be replaced. A job may replace its own set."""
        overwrite, resume = config.output.overwrite, config.output.resume
        self.take_claim(claims, is_ms, inputs)
        is_cut_short = our_attrs(self.path).get("complete") is False
        is_ours = resume and (is_cut_short or self.maker == maker)
        for path, is_free in ((self.path, is_ours), (self.partial, resume)):
            if path.exists() and not (overwrite or is_free):
                raise ConfigError(
                    f"{path} exists. Set output.overwrite=true to replace it, or rename one."
                )
        if is_ms(self.path):  # No run may be writing to it.
            claims.take(self.path / CLAIM, self.path)

    def begin(self, ms: MeasurementSet, spread: Spread) -> None:
        """Stage all but the rows of the main table."""
        from mpical.split import tables

        files.remove_tree(self.partial)
        pieces = list(self.pieces.values())
        self.written = tables.make_tables(ms, self.partial, self.is_zarr, self.ids, pieces)
        if self.is_zarr:
            self.written |= seal.merged(spread(_create_group, pieces))
        else:
            tiled = tables.add_rows(self.partial, self.n_rows)
            self.pieces = {n: replace(piece, tiled=tiled) for n, piece in self.pieces.items()}

    def finish(self, written: seal.Receipts, maker: str, spread: Spread) -> None:
        """Join the chunks that ranks have shared, check every file, and force it to disk."""
        self.written |= written
        shared = defaultdict(list)
        for name in sorted(self.receipts()):
            if name.startswith(STAGING):
                path = self.partial / name
                shared[path.parent].append((path, self.written.pop(str(path))))
        self.written |= seal.merged(spread(_join_chunk, list(shared.items())))
        files.remove_tree(self.partial / STAGING)
        if self.is_zarr:
            make_folder(self.partial)  # dask-ms knows a store by this, so it comes last.
        note(self.partial, complete=True, split_by=maker)
        self.verify(spread)

    def describe(self) -> str:
        counts = sorted({piece.cell_shape[0] for piece in self.pieces.values()})
        return (
            f"{self.n_rows:,} rows of {' or '.join(map(str, counts))} channels to {self.path}, as "
            f"{'zarr' if self.is_zarr else 'casacore'}"
        )


def set_word(field: int, name: str | None) -> str:
    """Return what stands for {field}."""
    return re.sub(r"[^\w.+-]+", "_", str(name or "").strip()).lstrip(".") or str(field)


def set_path(pattern: str, field: int, name: str | None) -> Path:
    return files.locate("output.split_path", pattern.replace("{field}", set_word(field, name)))


def plan_sets(
    config: Config, ms: MeasurementSet, pieces: list[Piece], spread: Spread
) -> list[NewSet]:
    """Deal pieces, which keep their numbers in the list, to the sets of output.split_path."""
    pattern, names = config.output.split_path or "", ms.subtable("FIELD", "NAME")
    if re.search("[{}]", pattern.replace("{field}", "")):
        raise ConfigError(f"output.split_path is {pattern}, and only {{field}} may be in braces.")
    by_path: dict[Path, dict[int, Piece]] = defaultdict(dict)
    for number, piece in enumerate(count_rows(ms, pieces, spread)):
        field = piece.keys["FIELD_ID"]
        path = set_path(pattern, field, names[field])
        if piece.n_rows:
            by_path[path][number] = piece
    return [NewSet(path, ms, some) for path, some in by_path.items()]


def put_rows(piece: Piece, first: int, cells: Cells, background: BackgroundWriter) -> None:
    """Write a slab that `new_rows` has yielded. The background writer gathers the receipts."""
    rows = piece.first_row + first + np.arange(len(cells["TIME"]))
    if piece.is_zarr:
        n_bytes = sum(values.nbytes for values in cells.values())
        background.submit(partial(_put_chunk, piece, first, cells | {"ROWID": rows}), n_bytes)
        return
    from mpical.split import tables

    tables.put_slab(piece, rows, cells)
    # So the disk works meanwhile, and each host forces what it has written.
    background.submit(partial(tables.force_table, piece), 0)


def _create_group(piece: Piece) -> seal.Receipts:
    cell, labels = piece.cell_shape, [name for name in LABELS if name not in piece.keys]
    columns: dict[str, tuple[Shape, str]] = {
        **dict.fromkeys(labels, ((), "i4")),
        **dict.fromkeys(["TIME", "TIME_CENTROID", "INTERVAL", "EXPOSURE"], ((), "f8")),
        **dict.fromkeys(["WEIGHT", "SIGMA"], (cell[1:], "f4")),
        "UVW": ((3,), "f8"),
        "FLAG_ROW": ((), "?"),
        "DATA": (cell, "c8"),
        "WEIGHT_SPECTRUM": (cell, "f4"),
        "FLAG": (cell, "?"),
        "ROWID": ((), "i8"),
    }
    return create_rows(piece.table, piece.new_keys, columns, piece.n_rows, piece.slab_rows).written


def _put_chunk(piece: Piece, first: int, cells: Cells) -> seal.Receipts:
    """Rows that are only part of a chunk wait as STAGING/GROUP/COLUMN/CHUNK/ROW."""
    group, rows = Group.from_consolidated(piece.table), first + np.arange(len(cells["TIME"]))
    chunk, offset = divmod(first, piece.slab_rows)
    is_whole = not offset and len(rows) == min(piece.slab_rows, group["TIME"].shape[0] - first)
    folder, written = piece.table.parent.parent / STAGING / piece.table.name, seal.Receipts()
    for name in cells.keys() - piece.new_keys.keys():
        if is_whole:
            written |= group[name].write(cells[name], first)
        else:
            written |= Part(rows, cells[name]).save(folder / name / str(chunk) / f"{first:012}")
    return written


def _join_chunk(item: tuple[Path, list[tuple[Path, seal.Receipt]]]) -> seal.Receipts:
    """Takes the folder of a chunk's parts, and those in order."""
    folder, parts = item
    for path, receipt in parts:
        if not seal.is_intact(path, receipt):
            raise DataError(f"{path} is not as it was written. Check the disk, and run again.")
    whole, group = Part.joined([Part.load(path) for path, _ in parts]), folder.parent.parent
    array = Group.from_consolidated(group.parent.parent / "MAIN" / group.name)[folder.parent.name]
    return array.write(whole.values, int(whole.rows[0]))
