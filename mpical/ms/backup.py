"""Backups of one column, in QuartiCal's format: a group for each field, window and scan."""

import time
from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array, runs, slices
from mpical.errors import ConfigError, DataError, suggest
from mpical.ms.base import MeasurementSet
from mpical.ms.commit import Commit
from mpical.ms.dims import GROUP_KEYS, name_dims
from mpical.ms.forms import open_ms, open_writer
from mpical.ms.metadata import merge_integrations, read_metadata, split_by
from mpical.ms.rows import find_rows, read_in_any_order, stretch_edges
from mpical.ms.staging import Job, Part, reading
from mpical.ms.writer import BATCH_BYTES
from mpical.parallel import Spread, alone, if_many
from mpical.storage import claim, files, seal
from mpical.storage.background import BackgroundWriter
from mpical.storage.claim import Claims
from mpical.storage.publish import Output, making
from mpical.storage.zarr_array import Appender
from mpical.storage.zarr_groups import (
    PARTITION_SCHEMA,
    Group,
    Variable,
    create_group,
    group_path,
    make_folder,
    note,
    our_attrs,
)

FORMAT_VERSION = 1
CHUNK_BYTES = 32 << 20


def require_column(ms: MeasurementSet, column: str) -> None:
    if column not in ms.columns():
        raise ConfigError(f"{ms.path} has no column {column}. {suggest(column, ms.columns())}")


class Backup(NamedTuple):
    path: Path
    column: str
    partitions: list[Array]
    """The integrations of each group."""

    @classmethod
    def plan(
        cls, ms_path: Path, folder: Path, column: str, integrations: Array, label: str | None = None
    ) -> "Backup":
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
            make_folder(output.partial)
            names = (group_path(self.path, number).name for number in range(len(self.partitions)))
            items = list(
                zip((output.partial / name for name in names), self.partitions, strict=True)
            )
            output.written = seal.merged(
                spread(partial(_save_group, ms, self.column), items, hosts)
            )
            note(output.partial, format_version=FORMAT_VERSION, token=claims.owner.token)
            if not (
                marker := self.path.parent / ".zgroup"
            ).exists():  # Other runs may write it too.
                files.write(marker, b'{"zarr_format": 2}')


def _save_group(ms: MeasurementSet, column: str, item: tuple[Path, Array]) -> seal.Receipts:
    path, integrations = item
    keys = {key: int(integrations[key][0]) for key in GROUP_KEYS}
    if (cell := ms.cell(column, integrations["first_row"][0])) is None:
        raise DataError(f"{column} is empty for {keys}. Pick a field with --field-id.")
    dims, sizes = name_dims({column: cell.shape})
    variables = {column: Variable(dims[column], cell.dtype)}
    if column == "FLAG":
        # Putting FLAG back would not bring a row back while its FLAG_ROW stayed set. It is
        # stored as a coordinate because QuartiCal expects just one variable.
        variables["FLAG_ROW"] = Variable(("row",), bool, is_coordinate=True)
    ids = {"ROWID": Variable(("row",), np.int32, is_coordinate=True)}
    sizes["row"] = int(integrations["n_rows"].sum())
    row_bytes = max(1, cell.dtype.itemsize * int(np.prod(cell.shape)))
    attrs = {**keys, PARTITION_SCHEMA: [[key, "int32"] for key in keys]}
    chunks = {"row": max(1, CHUNK_BYTES // row_bytes)}
    group = create_group(path, attrs, sizes, chunks, variables | ids)
    appenders = {name: Appender(group[name]) for name in variables | ids}
    for times in runs(stretch_edges(integrations)):
        rows, place = find_rows(ms, keys, integrations[times])
        original = np.array(ms.original_rows(rows))
        order = np.lexsort([original, place])
        group.written |= appenders["ROWID"].append(original[order])
        for slab, name in product(slices(len(rows), max(1, BATCH_BYTES // row_bytes)), variables):
            group.written |= appenders[name].append(read_in_any_order(ms, name, rows[order[slab]]))
    return group.written


def restore(backup: Path, ms_path: Path, column: str, claims: Claims) -> list[str]:
    """Put a backup into a column. Groups are paired by key, and rows by ROWID.

    The set must have been claimed. Return the columns that were written.
    """
    groups = _open_groups(backup)
    names = [name for name in groups[0].names() if name != "ROWID"]
    saved = column if column in names else names[0]
    sources = {column: saved} | (
        {"FLAG_ROW": "FLAG_ROW"} if column == "FLAG" and len(names) > 1 else {}
    )
    with open_ms(ms_path) as ms:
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
        dtypes = {name: groups[0][source].dtype.str for name, source in sources.items()}
        writer = open_writer(ms, Job("mpical restore", dtypes, column, inputs=tuple(sources)))
        writer.check()
        writer.prepare(run="")
        writer.begin(background := BackgroundWriter())
        for group in groups:
            rows = _stored_rows(ms, group, integrations)
            for name, source in sources.items():
                for chunk in runs(
                    np.append(np.arange(0, len(rows), group[source].chunks[0]), len(rows))
                ):
                    order = np.argsort(rows[chunk])
                    writer.put(name, Part(rows[chunk][order], group[source].read(chunk)[order]))
                writer.flush()
            group.release()
    commit = Commit(writer, claims)
    commit.plan(seal.below(writer.staging, background.settle()))
    if damaged := commit.find_damage():
        raise DataError(f"{damaged[0]} is not as it was written. Check the disk, and run again.")
    commit.seal()
    commit.run()
    writer.discard()
    return list(sources)


def _open_groups(backup: Path) -> list[Group]:
    if backup.suffix == ".partial":
        raise DataError(f"{backup} is an unfinished backup, and cannot be restored.")
    # The groups keep the name that the backup had when it was made.
    paths = [own for own in sorted(backup.glob("*_[0-9]*")) if (own / "ROWID").is_dir()]
    if not paths:
        raise DataError(f"There is no backup at {backup}. Give a folder named like *.bkp.qc.")
    if our_attrs(backup).get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise DataError(f"{backup} was written by a later mpical. Upgrade to read it.")
    return [Group(path) for path in paths]


def _stored_rows(ms: MeasurementSet, group: Group, integrations: Array) -> Array:
    """Return the row of the Measurement Set that each row of a group came from."""
    keys = {key: group.attrs[key] for key in GROUP_KEYS if key in group.attrs}
    for key, value in keys.items():
        integrations = integrations[integrations[key] == value]
    saved = group["ROWID"].read()
    if len(integrations):
        rows, _ = find_rows(ms, keys, merge_integrations(integrations, ("TIME",)))
        original = ms.original_rows(rows)
        if np.array_equal(np.sort(original), np.sort(saved)):
            return rows[np.argsort(original, kind="stable")][
                np.argsort(np.argsort(saved, kind="stable"))
            ]
    raise DataError(
        f"The rows of {group.path} are not those that {ms.path} has for {keys}. "
        "Restore into the Measurement Set that the backup was made from."
    )
