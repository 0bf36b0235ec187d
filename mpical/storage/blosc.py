"""Decodes part of a Blosc frame.

A frame is a 16-byte header, the offset of each block, and blocks that were compressed apart. A few
blocks under a new header are therefore a frame too. Reading a stored chunk in such pieces keeps
them in the CPU's cache, bounds memory, and spares a rank the rows that belong to others.
"""

import struct
from pathlib import Path

import numpy as np
from numcodecs import blosc

from mpical.arrays import Array

HEADER = struct.Struct("<BBBBIII")
UNCOMPRESSED = 0x2

blosc.use_threads = False


class Scratch:
    """A byte buffer that only grows, because fresh memory costs a page fault for each page."""

    def __init__(self) -> None:
        self.bytes: Array = np.empty(0, np.uint8)

    def take(self, size: int) -> Array:
        if size > self.bytes.size:
            self.bytes = np.empty(size + size // 8, np.uint8)
        return self.bytes[:size]


class FrameReader:
    """Reads byte ranges of one frame after another. Raises ValueError or RuntimeError on damage."""

    def __init__(self) -> None:
        self.path: Path | None = None
        self.compressed, self.decoded = Scratch(), Scratch()

    def open(self, path: Path, expected_bytes: int) -> None:
        self.path = None
        with path.open("rb") as file:
            head = file.read(HEADER.size)
            if len(head) < HEADER.size:
                raise ValueError("it is cut short")
            *self.format, self.n_bytes, self.block_bytes, self.frame_bytes = HEADER.unpack(head)
            if self.n_bytes != expected_bytes or self.block_bytes == 0:
                raise ValueError("its size is not the array's chunk size")
            if path.stat().st_size < self.frame_bytes:
                raise ValueError("it is cut short")
            n_blocks = 0 if self.format[2] & UNCOMPRESSED else -(-self.n_bytes // self.block_bytes)
            self.starts = np.frombuffer(file.read(4 * n_blocks), "<u4").astype(np.int64)
        # Threaded writers store blocks in any order.
        ends = np.append(np.sort(self.starts), self.frame_bytes)
        self.ends = ends[np.searchsorted(ends[:-1], self.starts, side="right")]
        self.path = path
        self.held = range(0)

    def read(self, start: int, stop: int) -> Array:
        """Return decoded bytes, which stay valid until the next call."""
        if self.format[2] & UNCOMPRESSED:
            return self._fetch(HEADER.size + start, self.decoded.take(stop - start))
        size = self.block_bytes
        first, last = start // size, -(-stop // size)
        if not (first in self.held and last <= self.held.stop):
            self._hold(first, last)
        offset = self.held.start * size
        return self.decoded.bytes[start - offset : stop - offset]

    def _hold(self, first: int, last: int) -> None:
        """Decode blocks first to last - 1, keeping any that the previous read left."""
        size = self.block_bytes
        fresh = self.held.stop if first in self.held else first
        if fresh > 0 and self.n_bytes - fresh * size < size:
            # Blosc refuses a frame that is shorter than one block.
            fresh -= 1
            first = min(first, fresh)
        old, old_start = self.decoded.bytes, (first - self.held.start) * size
        new = self.decoded.take(min(last * size, self.n_bytes) - first * size)
        n_kept = (fresh - first) * size
        new[:n_kept] = old[old_start : old_start + n_kept]
        self.held = range(0)
        self._decode(fresh, last, new[n_kept:])
        self.held = range(first, last)

    def _decode(self, first: int, last: int, out: Array) -> None:
        starts = self.starts[first:last]
        begin, end = int(starts.min()), int(self.ends[first:last].max())
        if end > self.frame_bytes or begin >= end:
            raise ValueError("its block index is wrong")
        n_head = HEADER.size + 4 * len(starts)
        frame = self.compressed.take(n_head + end - begin)
        HEADER.pack_into(frame.data, 0, *self.format, out.size, self.block_bytes, frame.size)
        frame[HEADER.size : n_head].view("<u4")[:] = starts - begin + n_head
        self._fetch(begin, frame[n_head:])
        blosc.decompress(frame, out)

    def _fetch(self, offset: int, out: Array) -> Array:
        assert self.path is not None
        with self.path.open("rb") as file:
            file.seek(offset)
            if file.readinto(out.data) != out.size:
                raise ValueError("it is cut short")
        return out
