"""An experiment on MSv4 processing sets."""

import shutil
import subprocess

from bench import FULL, ROOT, Bench, Table

from mpical.report.text import size

CONVERTING = """
import sys
from xradio.measurement_set import convert_msv2_to_processing_set as convert
convert(*sys.argv[1:], main_chunksize={"time": 4})
"""


def msv4(bench: Bench) -> Table:
    """K and B from xradio's MSv4, in chunks of 4 integrations, and from dask-ms's form."""
    rows = []
    for workload, scene in (("K", "delays"), ("B", "calibrator")):
        theirs, ours = bench.folder / f"{scene}.ps.zarr", bench.data(f"{scene}.zarr", FULL)
        if not theirs.exists():
            subprocess.run([ROOT / "tools/install-peers", "xradio"], check=True)
            original = bench.data(f"{scene}.ms", FULL)
            python = ROOT / ".venv-xradio/bin/python"
            subprocess.run([python, "-c", CONVERTING, original, theirs], check=True, stdout=2)
        costs = bench.race({path: bench.mpical(workload, path) for path in (ours, theirs)})
        for form, cost in zip(("dask-ms", "MSv4"), costs.values(), strict=True):
            ratio = cost.seconds / costs[ours].seconds
            rows.append(
                [workload, form, f"{cost.seconds:.2f}", size(cost.peak_bytes), f"{ratio:.2f}"]
            )
        if not bench.arguments.keep:
            shutil.rmtree(theirs)
        bench.tidy()
    return ["Workload", "Form", "Seconds", "Memory", "Time / dask-ms's"], rows
