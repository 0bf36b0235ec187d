"""Opens, locks and mends the casacore tables that hold a set, a multi-MS or a saved selection.

casacore empties a header before it writes it again, and forces nothing to disk. So a copy is saved
whenever the table is known to be whole on disk, and is put back if the table is found broken.
"""

import contextlib
import errno
import math
import os
import re
import resource
import shutil
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from casacore.tables import table

from mpical.errors import REMEDIES, DataError
from mpical.ms.base import STAGING
from mpical.storage import durable
from mpical.storage.zarr_groups import read_json, write_json

SPARE_BYTES = 4 << 20
"""For a table's headers, and for tiles that are written whole."""
LOCK_ATTEMPTS = 60
"""One a second."""
SAVED_HEADERS = f"{STAGING}/headers.json"
CHECK_TABLE = "Check that the table is whole, and that the column is filled in these rows."
IN_USE = "A run is writing to it, or was killed as it did. Wait for it, or resume it."


@contextlib.contextmanager
def explained(action: str, advice: str = CHECK_TABLE) -> Iterator[None]:
    """Replace casacore's errors by ones that say what was being done."""
    try:
        yield
    except (RuntimeError, UnicodeDecodeError) as error:
        cause = " ".join(str(error).split())
        if "shared library" in cause.lower() or "not registered" in cause.lower():
            advice = "Install that storage manager's plug-in, or rewrite the set without it."
        advice = next((way for n, way in REMEDIES.items() if os.strerror(n) in cause), advice)
        raise DataError(f"Cannot {action}: {cause}. {advice}") from error


def require_disk_space(path: Path, n_bytes: float = 0, largest: float = 0) -> None:
    """Call before a write. casacore ends the process if one fails as it closes a table.

    largest : the most bytes that one file may then have
    """
    if shutil.disk_usage(path).free < n_bytes + SPARE_BYTES:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))
    if 0 <= resource.getrlimit(resource.RLIMIT_FSIZE)[0] < largest + SPARE_BYTES:
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG), str(path))


def open_table(path: Path) -> table:
    with explained(f"open {path}", IN_USE if (path / STAGING).exists() else CHECK_TABLE):
        # Readers take no locks, which would only queue the ranks.
        return table(str(path), readonly=True, lockoptions="usernoread", ack=False)


def read_cell(opened: table, column: str, row: int) -> Any:
    return opened.getcell(column, row) if opened.iscelldefined(column, row) else None


@contextlib.contextmanager
def locked(path: Path) -> Iterator[table]:
    """Open a table to write. Locking drops what this process had cached, and unlocking flushes."""
    require_disk_space(path)
    with explained(f"write to {path}"):
        opened = table(str(path), readonly=False, lockoptions="usernoread", ack=False)
        with opened:
            with contextlib.suppress(RuntimeError):
                opened.lock(write=True, nattempts=LOCK_ATTEMPTS)
            if not opened.haslock(write=True):
                raise DataError(
                    f"Cannot lock {path} for writing. Close any program that has it open. On "
                    "Lustre, the file system must be mounted with flock."
                )
            yield opened
            opened.unlock()


@contextlib.contextmanager
def write_lock(folder: Path, timeout_s: float = math.inf) -> Iterator[bool]:
    """Wait to be the one rank that writes to a table. Yield whether that came about in time.

    The lock is a folder. Making one is atomic on shared file systems, where casacore's own locks
    may hold only within a host.
    """
    deadline, pause_s = time.monotonic() + timeout_s, 5e-4
    while True:
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            break
        if time.monotonic() >= deadline:
            yield False
            return
        time.sleep(pause_s)
        pause_s = min(1.3 * pause_s, 0.02)
    try:
        yield True
    finally:
        folder.rmdir()


