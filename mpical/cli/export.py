"""mpical export"""

import argparse
import contextlib
from functools import partial
from pathlib import Path

import h5py

from mpical.errors import ConfigError, choose
from mpical.export import caltable, h5parm
from mpical.export.solutions import require_one_at_a_time
from mpical.gains.h5parm import ENDINGS
from mpical.gains.read import StoredWindow, by_window, field_choices, open_term
from mpical.ms.base import MeasurementSet, is_ms
from mpical.ms.forms import open_ms
from mpical.storage.files import is_remote, locate
from mpical.storage.publish import making
from mpical.storage.zarr_groups import our_attrs


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "mpical export",
        description="Write a term as an H5parm, if OUT ends in .h5, or else as a CASA table.",
    )
    parser.add_argument("term", type=partial(locate, "STORE/TERM"), metavar="STORE/TERM")
    parser.add_argument("out", type=partial(locate, "OUT"), metavar="OUT")
    parser.add_argument(
        "--ms", type=partial(locate, "--ms"), help="the Measurement Set, if it has moved"
    )
    parser.add_argument("--field", help="only this field: a name or an id")
    parser.add_argument("--ddid", help="only this DATA_DESC_ID")
    parser.add_argument("--direction", help="only this direction: a name or a number")
    parser.add_argument("--overwrite", action="store_true", help="replace such a file at OUT")
    parsed = parser.parse_args(arguments)
    term, out = parsed.term.resolve(), parsed.out
    if is_remote(out):
        raise ConfigError(f"Neither format can be written to S3. Give a path on a disk for {out}.")
    sources = _select(term, parsed.field, parsed.ddid)
    numbers = list(range(sources[0].is_ever_solved.shape[-1]))
    if parsed.direction:
        named = dict(zip(sources[0].direction_names, numbers, strict=False))
        numbers = [
            choose(parsed.direction, named | {str(n): n for n in numbers}, term, "direction")
        ]
    ms = _find_ms(term.parent, parsed.ms)
    inputs = [term.parent, *([ms.path / "ANTENNA"] if ms else [])]
    with ms or contextlib.nullcontext(), contextlib.ExitStack() as outputs:
        if out.suffix.lower() in ENDINGS:
            output = outputs.enter_context(making(out, parsed.overwrite, h5py.is_hdf5, inputs))
            h5parm.write(output.partial, sources, numbers, ms)
            news = f"Wrote {out}, with amplitude000 and phase000 in sol000."
            news += "" if ms else " It lacks the antennas' positions, which --ms would give."
        else:
            if not ms:
                raise ConfigError("A CASA table needs its Measurement Set. Name that with --ms.")
            if len(numbers) > 1:
                raise ConfigError(
                    f"A CASA table holds one direction, and {term} has {len(numbers)}. Choose one "
                    "with --direction, or export an H5parm."
                )
            tables = dict(zip([out, Path(f"{out}.D")], caltable.kinds_of(sources), strict=False))
            places = [
                outputs.enter_context(making(own, parsed.overwrite, _is_cal_table, inputs)).partial
                for own in tables
            ]
            for place, kind in zip(places, tables.values(), strict=True):
                caltable.write(place, kind, sources, numbers[0], ms)
            news = "Wrote " + " and ".join(f"{own} ({kind} Jones)" for own, kind in tables.items())
            news += ". Apply both." if len(tables) > 1 else "."
    print(news)


def _select(term: Path, field: str | None, ddid: str | None) -> list[StoredWindow]:
    groups = open_term(term)
    if field:
        wanted = choose(field, field_choices(groups), term, "field")
        groups = [own for own in groups if own.attrs["FIELD_ID"] == wanted]
    if ddid:
        held = {str(own.attrs["DATA_DESC_ID"]): own.attrs["DATA_DESC_ID"] for own in groups}
        wanted = choose(ddid, held, term, "DATA_DESC_ID")
        groups = [own for own in groups if own.attrs["DATA_DESC_ID"] == wanted]
    sources = by_window(groups)
    for source in sources:
        require_one_at_a_time(term, source)
    return sources


def _find_ms(store: Path, given: Path | None) -> MeasurementSet | None:
    if given:
        return open_ms(given)
    recorded = our_attrs(store).get("ms")
    return open_ms(path) if recorded and is_ms(path := locate("--ms", recorded)) else None


def _is_cal_table(path: Path) -> bool:
    return (path / "table.info").is_file() and b"= Calibration" in (
        path / "table.info"
    ).read_bytes()
