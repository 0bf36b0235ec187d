"""Backups of one column, in QuartiCal's format: a group for each field, window and scan."""

import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array, runs, slices
from mpical.errors import ConfigError, DataError, suggest
from mpical.ms.base import MeasurementSet, Shape
from mpical.ms.commit import Commit
from mpical.ms.forms import open_ms, open_writer
from mpical.ms.metadata import GROUP_KEYS, merge_integrations, read_metadata, split_by
from mpical.ms.rows import find_rows, read_in_any_order, time_range_edges
from mpical.ms.staging import Job, Part, reading
from mpical.ms.writer import WRITE_SLAB_BYTES
from mpical.ms.zarr import create_rows
from mpical.parallel import Spread, alone, if_many
from mpical.storage import claim, files, seal, zarr_groups
from mpical.storage.background import BackgroundWriter
from mpical.storage.claim import Claims
from mpical.storage.publish import Output, making
from mpical.storage.zarr_array import Appender
from mpical.storage.zarr_groups import Group, our_attrs

BACKUP_VERSION = 1
BACKUP_CHUNK_BYTES = 32 << 20


def require_column(ms: MeasurementSet, column: str) -> None:
    if column not in ms.columns():
        raise ConfigError(f"{ms.path} has no column {column}. {suggest(column, ms.columns())}")


class Backup(NamedTuple):
    path: Path
    column: str
    partitions: list[Array]
    """The (n_time,) integrations of each group."""

    @classmethod
    def plan(
        cls, ms_path: Path, folder: Path, column: str, integrations: Array, label: str | None = None
    ) -> "Backup":
        """Choose a free name for a backup of some (n_time,) integrations."""
        stamp, number = label or time.strftime("%Y%m%d-%H%M%S"), 1
        while True:
            output = Output(path := folder / f"{stamp}-{ms_path.resolve().name}-{column}.bkp.qc")
            is_begun = output.partial.exists() or output.claim.exists()
            if not path.exists() and (label or not is_begun):
                return cls(path, column, split_by(integrations, GROUP_KEYS))
            if label:
                raise ConfigError(f"{path} exists. Give another label.")
            number += 1
            stamp = f"{stamp.partition('_')[0]}_{number}"

    @staticmethod
    def was_finished(path: Path, token: str) -> bool:
        """Whether the dead run with a claims' token finished a backup. Removes any remains."""
        output = Output(path)
        if (holder := claim.find_holder(output.claim)) and holder.owner.token == token:
            files.remove_tree(output.partial)
            claim.clear(output.claim, holder)
        files.remove_tree(claim.set_aside(output.claim, token))
        return our_attrs(path).get("token") == token

    def save(
        self, ms: MeasurementSet, claims: Claims, spread: Spread = alone, hosts: Sequence[str] = ()
    ) -> None:
        """`hosts` names the host that has the rows of each group, if that matters."""
        columns = [self.column, "FLAG_ROW"] if self.column == "FLAG" else [self.column]
        with (
            making(self.path, True, lambda _: False, [], spread, claims) as output,
            reading(ms, columns, partial(if_many, spread)),
        ):
            zarr_groups.make_folder(output.partial)
            names = [zarr_groups.group_path(self.path, n).name for n in range(len(self.partitions))]
            groups = list(zip([output.partial / n for n in names], self.partitions, strict=True))
            saving = partial(_save_group, ms, self.column)
            output.written = seal.merged(spread(saving, groups, hosts))
            token = claims.owner.token
            zarr_groups.note(output.partial, format_version=BACKUP_VERSION, token=token)
            marker = self.path.parent / ".zgroup"
            if not marker.exists():  # Other runs may write it too.
                files.write(marker, b'{"zarr_format": 2}')


