"""Runs the workloads in configs/workloads with mpical and its peers, and prints their ratios."""

import contextlib
import re
import shutil
import sys
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import peers
from bench import FULL, WORKLOADS, Bench, Table, typical
from crowded_sky import prediction_error
from measure import Cost

from mpical.config.load import load_config
from mpical.config.values import parse_recipe
from mpical.report.text import size
from mpical.simulate.observation import Observation
from mpical.simulate.score import score

ONE_SCAN = Observation(n_ant=64, n_scan=1, n_time=32, n_chan=256)
SMALL = Observation(n_ant=7, n_scan=1, n_time=16, n_chan=256)
HEADER = ["Workload", "Program", "Seconds", "Memory", "Error", "Time / mpical's", "Time / floor"]
HEADER += ["Estimate / peak"]


class Shape(NamedTuple):
    """Other data than a workload's own: their folder, and the options that they need."""

    folder: str
    observation: Observation
    options: tuple[str, ...] = ()


class Workload:
    def __init__(self, name: str, bench: Bench, shape: Shape | None = None) -> None:
        self.name, self.bench, self.arguments = name, bench, bench.arguments
        self.has_catalogue = ".lsm.html" in load_config([str(WORKLOADS[name])]).input_model.recipe
        self.shape = shape or Shape(".", ONE_SCAN if self.has_catalogue else FULL)
        self.folder, self.is_plain = bench.folder / self.shape.folder, shape is None
        self.options = [str(WORKLOADS[name]), *self.shape.options]
        self.config = load_config(self.options)
        self.data = self.folder / self.config.input_ms.path
        self.mpirun = bench.mpirun()
        self.costs: dict[str, list[Cost]] = defaultdict(list)
        self.errors: dict[str, str] = {}

    def run(self, first_run: bool = False) -> Table:
        ours, theirs = self.commands()
        observation, repeats = self.shape.observation, self.arguments.repeats
        small = replace(observation, n_ant=7, n_scan=1, n_window=1)
        paths = [self.data]
        if "mpical, casacore" in ours:
            paths.append(self.data.with_suffix(".ms"))
        for path in paths:
            self.bench.data(f"{self.shape.folder}/{path.name}", observation)
            self.bench.data(f"{self.shape.folder}/small/{path.name}", small)
        if self.arguments.no_peers:
            theirs = {}
        else:
            self.bench.install(*(program.partition(",")[0].lower() for program in theirs))
        for program, command in [*ours.items()][:1] + [*theirs.items()][:1]:
            if first_run:
                shutil.rmtree(self.bench.folder / f"cache-{program}", ignore_errors=True)
                self.time(f"{program}, first run", command)
            self.measure(program, command, self.folder / "small")

        # The machine's speed drifts, so the short runs stand on both sides of the peers' long ones.
        self.measure("read floor", self.floor(), self.folder)  # Fills the page cache.
        for repeat in range(repeats):
            if repeat == repeats // 2:
                for program, command in theirs.items():
                    self.time(program, command)
            for program, command in {"read floor": self.floor(), **ours}.items():
                self.time(program, command)
        return self.rows()

    def commands(self) -> tuple[dict[str, list], dict[str, list]]:
        """Return ours, and those of the peers that can do the same."""
        config, n_threads = self.config, self.arguments.ranks
        casacore = self.data.with_suffix(".ms")
        ours = {"mpical": [*self.mpirun, "mpical", *self.options]}
        theirs = {"QuartiCal": peers.quartical(self.options, n_threads)}
        path = f"input_ms.path={casacore.name}"
        if self.has_catalogue:  # QuartiCal cannot predict for a zarr set with a group per feed.
            theirs = {"QuartiCal, casacore": [*theirs["QuartiCal"], path]}
            theirs["DP3, casacore"] = peers.dp3(config, casacore, n_threads)
        elif self.is_plain and self.name in ("B", "J"):
            theirs["DP3, casacore"] = peers.dp3_gaincal(config, casacore, n_threads, FULL.n_time)
            if self.name == "B":
                theirs["CASA, casacore"] = peers.casa_bandpass(casacore)
        if "DP3, casacore" in theirs:
            ours["mpical, casacore"] = [*ours["mpical"], path]
        return ours, theirs

    def floor(self) -> list[object]:
        columns = ["DATA", "FLAG", self.config.input_ms.weight_column or "WEIGHT_SPECTRUM"]
        if not self.has_catalogue:
            recipe = parse_recipe(self.config.input_model.recipe)
            columns += {part.name for parts in recipe for part in parts}
        script = [sys.executable, Path(__file__).with_name("floor.py")]
        return ["env", "OPENBLAS_NUM_THREADS=1", *self.mpirun, *script, self.data, *columns]

    def measure(self, program: str, command: list[object], folder: Path) -> Cost:
        return self.bench.measure(command, program.partition(",")[0], folder)

    def time(self, program: str, command: list[object]) -> None:
        self.costs[program].append(self.measure(program, command, self.folder))
        if program in self.errors or program.endswith(("floor", "first run")):
            return
        if program.startswith(("DP3", "CASA")) and not self.has_catalogue:
            return  # Their tables are not scored.
        with contextlib.chdir(self.folder):
            if self.config.output.products == ["model_data"]:
                path = self.data.with_suffix(".ms") if "casacore" in program else self.data
                error = f"{prediction_error(path, self.config.output.columns[0]):.1e}"
            else:
                error = (
                    f"{score(self.config, peers.dp3_gains if 'DP3' in program else None).error:.3f}"
                )
        self.errors[program] = error

    def rows(self) -> Table:
        costs = {name: typical(runs) for name, runs in self.costs.items()}

        def over_ours(program: str) -> float:
            kind = "" if program.startswith("mpical") else "".join(program.partition(",")[1:])
            return costs[program].seconds / costs[f"mpical{kind}"].seconds

        for program in costs:
            if self.is_plain and program.startswith("QuartiCal"):
                self.bench.ratios[self.name] = over_ours(program)
        return HEADER, [
            [
                self.name,
                program,
                f"{cost.seconds:.2f}",
                size(cost.peak_bytes),
                self.errors.get(program, ""),
                f"{over_ours(program):.1f}",
                f"{cost.seconds / costs['read floor'].seconds:.2f}",
                "" if "first run" in program else estimate_over_peak(cost),
            ]
            for program, cost in sorted(costs.items(), key=lambda item: item[1].seconds)
        ]


def estimate_over_peak(cost: Cost) -> str:
    found = re.search(r"Memory estimate: ([\d.]+) (.)B", cost.output)
    if not found:
        return ""
    return f"{float(found[1]) * {'M': 1e6, 'G': 1e9}[found[2]] / cost.largest_bytes:.2f}"
