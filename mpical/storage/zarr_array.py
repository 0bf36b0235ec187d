"""One zarr array in format 2, read and written chunk by chunk.

This goes straight to numcodecs. The zarr package would decode whole chunks into fresh memory,
cost every rank its import, and read a lost chunk as if it held data.
"""

import base64
import contextlib
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
from numcodecs.compat import ensure_ndarray

from mpical.arrays import Array, slices
from mpical.errors import DataError, explain
from mpical.storage import files, seal
from mpical.storage.blosc import FRAME_SLAB_BYTES, FrameReader, FrameWriter
from mpical.storage.seal import Receipts

COMPRESSOR = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1, "blocksize": 0}
MOST_OPEN_FILES = 8
"""An array with more columns of chunks than this opens their files anew for each read."""
Slices = tuple[slice, ...]


def describe_array(shape: Sequence[int], chunks: Sequence[int], dtype: Any) -> dict[str, Any]:
    """Return the contents of `.zarray`, with the codecs that dask-ms uses."""
    dtype = np.dtype(dtype)
    return {
        "zarr_format": 2,
        "shape": [int(length) for length in shape],
        "chunks": [max(1, int(length)) for length in chunks],
        "dtype": dtype.str,
        "compressor": COMPRESSOR,
        "filters": [numcodecs.JSON().get_config()] if dtype.hasobject else None,
        "fill_value": None,
        "order": "C",
    }


