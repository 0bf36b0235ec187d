"""mpical config, plan, unlock and demo. Each imports the stages that it alone needs."""

import tempfile
from argparse import ArgumentParser
from functools import partial
from pathlib import Path
from textwrap import indent

import yaml

from mpical.cli.main import STARTED
from mpical.config.describe import template
from mpical.config.load import load_config
from mpical.config.steps import StepList, load_job
from mpical.config.values import parse_pins
from mpical.errors import ConfigError, MpicalError
from mpical.parallel import alone
from mpical.run.mpi import World

ROLES = {
    "primary": "the flux standard, for delay and bandpass too (default: by intent or position)",
    "secondary": "the gain calibrators, with commas between (default: by intent, or a guess)",
    "target": "the fields to calibrate and split (default: by intent, or all the others)",
}
WORST_DEMO_ERROR = 1.2
"""In units of the noise limit."""


def config(parser: ArgumentParser, arguments: list[str]) -> None:
    """Write a configuration that holds and explains every default. With --from, write instead the
    standard recipe for an observation, from flags to calibrated targets.
    """
    add = parser.add_argument
    add("file", nargs="?", type=Path, default="user_config.yaml")
    add("--from", dest="ms", metavar="MS", help="a raw observation, with its calibrators")
    add("--polarisation", "--polarization", action="store_true", help="calibrate the cross-hands")
    for role, meaning in ROLES.items():
        add(f"--{role}", action="append", default=[], metavar="FIELD", help=meaning)
    parsed = parser.parse_args(arguments)
    path, given = parsed.file, {role: getattr(parsed, role) for role in ROLES}
    if path.exists():
        raise ConfigError(f"{path} exists. Remove it, or give another name.")
    if parsed.ms is not None:
        if path.suffix.lower() not in (".yaml", ".yml"):
            raise ConfigError(f"{path} could not be run. Give it a name that ends in .yaml.")
        notes = _write_recipe(path, parsed.ms, given, parsed.polarisation)
        print("\n".join([*notes, f"Wrote {path}. Read it, then run: mpirun -n N mpical {path}"]))
    elif parsed.polarisation or any(given.values()):
        raise ConfigError("Those options are for the recipe of an observation. Add --from MS.")
    else:
        path.write_text(template(), encoding="utf-8")
        print(f"Wrote {path}. Set input_ms.path in it, then run: mpical {path}")


def _write_recipe(
    path: Path, ms_text: str, given: dict[str, list[str]], is_full: bool
) -> list[str]:
    """Return what each field was taken for, and why."""
    from mpical.ms.forms import open_ms
    from mpical.ms.metadata import read_metadata
    from mpical.steps.recipe import StandardRecipe
    from mpical.steps.roles import assign_roles
    from mpical.storage.files import locate

    given = {role: ",".join(words).split(",") if words else [] for role, words in given.items()}
    with open_ms(locate("--from", ms_text)) as ms:
        metadata = read_metadata(ms)
        roles = assign_roles(ms, metadata, given, is_full)
        path.write_text(StandardRecipe(ms, metadata, roles).text(ms_text), encoding="utf-8")
    return roles.notes


def plan(parser: ArgumentParser, arguments: list[str]) -> None:
    """Check a configuration and print its tasks, or its steps. Nothing is written."""
    from mpical.steps.kinds import KINDS, Rehearsal, plan_calibration
    from mpical.steps.run import check_steps

    add = parser.add_argument
    add("config", nargs="+", help="YAML files and section.key=value overrides")
    add("--ranks", type=int, default=1, help="the ranks to plan for (default: 1)")
    add("--hosts", help="a count, or names with commas between (default: those pinned, or 1)")
    parsed = parser.parse_intermixed_args(arguments)
    if parsed.ranks < 1:
        raise ConfigError(f"--ranks cannot be {parsed.ranks}. Give 1 or more.")
    job = load_job(parsed.config)
    config = job.chosen[0].config if isinstance(job, StepList) else job
    names = list(dict.fromkeys(host for host, _ in parse_pins(config.mpi.pins))) or ["host0"]
    if parsed.hosts and parsed.hosts.isdecimal():
        names = [f"host{n}" for n in range(min(int(parsed.hosts), parsed.ranks + 1))]
    elif parsed.hosts:
        names = parsed.hosts.replace(",", " ").split()
    if not 0 < len(names) <= parsed.ranks:
        raise ConfigError("There must be a host, and a rank for each. Check --hosts and --ranks.")
    hosts = [names[rank * len(names) // parsed.ranks] for rank in range(parsed.ranks)]
    if not isinstance(job, StepList):
        print(plan_calibration(job, Rehearsal(hosts, alone, in_full=True))[0])
        return
    to_run = check_steps(job, Rehearsal(hosts, alone, in_full=len(job.chosen) == 1))[1]
    for step in job.chosen[: len(job.chosen) - len(to_run)]:
        print(f"{step.label} has finished already.\n")
    for step, text in to_run:
        made = ", ".join(map(str, KINDS[step.kind](step).outputs()))
        print(f"{step.label}: {step.kind}{made and f', into {made}'}\n{indent(text, '  ')}\n")


def unlock(parser: ArgumentParser, arguments: list[str]) -> None:
    """Clear the claims of a run that has died on another host, so that it can be resumed. Should
    that run live after all, it stops before it replaces anything more.
    """
    from mpical.run.recovery import clear_claims, give_up
    from mpical.storage.files import locate

    add = parser.add_argument
    add("path", type=partial(locate, "PATH"), metavar="PATH", help="a set or store that it claimed")
    add(
        "--discard",
        action="store_true",
        help="instead, delete the results that a stopped run has staged in this Measurement Set",
    )
    parsed = parser.parse_args(arguments)
    if parsed.discard:
        begun = give_up(parsed.path)
        print(f"Discarded what was staged in {parsed.path}.")
        if begun:
            print(f"WARNING: {' and '.join(begun)} may be part old and part new.")
        return
    cleared = {str(output.resolve()): holder for output, holder in clear_claims(parsed.path)}
    for output, holder in cleared.items():
        print(f"Cleared the claim on {output} of {holder}.")
    if not cleared:
        print(f"Nothing has claimed {parsed.path}.")


def demo(parser: ArgumentParser, arguments: list[str]) -> None:
    """Simulate a calibrator, solve it, and compare with the planted gains."""
    from mpical.api import run

    parser.add_argument("folder", nargs="?", type=Path, help="default: a new temporary folder")
    folder = parser.parse_args(arguments).folder
    world = World()
    with world.failing_together():
        config_path = world.share(world.on_root(lambda: _set_up_demo(folder)))
        run(world, [config_path], STARTED)
        world.on_root(lambda: _score_demo(config_path))


def _set_up_demo(folder: Path | None) -> str:
    from mpical.simulate.make import simulate
    from mpical.simulate.observation import Observation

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


def _score_demo(config_path: str) -> None:
    from mpical.simulate.score import score

    result = score(load_config([config_path]))
    print(
        f"\nThe solved gains reproduce the noiseless visibilities to {result.relative_rms:.1%} rms."
        f"\nThat error is {result.error:.2f} times the noise limit; the best possible is "
        f"1 ± {(2 / result.n_unknowns) ** 0.5:.2f}.\nThe configuration is {config_path}"
    )
    if result.error > WORST_DEMO_ERROR:
        raise MpicalError("That is too far from the planted gains. Please report this as a bug.")
