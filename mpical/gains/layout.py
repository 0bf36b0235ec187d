"""The arrays and attributes of a gain store, as QuartiCal lays them out."""

from pathlib import Path
from typing import Any

import numpy as np

from mpical.arrays import Array, run_means
from mpical.gains.reasons import Reason
from mpical.plan.model import Partition, Setup, TermGrid
from mpical.storage.table import Group, Variable, create_group

GAIN_AXES = ("gain_time", "gain_freq", "antenna", "direction", "correlation")
PARAM_AXES = ("param_time", "param_freq", "antenna", "direction", "param_name")
CHUNK_AXES = ("time_chunk", "freq_chunk")


def create_term_group(
    path: Path, setup: Setup, partition: Partition, term: TermGrid, task_edges: tuple[Array, Array]
) -> Group:
    """Write the metadata of one term on one partition, whose tasks start at the given edges."""
    has_params = term.maths.stores_parameters
    coordinates = {
        "antenna": np.array(setup.antennas, str),
        "direction": np.arange(term.n_dir, dtype=np.int32),
        "correlation": np.array(partition.corr_names),
        "time_chunk": np.arange(len(partition.time_chunks) - 1),
        "freq_chunk": np.arange(len(partition.freq_chunks) - 1),
    }
    variables = {
        "gains": Variable(GAIN_AXES, np.complex128),
        "gain_flags": Variable(GAIN_AXES[:4], np.int8),
        "jhj": Variable(PARAM_AXES, np.float64)
        if has_params
        else Variable(GAIN_AXES, np.complex128),
        "conv_iter": Variable(CHUNK_AXES, np.int64),
        "conv_perc": Variable(CHUNK_AXES, np.float64),
    }
    grids = {"gain": (GAIN_AXES, term.gain_freq_edges)}
    if has_params:
        coordinates["param_name"] = np.array(term.maths.names(partition.hand_names))
        variables["params"] = Variable(PARAM_AXES, np.float64)
        variables["param_flags"] = Variable(PARAM_AXES[:4], np.int8)
        grids["param"] = (PARAM_AXES, term.freq_edges)

    axes = PARAM_AXES if has_params else GAIN_AXES
    variables |= {
        "param_errors" if has_params else "gain_errors": Variable(axes, np.float32),
        "gain_flag_reasons": Variable(GAIN_AXES[:4], np.int8),
        "chi2": Variable(axes[:3], np.float32),
        "reference_antenna": Variable((*axes[:2], "direction"), np.int32),
    }

    attrs: dict[str, Any] = {**partition.keys, "FIELD_NAME": partition.field_name}
    attrs |= {"NAME": term.name, "TYPE": term.options.type}
    attrs |= {"FLAG_REASONS": [reason.words for reason in Reason], "BAND_HZ": partition.band_hz}
    chunks = {}
    samples = (partition.integrations["TIME"], partition.freq_hz)
    user_chunks = (partition.time_chunks, partition.freq_chunks)
    for kind, (axes, freq_edges) in grids.items():
        spec = []
        for axis, edges in enumerate((term.time_edges, freq_edges)):
            coordinates[axes[axis]] = run_means(samples[axis], edges)
            spec.append(np.diff(np.searchsorted(edges, user_chunks[axis])).tolist())
            # The largest regular chunks that no two tasks share.
            starts = np.searchsorted(edges, task_edges[axis])
            chunks[axes[axis]] = int(np.gcd.reduce(starts)) or len(edges) - 1
        attrs[f"{kind.upper()}_AXES"] = list(axes)
        attrs[f"{kind.upper()}_SPEC"] = spec + [[len(coordinates[axis])] for axis in axes[2:]]
    sizes = {name: len(values) for name, values in coordinates.items()}
    return create_group(path, attrs, sizes, chunks, variables, coordinates)
