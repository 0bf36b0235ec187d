"""How much memory a rank may use, and how much it does."""

import contextlib
import os
import resource
import sys
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

USABLE_MEMORY_FRACTION = 0.9
"""The rest is left to the launcher and the system."""
SLURM_LIMITS = ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
Limits = dict[str, int]
"""Bytes, by the name of what sets them. Ranks of a host that have the same name share them."""


class Resident(NamedTuple):
    total: int
    shared: int
    """Bytes of libraries, which a host holds once for all its ranks."""


def memory_limits(
    proc: Path = Path("/proc/self"), cgroups: Path = Path("/sys/fs/cgroup")
) -> Limits:
    limits = {"machine": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")}
    texts = (os.environ.get(f"SLURM_{name}", "") for name in SLURM_LIMITS)
    per_node, per_cpu, n_cpus = (int(text) if text.isdecimal() else 0 for text in texts)
    if megabytes := per_node or per_cpu * n_cpus:
        limits["SLURM"] = megabytes << 20
    with contextlib.suppress(OSError):
        for line in (proc / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            top, name = (cgroups / "memory", "limit_in_bytes") if controllers else (cgroups, "max")
            cgroup = Path(path.lstrip("/"))
            for folder in (cgroup, *cgroup.parents):
                with contextlib.suppress(OSError, ValueError):  # "max" is no limit.
                    limits[f"cgroup {folder}"] = int((top / folder / f"memory.{name}").read_text())
    return limits


def share_out(
    hosts: list[str], limits: list[Limits], residents: list[Resident], is_busy: list[bool]
) -> int:
    """Return the fewest bytes that a busy rank gets, when idle ones keep only what they hold."""
    sharers = defaultdict(list)
    for rank, (host, rank_limits) in enumerate(zip(hosts, limits, strict=True)):
        for name, n_bytes in rank_limits.items():
            sharers[host, name, n_bytes].append(rank)
    shares = []
    for (_, _, n_bytes), ranks in sharers.items():
        shared = min(residents[rank].shared for rank in ranks)
        idle = [residents[rank].total - shared for rank in ranks if not is_busy[rank]]
        if n_busy := len(ranks) - len(idle):
            free = USABLE_MEMORY_FRACTION * n_bytes - shared - sum(idle)
            shares.append(int(free / n_busy) + shared)
    return min(shares, default=min(limits[0].values()))


def resident() -> Resident:
    with contextlib.suppress(OSError):
        total, shared = map(int, Path("/proc/self/statm").read_text().split()[1:3])
        return Resident(*(pages * os.sysconf("SC_PAGE_SIZE") for pages in (total, shared)))
    return Resident(0, 0)


def peak_bytes() -> int:
    # Linux's getrusage also counts the launcher, which this process was before it became Python.
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) << 10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak << 10
