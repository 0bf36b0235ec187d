"""Writes to a casacore Measurement Set: one rank at a time to a table, and so to a multi-MS's part.

A rank that finds the table free writes its products straight into it. One that finds it busy stages
them and goes on solving. Columns that are being read are always staged.
"""

import contextlib
import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import Future
from pathlib import Path

import numpy as np
from casacore.tables import maketabdesc, table

from mpical.arrays import Array, consecutive_runs, slices
from mpical.errors import DataError
from mpical.ms import casa_tables
from mpical.ms.base import STAGING
from mpical.ms.casa import CasaSet
from mpical.ms.casa_tables import Member, locked, open_table, require_disk_space, save_headers
from mpical.ms.create import add_tiled_column
from mpical.ms.metadata import INDEX_SLAB_ROWS
from mpical.ms.staging import CommitPhase, Job, Part, PartName, Step
from mpical.ms.writer import WRITE_SLAB_BYTES, Writer
from mpical.storage import durable, files, seal

LOCK_WAIT_S = 0.02
"""About what it costs to stage a part and to commit it later, instead of waiting for the lock."""


class CasaWriter(Writer):
    ms: CasaSet

    def __init__(self, ms: CasaSet, job: Job) -> None:
        super().__init__(ms, job)
        self.members = ms.members
        self._changed = [*job.columns, *(["FLAG_ROW"] if job.sets_flag_row else [])]
        self._direct: dict[int, set[str]] = {}
        self._unforced: set[Path] = set()
        self._forcing: Future[None] | None = None

    def check(self, run: str = "") -> None:
        super().check(run)
        for path in self.ms.tables():
            with open_table(path) as opened:
                for column in set(self.job.columns) & set(opened.colnames()):
                    if opened.getdminfo(column)["TYPE"] == "DyscoStMan":
                        raise DataError(
                            f"{column} is compressed by Dysco, which cannot be rewritten in parts "
                            "and would lose precision. Write to another column."
                        )
        for member in self.members:
            sizes = [file.stat().st_size for file in member.files(self._changed)]
            require_disk_space(member.plain[0], largest=max(sizes, default=0))

    def prepare(self, run: str, kept: Collection[str] = ()) -> None:
        super().prepare(run, kept)
        self.ms.close()  # A multi-MS that is open would not see its parts' new columns.
        add_columns(self.ms.tables(), self.job)
        self._unlock_and_save()
        direct = {name for n in range(len(self.members)) for name in self._apart_from_inputs(n)}
        self.note(begun=sorted({*self.record()["begun"], *direct}))

    def settle(self, waits: bool = True) -> None:
        if self._forcing:
            self._forcing.result()
        unforced, self._unforced = self._unforced, set()
        self._forcing = durable.forcer.submit(durable.force, unforced)
        if waits:
            self._forcing.result()
            self._forcing = None

    def is_intact(self, name: str, receipt: seal.Receipt) -> bool:
        """For a part that went straight into the table, the file only says where to look."""
        if not (is_there := super().is_intact(name, receipt)) or name.startswith("parts/"):
            return is_there
        column, part = PartName.parse(name).column, Part.load(self.staging / name)
        member = self.members[self._member_of(part.rows[0])]
        rows = part.rows - member.rows.start
        with open_table(member.path) as opened:
            if column not in opened.colnames() or len(_empty_cells(opened, column, rows)):
                return False
            spans = [(int(rows[run.start]), run.stop - run.start) for run in consecutive_runs(rows)]
            cells = np.concatenate([opened.getcol(column, *span) for span in spans])
        values = np.ascontiguousarray(cells[:, part.chans][..., part.corrs], part.values.dtype)
        return name.endswith(seal.checksum(values))

    def plan_steps(self, staged: seal.Receipts, is_whole_set: bool = True) -> list[Step]:
        sized = defaultdict(list)
        for part in sorted(PartName.parse(name) for name in staged if name.startswith("parts/")):
            key = self._member_of(part.first_row), part.column
            sized[key].append((part.name, staged[part.name].size))
        steps = []
        for (number, column), names in sized.items():
            is_product = column in self._apart_from_inputs(number)
            phase = CommitPhase.PRODUCTS if is_product else CommitPhase.INPUTS
            for share in seal.in_shares(names):
                steps.append(Step(phase, [column], {n: staged[n] for n in share}, table=number))
        for number, member in enumerate(self.members):
            for column in (name for name in self.job.columns if name not in self.job.inputs):
                if not all(_is_full(plain, column) for plain in member.plain):
                    phase, blanks = CommitPhase.NEW_COLUMNS, [(column, member.rows.start)]
                    steps.append(Step(phase, [column], blanks=blanks, table=number))
        return steps

    def seal(self, steps: list[Step], n_copies: int = 1) -> None:
        self._unlock_and_save()
        super().seal(steps, n_copies)

    def steps_left(self) -> list[Step]:
        for member in self.members:  # The rank that had the lock has died.
            files.remove_tree(_lock_path(member))
        return super().steps_left()

    def _store(self, column: str, part: Part) -> None:
        while len(part.rows):
            number = self._member_of(part.rows[0])
            inside, part = part.split(self.members[number].rows.stop)
            is_direct = column in self._apart_from_inputs(number)
            if not (is_direct and self._write_now(self.members[number], column, inside)):
                super()._store(column, inside)

    def _write_now(self, member: Member, column: str, part: Part) -> bool:
        """Return False if the table stays busy."""
        with casa_tables.write_lock(_lock_path(member), LOCK_WAIT_S) as is_ours:
            if not is_ours:
                return False
            with self._writing(member, [column], part.values.nbytes) as opened:
                self._write(opened, column, part._replace(rows=part.rows - member.rows.start))

        def leave_receipt() -> seal.Receipts:
            path = self._part_path("written", column, part, f"-{seal.checksum(part.values)}")
            return part._replace(values=part.values[:0]).save(path)

        if self._forcing is None or self._forcing.done():
            self.settle(waits=False)
        self.background.submit(leave_receipt, part.values.nbytes)
        return True

    def _apply(self, step: Step) -> None:
        assert step.table is not None
        member = self.members[step.table]
        n_bytes = sum(receipt.size for receipt in step.files.values())
        with casa_tables.write_lock(_lock_path(member)):
            with self._writing(member, self._changed, n_bytes) as opened:
                for name in step.files:
                    part = self._load(name, step)
                    part = part._replace(rows=part.rows - member.rows.start)
                    self._write(opened, PartName.parse(name).column, part)
            for column, _ in step.blanks:
                for plain in (path for path in member.plain if not _is_full(path, column)):
                    with locked(plain) as opened:
                        self._fill_empty_cells(opened, column)
            self._save(member)

    @contextlib.contextmanager
    def _writing(self, member: Member, columns: list[str], n_bytes: int) -> Iterator[table]:
        """NFS shows one host's writes to the next only across a close and an open of the file."""
        largest = max(map(_reopen, member.files(columns)), default=0)
        require_disk_space(member.plain[0], n_bytes, largest + n_bytes)
        with locked(member.path) as opened:
            yield opened
        for file in member.files(columns):
            _reopen(file)
            self._unforced.add(file)

    def _write(self, opened: table, column: str, part: Part) -> None:
        # Run by run, because a selection of rows would give up the table's lock.
        for run in consecutive_runs(part.rows):
            values, span = part.values[run], (int(part.rows[run.start]), run.stop - run.start)
            shape = opened.getcell("FLAG", span[0]).shape if part.chans is not None else None
            if shape and not part.fills(shape):
                for row in _empty_cells(opened, column, part.rows[run]).tolist():
                    opened.putcell(column, row, np.zeros(shape, values.dtype))
                values = opened.getcol(column, *span)
                part.take(run).put_into(values, np.arange(len(values)))
            opened.putcol(column, values, *span)
            if column == "FLAG" and self.job.sets_flag_row:
                is_flagged = opened.getcol("FLAG_ROW", *span) | values.all((1, 2))
                opened.putcol("FLAG_ROW", is_flagged, *span)

    def _fill_empty_cells(self, opened: table, column: str) -> None:
        """Give zeros to the rows that were not selected, so that every row can be read."""
        for slab in slices(opened.nrows(), INDEX_SLAB_ROWS):
            empty = _empty_cells(opened, column, np.arange(slab.start, slab.stop))
            ddids = opened.getcol("DATA_DESC_ID", slab.start, slab.stop - slab.start)
            for ddid in np.unique(ddids[empty - slab.start]):
                rows = empty[ddids[empty - slab.start] == ddid]
                shape = opened.getcell("FLAG", int(rows[0])).shape
                cell = np.zeros(shape, self.job.columns[column])
                require_disk_space(Path(opened.name()), len(rows) * cell.nbytes)
                for filled in slices(len(rows), max(1, WRITE_SLAB_BYTES // cell.nbytes)):
                    zeros = np.zeros((filled.stop - filled.start, *cell.shape), cell.dtype)
                    self._write(opened, column, Part(rows[filled], zeros))

    def _unlock_and_save(self) -> None:
        for member in self.members:
            files.remove_tree(_lock_path(member))
            self._save(member)

    def _save(self, member: Member) -> None:
        """Force a table to disk, and then save the headers that describe it."""
        durable.force(member.files(self._changed))
        for path in member.tables:
            save_headers(path)

    def _apart_from_inputs(self, number: int) -> set[str]:
        """Return the tiled columns of a member whose files no rank reads."""
        if number not in self._direct:
            with open_table(self.members[number].path) as opened:
                present = set(opened.colnames())
                managers = {name: opened.getdminfo(name) for name in present & {*self.job.columns}}
                in_use = {opened.getdminfo(name)["SEQNR"] for name in present & {*self.job.inputs}}
            tiled = {name for name in managers if "Tiled" in managers[name]["TYPE"]}
            apart = {name for name in tiled if managers[name]["SEQNR"] not in in_use}
            is_one_file = any(map(casa_tables.is_one_file, self.members[number].plain))
            self._direct[number] = set() if is_one_file else apart
        return self._direct[number]

    def _member_of(self, row: int) -> int:
        return next(number for number, member in enumerate(self.members) if row < member.rows.stop)

    def _files_to_change(self) -> Iterable[Path]:
        return (file for path in self.ms.tables() for file in (path, *path.glob("table.*")))


def add_columns(tables: list[Path], job: Job) -> None:
    """Add any missing columns, with empty table cells: casacore would fill fixed shapes.

    tables : a selection after those that it selects from
    """
    for path in tables:
        with open_table(path) as opened:
            missing = [name for name in job.columns if name not in opened.colnames()]
            parent = Path(opened.partnames(True)[0])
            is_selection = parent != Path(opened.name())
        if not missing:
            continue
        save_headers(path)
        with locked(path) as opened:
            for column in missing:
                if is_selection:
                    with open_table(parent) as plain:
                        description = {"name": column, "desc": plain.getcoldesc(column)}
                    opened.addcols(maketabdesc(description), addtoparent=False)
                else:
                    add_tiled_column(opened, column, job.cell_shape, np.dtype(job.columns[column]))
        save_headers(path)


def _lock_path(member: Member) -> Path:
    return member.plain[0] / STAGING / "writing"


def _reopen(file: Path) -> int:
    """Return the file's size."""
    with files.descriptor(file, os.O_RDWR) as descriptor:
        return os.fstat(descriptor).st_size


def _empty_cells(opened: table, column: str, rows: Array) -> Array:
    """Return those of (n_row,) rows whose table cell is empty."""
    return rows[[not opened.iscelldefined(column, row) for row in rows.tolist()]]


def _is_full(path: Path, column: str) -> bool:
    """Whether it is plain at a glance that a table has no empty table cell in a column."""
    with open_table(path) as opened:
        if column not in opened.colnames() or "shape" in opened.getcoldesc(column):
            return True
        cubes = opened.getdminfo(column)["SPEC"].get("HYPERCUBES", {}).values()
        n_filled = sum(cube["CubeShape"][-1] for cube in cubes if len(cube["CubeShape"]))
        return n_filled == opened.nrows()
