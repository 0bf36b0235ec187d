"""mpical summary"""

import argparse
import itertools
import time
from functools import partial
from pathlib import Path

from mpical.errors import DataError
from mpical.ms.base import is_ms
from mpical.ms.forms import open_ms
from mpical.ms.staging import find_unfinished, way_out
from mpical.report.summary import describe_gains, describe_set
from mpical.report.text import table
from mpical.run.mpi import World
from mpical.storage import files
from mpical.storage.publish import partial_path


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "mpical summary",
        description="Describe a Measurement Set or a gain store. Runs under mpirun too.",
    )
    parser.add_argument("path", type=partial(files.locate, "PATH"), metavar="PATH")
    parser.add_argument("--fields", nargs="+", default=[], help="only these: names or ids")
    parser.add_argument("--output-dir", type=Path, help="also save the summary in this folder")
    World().lead(lambda world: _summarise(world, **vars(parser.parse_args(arguments))))


def _summarise(world: World, path: Path, fields: list[str], output_dir: Path | None) -> None:
    if not any(own.exists() for own in (path, partial_path(path), path.parent / ".zgroup")):
        raise DataError(f"There is no Measurement Set or gain store at {path}. Check the path.")
    if is_ms(path):
        with open_ms(path) as ms:
            tables = describe_set(ms, fields, world.map)
            for place, record in itertools.islice(find_unfinished(ms), 1):
                owner = record["job"]["owner"]
                print(f"A run ({owner}) has not finished writing. {way_out(place, record)}\n")
    else:
        tables = describe_gains(path, fields)
    text = "\n\n".join(f"{title}\n{table(*own)}" for title, own in tables.items())
    print(text)
    if output_dir:
        name = time.strftime("%Y%m%d_%H%M%S.summary.qc")
        files.write(output_dir / name, f"{text}\n".encode(errors="backslashreplace"))
