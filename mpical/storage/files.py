"""Files on a disk or in an object store: what pathlib lacks, or does otherwise for the two."""

import contextlib
import os
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import xxhash

from mpical.arrays import Array
from mpical.config.values import local_path
from mpical.storage.s3 import AHEAD_BYTES, REQUESTS, ObjectPath, ObjectReader

_disk_fetcher, _s3_fetchers = ThreadPoolExecutor(1), ThreadPoolExecutor(REQUESTS)


class Stamp(NamedTuple):
    size: int
    version: Any
    """Changes whenever the file is written."""


def locate(option: str, text: str | os.PathLike[str] | None) -> Path:
    """Return the path of a store. In S3 it is an ObjectPath, which stands in for a Path."""
    assert text is not None
    if str(text).lower().startswith("s3://"):
        return cast(Path, ObjectPath.parse(option, str(text)))
    return local_path(option, str(text))


def is_remote(path: Path) -> bool:
    return isinstance(path, ObjectPath)


def is_writable(path: Path) -> bool:
    """An object store tells only when it is tried."""
    return is_remote(path) or (
        os.access(path, os.W_OK) and bool(path.stat().st_mode & stat.S_IWUSR)
    )


def can_make(folder: Path) -> bool:
    if is_remote(folder):
        return True
    nearest = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    return nearest.is_dir() and os.access(nearest, os.W_OK)


def listing(folder: Path) -> dict[str, Stamp]:
    """Return every file below a folder, by its path from there. There may be no such folder."""
    if isinstance(folder, ObjectPath):
        return {name: Stamp(*facts) for name, facts in folder.objects().items()}
    found: dict[str, Stamp] = {}
    with contextlib.suppress(FileNotFoundError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                found |= {f"{entry.name}/{k}": v for k, v in listing(Path(entry.path)).items()}
            elif entry.is_file():
                found[entry.name] = Stamp(entry.stat().st_size, entry.stat().st_mtime_ns)
    return found


def version(path: Path) -> str:
    """Return a digest that changes whenever a file, or any below a folder, is written."""
    try:
        stamps = listing(path)
    except NotADirectoryError:
        stamps = {"": Stamp(path.stat().st_size, path.stat().st_mtime_ns)}
    return xxhash.xxh3_64_hexdigest(ascii(sorted(stamps.items())).encode())


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """The system's errors on an open file do not say which it is."""
    try:
        yield
    except OSError as error:
        error.filename = error.filename or str(path)
        raise


@contextlib.contextmanager
def descriptor(path: Path, mode: int = os.O_RDONLY) -> Iterator[int]:
    number = os.open(path, mode)
    with _naming(path):
        try:
            yield number
        finally:
            os.close(number)


@contextlib.contextmanager
def creating(path: Path) -> Iterator[IO[bytes]]:
    """Open a file that nothing reads yet. Its folder is made if need be."""
    with _naming(path):
        if isinstance(path, ObjectPath):
            with tempfile.NamedTemporaryFile() as spool:
                yield spool
                spool.flush()
                path.upload(spool.name)
            return
        try:
            file = path.open("wb")
        except FileNotFoundError:
            path.parent.mkdir(parents=True, exist_ok=True)
            file = path.open("wb")
        with file:
            yield file


def write(path: Path, contents: Any) -> None:
    """Write a file that nothing reads yet."""
    if is_remote(path):
        path.write_bytes(contents)
        return
    with creating(path) as file:
        file.write(contents)


def map_files(root: Path, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Do something for each of some files below a folder: side by side, if that is in S3."""
    if not is_remote(root):
        return list(map(function, items))
    with ThreadPoolExecutor(REQUESTS) as pool:
        return list(pool.map(function, items))


def versions(paths: list[Path]) -> list[str]:
    return map_files(paths[0], version, paths)


def copy_files(origin: Path, target: Path, names: list[str]) -> None:
    """Copy objects within S3."""
    map_files(origin, lambda name: copy_object(origin / name, target / name), names)


def copy_object(origin: Path, target: Path) -> None:
    assert isinstance(origin, ObjectPath) and isinstance(target, ObjectPath)
    origin.copy(target)


def remove_tree(folder: Path) -> None:
    """Remove a folder or a file, if there is one."""
    if isinstance(folder, ObjectPath):
        folder.remove_tree()
    elif folder.is_dir() and not folder.is_symlink():
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(folder)
    else:
        folder.unlink(missing_ok=True)


class FileReader:
    def __init__(self, path: Path, stays_open: bool = True) -> None:
        """A process may have only so many files open, often 1,024."""
        self.path, self._descriptor = path, -1
        if stays_open:
            self._descriptor = os.open(path, os.O_RDONLY)
        self.size = (os.fstat(self._descriptor) if stays_open else path.stat()).st_size

    def read_into(self, offset: int, out: Array) -> int:
        """Fill (n_byte,) uint8 as far as the file goes, and return how far that is."""
        if self._descriptor >= 0:
            return os.preadv(self._descriptor, [out.data], offset)
        with descriptor(self.path) as number:
            return os.preadv(number, [out.data], offset)

    def expect(self, start: int, stop: int) -> None:
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(self._descriptor, start, stop - start, os.POSIX_FADV_WILLNEED)

    def __del__(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)


def open_reader(path: Path, stays_open: bool = True) -> FileReader | ObjectReader:
    return ObjectReader(path) if isinstance(path, ObjectPath) else FileReader(path, stays_open)


def expect(path: Path, first: float, last: float) -> None:
    """Start to fetch the part of a file between two fractions of its length, and return at once."""

    def fetch() -> None:  # Any fault is left for the read itself to meet.
        reader = open_reader(path)
        start, stop = int(first * reader.size), int(last * reader.size) + 1
        reader.expect(start, min(stop, start + AHEAD_BYTES) if is_remote(path) else stop)

    (_s3_fetchers if is_remote(path) else _disk_fetcher).submit(fetch)
