"""Tells whether a run has the options and the inputs of an earlier one."""

import hashlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np

from mpical import __version__
from mpical.arrays import slices
from mpical.config.load import Tree, as_tree
from mpical.config.schema import Config
from mpical.ms.commit import Replicas
from mpical.parallel import FEW_ITEMS, Spread, alone
from mpical.plan.types import Plan
from mpical.storage import files

FREE = ("mpi.", "dask.", "solver.threads", "output.resume", "output.overwrite", "output.log_")
"""Options that begin so may differ, since they change no result. The pins say where results are."""
INDEX_COLUMNS = ["ANTENNA1", "ANTENNA2", "FLAG_ROW", "TIME", "UVW"]


def changed_option(config: Config, earlier: Tree) -> str | None:
    """Describe the first option that is not as it was."""
    for section, values in as_tree(config).items():
        for key, value in values.items():
            name, before = f"{section}.{key}", earlier.get(section, {}).get(key)
            is_free = name.startswith(FREE) and name != "mpi.pins"
            if value != before and not is_free:
                return f"{name} was {before}, and is now {value}"
    return None


def fingerprint(plan: Plan, replicas: Replicas) -> str:
    """Return a digest of all that a run reads, in every copy of its Measurement Set."""
    if replicas.owner_of:
        hosts = list(replicas.owner_of)
        by_host = replicas.spread(partial(_versions, plan), [alone] * len(hosts), hosts)
        versions = sorted(set(by_host))
    else:
        versions = [_versions(plan, replicas.spread)]
    return digest([plan_digest(plan), versions])


def _versions(plan: Plan, spread: Spread) -> str:
    """Covers the files and folders that are read while tasks run."""
    with plan.ms as ms:
        paths = ms.column_paths([*plan.setup.inputs, *INDEX_COLUMNS])
    terms = [term for partition in plan.partitions for term in partition.terms]
    paths += sorted({group for term in terms for stored in term.stored for group in stored.groups})
    shares = [paths[part] for part in slices(len(paths), FEW_ITEMS)]
    return digest(spread(files.versions, shares))


def plan_digest(plan: Plan) -> str:
    """Covers all that the planner read: the metadata, the sky models and the beam."""
    setup = plan.setup
    bands = {part.keys["DATA_DESC_ID"]: [part.freq_hz, part.corrs] for part in plan.by_window}
    cuts = [(task.partition.number, task.times.stop, task.chans.stop) for task in plan.tasks]
    skies = setup.every_direction, setup.beam, setup.feeds, setup.centres, setup.uvw_north_rad
    return digest([__version__, setup.antennas, plan.integrations, bands, np.array(cuts), skies])


def digest(value: Any) -> str:
    total = hashlib.sha1(usedforsecurity=False)
    for part in _contents(value):
        total.update(part)
    return total.hexdigest()


def _contents(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield np.ascontiguousarray(value).reshape(-1).view(np.uint8)
    elif isinstance(value, list | tuple | np.ndarray):
        for item in value:
            yield from _contents(item)
    elif isinstance(value, dict):
        yield from _contents(list(value.items()))
    elif is_dataclass(value):
        yield from _contents([getattr(value, field.name) for field in fields(value)])
    else:
        yield f"{value!r},".encode(errors="backslashreplace")
