"""Forces files to disk, so that they outlast a power cut. An object in S3 does once it is put.

A file's bytes and its name are forced apart: the name belongs to its folder.
"""

import ctypes
import errno
import os
from collections.abc import Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from mpical.storage import files

UNFINISHED = ".writing"
"""Ends the name of a file until it is whole."""
MANY_FILES = 512
"""More than these are forced sooner with all else that the host has written to their disk."""

forcer = ThreadPoolExecutor(1)
_libc = ctypes.CDLL(None, use_errno=True)


def force(paths: Collection[Path]) -> None:
    """Return once some files and folders of one disk are on it."""
    if not paths or files.is_remote(first := next(iter(paths))):
        return
    if len(paths) > MANY_FILES and hasattr(_libc, "syncfs"):
        with files.descriptor(first) as descriptor:
            if _libc.syncfs(descriptor):
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        return
    for path in paths:
        with files.descriptor(path) as descriptor:
            try:
                os.fsync(descriptor)
            except OSError as error:
                if error.errno != errno.EINVAL:  # Some file systems cannot, for a folder.
                    raise


def start_forcing(path: Path) -> None:
    """Have the disk begin on a staged file, so that `force` will find little to wait for."""

    def force_or_remove() -> None:
        try:
            force([path])
        except OSError:  # The system tells of a failed write only once, so the seal must miss it.
            path.unlink(missing_ok=True)

    if not files.is_remote(path):
        forcer.submit(force_or_remove)


def with_folders(root: Path, names: Iterable[str]) -> list[Path]:
    """Return some files below a folder, and every folder on the way to them."""
    below = {name[:end] for name in names for end, c in enumerate(f"{name}/") if c == "/"}
    return [*(root / name for name in sorted(below, reverse=True)), root]


def make_folders(folder: Path) -> list[Path]:
    """Make a folder and any that lead to it. Return those that were missing, outermost first."""
    if files.is_remote(folder) or folder.is_dir():
        return []
    made = [*make_folders(folder.parent), folder]
    folder.mkdir(exist_ok=True)
    force([folder.parent])
    return made


def write(path: Path, contents: Any) -> None:
    """Replace a file in one step, so that neither a reader nor a power cut finds half of it."""
    if files.is_remote(path):
        path.write_bytes(contents)
        return
    unfinished = path.with_name(path.name + UNFINISHED)
    make_folders(path.parent)
    files.write(unfinished, contents)
    force([unfinished])
    unfinished.replace(path)
    force([path.parent])


def remove(path: Path) -> None:
    """Remove a file, if there is one, for good."""
    if path.exists():
        path.unlink()
        force([path.parent])
