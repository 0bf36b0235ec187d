"""The integrations and channels that a split averages into one."""

from dataclasses import replace

import numpy as np

from mpical.arrays import Array, changes, run_index
from mpical.config.schema import Config
from mpical.config.values import HERTZ, SECONDS, Length, parse_length
from mpical.errors import ConfigError
from mpical.plan.intervals import read_clock
from mpical.plan.types import Partition


def averaging_lengths(config: Config) -> tuple[Length, Length]:
    return (
        parse_length("output.average_time", config.output.average_time, SECONDS),
        parse_length("output.average_freq", config.output.average_freq, HERTZ),
    )


def time_bins(integrations: Array, length: Length, restarts: Array | tuple[()] = ()) -> Array:
    """Return the edges of bins among (n_time,) INTEGRATIONs.

    Bins begin afresh at `restarts`, with each scan and state, and after a long gap. An integration
    that is missing keeps its place, and so lengthens no bin.
    """
    clock = read_clock(integrations)
    step_s = np.sort(clock.steps_s)[(len(integrations) - 1) // 2]
    edges = [changes(integrations[key]) for key in ("SCAN_NUMBER", "STATE_ID")]
    starts = np.unique(np.concatenate([*edges, clock.gaps, np.array(restarts, int)]))
    n_steps = np.rint(clock.steps_s / step_s).clip(1)
    return _bins(np.cumsum(n_steps) - n_steps, starts, length, step_s)


def channel_bins(chans: Array, width_hz: Array, length: Length) -> Array:
    """Return the edges of bins among (n_chan,) selected channels. None spans a gap in those."""
    starts = changes(chans - np.arange(len(chans)))
    return _bins(chans, starts, length, float(np.median(width_hz)))


def _bins(places: Array, starts: Array, length: Length, step: float) -> Array:
    """Cut (n,) places, in steps, at some edges, and then to about a length."""
    n_steps = np.floor(length.amount / step + 0.5) if length.has_units else length.amount
    n_steps = max(1, n_steps) if length.amount else np.inf
    return np.union1d(starts, changes((places - places[starts[run_index(starts)]]) // n_steps))


def with_bins(config: Config, partitions: list[Partition]) -> list[Partition]:
    """Give partitions the bins of output.split_path, which no task or rank may then divide."""
    in_time, inputs = averaging_lengths(config)[0], config.input_ms
    if not config.output.split_path:
        if (config.output.average_time, config.output.average_freq) != ("1", "1"):
            raise ConfigError(
                "output.average_time and average_freq apply only to output.split_path. Set that."
            )
        return partitions
    n_windows = len({partition.keys["DATA_DESC_ID"] for partition in partitions})
    hindrances = {
        "input_ms.freq_chunk": any(len(partition.freq_chunks) > 2 for partition in partitions),
        "input_ms.is_bda": inputs.is_bda,
        "mpi.pins": config.mpi.pins,
        "combine_windows": n_windows > 1 and any(t.combine_windows for t in config.terms.values()),
    }
    for option in filter(hindrances.get, hindrances):
        raise ConfigError(
            f"output.split_path cannot be used with {option}. Unset that; or write corrected_data "
            "and corrected_weight to columns, and then use `mpical split`."
        )
    return [
        replace(part, split_bins=time_bins(part.integrations, in_time, part.time_chunks))
        for part in partitions
    ]
