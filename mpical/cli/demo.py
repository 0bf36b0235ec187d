"""mpical demo"""

import argparse
import tempfile
from pathlib import Path

import yaml

from mpical.api import run
from mpical.cli.main import STARTED
from mpical.config.load import load_config
from mpical.errors import MpicalError
from mpical.run.mpi import World
from mpical.simulate.make import simulate
from mpical.simulate.observation import Observation
from mpical.simulate.score import score

WORST_ERROR = 1.2


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "mpical demo",
        description="Simulate a calibrator, solve it, and compare with the planted gains.",
    )
    parser.add_argument("folder", nargs="?", type=Path, help="default: a new temporary folder")
    folder = parser.parse_args(arguments).folder
    world = World()
    with world.failing_together():
        config_path = world.share(world.on_root(lambda: _set_up(folder)))
        run(world, [config_path], STARTED)
        world.on_root(lambda: _compare(config_path))


def _set_up(folder: Path | None) -> str:
    folder = (folder or Path(tempfile.mkdtemp(prefix="mpical-demo-"))).resolve()
    ms_path, config_path = folder / "calibrator.ms", folder / "demo.yaml"
    print(f"Simulating a 5 Jy calibrator, seen by 16 antennas, in {ms_path}", flush=True)
    simulate(ms_path, "calibrator", Observation(n_scan=4), as_zarr=False)
    per_scan = {"time_interval": 0, "freq_interval": 0}
    config = {
        "input_ms": {"path": str(ms_path), "weight_column": "WEIGHT_SPECTRUM"},
        "input_model": {"recipe": "MODEL_DATA"},
        "output": {
            "gain_directory": str(folder / "gains.qc"),
            "log_directory": str(folder / "logs.qc"),
            "flags": False,
        },
        "solver": {"terms": ["G", "K", "B"], "iter_recipe": [25] * 6},
        "G": {"type": "diag_complex", **per_scan},
        "K": {"type": "delay", **per_scan},
        "B": {"type": "diag_complex", "time_interval": 0, "freq_interval": 1},
    }
    config_path.write_text(yaml.safe_dump(config, sort_keys=False))
    return str(config_path)


def _compare(config_path: str) -> None:
    result = score(load_config([config_path]))
    print(
        f"\nThe solved gains reproduce the noiseless visibilities to {result.relative_rms:.1%} rms."
        f"\nThat error is {result.error:.2f} times the noise limit; the best possible is "
        f"1 ± {(2 / result.n_unknowns) ** 0.5:.2f}.\nThe configuration is {config_path}"
    )
    if result.error > WORST_ERROR:
        raise MpicalError("That is too far from the planted gains. Please report this as a bug.")
