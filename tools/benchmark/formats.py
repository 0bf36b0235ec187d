"""Experiments on the two forms of Measurement Set."""

import shutil
from collections import defaultdict
from dataclasses import replace

import peers
from bench import FULL, Bench, Table, typical

from mpical.report.text import size


def convert(bench: Bench) -> Table:
    """From casacore to zarr, beside dask-ms, and back."""
    original = bench.data("2-scans/delays.ms", replace(FULL, n_scan=2))
    out = bench.folder / "converted"
    ours = [*bench.mpirun(), "mpical", "convert"]
    commands = {"mpical": [*ours, original, out / "a.zarr"]}
    commands["mpical, back"] = [*ours, out / "a.zarr", out / "a.ms"]
    if not bench.arguments.no_peers:
        bench.install("quartical")
        commands["dask-ms"] = peers.daskms_convert(original, out / "b.zarr")
    costs = defaultdict(list)
    for _ in range(1 + bench.arguments.repeats):
        out.mkdir(exist_ok=True)
        for name, command in commands.items():
            costs[name].append(bench.measure(command))
        shutil.rmtree(out)
    medians = {name: typical(runs[1:]) for name, runs in costs.items()}
    ours_s = medians["mpical"].seconds
    return ["Program", "Seconds", "Memory", "Time / mpical's"], [
        [name, f"{cost.seconds:.2f}", size(cost.peak_bytes), f"{cost.seconds / ours_s:.1f}"]
        for name, cost in medians.items()
    ]
