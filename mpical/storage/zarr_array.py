"""One zarr array, read and written chunk by chunk.

Chunks that are plain Blosc frames go straight to numcodecs. The zarr package, which does all
others, would decode them whole into fresh memory, and cost every rank its import.
"""

import contextlib
import itertools
import math
import operator
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numcodecs
import numpy as np

from mpical.arrays import Array, runs, slices
from mpical.errors import DataError, explain
from mpical.storage import files, seal, zarr_python
from mpical.storage.blosc import FRAME_SLAB_BYTES, FrameReader, FrameWriter
from mpical.storage.seal import Receipts
from mpical.storage.zarr_python import Slices

COMPRESSOR = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1, "blocksize": 0}
WHOLE_COPIES = 3
"""What is held of a chunk that is decoded or encoded whole: its bytes, and its values twice."""
MOST_OPEN_FILES = 8
"""An array with more columns of chunks than this opens their files anew for each read."""
SHUFFLES = ("noshuffle", "shuffle", "bitshuffle")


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


def describe_in_format_3(shape: Sequence[int], chunks: Sequence[int], dtype: Any) -> dict[str, Any]:
    """Return `zarr.json` for real or complex numbers. A chunk that is lost will read as NaN."""
    dtype = np.dtype(dtype)
    blosc = {"cname": "lz4", "clevel": 5, "shuffle": "shuffle", "blocksize": 0}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": ["NaN", "NaN"] if dtype.kind == "c" else "NaN",
        "codecs": [
            {"name": "bytes", "configuration": {"endian": "little"}},
            {"name": "blosc", "configuration": blosc | {"typesize": dtype.itemsize}},
        ],
        "storage_transformers": [],
    }


class ChunkFiles(NamedTuple):
    """How an array is stored, in the same terms for either format."""

    shape: tuple[int, ...]
    """Of what one file holds: a chunk, or a shard."""
    depth: int
    """The length along the first axis that can be decoded alone."""
    dtype: np.dtype[Any]
    codecs: list[dict[str, Any]]
    """Blosc, after any codec that turns strings into bytes. If empty, zarr-python does the work."""
    prefix: tuple[str, ...]
    separator: str

    @classmethod
    def of_format_2(cls, path: Path, metadata: dict[str, Any]) -> "ChunkFiles":
        shape = tuple(n or 1 for n in metadata["chunks"])  # dask-ms gives an empty table 0.
        codecs = [*(metadata["filters"] or []), *filter(None, [metadata["compressor"]])]
        dtype, names = np.dtype(metadata["dtype"]), [codec["id"] for codec in codecs]
        if "pickle" in names:
            raise DataError(f"{path} is pickled, and reading it could run code. Store it as JSON.")
        is_plain = names[dtype.hasobject :] == ["blosc"] and metadata["order"] == "C" and shape
        separator = metadata.get("dimension_separator") or "."
        return cls(shape, (*shape, 1)[0], dtype, codecs if is_plain else [], (), separator)

    @classmethod
    def of_format_3(cls, path: Path, metadata: dict[str, Any]) -> "ChunkFiles":
        if metadata["chunk_grid"]["name"] != "regular":
            raise DataError(f"{path} has chunks of unequal sizes. Rechunk it evenly.")
        shape = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        settings = {codec["name"]: codec.get("configuration", {}) for codec in metadata["codecs"]}
        names = [codec["name"] for codec in metadata["codecs"]]
        inner = settings[names[0]]["chunk_shape"] if names == ["sharding_indexed"] else shape
        is_number = re.fullmatch(r"bool|(u?int|float|complex)\d+", str(metadata["data_type"]))
        dtype, codecs = np.dtype(metadata["data_type"] if is_number else object), []
        is_plain = is_number and shape and names == ["bytes", "blosc"]
        if is_plain and settings["bytes"].get("endian") != "big":
            blosc = COMPRESSOR | {k: v for k, v in settings["blosc"].items() if k in COMPRESSOR}
            codecs = [blosc | {"shuffle": SHUFFLES.index(settings["blosc"]["shuffle"])}]
        keys = metadata["chunk_key_encoding"]
        prefix, separator = (("c",), "/") if keys["name"] == "default" else ((), ".")
        separator = keys.get("configuration", {}).get("separator", separator)
        return cls(shape, (*inner, 1)[0], dtype, codecs, prefix, separator)


