"""What a run leaves about itself: a record for `mpical report`, and a timeline for Perfetto."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from mpical.errors import DataError
from mpical.gains.format import RECORD
from mpical.report.text import Table, percent
from mpical.results import Result, TermResult
from mpical.solve.sample import DataSample, SampleJson
from mpical.storage.files import creating
from mpical.storage.zarr_groups import read_json, write_json
from mpical.timing import RankRecord, Span


class Rank(msgspec.Struct):
    host: str
    seconds: dict[str, float]
    peak_bytes: int
    tasks: list[Span]


class Record(msgspec.Struct):
    result: Result
    ranks: list[Rank]
    sample: SampleJson = {}


def save_record(
    store: Path, result: Result, ranks: list[RankRecord], hosts: list[str], sample: DataSample
) -> None:
    pairs = zip(hosts, ranks, strict=True)
    record = Record(result, [Rank(h, r.seconds, r.peak_bytes, r.tasks) for h, r in pairs])
    record.sample = sample.as_json()
    # Through the standard library, which can write a name that is not valid UTF-8.
    write_json(store / RECORD, msgspec.to_builtins(record))


def load_record(store: Path) -> Record | None:
    if not (store / RECORD).is_file():
        return None
    try:
        return msgspec.convert(read_json(store / RECORD), Record)
    except msgspec.ValidationError as error:
        raise DataError(f"{store / RECORD} is damaged: {error}. Remove it.") from error


def terms_table(terms: dict[str, TermResult]) -> Table:
    header, rows = ["Term", "Type", "Iterations", "Converged", "chi2 before", "chi2 after"], []
    for name, term in terms.items():
        converged = "-" if term.converged is None else percent(term.converged)
        chi2 = ["-" if x is None else f"{x:.5g}" for x in (term.chi2_before, term.chi2_after)]
        causes = ", ".join(f"{percent(share)} {cause}" for cause, share in term.flagged.items())
        rows.append((name, term.type, term.iterations, converged, *chi2, causes or "none"))
    return [*header, "Gains flagged"], rows


def write_trace(path: Path, ranks: list[RankRecord], hosts: list[str]) -> None:
    """Write the ranks' timeline, in the Trace Event format."""
    with creating(path) as file:
        file.write(b'{"traceEvents": [')
        for number, event in enumerate(_events(ranks, hosts)):
            file.write(f"{',' if number else ''}\n{json.dumps(event)}".encode())
        file.write(b"\n]}\n")


def _events(ranks: list[RankRecord], hosts: list[str]) -> Iterator[dict[str, Any]]:
    """Each rank is a process, with one track for its tasks and one for their stages."""
    zero = min(record.stages[0].start for record in ranks)
    for rank, record in enumerate(ranks):
        process = {"ph": "M", "pid": rank + 1}
        yield process | {"name": "process_name", "args": {"name": f"rank {rank} on {hosts[rank]}"}}
        tracks = {"tasks": record.tasks, "stages": record.stages}
        for number, (name, spans) in enumerate(tracks.items()):
            track = process | {"tid": len(ranks) + 1 + 2 * rank + number}
            yield track | {"name": "thread_name", "args": {"name": name}}
            for span in spans:
                start, stop = (round((time - zero) * 1e6) for time in (span.start, span.stop))
                yield track | {"ph": "X", "name": span.name, "ts": start, "dur": stop - start}
