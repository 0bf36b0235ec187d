"""What every benchmark shares: its folder, its data, and how commands are timed side by side."""

import argparse
import shlex
import shutil
import statistics
from collections import defaultdict
from pathlib import Path

import peers
from crowded_sky import write_crowded
from measure import Cost, measure

from mpical.simulate.make import planted_path, simulate
from mpical.simulate.observation import Observation

ROOT = Path(__file__).resolve().parents[2]
WORKLOADS = {path.stem: path for path in sorted((ROOT / "configs/workloads").glob("*.yaml"))}
FULL = Observation(n_ant=64, n_scan=4, n_time=16, n_chan=256, scan_gap_s=0)
"""Its scans touch, because DP3 cannot read a model column across a gap in time."""

Table = tuple[list[str], list[list[object]]]
"""A header, and rows."""


class Bench:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.folder = arguments, arguments.folder.resolve()
        self.environment: dict[str, object] = {}
        self.ratios: dict[str, float] = {}
        """QuartiCal's time over mpical's, for each workload that has run."""
        self._made: set[Path] = set()

    def data(self, name: str, observation: Observation) -> Path:
        """Return a set of the scene that its name gives, simulating it if it is not there."""
        path = self.folder / name
        if not planted_path(path).exists():
            shutil.rmtree(path, ignore_errors=True)
            simulate(path, path.stem, observation, as_zarr=path.suffix == ".zarr")
        write_crowded(path.parent)
        self._made.add(path)
        return path

    def install(self, *names: str) -> None:
        self.environment = peers.install(self.folder, *names)

    def tidy(self) -> None:
        while self._made and not self.arguments.keep:
            planted_path(path := self._made.pop()).unlink()
            shutil.rmtree(path)

    def mpirun(self, ranks: int | None = None) -> list[object]:
        return [*shlex.split(self.arguments.launcher), "-n", ranks or self.arguments.ranks]

    def mpical(self, workload: str, path: Path, *more: str, ranks: int | None = None) -> list:
        return [*self.mpirun(ranks), "mpical", WORKLOADS[workload], f"input_ms.path={path}", *more]

    def measure(self, command: list, program: str = "mpical", folder: Path | None = None) -> Cost:
        """Each program has its own compile cache."""
        folder = folder or self.folder
        for workload in WORKLOADS:  # Else replacing the last run's store would be timed too.
            shutil.rmtree(folder / f"{workload}.qc", ignore_errors=True)
        cache = self.folder / f"cache-{program}"
        return measure(command, folder, NUMBA_CACHE_DIR=cache, **self.environment)

    def race(self, commands: dict) -> dict[object, Cost]:
        """Run mpical's commands in rounds. The first round only warms the caches."""
        costs = defaultdict(list)
        for _ in range(1 + self.arguments.repeats):
            for name, command in commands.items():
                costs[name].append(self.measure(command))
        return {name: typical(runs[1:]) for name, runs in costs.items()}


def typical(costs: list[Cost]) -> Cost:
    """Return the median time, and the most memory."""
    seconds, peaks, largest, outputs = zip(*costs, strict=True)
    return Cost(statistics.median(seconds), max(peaks), max(largest), outputs[-1])
