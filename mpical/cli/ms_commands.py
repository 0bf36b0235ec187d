"""mpical convert, summary, backup, restore and simulate."""

import itertools
import time
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from functools import partial
from pathlib import Path

from mpical.cli.selection_commands import parse_with_selections
from mpical.config.schema import Config
from mpical.convert import from_msv4, to_casacore, to_zarr
from mpical.errors import ConfigError, DataError
from mpical.ms.backup import Backup, require_column
from mpical.ms.backup import restore as restore_column
from mpical.ms.base import is_ms
from mpical.ms.casa import CasaSet
from mpical.ms.forms import open_ms
from mpical.ms.metadata import read_metadata
from mpical.ms.msv4 import ProcessingSet
from mpical.ms.staging import find_unfinished, reading, way_out
from mpical.ms.zarr import ZarrSet
from mpical.report.summary import describe_gains, describe_set
from mpical.report.text import table
from mpical.run.mpi import World
from mpical.run.process import reuse_memory
from mpical.storage import files
from mpical.storage.claim import CLAIM, Claims
from mpical.storage.files import is_remote, locate
from mpical.storage.publish import making, partial_path

NEEDED = ("ANTENNA1", "ANTENNA2", "DATA_DESC_ID", "FIELD_ID", "INTERVAL", "SCAN_NUMBER", "TIME")
SIMULATED = {
    "antennas": ("n_ant", 2, 1 << 12, "antennas"),
    "scans": ("n_scan", 1, 1 << 20, "scans"),
    "times": ("n_time", 1, 1 << 20, "integrations of 8 s in each scan"),
    "channels": ("n_chan", 1, 1 << 20, "channels in each window"),
    "windows": ("n_window", 1, 1 << 12, "spectral windows, which share 0.9 to 1.6 GHz"),
    "noise": ("noise", 0, 1e6, "Jy in each real and imaginary part"),
    "flagged": ("flagged", 0, 1, "the share of visibilities that is flagged"),
    "seed": ("seed", 0, 1 << 62, "of the random numbers"),
}
"""For each number that `simulate` takes: its field of Observation, its limits, and its help."""


def convert(parser: ArgumentParser, arguments: list[str]) -> None:
    """Copy a set from casacore to zarr, or from zarr or MSv4 to casacore. Runs under mpirun too."""
    add = parser.add_argument
    add("path", type=partial(locate, "IN"), metavar="IN")
    add("out", type=partial(locate, "OUT"), metavar="OUT")
    add("--overwrite", action="store_true", help="replace a set at OUT")
    meaning = "leave out; may be repeated"
    add("--exclude", action="append", default=[], metavar="COLUMN", help=meaning)
    reuse_memory()
    World().lead(lambda world: _convert(world, **vars(parser.parse_args(arguments))))


def _convert(world: World, path: Path, out: Path, overwrite: bool, exclude: list[str]) -> None:
    exclude = [name.strip() for names in exclude for name in names.split(",")]
    with open_ms(path) as ms:
        form, other_ending = ("zarr", ".ms") if isinstance(ms, CasaSet) else ("casacore", ".zarr")
        if out.name.lower().endswith(other_ending):
            raise ConfigError(f"{path} would become {form}. Choose a name without {other_ending}.")
        if form == "casacore" and is_remote(out):
            raise ConfigError(f"casacore cannot write to S3. Give a path on a disk for {out}.")
        for column in exclude:
            require_column(ms, column)
            if column in NEEDED:
                raise ConfigError(f"A Measurement Set needs {column}. Take it out of --exclude.")
        columns, n_rows = [column for column in ms.columns() if column not in exclude], ms.n_rows
        with (
            Claims([out]) as claims,
            making(out, overwrite, is_ms, [path, *ms.tables()], world.map, claims) as output,
            reading(ms, columns, world.spread),
        ):
            if is_ms(out):  # It is to be replaced, so no run may be writing to it.
                claims.take(out / CLAIM, out)
            if isinstance(ms, CasaSet):
                output.written = to_zarr.convert(ms, output.partial, exclude, world.map)
                if foreign_files := ms.foreign_files():
                    print(f"No part of the set, and so not copied: {', '.join(foreign_files)}")
            elif isinstance(ms, ProcessingSet):
                n_rows = from_msv4.convert(ms, output.partial, exclude, world.map)
            else:
                assert isinstance(ms, ZarrSet)
                to_casacore.convert(ms, output.partial, exclude, world.map)
    print(f"Wrote {n_rows:,} rows to {out}, as {form}.")


def summary(parser: ArgumentParser, arguments: list[str]) -> None:
    """Describe a Measurement Set or a gain store. Runs under mpirun too."""
    parser.add_argument("path", type=partial(locate, "PATH"), metavar="PATH")
    parser.add_argument("--fields", nargs="+", default=[], help="as --select-fields")
    parser.add_argument("--output-dir", type=Path, help="also save the summary in this folder")
    World().lead(lambda world: _summarise(world, *parse_with_selections(parser, arguments)))


