"""Runs the workloads in configs/workloads with mpical and QuartiCal, and prints their ratios."""

import argparse
import compileall
import contextlib
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import Cost, measure

import mpical
from mpical.config.load import load_config
from mpical.config.values import parse_recipe
from mpical.report.text import size, table
from mpical.simulate.make import planted_path, simulate
from mpical.simulate.observation import Observation
from mpical.simulate.score import score

ROOT = Path(__file__).resolve().parents[2]
WORKLOADS = {path.stem: path for path in sorted((ROOT / "configs/workloads").glob("*.yaml"))}
QUARTICAL = ROOT / ".venv-quartical"
FULL = Observation(n_ant=64, n_scan=4, n_time=16, n_chan=256)
SMALL = Observation(n_ant=7, n_scan=1, n_time=16, n_chan=256)
HEADER = ["Workload", "Program", "Seconds", "Memory", "Error", "Time / mpical's", "Time / floor"]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("tools/bench", description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"default: {' '.join(WORKLOADS)}")
    parser.add_argument(
        "--ranks", type=int, default=2, help="also QuartiCal's threads (default: 2)"
    )
    parser.add_argument("--repeats", type=int, default=5, help="of the short runs (default: 5)")
    parser.add_argument("--no-peers", action="store_true", help="measure only mpical and the floor")
    parser.add_argument("--first-run", action="store_true", help="also time empty compile caches")
    parser.add_argument("--keep", action="store_true", help="keep each 2 GB data set for next time")
    parser.add_argument(
        "--folder", type=Path, default=Path(tempfile.gettempdir(), "mpical-bench"), help="for data"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"no workload is called {', '.join(unknown)}")
    return arguments


def make_data(path: Path, observation: Observation) -> None:
    if not planted_path(path).exists():
        shutil.rmtree(path, ignore_errors=True)
        simulate(path, path.stem, observation, as_zarr=True)


def run_workload(name: str, arguments: argparse.Namespace) -> list[list[str]]:
    folder, file = arguments.folder.resolve(), WORKLOADS[name]
    config = load_config([str(file)])
    data, small = folder / config.input_ms.path, folder / "small" / config.input_ms.path
    make_data(data, FULL)
    make_data(small, SMALL)
    mpirun = ["mpirun", "-n", arguments.ranks]
    programs = {"mpical": [*mpirun, "mpical", file]}
    if not arguments.no_peers:
        programs["QuartiCal"] = [
            QUARTICAL / "bin/goquartical",
            file,
            f"dask.threads={arguments.ranks}",
        ]

    def median(command: list[object], n_runs: int, **environment: object) -> Cost:
        costs = [measure(command, folder, **environment) for _ in range(n_runs)]
        return Cost(statistics.median(c.seconds for c in costs), max(c.peak_bytes for c in costs))

    def error() -> str:
        with contextlib.chdir(folder):
            return f"{score(config).error:.3f}"

    models = {column for parts in parse_recipe(config.input_model.recipe) for _, column in parts}
    columns = ["DATA", "FLAG", "WEIGHT_SPECTRUM", *models]
    read = [*mpirun, sys.executable, Path(__file__).with_name("floor.py"), data, *columns]
    measure(read, folder)  # Fills the page cache.
    floor = median(read, arguments.repeats, OPENBLAS_NUM_THREADS=1)

    results = {"read floor": (floor, "")}
    for program, command in programs.items():
        cache = folder / f"cache-{program}"
        if arguments.first_run:
            shutil.rmtree(cache, ignore_errors=True)
            results[f"{program}, first run"] = (median(command, 1, NUMBA_CACHE_DIR=cache), "")
        measure(command, small.parent, NUMBA_CACHE_DIR=cache)
        n_runs = arguments.repeats if program == "mpical" else 1
        results[program] = (median(command, n_runs, NUMBA_CACHE_DIR=cache), error())
        if program == "mpical" and len(config.solver.iter_recipe) > len(config.terms):
            cost = median([*command, "solver.until_converged=true"], n_runs, NUMBA_CACHE_DIR=cache)
            results["mpical, until_converged"] = (cost, error())
        shutil.rmtree(folder / config.output.gain_directory)
    if not arguments.keep:
        planted_path(data).unlink()
        shutil.rmtree(data)

    ours = results["mpical"][0]
    return [
        [
            name,
            program,
            f"{cost.seconds:.2f}",
            size(cost.peak_bytes),
            error_text,
            f"{cost.seconds / ours.seconds:.1f}",
            f"{cost.seconds / floor.seconds:.2f}",
        ]
        for program, (cost, error_text) in results.items()
    ]


def main() -> None:
    arguments = parse_arguments()
    if not arguments.no_peers:
        subprocess.run([ROOT / "tools/install", QUARTICAL, "quartical==0.2.7"], check=True)
    # As an installation from a wheel has it, even where Python is told to write no bytecode.
    compileall.compile_dir(Path(mpical.__file__).parent, quiet=1)
    rows = []
    for name in arguments.workloads or WORKLOADS:
        print(f"Running {name}", file=sys.stderr, flush=True)
        rows += run_workload(name, arguments)
    print(table(HEADER, rows))


if __name__ == "__main__":
    main()
