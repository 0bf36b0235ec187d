"""Runs workloads beside the peers, and experiments on mpical alone, and prints their ratios."""

import argparse
import compileall
import sys
import tempfile
from pathlib import Path

import charts
import cloud
import clusters
import facets
import formats
import jobs
import msv4
import recipes
import scaling
import shapes
from bench import WORKLOADS, Bench
from workloads import Workload

import mpical
from mpical.report.text import table

EXPERIMENTS = {
    experiment.__name__: experiment
    for experiment in (
        jobs.jobs,
        jobs.cold,
        cloud.cloud,
        shapes.tiny,
        shapes.windows,
        shapes.samples,
        shapes.growth,
        facets.directions,
        scaling.threads,
        scaling.scaling,
        clusters.budget,
        clusters.teams,
        clusters.stealing,
        clusters.planning,
        formats.convert,
        msv4.msv4,
        jobs.serial,
        recipes.recipe,
        recipes.stokes,
    )
} | {"Facets": facets.facets}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "tools/bench",
        description=__doc__,
        epilog="experiments:\n"
        + "\n".join(f"  {n:10} {e.__doc__}" for n, e in EXPERIMENTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", help=f"default: the workloads {' '.join(WORKLOADS)}")
    parser.add_argument("--ranks", type=int, default=2, help="also the peers' threads (default: 2)")
    parser.add_argument("--repeats", type=int, default=5, help="of the short runs (default: 5)")
    parser.add_argument("--no-peers", action="store_true", help="measure only mpical and the floor")
    parser.add_argument("--launcher", default="mpirun", help="is given -n (default: mpirun)")
    parser.add_argument("--chart", type=Path, help="draw the ratios to QuartiCal in this SVG file")
    parser.add_argument("--keep", action="store_true", help="keep each data set for next time")
    parser.add_argument(
        "--folder", type=Path, default=Path(tempfile.gettempdir(), "mpical-bench"), help="for data"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*WORKLOADS, *EXPERIMENTS}:
        parser.error(f"no workload or experiment is called {', '.join(unknown)}")
    return arguments


def main() -> None:
    bench = Bench(parse_arguments())
    bench.folder.mkdir(parents=True, exist_ok=True)
    names = bench.arguments.names or [*WORKLOADS]
    # As an installation from a wheel has it, even where Python is told to write no bytecode.
    compileall.compile_dir(Path(mpical.__file__).parent, quiet=1)
    for name in names:
        print(f"Running {name}", file=sys.stderr, flush=True)
        result = Workload(name, bench).run() if name in WORKLOADS else EXPERIMENTS[name](bench)
        print(table(*result), end="\n\n", flush=True)
        bench.tidy()
    if bench.arguments.chart:
        charts.draw_ratios(bench.arguments.chart, bench.ratios)


if __name__ == "__main__":
    main()
