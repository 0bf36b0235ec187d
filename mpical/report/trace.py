"""The ranks' timeline, in the Trace Event format that Perfetto opens."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpical.storage.files import creating
from mpical.timing import RankRecord


def write_trace(path: Path, ranks: list[RankRecord], hosts: list[str]) -> None:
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
