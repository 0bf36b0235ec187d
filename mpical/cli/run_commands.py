"""mpical config, plan, unlock and demo. Each imports the stages that it alone needs."""

import contextlib
import tempfile
from argparse import ArgumentParser, Namespace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from textwrap import indent

from mpical.cli.main import STARTED
from mpical.config.describe import template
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
WORST_DEMO_ERRORS = (0.01, 0.003, 0.003, 0.003)
"""In I, Q, U and V, as shares of I."""


def config(parser: ArgumentParser, arguments: list[str]) -> None:
    """Write a configuration that holds and explains every default. With --from, write instead the
    standard recipe for an observation, from flags to calibrated targets.
    """
    add = parser.add_argument
    add("file", nargs="?", type=Path, default="user_config.yaml")
    add("--from", dest="ms", metavar="MS", help="a raw observation, with its calibrators")
    add("--polarisation", "--polarization", action="store_true", help="calibrate the cross-hands")
    add("--no-aoflagger", action="store_true", help="do without it, though it is installed")
    for role, meaning in ROLES.items():
        add(f"--{role}", action="append", default=[], metavar="FIELD", help=meaning)
    parsed = parser.parse_args(arguments)
    path, given = parsed.file, {role: getattr(parsed, role) for role in ROLES}
    if path.exists():
        raise ConfigError(f"{path} exists. Remove it, or give another name.")
    if parsed.ms is not None:
        if path.suffix.lower() not in (".yaml", ".yml"):
            raise ConfigError(f"{path} could not be run. Give it a name that ends in .yaml.")
        notes = _write_recipe(parsed, given)
        print("\n".join([*notes, f"Wrote {path}. Read it, then run: mpirun -n N mpical {path}"]))
    elif parsed.polarisation or parsed.no_aoflagger or any(given.values()):
        raise ConfigError("Those options are for the recipe of an observation. Add --from MS.")
    else:
        path.write_text(template(), encoding="utf-8")
        print(f"Wrote {path}. Set input_ms.path in it, then run: mpical {path}")


def _write_recipe(parsed: Namespace, given: dict[str, list[str]]) -> list[str]:
    """Return what each field was taken for, and why."""
    from mpical.ms.forms import open_ms
    from mpical.ms.metadata import read_metadata
    from mpical.steps.recipe import StandardRecipe
    from mpical.steps.roles import RoleChooser
    from mpical.storage.files import locate

    given = {role: ",".join(words).split(",") if words else [] for role, words in given.items()}
    with open_ms(locate("--from", parsed.ms)) as ms:
        metadata = read_metadata(ms)
        roles = RoleChooser(ms, metadata, given).choose(parsed.polarisation)
        has_aoflagger = bool(find_spec("aoflagger")) and not parsed.no_aoflagger
        text = StandardRecipe(ms, metadata, roles, has_aoflagger).text(parsed.ms)
    parsed.file.write_text(text, encoding="utf-8")
    return roles.notes


def plan(parser: ArgumentParser, arguments: list[str]) -> None:
    """Check a configuration and print its tasks, or its steps. Nothing is written."""
    from mpical.ms.metadata import remembering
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
    with remembering():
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
    about = "instead, delete the results that a stopped run has staged in this Measurement Set"
    add("--discard", action="store_true", help=about)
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
    """Simulate a raw observation, run the standard recipe, and compare with the planted target."""
    from mpical.api import run

    parser.add_argument("folder", nargs="?", type=Path, help="default: a new temporary folder")
    parser.add_argument("--circular", action="store_true", help="circular feeds, in four windows")
    parsed, world = parser.parse_args(arguments), World()
    with world.failing_together():
        folder = world.share(world.on_root(lambda: _set_up_demo(parsed.folder, parsed.circular)))
        with contextlib.chdir(folder):
            run(world, ["all.yaml"], STARTED)
        world.on_root(lambda: _score_demo(folder))


def _set_up_demo(folder: Path | None, is_circular: bool) -> Path:
    from mpical.simulate.make import simulate_raw
    from mpical.simulate.observation import Observation
    from mpical.simulate.raw import RawTrack

    folder = (folder or Path(tempfile.mkdtemp(prefix="mpical-demo-"))).resolve()
    print(f"Simulating 16 antennas, with interference and two bad dishes, in {folder}", flush=True)
    n_window = 4 if is_circular else 1
    observation = Observation(16, 2, 6, 64 // n_window, n_window, is_circular, noise=0.3)
    simulate_raw(folder / "obs.ms", RawTrack(observation))
    with contextlib.chdir(folder):
        print("$ mpical config all.yaml --from obs.ms --polarisation")
        config(ArgumentParser(), ["all.yaml", "--from", "obs.ms", "--polarisation"])
    print("$ mpical all.yaml", flush=True)
    return folder


def _score_demo(folder: Path) -> None:
    from mpical.report.text import percent, table
    from mpical.simulate.raw import FIELDS, TARGET, TARGET_STOKES, score_target

    score = score_target(path := folder / "calibrated" / f"{FIELDS[TARGET].name}.ms")
    errors = (score.stokes - TARGET_STOKES) / TARGET_STOKES[0]
    columns = zip("IQUV", TARGET_STOKES, score.stokes, errors, strict=True)
    rows = [(name, f"{true:.4f}", f"{got:.4f}", f"{off:+.2%}") for name, true, got, off in columns]
    print(
        f"\n{table(['Stokes', 'Planted (Jy)', 'Found (Jy)', 'Error / I'], rows)}\n\n{path} is "
        f"{percent(score.unflagged)} unflagged, and its weights give chi2 = {score.chi2:.3f}."
    )
    if not ((abs(errors) < WORST_DEMO_ERRORS).all() and abs(score.chi2 - 1) < 0.1):
        raise MpicalError("That is too far from the planted sky. Please report this as a bug.")
