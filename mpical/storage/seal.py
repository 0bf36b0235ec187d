"""Receipts for staged files, and the check that the files are still as they were written.

A *seal* is the receipts of everything that an output consists of. Only what it lists is published,
so a file that has gone is missed, and is never taken for one that nobody was to write.
"""

import socket
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import xxhash

from mpical.parallel import Spread, alone
from mpical.storage import durable, files
from mpical.storage.s3 import ObjectPath

Item = TypeVar("Item")

SHARE_BYTES, SHARE_FILES = 32 << 20, 2048
"""About what a rank checks or commits between two chances to stop."""
LARGE_FILE_BYTES = 1 << 20
HOST = socket.gethostname()


class Receipt(NamedTuple):
    size: int
    checksum: str
    """XXH3 of the bytes; in S3, the ETag that the server worked out."""
    host: str
    """That of the writer. No other can be relied on to force the file to disk."""


Receipts = dict[str, Receipt]
"""By each file's path: as it was written, or from the root of its output."""

checksum: Callable[[Any], str] = xxhash.xxh3_64_hexdigest
_threads = threading.local()


def put(path: Path, contents: Any) -> Receipts:
    """Stage a file."""
    files.write(path, contents)
    if files.is_remote(path) or (size := memoryview(contents).nbytes) >= LARGE_FILE_BYTES:
        return receipt_for(path)
    return {str(path): Receipt(size, checksum(contents), HOST)}


def receipt_for(path: Path, must_last: bool = True) -> Receipts:
    """Call once a file has been staged. One that `must_last` will have to be forced to disk."""
    size, digest = _examine(path)
    if must_last and size >= LARGE_FILE_BYTES:
        durable.start_forcing(path)
    return {str(path): Receipt(size, digest, HOST)}


def merged(receipts: Iterable[Receipts]) -> Receipts:
    return {name: receipt for some in receipts for name, receipt in some.items()}


def below(root: Path, receipts: Receipts) -> Receipts:
    """Return the receipts of the files below a folder, by their paths from there."""
    start = f"{root}/"
    return {name[len(start) :]: receipts[name] for name in receipts if name.startswith(start)}


def from_json(saved: Mapping[str, Any]) -> Receipts:
    return {name: Receipt(*fields) for name, fields in saved.items()}


def is_intact(path: Path, receipt: Receipt) -> bool:
    try:
        return _examine(path) == (receipt.size, receipt.checksum)
    except FileNotFoundError:
        return False


def find_damage(
    root: Path, seal: Receipts, spread: Spread = alone, must_last: bool = True
) -> list[str]:
    """Return the files that are gone or have changed. The others are forced, if they must last."""
    by_host: dict[str, list[tuple[str, int]]] = defaultdict(list)
    for name, receipt in sorted(seal.items()):
        by_host[receipt.host].append((name, receipt.size))
    shares = [names for sizes in by_host.values() for names in in_shares(sizes)]
    parts = [{name: seal[name] for name in names} for names in shares]
    hosts = [seal[names[0]].host for names in shares]
    found = spread(partial(_check, root, must_last), parts, hosts)
    return [name for names in found for name in names]


def in_shares(sized: Iterable[tuple[Item, int]], most: int = SHARE_FILES) -> Iterator[list[Item]]:
    """Group items, each of which comes with its bytes, into shares for ranks to work on."""
    share: list[Item] = []
    n_bytes = 0
    for item, size in sized:
        share.append(item)
        n_bytes += size
        if n_bytes >= SHARE_BYTES or len(share) >= most:
            yield share
            share, n_bytes = [], 0
    if share:
        yield share


def _check(root: Path, must_last: bool, seal: Receipts) -> list[str]:
    verdicts = files.map_files(root, lambda name: is_intact(root / name, seal[name]), list(seal))
    damaged = [name for name, is_good in zip(seal, verdicts, strict=True) if not is_good]
    if must_last and (intact := seal.keys() - damaged):
        durable.force(durable.with_folders(root, intact))
    return damaged


def _examine(path: Path) -> tuple[int, str]:
    """Return a file's size and checksum."""
    if isinstance(path, ObjectPath):
        facts = path.ask("info", path.key)
        return facts["size"], facts["ETag"]
    if not hasattr(_threads, "buffer"):
        _threads.buffer = memoryview(bytearray(256 << 10))  # Small enough for the CPU's cache.
    digest, size = xxhash.xxh3_64(), 0
    with path.open("rb", buffering=0) as file:
        while n_read := file.readinto(_threads.buffer):
            digest.update(_threads.buffer[:n_read])
            size += n_read
    return size, digest.hexdigest()
