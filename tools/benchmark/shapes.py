"""Experiments on data of other shapes and sizes than the workloads'."""

from dataclasses import replace

from bench import FULL, Bench, Table
from workloads import HEADER, SMALL, Shape, Workload

from mpical.report.text import size
from mpical.simulate.observation import Observation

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
