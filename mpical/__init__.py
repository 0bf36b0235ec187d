"""Gain calibration for radio interferometers, distributed with MPI.

The names in `__all__` are the public Python interface. Everything else may change.
"""

from __future__ import annotations

from os import PathLike
from typing import TYPE_CHECKING

from mpical.errors import ConfigError, DataError, MpicalError

if TYPE_CHECKING:
    import xarray

__all__ = ["ConfigError", "DataError", "MpicalError", "__version__", "open_gains"]
__version__ = "0.1.0"


def open_gains(path: str | PathLike[str]) -> dict[str, list[xarray.Dataset]]:
    """Read a gain store, ours or QuartiCal's: for each term, one Dataset per partition.

    `path` is the store, or one term in it, such as `gains.qc/G`.
    Raises DataError if the store is missing, damaged or unfinished.
    """
    # Imported late: NumPy must not load before a run has limited its threads.
    from mpical.gains.datasets import read_datasets

    return read_datasets(path)
