"""Decodes part of a Blosc frame, and encodes one part by part.

A frame is a 16-byte header, the offset of each block, and blocks that were compressed apart. A few
blocks under a new header are therefore a frame too. Reading a stored chunk in such slabs keeps
them in the CPU's cache, bounds memory, and spares a rank the rows that belong to others.
"""

import struct
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np
from numcodecs import blosc

from mpical.arrays import Array, slices
from mpical.storage.files import FileReader, open_reader

HEADER = struct.Struct("<BBBBIII")
SHUFFLED, UNCOMPRESSED, UNSPLIT = 0x1, 0x2, 0x10
FRAME_SLAB_BYTES = 2 << 20
"""A multiple of every block size that Blosc chooses for items of 1, 2, 4, 8 or 16 bytes."""

WORTH_SHUFFLING = 0.9
"""Noisy visibilities shrink by some 6% once their bytes are shuffled, and take five times as long
to encode. So a frame is shuffled only if that brings its first slab down to this share."""

blosc.use_threads = False


class Scratch:
    """A byte buffer that only grows, because fresh memory costs a page fault for each page."""

    def __init__(self) -> None:
        self.bytes: Array = np.empty(0, np.uint8)

    def take(self, size: int) -> Array:
        if size > self.bytes.size:
            self.bytes = np.empty(size + size // 8, np.uint8)
        return self.bytes[:size]


class ThreadScratch(Scratch, threading.local):
    """A separate buffer for each thread."""


_compressed = ThreadScratch()


class Decoders:
    """The threads of this process that share a read."""

    n_threads = 1
    _pool = ThreadPoolExecutor(256)  # It starts only as many as are ever busy at once.

    @classmethod
    def run(cls, jobs: Iterable[Callable[[], None]]) -> None:
        *others, last = jobs
        started = [cls._pool.submit(job) for job in others]
        try:
            last()
        finally:
            for job in started:
                job.result()


class FrameReader:
    """Reads byte ranges of one frame after another. Raises ValueError or RuntimeError on damage."""

    def __init__(self) -> None:
        self.path: Path | None = None
        self.decoded = Scratch()

    def open(self, path: Path, expected_bytes: int, stays_open: bool) -> None:
        self.path, self.file = None, open_reader(path, stays_open)
        head = self._fetch(0, np.empty(HEADER.size, np.uint8))
        *self.format, self.n_bytes, self.block_bytes, self.frame_bytes = HEADER.unpack(head.data)
        if self.n_bytes != expected_bytes or self.block_bytes == 0:
            raise ValueError("its size is not the array's chunk size")
        if self.file.size < self.frame_bytes:
            raise ValueError("it is cut short")
        n_blocks = 0 if self.format[2] & UNCOMPRESSED else -(-self.n_bytes // self.block_bytes)
        index = self._fetch(HEADER.size, np.empty(4 * min(n_blocks, self.file.size), np.uint8))
        self.starts = index.view("<u4").astype(np.int64)
        # Threaded writers store blocks in any order.
        ends = np.append(np.sort(self.starts), self.frame_bytes)
        self.ends = ends[np.searchsorted(ends[:-1], self.starts, side="right")]
        self.path = path
        self.cached = range(0)

    def read(self, start: int, stop: int) -> Array:
        """Return (stop - start,) decoded bytes, which stay valid until the next call."""
        if self.format[2] & UNCOMPRESSED:
            return self._fetch(HEADER.size + start, self.decoded.take(stop - start))
        if not self.cached.start <= start <= stop <= self.cached.stop:
            self._decode_range(start, stop)
        return self.decoded.bytes[start - self.cached.start : stop - self.cached.start]

    def _decode_range(self, start: int, stop: int) -> None:
        """Decode up to the end of a block, keeping what the previous read left over."""
        size, old, cached = self.block_bytes, self.decoded.bytes, self.cached
        first, last = (cached.stop if start in cached else start) // size, -(-stop // size)
        if first > 0 and self.n_bytes - first * size < size:
            first -= 1  # Blosc refuses a frame that is shorter than one block.
        start, stop = min(start, first * size), min(last * size, self.n_bytes)
        new, n_kept = self.decoded.take(stop - start), first * size - start
        new[:n_kept] = old[start - cached.start :][:n_kept]
        self.cached = range(0)

        n_threads = Decoders.n_threads if isinstance(self.file, FileReader) else 1
        n_parts = max(1, min(n_threads, (stop - first * size) // size))
        edges = [first + part * (last - first) // n_parts for part in range(n_parts + 1)]
        Decoders.run(
            partial(self._decode, a, b, new[a * size - start : b * size - start])
            for a, b in pairwise(edges)
        )
        self.cached = range(start, stop)

    def _decode(self, first: int, last: int, out: Array) -> None:
        """Decode some blocks, as a frame of their own, into (n_byte,) uint8."""
        starts = self.starts[first:last]
        begin, end = int(starts.min()), int(self.ends[first:last].max())
        if end > self.frame_bytes or begin >= end:
            raise ValueError("its block index is wrong")
        n_head = HEADER.size + 4 * len(starts)
        frame = _compressed.take(n_head + end - begin)
        HEADER.pack_into(frame.data, 0, *self.format, out.size, self.block_bytes, frame.size)
        frame[HEADER.size : n_head].view("<u4")[:] = starts - begin + n_head
        self._fetch(begin, frame[n_head:])
        blosc.decompress(frame, out)

    def _fetch(self, offset: int, out: Array) -> Array:
        if self.file.read_into(offset, out) != out.size:
            raise ValueError("it is cut short")
        return out


class FrameWriter:
    """Compresses a frame a slab at a time, and splices the slabs' blocks under one header."""

    def __init__(self, file: IO[bytes], n_bytes: int, dtype: np.dtype[Any], codec: Any) -> None:
        self.file, self.n_bytes, self.dtype, self.codec = file, n_bytes, dtype, codec
        self.slab = np.empty(min(n_bytes, 2 * FRAME_SLAB_BYTES), np.uint8)
        self.n_buffered = self.n_done = 0
        self.starts: list[int] = []

    @staticmethod
    def can_write(config: dict[str, Any], dtype: np.dtype[Any]) -> bool:
        is_plain = config.get("shuffle") in (0, 1) and not config.get("blocksize")
        return is_plain and dtype.itemsize in (1, 2, 4, 8, 16)

    def append(self, values: Array) -> None:
        """Values may have any shape. The frame is whole once all of its bytes have been given."""
        rest = np.ascontiguousarray(values, self.dtype).reshape(-1).view(np.uint8)
        while len(rest):
            # The last slab takes what is left over, since a short one would get other blocks.
            n_left = self.n_bytes - self.n_done
            length = n_left if n_left < 2 * FRAME_SLAB_BYTES else FRAME_SLAB_BYTES
            taken, rest = np.split(rest, [length - self.n_buffered])
            self.slab[self.n_buffered : self.n_buffered + len(taken)] = taken
            self.n_buffered += len(taken)
            if self.n_buffered == length:
                self._splice(self.slab[:length])
                self.n_buffered, self.n_done = 0, self.n_done + length

    def _splice(self, slab: Array) -> None:
        frame = self.codec.encode(slab.view(self.dtype))
        if len(slab) == self.n_bytes:
            self.file.write(frame)
            return
        if self.n_done == 0 and self.codec.shuffle and len(frame) > WORTH_SHUFFLING * len(slab):
            self.codec = blosc.Blosc(self.codec.cname, self.codec.clevel, blosc.NOSHUFFLE)
            frame = self.codec.encode(slab.view(self.dtype))
        *versions, flags, item_bytes, _, block_bytes, _ = HEADER.unpack_from(frame)
        form = (*versions, flags & ~UNCOMPRESSED, item_bytes, self.n_bytes, block_bytes)
        if self.n_done == 0:
            self.form = form
            self.file.seek(HEADER.size + 4 * -(-self.n_bytes // block_bytes))
        if form != self.form or FRAME_SLAB_BYTES % block_bytes:
            raise AssertionError(f"Blosc cut pieces of one frame unlike: {form}, {self.form}")
        if flags & UNCOMPRESSED:
            for block in slices(len(slab), block_bytes):
                self._write_as_it_is(slab[block], flags, block_bytes)
        else:
            n_blocks = -(-len(slab) // block_bytes)
            starts = np.frombuffer(frame, "<u4", n_blocks, HEADER.size).tolist()
            n_head = HEADER.size + 4 * n_blocks
            self.starts += [self.file.tell() + start - n_head for start in starts]
            self.file.write(memoryview(frame)[n_head:])
        if self.n_done + len(slab) == self.n_bytes:
            head = HEADER.pack(*form, self.file.tell()) + np.array(self.starts, "<u4").tobytes()
            self.file.seek(0)
            self.file.write(head)
            self.file.seek(0, 2)

    def _write_as_it_is(self, block: Array, flags: int, block_bytes: int) -> None:
        """A block is one or more streams. One that is as long as its contents is not compressed."""
        self.starts.append(self.file.tell())
        if flags & SHUFFLED:
            block = block.reshape(-1, self.dtype.itemsize).T.ravel()
        is_split = not flags & UNSPLIT and len(block) == block_bytes
        for stream in np.split(block, self.dtype.itemsize if is_split else 1):
            self.file.writelines([struct.pack("<I", len(stream)), stream.data])