class ZarrArray:
    def __init__(self, path: Path, metadata: dict[str, Any]) -> None:
        self.path, self.metadata = path, metadata
        describe = ChunkFiles.of_format_3 if "codecs" in metadata else ChunkFiles.of_format_2
        self.files = describe(path, metadata)
        self.dtype, self.codecs = self.files.dtype, self.files.codecs
        self.in_parts = len(self.codecs) == 1
        self._lay_out(tuple(metadata["shape"]), self.files.shape)

    def _lay_out(self, shape: tuple[int, ...], chunks: tuple[int, ...]) -> None:
        self.shape, self.chunks, self.ndim = shape, chunks, len(shape)
        self._steps = chunks if self.codecs else (self.files.depth, *chunks[1:])[: self.ndim]
        """The shape of the pieces that are read: in a shard, as deep as its chunks."""
        has_whole_rows = self.in_parts and self.chunks[1:] == self.shape[1:]
        self.is_streamed = has_whole_rows and FrameWriter.can_write(self.codecs[0], self.dtype)
        """Whether a chunk can be written without ever being whole in memory."""
        self.row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        # One of each for every column of chunks, since a read walks down them side by side.
        self._frames: dict[tuple[int, ...], FrameReader] = defaultdict(FrameReader)
        self._whole: dict[tuple[int, ...], tuple[tuple[int, ...], Array]] = {}

    def reopened(self) -> "ZarrArray":
        return type(self)(self.path, self.metadata)

    def read(self, *region: slice) -> Array:
        """Return a copy of a region; axes that are left out are read whole."""
        return np.array(self.borrow(*region))

    def borrow(self, *region: slice) -> Array:
        """As read, but the result may be a buffer that the next call overwrites."""
        spans = [*region, *[slice(None)] * (len(self.shape) - len(region))]
        bounds = [span.indices(n)[:2] for span, n in zip(spans, self.shape, strict=True)]
        parts = list(_overlaps(bounds, self._steps))
        if len(parts) == 1:
            return self._read_chunk(*parts[0][:2])
        out = np.empty([stop - start for start, stop in bounds], self.dtype)
        for index, inside, outside in parts:
            out[outside] = self._read_chunk(index, inside)
        return out

    def expect(self, rows: slice) -> None:
        """Start to fetch some rows."""
        bounds = [rows.indices(self.shape[0])[:2], *((0, length) for length in self.shape[1:])]
        for index, inside, _ in _overlaps(bounds, self.chunks):
            shares = inside[0].start / self.chunks[0], inside[0].stop / self.chunks[0]
            if self.in_parts or self._steps != self.chunks:
                files.expect(self.path / self._key(index), *shares)
            elif inside[0].start == 0:  # It is read whole, and once.
                files.expect(self.path / self._key(index), 0, 1)

    def buffer_bytes(self, writes: bool = False) -> int:
        """Return about the most that reading or writing holds, beyond the rows asked for."""
        whole = min((self.chunks if writes else self._steps)[0], self.shape[0]) * self.row_bytes
        if not (self.is_streamed if writes else self.in_parts):
            return WHOLE_COPIES * whole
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
        for index, inside, outside in _overlaps(bounds, self.chunks):
            key, chunk = self._key(index), values[outside]
            if not self.codecs:
                encoded = zarr_python.encode(self.metadata, key, _region(index, self.chunks), chunk)
            else:
                if chunk.shape != self.chunks:
                    chunk = np.full(self.chunks, "" if self.dtype.hasobject else 0, self.dtype)
                    chunk[inside] = values[outside]
                encoded = np.ascontiguousarray(chunk, self.dtype)
                for codec in self.codecs:
                    encoded = numcodecs.get_codec(codec).encode(encoded)
            written |= seal.put(self.path / key, encoded)
        return written

    def is_whole(self) -> bool:
        """Whether every chunk can be read."""
        if self.metadata["fill_value"] is not None:
            return True
        chunks = _overlaps([(0, length) for length in self.shape], self.chunks)
        return {self._key(index) for index, _, _ in chunks} <= files.listing(self.path).keys()

    def _key(self, index: tuple[int, ...]) -> str:
        return self.files.separator.join([*self.files.prefix, *map(str, index)]) or "0"

    def row_key(self, row: int) -> str:
        """Return the name of the first chunk that holds a row."""
        return self._key((row // self.chunks[0], *[0] * (len(self.shape) - 1)))

    def first_row(self, key: str) -> int:
        """Return the first row of the chunk that has a name."""
        return int(re.split("[./]", key)[len(self.files.prefix)]) * self.chunks[0]

    def _read_chunk(self, index: tuple[int, ...], inside: Slices) -> Array:
        """`index` counts the pieces that are read."""
        starts = map(operator.mul, index, self._steps)
        key = self._key(tuple(map(operator.floordiv, starts, self.chunks)))
        path = self.path / key
        try:
            if self.in_parts:
                rows = self._decode_rows(path, self._frames[index[1:]], inside[0])
                return rows[(slice(None), *inside[1:])]
            if self._whole.get(index[1:], (None,))[0] != index:
                self._whole.pop(index[1:], None)
                self._whole[index[1:]] = index, self._decode_whole(key, index)
            return self._whole[index[1:]][1][inside]
        except FileNotFoundError:
            return np.broadcast_to(self._fill_value(key), self.chunks)[inside]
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

    def _decode_whole(self, key: str, index: tuple[int, ...]) -> Array:
        if not self.codecs:
            region = _region(index, self._steps)
            return zarr_python.decode(self.metadata, key, self.path / key, region)
        decoded: Any = (self.path / key).read_bytes()
        for codec in reversed(self.codecs):
            decoded = numcodecs.get_codec(codec).decode(decoded)
        return decoded.reshape(self.chunks)

    def _fill_value(self, key: str) -> Array:
        """Writers may omit a chunk that holds only the fill value, if the array declares one."""
        fill = self.metadata["fill_value"]
        if fill is None:
            zero = {"b": "false", "c": "[0, 0]", "U": '""', "O": '""'}.get(self.dtype.kind, "0")
            raise DataError(
                f"The chunk {self.path / key} is missing. zarr 3 leaves out chunks that hold only "
                f"zeros: if it wrote this array, set fill_value to {zero} in {self.path}/.zarray. "
                "Otherwise restore the chunk from a copy."
            )
        if self.dtype.kind == "S" or "0x" in str(fill):  # Given as bytes or as bits.
            corner = (slice(1),) * len(self.metadata["shape"])
            return zarr_python.decode(self.metadata, key, self.path / key, corner).flat[0]
        return np.array(complex(*map(float, fill)) if self.dtype.kind == "c" else fill, self.dtype)


def _overlaps(
    bounds: list[tuple[int, int]], steps: tuple[int, ...]
) -> Iterator[tuple[tuple[int, ...], Slices, Slices]]:
    """Yield each chunk that a region touches, and their overlap in the chunk and the region."""
    axes = []
    for (start, stop), step in zip(bounds, steps, strict=True):
        axis = []
        for index in range(start // step, -(-stop // step) if stop > start else 0):
            low, high = max(start, index * step), min(stop, (index + 1) * step)
            inside = slice(low - index * step, high - index * step)
            axis.append((index, inside, slice(low - start, high - start)))
        axes.append(axis)
    for parts in itertools.product(*axes):
        indices, insides, outsides = zip(*parts, strict=True) if parts else ((), (), ())
        yield indices, insides, outsides


def _region(index: tuple[int, ...], steps: tuple[int, ...]) -> Slices:
    return tuple(slice(n * step, (n + 1) * step) for n, step in zip(index, steps, strict=True))


class RowArray(ZarrArray):
    """Shows a (time, baseline, ...) array as (row, ...), with row = time × n_baseline + baseline.

    A chunk of rows is all the files that share their times. A Blosc frame that has every baseline
    holds such rows as it is, and other layouts are read and written through `cube`.
    """

    def __init__(self, path: Path, metadata: dict[str, Any]) -> None:
        super().__init__(path, metadata)
        self.cube = cube = ZarrArray(path, metadata)
        n_time, self.n_baseline, *cell = cube.shape
        self.in_parts &= cube.chunks[1] == self.n_baseline
        chunks = cube.chunks[0] * self.n_baseline, *cube.chunks[2:]
        self._lay_out((n_time * self.n_baseline, *cell), chunks)

    def borrow(self, *region: slice) -> Array:
        if self.in_parts:
            return super().borrow(*region)
        (start, stop, _), width = (*region, slice(None))[0].indices(self.shape[0]), self.n_baseline
        # What is left of one integration, whole ones, and the start of another.
        inner = np.clip([start + -start % width, stop - stop % width], start, stop)
        parts = []
        for rows in runs(np.unique([start, *inner, stop])):
            times = slice(rows.start // width, -(-rows.stop // width))
            baselines = slice(rows.start % width, (rows.stop - 1) % width + 1)
            values = self.cube.borrow(times, baselines, *region[1:])
            values = values.reshape(-1, *values.shape[2:])
            parts.append(values.copy() if rows.stop < stop else values)
        return np.concatenate(parts) if parts[1:] else parts[0]

    def expect(self, rows: slice) -> None:
        self.cube.expect(slice(rows.start // self.n_baseline, -(-rows.stop // self.n_baseline)))

    def buffer_bytes(self, writes: bool = False) -> int:
        if self.in_parts:
            return super().buffer_bytes(writes)
        return self.cube.buffer_bytes(writes) + 2 * self.cube.row_bytes * self.cube.in_parts

    def write(self, values: Array, *start: int) -> Receipts:
        cube = values.reshape(-1, self.n_baseline, *values.shape[1:])
        return self.cube.write(cube, (*start, 0)[0] // self.n_baseline)

    def _key(self, index: tuple[int, ...]) -> str:
        return super()._key((index[0], 0, *index[1:]))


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
