"""Has zarr-python decode and encode the arrays that `ZarrArray` cannot, in either format.

It works on a dictionary of an array's files, so reading, staging and S3 stay as for any other.
"""

import importlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from mpical.arrays import Array
from mpical.errors import DataError
from mpical.storage import files

Slices = tuple[slice, ...]


def require_format_3(path: Path) -> None:
    import zarr

    if tuple(map(int, zarr.__version__.split(".")[:2])) < (3, 1):
        raise DataError(
            f"{path} is in zarr format 3, which zarr {zarr.__version__} cannot read. Run `pip "
            "install 'zarr>=3.1'`, in another environment than any that has dask-ms or QuartiCal."
        )


class LazyBytes:
    """Stands in for one of zarr 3's buffers, so that only the wanted parts of a shard are read."""

    def __init__(self, path: Path) -> None:
        self.file = files.open_reader(path, stays_open=False)

    def __len__(self) -> int:
        return self.file.size

    def __getitem__(self, span: slice) -> Any:
        from zarr.buffer.cpu import Buffer

        start, stop, _ = span.indices(len(self))
        contents = np.empty(max(0, stop - start), np.uint8)
        return Buffer(contents[: self.file.read_into(start, contents)])


def decode(metadata: dict[str, Any], key: str, path: Path, region: Slices) -> Array:
    """Return a region that lies within one chunk or shard. An absent file gives the fill value."""
    contents: dict[str, Any] = {}
    try:
        contents[key] = path.read_bytes() if _is_zarr_2() else LazyBytes(path)
    except FileNotFoundError:
        if metadata["fill_value"] is None:
            raise
    return np.asarray(_open(metadata, contents)[region])


def encode(metadata: dict[str, Any], key: str, region: Slices, values: Array) -> Any:
    """Return the bytes of the chunk or shard that a region fills."""
    contents: dict[str, Any] = {}
    _open(metadata, contents)[region] = values
    return contents[key] if _is_zarr_2() else contents[key].as_numpy_array()


def _is_zarr_2() -> bool:
    import zarr

    return zarr.__version__.startswith("2.")


def _open(metadata: dict[str, Any], contents: dict[str, Any]) -> Any:
    zarr: Any = importlib.import_module("zarr")  # Its two versions differ in their types.
    if _is_zarr_2():
        contents[".zarray"] = json.dumps(metadata).encode()
        return zarr.Array(contents)
    store = zarr.storage.StorePath(zarr.storage.MemoryStore(contents))
    # A chunk that was left out for holding only the fill value would not replace the old one.
    return zarr.Array(zarr.AsyncArray(metadata, store, {"write_empty_chunks": True}))
