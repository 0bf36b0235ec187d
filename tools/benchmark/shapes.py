"""Experiments on data of other shapes and sizes than the workloads'."""

from dataclasses import replace

import numpy as np
from bench import FULL, Bench, Table
from workloads import HEADER, ONE_SCAN, SMALL, Shape, Workload

from mpical.report.text import size
from mpical.simulate.make import write_catalogues
from mpical.simulate.observation import Observation
from mpical.simulate.scenes import patches

WINDOWS = Observation(27, 24, 4, 64, n_window=16, circular=True, row_weights=True)


def tiny(bench: Bench) -> Table:
    """K on 7 antennas and 16 integrations, with empty and with warm compile caches."""
    return Workload("K", bench, Shape("tiny", SMALL)).run(first_run=True)


def windows(bench: Bench) -> Table:
    """K and B on 27 antennas, 16 windows, circular feeds, row weights and 24 short scans."""
    shape = Shape("windows", WINDOWS, ("input_ms.weight_column=WEIGHT",))
    return HEADER, [row for name in "KB" for row in Workload(name, bench, shape).run()[1]]


def samples(bench: Bench) -> Table:
    """J with one solution for every sample, on 4 integrations. Its error is not on J's scale."""
    options = ("J.time_interval=1", "J.freq_interval=1")
    return Workload("J", bench, Shape("samples", replace(FULL, n_scan=1, n_time=4), options)).run()


def growth(bench: Bench) -> Table:
    """Four times the rows, channels or baselines, up to 4,096 channels and 256 antennas."""
    base, rows = replace(FULL, n_scan=1, n_time=4), []
    for axis, lengths in {"n_time": (16, 64), "n_chan": (1024, 4096), "n_ant": (128, 256)}.items():
        paths = {
            n: bench.data(f"{axis}-{n}/calibrator.zarr", replace(base, **{axis: n}))
            for n in lengths
        }
        for name in "KBJ":
            commands = {n: bench.mpical(name, path) for n, path in paths.items()}
            rows += _steps(f"{name}: {axis}", bench, commands)
        bench.tidy()
    return ["Axis", "Length", "Seconds", "Times the first", "Memory", "Times the first"], rows


def directions(bench: Bench) -> Table:
    """DD, with its 50 points grouped into 5, 10 and 25 directions, for 5 iterations."""
    path, commands = bench.data("directions.zarr", ONE_SCAN), {}
    sky = patches(np.random.default_rng(ONE_SCAN.seed))
    for n in (5, 10, 25):
        names = [f"patch{source * n // len(sky.lm)}" for source in range(len(sky.lm))]
        write_catalogues(bench.folder / f"in-{n}", sky, names)
        recipe = f"input_model.recipe=in-{n}.lsm.html@dE"
        commands[n] = bench.mpical("DD", path, recipe, "solver.iter_recipe=[5]")
    header = ["Workload", "Directions", "Seconds", "Times the first", "Memory", "Times the first"]
    return header, _steps("DD", bench, commands)


def _steps(name: str, bench: Bench, commands: dict) -> list[list[object]]:
    costs = bench.race(commands)
    first, *_ = costs.values()
    return [
        [
            name,
            n,
            f"{cost.seconds:.2f}",
            f"{cost.seconds / first.seconds:.1f}",
            size(cost.peak_bytes),
            f"{cost.peak_bytes / first.peak_bytes:.1f}",
        ]
        for n, cost in costs.items()
    ]
