"""Gain calibration for radio interferometers, distributed with MPI.

The names in `__all__` are the public Python interface. Everything else may change.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

from mpical.errors import ConfigError, DataError, MpicalError, Stopped
from mpical.results import Result, TermResult

if TYPE_CHECKING:
    import xarray

    Layer = str | PathLike[str] | Mapping[str, Any]

__all__ = ["ConfigError", "DataError", "MpicalError", "Result", "Stopped", "TermResult"]
__all__ += ["__version__", "calibrate", "open_gains"]
__version__ = "0.2.0"


def calibrate(config: Layer | Sequence[Layer], comm: Any = None) -> Result:
    """Do what the command `mpical` does, and return how it went.

    config : a YAML file, {section: {key: value}}, "section.key=value", or a list of those
    comm   : an mpi4py communicator, by default COMM_WORLD. All its ranks must make the call, and
             all get the result, or the same MpicalError or OSError. Rank 0's `config` counts.
    """
    from mpical.api import calibrate

    return calibrate([config] if isinstance(config, str | PathLike | Mapping) else config, comm)


def open_gains(path: str | PathLike[str]) -> dict[str, list[xarray.Dataset]]:
    """Read a gain store, ours or QuartiCal's: for each term, one Dataset per partition.

    `path` is the store, or one term in it, such as `gains.qc/G`.
    Raises DataError if the store is missing, damaged or unfinished.
    """
    # Imported late: NumPy must not load before a run has limited its threads.
    from mpical.gains.read import open_tables
    from mpical.storage.files import locate

    tables = open_tables(locate("The gain store", path).resolve(), path)
    return {table.name: list(table.datasets()) for table in tables}
