"""Keeps a casacore table's headers safe from a kill or a power cut.

casacore empties a header before it writes it again, and forces nothing to disk. So a copy is saved
whenever the table is known to be whole on disk, and is put back if the table is found broken.
"""

import math
from pathlib import Path

import numpy as np

from mpical.errors import DataError
from mpical.ms.base import STAGING
from mpical.ms.casa_tables import IN_USE, is_one_file, open_table
from mpical.storage import durable
from mpical.storage.zarr_groups import read_json, write_json

SAVED = "headers.json"


def _find_headers(path: Path) -> list[Path]:
    """The lock file is one, since it holds the numbers of rows and columns."""
    names = ["table.dat", "table.info", "table.lock"]
    if (path / "table.lock").exists():  # A selection has no files of its own.
        with open_table(path) as opened:
            managers = opened.getdminfo().values()
        names += [f"table.f{one['SEQNR']}" for one in managers if "Tiled" in one["TYPE"]]
    return [path / name for name in names if (path / name).exists()]


def save_headers(path: Path) -> None:
    """Call with no lock held, since closing the lock file would give it up."""
    headers = _find_headers(path)
    durable.force([*headers, path])
    write_json(path / STAGING / SAVED, {file.name: file.read_bytes().hex() for file in headers})


def mend_headers(path: Path) -> None:
    """Put the saved headers back if the table is broken. Only the holder of its claim may."""
    if not (path / STAGING / SAVED).exists():
        return
    saved = {Path(name).name: text for name, text in read_json(path / STAGING / SAVED).items()}
    if _is_broken(path):
        # table.dat goes last, and is emptied first, so that half a mending is seen as broken.
        durable.write(path / "table.dat", b"")
        for name in sorted(saved, key=lambda name: name == "table.dat"):
            durable.write(path / name, bytes.fromhex(saved[name]))
    elif saved.get("table.info") and not (path / "table.info").read_bytes():
        durable.write(path / "table.info", bytes.fromhex(saved["table.info"]))


def _is_broken(path: Path) -> bool:
    """Whether a table will not open, or has headers that reached the disk before their tiles."""
    try:
        with open_table(path) as opened:
            is_plain = opened.partnames() == [opened.name()] and not is_one_file(path)
            managers = opened.getdminfo().values() if is_plain else ()
    except DataError as error:
        if not str(error).endswith(IN_USE):  # It has a cause that is no fault of the table's.
            raise
        return True
    for manager in managers:
        n_bytes = sum(
            cube["BucketSize"] * math.prod(np.ceil(cube["CubeShape"] / cube["TileShape"]))
            for cube in manager["SPEC"].get("HYPERCUBES", {}).values()
            if len(cube["TileShape"])
        )
        stored = path.glob(f"table.f{manager['SEQNR']}_TSM*")
        if sum(file.stat().st_size for file in stored) < n_bytes:
            return True
    return False
