"""Whole jobs, which write as a pipeline's do."""

import json
import os
import re
import statistics
import sys
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from bench import FULL, Bench, Table, typical
from workloads import Shape, Workload

from mpical.report.text import size
from mpical.simulate.observation import Observation

SELFCAL = ["input_ms.select_corr=", "output.flags=true"]
SELFCAL += ["output.products=[corrected_data]", "output.columns=[CORRECTED_DATA]"]
ROBUST = ("solver.robust=true", "solver.iter_recipe=[50,50,50]", "mad_flags.enable=true")
JOBS = {
    "selfcal": ("K", Shape(".", FULL, tuple(SELFCAL))),
    "robust": ("J", Shape(".", FULL, ROBUST)),
    "wide": ("GKB", Shape("wide", Observation(64, 2, 2, 4096))),
    "scans": ("B", Shape("scans", Observation(27, 24, 4, 64, n_window=16))),
    "tight": ("KdE", Shape(".", FULL, ("mpi.memory_limit=620MB",))),
}


def jobs(bench: Bench) -> Table:
    """Selfcal, robust, wide, scans and tight, in read floors, with their calls on files."""
    rows = []
    for name, (workload, shape) in JOBS.items():
        job = Workload(workload, bench, shape)
        paths = [job.data, job.data.with_suffix(".ms")][: 1 + (name == "selfcal")]
        commands = {"floor": job.floor()}
        for path in paths:
            bench.data(f"{shape.folder}/{path.name}", shape.observation)
            commands[path.suffix] = bench.mpical(workload, path, *shape.options)
        costs = bench.race(commands)
        for path in paths:
            counting = [sys.executable, Path(__file__).with_name("counting.py")]
            arguments = commands[path.suffix][len(job.mpirun) + 1 :]
            output = bench.measure([*job.mpirun, *counting, *arguments]).output
            cost, form = costs[path.suffix], "zarr" if path.suffix == ".zarr" else "casacore"
            rows.append([name, form, f"{cost.seconds:.2f}", size(cost.peak_bytes)])
            rows[-1].insert(3, f"{cost.seconds / costs['floor'].seconds:.1f}")
            rows[-1] += [len(list((bench.folder / f"{workload}.qc").rglob("*")))]
            rows[-1] += re.findall(r"Calls by rank 0: (\d+)", output)
        bench.tidy()
    header = ["Job", "Form", "Seconds", "Floors", "Memory"]
    return [*header, "Files and folders of the store", "Calls by rank 0"], rows


def cold(bench: Bench) -> Table:
    """K, B and their read floors, with none of the data in the page cache."""
    rows = []
    for name in "KB":
        job, costs = Workload(name, bench), defaultdict(list)
        commands = {"floor": job.floor(), "mpical": bench.mpical(name, job.data)}
        bench.data(job.data.name, FULL)
        for _ in range(1 + bench.arguments.repeats):  # The first compiles the kernels.
            for program, command in commands.items():
                forget(job.data)
                costs[program].append(bench.measure(command))
        floor_s, seconds = (typical(runs[1:]).seconds for runs in costs.values())
        rows.append([name, f"{floor_s:.2f}", f"{seconds:.2f}", f"{seconds / floor_s:.1f}"])
        bench.tidy()
    return ["Workload", "Floor's seconds", "Seconds", "Floors"], rows


def forget(folder: Path) -> None:
    """Drop a folder's files from the page cache."""
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            os.fdatasync(file)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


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