def _save_group(ms: MeasurementSet, column: str, item: tuple[Path, Array]) -> seal.Receipts:
    path, integrations = item
    keys = {key: int(integrations[key][0]) for key in GROUP_KEYS}
    if (cell := ms.cell(column, integrations["first_row"][0])) is None:
        raise DataError(f"{column} is empty for {keys}. Pick a field with --field-id.")
    columns: dict[str, tuple[Shape, Any]] = {column: cell}
    if column == "FLAG" and ms.has_flag_row:
        # Putting FLAG back would not bring a row back while its FLAG_ROW stayed set. It is
        # stored as a coordinate because QuartiCal expects just one variable.
        columns["FLAG_ROW"] = (), bool
    arrays, n_rows = columns | {"ROWID": ((), "i4")}, int(integrations["n_rows"].sum())
    row_bytes = max(1, cell.dtype.itemsize * int(np.prod(cell.shape)))
    chunk_rows, coordinates = BACKUP_CHUNK_BYTES // row_bytes, {*arrays} - {column}
    group = create_rows(path, keys, arrays, n_rows, chunk_rows, coordinates)
    appenders = {name: Appender(group[name]) for name in arrays}
    for times in runs(time_range_edges(integrations)):
        rows, time_index = find_rows(ms, keys, integrations[times])
        original = np.array(ms.original_rows(rows))
        order = np.lexsort([original, time_index])
        group.written |= appenders["ROWID"].append(original[order])
        for slab in slices(len(rows), max(1, WRITE_SLAB_BYTES // row_bytes)):
            for name in columns:
                values = read_in_any_order(ms, name, rows[order[slab]])
                group.written |= appenders[name].append(values)
    return group.written


def restore(backup: Path, ms_path: Path, column: str, claims: Claims) -> list[str]:
    """Put a backup into a column. Groups are paired by key, and rows by ROWID.

    The set must have been claimed. Return the columns that were written.
    """
    groups = _open_groups(backup)
    names = [name for name in groups[0].names() if name != "ROWID"]
    saved = column if column in names else names[0]
    saved_as = {column: saved}
    with open_ms(ms_path) as ms:
        if column == "FLAG" and len(names) > 1 and ms.has_flag_row:
            saved_as["FLAG_ROW"] = "FLAG_ROW"
        require_column(ms, column)
        integrations = read_metadata(ms).integrations
        for group in groups:  # Every group is checked before any is written.
            cell = ms.cell(column, _stored_rows(ms, group, integrations)[0])
            shape, dtype = group[saved].shape[1:], group[saved].dtype
            if cell and (cell.shape != shape or not np.can_cast(dtype, cell.dtype)):
                raise ConfigError(
                    f"{group.path} holds {dtype} of shape {shape}, but {column} holds {cell.dtype} "
                    f"of shape {cell.shape}. Choose another column."
                )
        dtypes = {name: groups[0][array].dtype.str for name, array in saved_as.items()}
        writer = open_writer(ms, Job("mpical restore", dtypes, column, inputs=tuple(saved_as)))
        writer.check()
        writer.prepare(run="")
        writer.begin(background := BackgroundWriter())
        for group in groups:
            rows = _stored_rows(ms, group, integrations)
            for name, array in saved_as.items():
                for chunk in slices(len(rows), group[array].chunks[0]):
                    order = np.argsort(rows[chunk])
                    writer.put(name, Part(rows[chunk][order], group[array].read(chunk)[order]))
                writer.flush()
            group.release()
    commit = Commit(writer, claims)
    commit.plan(seal.below(writer.staging, background.settle()))
    if damaged := commit.find_damage():
        raise DataError(f"{damaged[0]} is not as it was written. Check the disk, and run again.")
    commit.seal()
    commit.run()
    writer.discard()
    return list(saved_as)


def _open_groups(backup: Path) -> list[Group]:
    if backup.suffix == ".partial":
        raise DataError(f"{backup} is an unfinished backup, and cannot be restored.")
    # The groups keep the name that the backup had when it was made.
    paths = [path for path in sorted(backup.glob("*_[0-9]*")) if (path / "ROWID").is_dir()]
    if not paths:
        raise DataError(f"There is no backup at {backup}. Give a folder named like *.bkp.qc.")
    zarr_groups.require_version(backup, BACKUP_VERSION)
    return [Group(path) for path in paths]


def _stored_rows(ms: MeasurementSet, group: Group, integrations: Array) -> Array:
    """Return (n_row,): the row of the Measurement Set that each row of a group came from."""
    keys = {key: group.attrs[key] for key in GROUP_KEYS if key in group.attrs}
    for key, value in keys.items():
        integrations = integrations[integrations[key] == value]
    saved = group["ROWID"].read()
    if len(integrations):
        rows, _ = find_rows(ms, keys, merge_integrations(integrations, ("TIME",)))
        original = ms.original_rows(rows)
        if np.array_equal(np.sort(original), np.sort(saved)):
            rank_of_saved = np.argsort(np.argsort(saved, kind="stable"))
            return rows[np.argsort(original, kind="stable")][rank_of_saved]
    raise DataError(
        f"The rows of {group.path} are not those that {ms.path} has for {keys}. "
        "Restore into the Measurement Set that the backup was made from."
    )
