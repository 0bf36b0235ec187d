"""What a processing set's chunks and data groups mean for a run: its memory, and its warnings."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator

from mpical.config.check import product_columns
from mpical.errors import ConfigError
from mpical.ms.base import MeasurementSet
from mpical.ms.msv4 import ProcessingSet
from mpical.plan.placement import Placement
from mpical.plan.types import Plan, Setup

RECHUNKED_BYTES = 32 << 20
WASTED_BYTES, WASTED_SHARE = 4 << 20, 0.5
"""Ranks may decode the larger of these twice without a warning: bytes, and a share of the data."""
DOUBTFUL_SHARE = 0.25
"""With this many baselines swapped, they may as well be the others."""


def outputs_of(setup: Setup) -> list[str]:
    return [*product_columns(setup.config), *(["FLAG"] if setup.config.output.flags else [])]


def way_to_rechunk(ms: ProcessingSet) -> str:
    n_bytes = 8 * max(math.prod(p["FLAG"].metadata["shape"][1:]) for p in ms.partitions)
    return (
        "Rechunk it in time: give xradio's convert_msv2_to_processing_set "
        f"main_chunksize={{'time': {max(1, RECHUNKED_BYTES // n_bytes)}}}, or see docs/msv4.md"
    )


def require_room_for_chunks(
    ms: MeasurementSet, read: Collection[str], written: Collection[str], limit: float, needed: float
) -> None:
    """Raise ConfigError if a rank needs more bytes than its limit, and much of that for chunks."""
    n_chunk_bytes = chunk_bytes(ms, read, written)
    if isinstance(ms, ProcessingSet) and limit < needed < 5 * n_chunk_bytes:
        raise ConfigError(
            f"A rank may take {limit / 1e6:.0f} MB, and needs {math.ceil(needed / 1e6)} MB, of "
            f"which {n_chunk_bytes / 1e6:.0f} MB is for the large chunks of {ms.path}. "
            f"{way_to_rechunk(ms)}. Or raise mpi.memory_limit, with fewer ranks on each host."
        )


def chunk_bytes(ms: MeasurementSet, read: Collection[str], written: Collection[str]) -> int:
    """Return what a rank holds of a processing set's chunks. For any other set, return 0."""
    if not isinstance(ms, ProcessingSet):
        return 0
    return sum(ms.buffer_bytes(column, 0) for column in read) + ms.rewriting_bytes(written)


def shared_chunk_advice(plan: Plan, placement: Placement) -> Iterator[str]:
    """Of a Blosc frame a rank decodes only its own rows. Other chunks are decoded whole."""
    if not isinstance(ms := plan.ms, ProcessingSet):
        return
    ranks: dict[tuple[str, int], set[int]] = defaultdict(set)
    sizes: dict[tuple[str, int], int] = {}
    scale = plan.setup.averaging.max_copies if plan.setup.averaging else 1
    for rank, assignments in enumerate(placement):
        for task, team, *_ in assignments:
            times = task.during(task.times_of(task.shares(len(team))[team.index(rank)])).times
            windows = [window.data for window in task.partition.windows]
            by_window = [w.integrations[w.during(times)] for w in windows]
            for integrations in by_window or [task.partition.integrations[times]]:
                rows = integrations["first_row"] // scale
                for column in plan.setup.inputs:
                    for first, n_bytes in ms.whole_chunks(column, rows).items():
                        ranks[column, first].add(rank)
                        sizes[column, first] = n_bytes
    again = sum(sizes[chunk] * (len(ranks[chunk]) - 1) for chunk in sizes)
    if again > max(WASTED_BYTES, WASTED_SHARE * sum(sizes.values())):
        yield (
            f"Up to {max(map(len, ranks.values()))} ranks will decode the same chunk of {ms.path}, "
            f"which makes {1 + again / sum(sizes.values()):.1f} times the work. "
            f"{way_to_rechunk(ms)}."
        )


def processing_set_advice(setup: Setup, ms: MeasurementSet) -> Iterator[str]:
    if not isinstance(ms, ProcessingSet):
        return
    read = {ms.stored_name(column): column for column in setup.inputs}
    for column in product_columns(setup.config):
        if column not in setup.inputs and (other := read.get(ms.stored_name(column))):
            yield (
                f"{column} and {other} are one array in {ms.path}, so it is both an input and an "
                "output, and a rerun would start from the new values. `mpical backup` can save it."
            )
    data, unused = setup.config.input_ms.data_column, set[str]()
    for partition in ms.partitions:
        group, base = partition.data_group_of(data), partition.data_groups["base"]
        parts = [part for part in ("flag", "uvw") if group.get(part)]
        unused |= {group[part] for part in parts if group[part] != base.get(part)}
    if unused:
        yield (
            f"The data group of {data} has {' and '.join(sorted(unused))}, but mpical takes flags "
            f"and UVW from the group base. Make that name them, if they are the ones to use."
        )
    if ms.swaps.share > DOUBTFUL_SHARE:
        yield (
            f"xarray-ms has swapped the antennas in {ms.swaps.share:.0%} of the rows of "
            f"{ms.path}, or else in all the others. In that case the gains will be conjugated, and "
            "the cross-hands wrong. Convert with xradio, which keeps the antennas as they were."
        )
