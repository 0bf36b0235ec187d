"""Experiments on what more cores gain."""

from dataclasses import replace

import charts
from bench import FULL, WORKLOADS, Bench, Table

from mpical.config.load import load_config


def threads(bench: Bench) -> Table:
    """One rank with as many threads as there are ranks, beside those ranks."""
    n, rows = bench.arguments.ranks, []
    for name in ("K", "B", "J", "GKB", "KdE", "KG"):
        path = bench.data(load_config([str(WORKLOADS[name])]).input_ms.path, FULL)
        commands = {"ranks": bench.mpical(name, path)}
        commands["threads"] = bench.mpical(name, path, f"mpi.threads={n}", ranks=1)
        ranks_s, threads_s = (cost.seconds for cost in bench.race(commands).values())
        rows.append([name, f"{ranks_s:.2f}", f"{threads_s:.2f}", f"{ranks_s / threads_s:.0%}"])
        bench.tidy()
    return ["Workload", f"Seconds on {n} ranks", f"On {n} threads", "Of the ranks' speed"], rows


def scaling(bench: Bench) -> Table:
    """Strong and weak scaling of K and KdE up to --ranks, drawn in scaling.svg in --folder."""
    most = bench.arguments.ranks
    counts = sorted({most, *(1 << power for power in range(most.bit_length()))})
    # A window for each rank, so that a selection can make the data grow with the ranks.
    path = bench.data(f"{most}-windows/selfcal.zarr", replace(FULL, n_scan=2, n_window=most))
    costs = bench.race(
        {
            (kind, name, n): bench.mpical(name, path, f"input_ms.select_ddids={ddids}", ranks=n)
            for name in ("K", "KdE")
            for n in counts
            for kind, ddids in (("strong", []), ("weak", list(range(n))))
        }
    )
    seconds = {key: cost.seconds for key, cost in sorted(costs.items())}
    charts.draw_scaling(bench.folder / "scaling.svg", seconds)
    rows: list[list[object]] = []
    for (kind, name, n), time_s in seconds.items():
        efficiency = seconds[kind, name, 1] / time_s / (n if kind == "strong" else 1)
        rows.append([kind, name, n, f"{time_s:.2f}", f"{efficiency:.0%}"])
    return ["Scaling", "Workload", "Ranks", "Seconds", "Efficiency"], rows
