"""Whole jobs, which write as a pipeline's do."""

import json
import statistics
from dataclasses import replace
from pathlib import Path

import numpy as np
from bench import FULL, Bench, Table

SELFCAL = ["input_ms.select_corr=", "output.flags=true"]
SELFCAL += ["output.products=[corrected_data]", "output.columns=[CORRECTED_DATA]"]


def time_alone(trace: Path) -> tuple[float, float]:
    """Return the seconds in which exactly one rank works, and those that all work in sum."""
    events = json.loads(trace.read_text())["traceEvents"]
    spans = np.array(
        [
            (event["ts"], event["ts"] + event["dur"])
            for event in events
            if event["ph"] == "X" and not event["name"].startswith(("waiting", "task"))
        ]
    )
    order = np.argsort(spans.T.ravel(), kind="stable")
    n_working = np.cumsum(np.repeat([1, -1], len(spans))[order])[:-1]
    lengths_s = np.diff(spans.T.ravel()[order]) / 1e6
    return lengths_s[n_working == 1].sum(), lengths_s @ n_working


def serial(bench: Bench) -> Table:
    """The share of the job selfcal in which one of two ranks works alone."""
    rows, trace = [], bench.folder / "trace.json"
    for form in ("zarr", "ms"):
        paths = [
            bench.data(f"delays.{form}", FULL),
            bench.data(f"small/delays.{form}", replace(FULL, n_ant=7, n_scan=2)),
        ]
        found = []
        for _ in range(1 + bench.arguments.repeats):  # The first makes the column.
            for path in paths:
                command = bench.mpical("K", path, *SELFCAL, f"mpi.trace={trace}", ranks=2)
                found.append((bench.measure(command).seconds, *time_alone(trace)))
        job, tiny = np.array(found[2::2]), np.array(found[3::2])
        shares = (job[:, 1] - statistics.median(tiny[:, 1])) / job[:, 2]
        medians = [*np.median(job, axis=0), statistics.median(tiny[:, 1])]
        spread = f"{shares.min():.1%} to {shares.max():.1%}"
        name = "zarr" if form == "zarr" else "casacore"
        rows.append([name, *(f"{s:.2f}" for s in medians), f"{np.median(shares):.1%}", spread])
        bench.tidy()
    return ["Form", "Seconds", "Alone", "Work", "Alone, tiny", "Serial share", "Range"], rows