def _summarise(world: World, parsed: Namespace, config: Config) -> None:
    path, output_dir, inputs = parsed.path, parsed.output_dir, config.input_ms
    inputs.select_fields += parsed.fields
    if not any(known.exists() for known in (path, partial_path(path), path.parent / ".zgroup")):
        raise DataError(f"There is no Measurement Set or gain store at {path}. Check the path.")
    if is_ms(path) or (path / "zarr.json").is_file():
        with open_ms(path) as ms:
            tables = describe_set(ms, inputs, world.map)
            for staged, record in itertools.islice(find_unfinished(ms), 1):
                owner = record["job"]["owner"]
                print(f"A run ({owner}) has not finished writing. {way_out(staged, record)}\n")
    else:
        tables = describe_gains(path, inputs)
    text = "\n\n".join(f"{title}\n{table(*content)}" for title, content in tables.items())
    print(text)
    if output_dir:
        name = time.strftime("%Y%m%d_%H%M%S.summary.qc")
        files.write(output_dir / name, f"{text}\n".encode(errors="backslashreplace"))


def backup(parser: ArgumentParser, arguments: list[str]) -> None:
    """Save a column as FOLDER/LABEL-MS-COLUMN.bkp.qc. FLAG takes FLAG_ROW with it."""
    parser.add_argument("ms", type=partial(locate, "ms"))
    parser.add_argument("folder", type=Path)
    parser.add_argument("column")
    parser.add_argument("--label", help="default: the date and time")
    parser.add_argument("--field-id", type=int, help="save only this field")
    parser.add_argument("--nthread", type=int, help="accepted for QuartiCal's sake, and ignored")
    parsed = parser.parse_args(arguments)
    if parsed.label and "/" in parsed.label:
        raise ConfigError("--label becomes part of a file name. Leave out the '/'.")
    with open_ms(parsed.ms) as ms:
        require_column(ms, parsed.column)
        integrations = read_metadata(ms).integrations
        if parsed.field_id is not None:
            fields = sorted(set(integrations["FIELD_ID"].tolist()))
            if parsed.field_id not in fields:
                raise ConfigError(f"No row has FIELD_ID {parsed.field_id}. Choose from {fields}.")
            integrations = integrations[integrations["FIELD_ID"] == parsed.field_id]
        backup = Backup.plan(parsed.ms, parsed.folder, parsed.column, integrations, parsed.label)
        with Claims([backup.path]) as claims:
            backup.save(ms, claims)
    print(f"Saved {parsed.column} in {backup.path}")


def restore(parser: ArgumentParser, arguments: list[str]) -> None:
    """Put a backup, ours or QuartiCal's, into an existing column."""
    from mpical.run.recovery import claim_set, finish_commit

    parser.add_argument("backup", type=Path)
    parser.add_argument("ms", type=partial(locate, "ms"))
    parser.add_argument("column")
    parser.add_argument("--nthread", type=int, help="accepted for QuartiCal's sake, and ignored")
    parsed = parser.parse_args(arguments)
    with Claims([parsed.ms]) as claims:
        claim_set(parsed.ms, [parsed.column], claims)
        finish_commit(parsed.ms, claims)
        written = restore_column(parsed.backup, parsed.ms, parsed.column, claims)
    print(f"Restored {' and '.join(written)} of {parsed.ms}")


def simulate(parser: ArgumentParser, arguments: list[str]) -> None:
    """Make a Measurement Set with planted gains, which go to OUT.planted.npz."""
    from mpical.simulate import make
    from mpical.simulate.observation import Observation
    from mpical.simulate.raw import RawTrack
    from mpical.simulate.scenes import SCENES

    scenes = {name: scene.meaning for name, scene in SCENES.items()}
    scenes["raw"] = "an observation for `mpical config --from`; --scans counts the target's"
    parser.epilog = "scenes:\n" + "\n".join(f"  {name:11} {text}" for name, text in scenes.items())
    parser.formatter_class = RawDescriptionHelpFormatter
    parser.add_argument("out", type=Path, metavar="OUT")
    parser.add_argument("--scene", choices=list(scenes), default="calibrator")
    parser.add_argument("--format", choices=["casacore", "zarr"], help="default: zarr for OUT.zarr")
    parser.add_argument("--circular", action="store_true", help="RR RL LR LL, not XX XY YX YY")
    parser.add_argument("--row-weights", action="store_true", help="leave out WEIGHT_SPECTRUM")
    for option, (name, _, _, meaning) in SIMULATED.items():
        default = getattr(Observation, name)
        text = f"{meaning} (default: {default})"
        parser.add_argument(f"--{option}", type=type(default), default=default, help=text)
    parsed = parser.parse_args(arguments)

    numbers = {}
    for option, (name, least, most, _) in SIMULATED.items():
        numbers[name] = getattr(parsed, option)
        if not least <= numbers[name] <= most:
            raise ConfigError(f"--{option} cannot be {numbers[name]}. Give {least} to {most}.")
    observation = Observation(circular=parsed.circular, row_weights=parsed.row_weights, **numbers)
    as_zarr = parsed.format == "zarr" if parsed.format else parsed.out.suffix == ".zarr"
    if parsed.scene == "raw":
        make.simulate_raw(parsed.out, RawTrack(observation), as_zarr)
        print(f"Wrote {parsed.out}. Next: mpical config all.yaml --from {parsed.out}")
        return
    make.simulate(parsed.out, parsed.scene, observation, as_zarr)
    scene = SCENES[parsed.scene]
    catalogue = f"{parsed.out}.sky.lsm.html@dE input_model.smearing=false"
    recipe = catalogue if scene.patch_size else scene.recipe
    planted = make.planted_path(parsed.out)
    print(f"Wrote {parsed.out} and {planted}. Its model is input_model.recipe={recipe}")
