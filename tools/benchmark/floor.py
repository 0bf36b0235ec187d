"""The read floor: start the ranks, import Numba, decode some columns of a zarr set, and stop.

Usage: mpirun -n N python floor.py STORE COLUMN...
"""

import json
import sys
from pathlib import Path

import numba  # noqa: F401
import numpy as np
from mpi4py import MPI
from numcodecs import blosc

blosc.use_threads = False
store, *columns = sys.argv[1:]
for column in columns:
    chunks = sorted(Path(store).glob(f"MAIN/*/{column}/[0-9]*"))
    layout = json.loads((chunks[0].parent / ".zarray").read_text())
    decoded = np.empty(layout["chunks"], layout["dtype"])
    compressed = memoryview(bytearray(decoded.nbytes + blosc.MAX_OVERHEAD))
    for chunk in chunks[MPI.COMM_WORLD.rank :: MPI.COMM_WORLD.size]:
        with chunk.open("rb") as file:
            blosc.decompress(compressed[: file.readinto(compressed)], decoded)
