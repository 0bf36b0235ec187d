"""Experiments on what a cluster job needs: bounded memory, teams, stealing, and a quick plan."""

import json
import re
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

from bench import FULL, WORKLOADS, Bench, Table

from mpical.report.text import size

ONE_INTERVAL = ["input_ms.time_chunk=0", "input_ms.group_by=[FIELD_ID,DATA_DESC_ID]"]
ONE_INTERVAL += ["B.respect_scan_boundaries=false"]
VISIBILITY_BYTES = 4 * (8 + 8 + 4 + 1)
"""Of data, model, weight and flag, in four correlations."""


def budget(bench: Bench) -> Table:
    """One bandpass interval, under a limit of 500 MB, and then over ten times the data."""
    commands = {}
    for n_scan in (1, 10):
        observation = replace(FULL, n_scan=n_scan, n_time=12)
        path = bench.data(f"{n_scan}-scans/calibrator.zarr", observation)
        n_bytes = (
            n_scan * 12 * len(observation.baselines[0]) * observation.n_chan * VISIBILITY_BYTES
        )
        commands[size(n_bytes)] = bench.mpical("B", path, *ONE_INTERVAL, "mpi.memory_limit=500MB")
    costs = bench.race(commands)
    least = min(cost.seconds for cost in costs.values())
    return ["Input", "Seconds", "Times the first", "Largest process"], [
        [name, f"{cost.seconds:.2f}", f"{cost.seconds / least:.1f}", size(cost.largest_bytes)]
        for name, cost in costs.items()
    ]


def teams(bench: Bench) -> Table:
    """What a second rank gains on one bandpass interval, and on the same data as two."""
    path = bench.data("2-scans/calibrator.zarr", replace(FULL, n_scan=2, n_time=48))
    cases = {"one": ONE_INTERVAL, "two": ONE_INTERVAL[:1]}
    costs = bench.race(
        {
            (name, ranks): bench.mpical("B", path, *more, ranks=ranks)
            for name, more in cases.items()
            for ranks in (1, 2)
        }
    )
    seconds = {name: [costs[name, ranks].seconds for ranks in (1, 2)] for name in cases}
    return ["Intervals", "Seconds on 1 rank", "On 2", "Gain"], [
        [name, f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}"]
        for name, (one, two) in seconds.items()
    ]


def stealing(bench: Bench) -> Table:
    """Sleeping tasks on four ranks, one of which is three times slower."""
    rows, script = [], Path(__file__).with_name("sleepers.py")
    for n_each in (10, 40):
        cost = bench.measure(["mpirun", "-n", 4, sys.executable, script, n_each])
        seconds, ideal = (json.loads(cost.output)[key] for key in ("seconds", "ideal"))
        rows.append([4 * n_each, f"{seconds:.2f}", f"{ideal:.2f}", f"{seconds / ideal:.2f}"])
    return ["Tasks", "Seconds", "Ideal", "Times the ideal"], rows


def planning(bench: Bench) -> Table:
    """Planning 10 TB for 4,096 ranks on 64 hosts, given a summary of each integration."""
    rows, script = [], Path(__file__).with_name("planner.py")
    for n_chan, n_time, name in product((256, 1024, 4096), (16, 112), ("K", "B", "J")):
        shape = [1e13 / VISIBILITY_BYTES, n_chan, n_time]
        cost = bench.measure([sys.executable, script, WORKLOADS[name], *shape])
        found = re.search(r"([\d,]+) tasks\.\n.* has (\S+) more", cost.output).groups()
        idle = re.search(r"([\d,]+) ranks? will be idle|$", cost.output)[1] or 0
        rows.append([*shape[1:], name, *found, idle, f"{cost.seconds:.1f}", size(cost.peak_bytes)])
    header = ["Channels", "Scan length", "Workload", "Tasks", "Imbalance", "Idle ranks"]
    return [*header, "Seconds", "Memory"], rows
