"""mpical convert"""

import argparse
from functools import partial
from pathlib import Path

from mpical.convert import to_casacore, to_zarr
from mpical.errors import ConfigError
from mpical.ms.backup import require_column
from mpical.ms.base import is_ms
from mpical.ms.casa import CasaSet
from mpical.ms.forms import open_ms
from mpical.ms.staging import reading
from mpical.ms.zarr import ZarrSet
from mpical.run.mpi import World
from mpical.run.process import reuse_memory
from mpical.storage.claim import CLAIM, Claims
from mpical.storage.files import is_remote, locate
from mpical.storage.publish import making

NEEDED = ("ANTENNA1", "ANTENNA2", "DATA_DESC_ID", "FIELD_ID", "INTERVAL", "SCAN_NUMBER", "TIME")


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "mpical convert",
        description="Copy a Measurement Set from casacore to zarr, or back. Runs under mpirun too.",
    )
    parser.add_argument("source", type=partial(locate, "IN"), metavar="IN")
    parser.add_argument("out", type=partial(locate, "OUT"), metavar="OUT")
    parser.add_argument("--overwrite", action="store_true", help="replace a set at OUT")
    parser.add_argument(
        "--exclude",
        action="append",
        default=[],
        metavar="COLUMN",
        help="leave out; may be repeated",
    )
    reuse_memory()
    World().lead(lambda world: _convert(world, **vars(parser.parse_args(arguments))))


def _convert(world: World, source: Path, out: Path, overwrite: bool, exclude: list[str]) -> None:
    exclude = [name.strip() for names in exclude for name in names.split(",")]
    with open_ms(source) as ms:
        form, other_ending = ("zarr", ".ms") if isinstance(ms, CasaSet) else ("casacore", ".zarr")
        if out.name.lower().endswith(other_ending):
            raise ConfigError(
                f"{source} would become {form}. Choose a name without {other_ending}."
            )
        if form == "casacore" and is_remote(out):
            raise ConfigError(f"casacore cannot write to S3. Give a path on a disk for {out}.")
        for column in exclude:
            require_column(ms, column)
            if column in NEEDED:
                raise ConfigError(f"A Measurement Set needs {column}. Take it out of --exclude.")
        columns = [column for column in ms.columns() if column not in exclude]
        with (
            Claims([out]) as claims,
            making(out, overwrite, is_ms, [source, *ms.tables()], world.map, claims) as output,
            reading(ms, columns, world.spread),
        ):
            if is_ms(out):  # It is to be replaced, so no run may be writing to it.
                claims.take(out / CLAIM, out)
            if isinstance(ms, CasaSet):
                output.written = to_zarr.convert(ms, output.partial, exclude, world.map)
                if strangers := ms.strangers():
                    print(f"No part of the set, and so not copied: {', '.join(strangers)}")
            else:
                assert isinstance(ms, ZarrSet)
                to_casacore.convert(ms, output.partial, exclude, world.map)
    print(f"Wrote {ms.n_rows:,} rows to {out}, as {form}.")