class Member(NamedTuple):
    """A table that can be written alone: a whole set, or one part of a multi-MS."""

    path: Path
    rows: range
    """As the whole set numbers them."""
    plain: tuple[Path, ...]
    """The tables whose files hold its table cells: itself, or those that it is a selection from."""

    @property
    def tables(self) -> list[Path]:
        return list(dict.fromkeys([*self.plain, self.path]))

    def files(self, columns: Iterable[str]) -> list[Path]:
        """Return the files that hold some columns, without the headers of tiled ones."""
        found = set()
        for plain in self.plain:
            found |= set(plain.glob("table.mf*"))
            # A selection may call a column by another name than its parent does.
            with open_table(plain if self.plain[1:] else self.path) as opened:
                managers = [opened.getdminfo(name) for name in columns if name in opened.colnames()]
            for manager in managers:
                ending = r"_TSM\d+" if "Tiled" in manager["TYPE"] else r"(\D.*)?"
                pattern = re.compile(rf"table\.f{manager['SEQNR']}{ending}")
                found |= {file for file in plain.iterdir() if pattern.fullmatch(file.name)}
        return sorted(found)


def is_one_file(path: Path) -> bool:
    """Whether a table keeps all its storage managers in one container."""
    return any(path.glob("table.mf*"))


def find_members(path: Path, first_row: int = 0) -> list[Member]:
    with open_table(path) as opened, (path / "table.dat").open("rb") as header:
        if b"ConcatTable" not in header.read(64):
            rows = range(first_row, first_row + opened.nrows())
            return [Member(Path(opened.name()), rows, tuple(map(Path, opened.partnames(True))))]
        members: list[Member] = []
        for name in opened.partnames():
            members += find_members(Path(name), members[-1].rows.stop if members else first_row)
        return members


def _find_headers(path: Path) -> list[Path]:
    """The lock file is one, since it holds the numbers of rows and columns."""
    names = ["table.dat", "table.info", "table.lock"]
    if (path / "table.lock").exists():  # A selection has no files of its own.
        with open_table(path) as opened:
            managers = opened.getdminfo().values()
        names += [f"table.f{dm['SEQNR']}" for dm in managers if "Tiled" in dm["TYPE"]]
    return [path / name for name in names if (path / name).exists()]


def save_headers(path: Path) -> None:
    """Call with no lock held, since closing the lock file would give it up."""
    headers = _find_headers(path)
    durable.force([*headers, path])
    write_json(path / SAVED_HEADERS, {file.name: file.read_bytes().hex() for file in headers})


def mend_headers(path: Path) -> None:
    """Put the saved headers back if the table is broken. Only the holder of its claim may."""
    if not (path / SAVED_HEADERS).exists():
        return
    saved = {Path(name).name: text for name, text in read_json(path / SAVED_HEADERS).items()}
    if _is_broken(path):
        # table.dat goes last, and is emptied first, so that half a mending is seen as broken.
        durable.write(path / "table.dat", b"")
        for name in sorted(saved, key=lambda name: name == "table.dat"):
            durable.write(path / name, bytes.fromhex(saved[name]))
    elif saved.get("table.info") and not (path / "table.info").read_bytes():
        durable.write(path / "table.info", bytes.fromhex(saved["table.info"]))


def _is_broken(path: Path) -> bool:
    """Whether a table will not open, or has headers that reached the disk before their tiles."""
    try:
        with open_table(path) as opened:
            is_plain = opened.partnames() == [opened.name()] and not is_one_file(path)
            managers = opened.getdminfo().values() if is_plain else ()
    except DataError as error:
        if not str(error).endswith(IN_USE):  # It has a cause that is no fault of the table's.
            raise
        return True
    for manager in managers:
        n_bytes = sum(
            cube["BucketSize"] * math.prod(np.ceil(cube["CubeShape"] / cube["TileShape"]))
            for cube in manager["SPEC"].get("HYPERCUBES", {}).values()
            if len(cube["TileShape"])
        )
        stored = path.glob(f"table.f{manager['SEQNR']}_TSM*")
        if sum(file.stat().st_size for file in stored) < n_bytes:
            return True
    return False