class ZarrArray:
    def __init__(self, path: Path, metadata: dict[str, Any]) -> None:
        self.path, self.metadata = path, metadata
        self.shape = tuple(metadata["shape"])
        self.chunks = tuple(n or 1 for n in metadata["chunks"])  # dask-ms gives an empty table 0.
        self.ndim, self.dtype = len(self.shape), np.dtype(metadata["dtype"])
        self.codecs = [*(metadata["filters"] or []), *filter(None, [metadata["compressor"]])]
        names = [codec["id"] for codec in self.codecs]
        if "pickle" in names:
            raise DataError(f"{path} is pickled, and reading it could run code. Store it as JSON.")
        self.in_parts = names == ["blosc"] and metadata["order"] == "C" and bool(self.shape)
        has_whole_rows = self.in_parts and self.chunks[1:] == self.shape[1:]
        self.is_streamed = has_whole_rows and FrameWriter.can_write(self.codecs[0], self.dtype)
        """Whether a chunk can be written without ever being whole in memory."""
        self.row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        # One of each for every column of chunks, since a read walks down them side by side.
        self._frames: dict[tuple[int, ...], FrameReader] = defaultdict(FrameReader)
        self._whole: dict[tuple[int, ...], tuple[Path, Array]] = {}

    def read(self, *region: slice) -> Array:
        """Return a copy of a region; axes that are left out are read whole."""
        return np.array(self.borrow(*region))

    def borrow(self, *region: slice) -> Array:
        """As read, but the result may be a buffer that the next call overwrites."""
        spans = [*region, *[slice(None)] * (len(self.shape) - len(region))]
        bounds = [span.indices(n)[:2] for span, n in zip(spans, self.shape, strict=True)]
        parts = list(self._overlaps(bounds))
        if len(parts) == 1:
            return self._read_chunk(*parts[0][:2])
        out = np.empty([stop - start for start, stop in bounds], self.dtype)
        for index, inside, outside in parts:
            out[outside] = self._read_chunk(index, inside)
        return out

    def expect(self, rows: slice) -> None:
        """Start to fetch some rows."""
        bounds = [rows.indices(self.shape[0])[:2], *((0, length) for length in self.shape[1:])]
        for index, inside, _ in self._overlaps(bounds):
            shares = inside[0].start / self.chunks[0], inside[0].stop / self.chunks[0]
            files.expect(self._chunk_path(index), *(shares if self.in_parts else (0, 1)))

    def buffer_bytes(self, writes: bool = False) -> int:
        """Return about the most that reading or writing holds, beyond the rows asked for."""
        whole = self.chunks[0] * self.row_bytes
        if not (self.is_streamed if writes else self.in_parts):
            return 3 * whole
        counts = [-(-length // step) for length, step in zip(self.shape, self.chunks, strict=True)]
        n_side_by_side = math.prod(counts) // max(1, counts[0])
        return min(2 * whole, 2 * FRAME_SLAB_BYTES * n_side_by_side)

    def write(self, values: Array, *start: int) -> Receipts:
        """Write values that fill whole chunks, from a corner. No two writers may share a chunk."""
        corner = (*start, *[0] * (values.ndim - len(start)))
        bounds = [(first, first + n) for first, n in zip(corner, values.shape, strict=True)]
        for (first, stop), step, length in zip(bounds, self.chunks, self.shape, strict=True):
            if first % step or stop > length or (stop % step and stop != length):
                raise AssertionError(f"{bounds} cuts the chunks {self.chunks} of {self.path}")
        written: Receipts = {}
        for index, inside, outside in self._overlaps(bounds):
            chunk = values[outside]
            if chunk.shape != self.chunks:
                chunk = np.full(self.chunks, "" if self.dtype.hasobject else 0, self.dtype)
                chunk[inside] = values[outside]
            encoded: Any = np.asarray(chunk, self.dtype, order=self.metadata["order"])
            for codec in self.codecs:
                encoded = numcodecs.get_codec(codec).encode(encoded)
            written |= seal.put(self._chunk_path(index), encoded)
        return written

    def is_whole(self) -> bool:
        """Whether every chunk can be read."""
        if self.metadata["fill_value"] is not None:
            return True
        chunks = self._overlaps([(0, length) for length in self.shape])
        return {self._key(index) for index, _, _ in chunks} <= files.listing(self.path).keys()

    def _overlaps(
        self, bounds: list[tuple[int, int]]
    ) -> Iterator[tuple[tuple[int, ...], Slices, Slices]]:
        """Yield each chunk that a region touches, and their overlap in the chunk and the region."""
        axes = []
        for (start, stop), step in zip(bounds, self.chunks, strict=True):
            axis = []
            for index in range(start // step, -(-stop // step) if stop > start else 0):
                low, high = max(start, index * step), min(stop, (index + 1) * step)
                inside = slice(low - index * step, high - index * step)
                axis.append((index, inside, slice(low - start, high - start)))
            axes.append(axis)
        for parts in itertools.product(*axes):
            indices, insides, outsides = zip(*parts, strict=True) if parts else ((), (), ())
            yield indices, insides, outsides

    def _key(self, index: tuple[int, ...]) -> str:
        return (self.metadata.get("dimension_separator") or ".").join(map(str, index)) or "0"

    def _chunk_path(self, index: tuple[int, ...]) -> Path:
        return self.path / self._key(index)

    def row_key(self, row: int) -> str:
        """Return the name of the first chunk that holds a row."""
        return self._key((row // self.chunks[0], *[0] * (len(self.shape) - 1)))

    def first_row(self, key: str) -> int:
        """Return the first row of the chunk that has a name."""
        return int(key.replace("/", ".").partition(".")[0]) * self.chunks[0]

    def _read_chunk(self, index: tuple[int, ...], inside: Slices) -> Array:
        path = self._chunk_path(index)
        try:
            if self.in_parts:
                rows = self._decode_rows(path, self._frames[index[1:]], inside[0])
                return rows[(slice(None), *inside[1:])]
            if self._whole.get(index[1:], (None,))[0] != path:
                self._whole[index[1:]] = path, self._decode_whole(path)
            return self._whole[index[1:]][1][inside]
        except FileNotFoundError:
            return np.broadcast_to(self._fill_value(path), self.chunks)[inside]
        except (DataError, MemoryError):
            raise
        except OSError as error:
            raise DataError(explain(error, f"read {path}")) from error
        except Exception as error:  # Each codec has its own.
            raise DataError(f"Cannot read {path}: {error}. Restore it from a copy.") from error

    def _decode_rows(self, path: Path, frame: FrameReader, rows: slice) -> Array:
        row_bytes = math.prod(self.chunks[1:]) * self.dtype.itemsize
        if frame.path != path:
            frame.open(path, self.chunks[0] * row_bytes, len(self._frames) <= MOST_OPEN_FILES)
        decoded = frame.read(rows.start * row_bytes, rows.stop * row_bytes)
        return decoded.view(self.dtype).reshape(-1, *self.chunks[1:])

    def _decode_whole(self, path: Path) -> Array:
        decoded: Any = path.read_bytes()
        for codec in reversed(self.codecs):
            decoded = numcodecs.get_codec(codec).decode(decoded)
        values = ensure_ndarray(decoded).reshape(-1, order="A")
        if not self.dtype.hasobject:
            values = values.view(self.dtype)
        return values.reshape(self.chunks, order=self.metadata["order"])

    def _fill_value(self, path: Path) -> Array:
        """Writers may omit a chunk that holds only the fill value, if the array declares one."""
        fill = self.metadata["fill_value"]
        if fill is None:
            raise DataError(f"The chunk {path} is missing. Restore it from a copy.")
        if self.dtype.kind == "c":
            fill = complex(*map(float, fill))
        elif self.dtype.kind == "S":
            fill = base64.b64decode(fill)
        return np.array(fill, self.dtype)


class Appender:
    """Writes (n_row, ...) rows in order, from the start of a chunk. Its last gives a receipt."""

    def __init__(self, array: ZarrArray, first_row: int = 0) -> None:
        self.array, self.row = array, first_row
        self._buffered: list[Array] = []
        self._closing = contextlib.ExitStack()

    def append(self, values: Array) -> Receipts:
        step, written = self.array.chunks[0], Receipts()
        while len(values):
            first = self.row - self.row % step
            stop = min(first + step, self.array.shape[0])
            inside, values = values[: stop - self.row], values[stop - self.row :]
            add = self._stream if self.array.is_streamed else self._buffer
            written |= add(inside, first, is_last=self.row + len(inside) == stop)
            self.row += len(inside)
        return written

    def _buffer(self, values: Array, first: int, is_last: bool) -> Receipts:
        self._buffered.append(values.copy())
        if not is_last:
            return {}
        whole, self._buffered = np.concatenate(self._buffered), []
        return self.array.write(whole, first)

    def _stream(self, values: Array, first: int, is_last: bool) -> Receipts:
        array, path = self.array, self.array.path / self.array.row_key(first)
        if self.row == first:
            file, codec = self._closing.enter_context(files.creating(path)), array.codecs[0]
            n_bytes = array.chunks[0] * array.row_bytes
            self._frame = FrameWriter(file, n_bytes, array.dtype, numcodecs.get_codec(codec))
        self._frame.append(values)
        if not is_last:
            return {}
        n_missing = first + array.chunks[0] - self.row - len(values)
        for part in slices(n_missing * array.row_bytes // array.dtype.itemsize, 1 << 18):
            self._frame.append(np.zeros(part.stop - part.start, array.dtype))
        self._closing.close()
        return seal.receipt_for(path)
