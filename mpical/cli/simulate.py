"""mpical simulate"""

import argparse
from pathlib import Path

from mpical.errors import ConfigError
from mpical.simulate.make import planted_path, simulate
from mpical.simulate.observation import Observation
from mpical.simulate.scenes import SCENES

NUMBERS = {
    "antennas": ("n_ant", 2, 1 << 12, "antennas"),
    "scans": ("n_scan", 1, 1 << 20, "scans"),
    "times": ("n_time", 1, 1 << 20, "integrations of 8 s in each scan"),
    "channels": ("n_chan", 1, 1 << 20, "channels in each window"),
    "windows": ("n_window", 1, 1 << 12, "spectral windows, which share 0.9 to 1.6 GHz"),
    "noise": ("noise", 0, 1e6, "Jy in each real and imaginary part"),
    "flagged": ("flagged", 0, 1, "the share of samples that is flagged"),
    "seed": ("seed", 0, 1 << 62, "of the random numbers"),
}
"""Each option's field of Observation, its limits, and its help."""


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "mpical simulate",
        description="Make a Measurement Set with planted gains, which go to OUT.planted.npz.",
        epilog="scenes:\n" + "\n".join(f"  {n:11} {s.meaning}" for n, s in SCENES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("out", type=Path, metavar="OUT")
    parser.add_argument("--scene", choices=SCENES, default="calibrator")
    parser.add_argument("--format", choices=["casacore", "zarr"], help="default: zarr for OUT.zarr")
    parser.add_argument("--circular", action="store_true", help="RR RL LR LL, not XX XY YX YY")
    parser.add_argument("--row-weights", action="store_true", help="leave out WEIGHT_SPECTRUM")
    for option, (name, _, _, meaning) in NUMBERS.items():
        default = getattr(Observation, name)
        text = f"{meaning} (default: {default})"
        parser.add_argument(f"--{option}", type=type(default), default=default, help=text)
    parsed = parser.parse_args(arguments)

    numbers = {}
    for option, (name, least, most, _) in NUMBERS.items():
        numbers[name] = getattr(parsed, option)
        if not least <= numbers[name] <= most:
            raise ConfigError(f"--{option} cannot be {numbers[name]}. Give {least} to {most}.")
    observation = Observation(circular=parsed.circular, row_weights=parsed.row_weights, **numbers)
    as_zarr = parsed.format == "zarr" if parsed.format else parsed.out.suffix == ".zarr"
    simulate(parsed.out, parsed.scene, observation, as_zarr)
    scene = SCENES[parsed.scene]
    recipe = f"{parsed.out}.sky.lsm.html@dE" if scene.patch_size else scene.recipe
    print(
        f"Wrote {parsed.out} and {planted_path(parsed.out)}. "
        f"Its model is input_model.recipe={recipe}"
    )
