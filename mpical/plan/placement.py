"""Places tasks on ranks.

The ranks are halved again and again, each half taking a run of tasks that are neighbours on disk.
Where no cut between tasks would be fair, the task in the way is shared by those ranks as a team.
Teams therefore nest. Every rank does its largest team's task first, so no member waits for another.
"""

import itertools
from collections import defaultdict
from math import ceil
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array, within
from mpical.config.values import parse_pins
from mpical.errors import ConfigError, suggest
from mpical.ms.zarr import ZarrSet
from mpical.plan.strategy import choose_reduction, subtasks
from mpical.plan.types import Plan, Setup, Task, grouped

TASK_OVERHEAD = 100_000
"""What starting and storing a task costs, in units of solving one correlation of one visibility."""
TEAM_SUM_BYTES_PER_COST = 20
"""Adding this much over a team costs one of those units."""
IMBALANCE_TOLERANCE = 0.025
"""The imbalance that is borne before a task is shared."""


class Assignment(NamedTuple):
    task: Task
    team: tuple[int, ...]
    cost: float
    """For each member."""
    is_bound: bool = False
    """Whether it must stay on its host."""


Placement = list[list[Assignment]]
"""Each rank's assignments, in the order that it runs them."""


def cost(task: Task) -> float:
    return task.n_vis * len(task.partition.corrs) * task.partition.vis_cost + TASK_OVERHEAD


def total_cost(assignments: list[Assignment]) -> float:
    return sum(assignment.cost for assignment in assignments)


def shared_cost(setup: Setup, task: Task, n_ranks: int) -> tuple[int, float]:
    """Return how many of some ranks should share a task, and the cost for each.

    A team deals out the subtasks, or if there are too few of those, the rows of each.
    """
    first, *others = subtasks(setup, task)
    n_subtask, work, choices = 1 + len(others), cost(task) - TASK_OVERHEAD, [(cost(task), 1)]
    if n_subtask > 1:
        n_members = min(n_subtask, n_ranks)
        choices.append((work * ceil(n_subtask / n_members) / n_subtask + TASK_OVERHEAD, n_members))
    if n_subtask < n_ranks:
        n_whole = len(within(task.partition.row_cuts, first.times)) - 1
        n_members = min(n_ranks, max(n_whole, first.n_fine_shares))
        fraction = max(map(len, first.shares(n_members))) / first.rows_before[-1]
        reduction = choose_reduction(setup, first)
        n_bytes = reduction.bytes_per_integration
        summed_bytes = n_bytes.max() if reduction.keeps_vis else n_bytes.sum()
        overhead = TASK_OVERHEAD + summed_bytes / TEAM_SUM_BYTES_PER_COST
        if n_members > n_subtask:
            choices.append((work * fraction + n_subtask * overhead, n_members))
    return min(choices)[::-1]


def pinned_hosts(plan: Plan, hosts: list[str]) -> dict[int, str]:
    """Return the host of each pinned partition. A host may be named without its domain."""
    known = {host.partition(".")[0]: host for host in hosts} | {host: host for host in hosts}
    pinned: dict[int, str] = {}
    for name, numbers in parse_pins(plan.setup.config.mpi.pins):
        if (host := known.get(name) or known.get(name.partition(".")[0])) is None:
            raise ConfigError(f"mpi.pins names {name}, where no rank runs. {suggest(name, hosts)}")
        if numbers[-1] >= len(plan.partitions):
            raise ConfigError(
                f"mpi.pins has {numbers[-1]}, but the partitions are 0 to "
                f"{len(plan.partitions) - 1}. `mpical plan` lists them."
            )
        for number in numbers:
            if pinned.setdefault(number, host) != host:
                raise ConfigError(f"mpi.pins puts partition {number} on two hosts. Choose one.")
    return pinned


def assign_tasks(
    setup: Setup, tasks: list[Task], hosts: list[str], pinned: dict[int, str]
) -> Placement:
    """`hosts` names the host of each rank, and `pinned` that of each pinned partition."""
    locality, ranks_on = setup.config.mpi.locality, grouped(range(len(hosts)), hosts.__getitem__)
    pools = [(tasks, [rank for ranks in ranks_on.values() for rank in ranks])]
    if pinned or locality == "partition":
        tasks_on = _tasks_by_host(tasks, ranks_on, pinned)
        pools = [(tasks_on[host], ranks) for host, ranks in ranks_on.items()]
    placement: Placement = [[] for _ in hosts]
    for pool, ranks in pools:
        if locality == "none":
            by_cost = sorted(pool, key=cost, reverse=True)
            pool = [task for first in range(len(ranks)) for task in by_cost[first :: len(ranks)]]
        else:
            pool = sorted(pool, key=lambda task: (task.rows.start, task.number))
        limit = (1 + IMBALANCE_TOLERANCE) * sum(map(cost, pool)) / len(ranks)
        for assignment in _divide(setup, pool, ranks, hosts, limit):
            is_bound = locality == "partition" or assignment.task.partition.number in pinned
            for rank in assignment.team:
                placement[rank].append(assignment._replace(is_bound=is_bound))
    return placement


def _tasks_by_host(
    tasks: list[Task], ranks_on: dict[str, list[int]], pinned: dict[int, str]
) -> dict[str, list[Task]]:
    """Give each partition that is not pinned, largest first, to the host that would end soonest."""
    partitions = grouped(tasks, lambda task: task.partition.number)
    tasks_on: dict[str, list[Task]] = defaultdict(list)
    costs = {number: sum(map(cost, partitions[number])) for number in partitions}
    names, n_ranks = list(ranks_on), np.array(list(map(len, ranks_on.values())))
    loads = np.zeros(len(names))
    for number in sorted(costs, key=lambda number: (number not in pinned, -costs[number])):
        soonest = int(np.argmin((loads + costs[number]) / n_ranks))
        host = names.index(pinned[number]) if number in pinned else soonest
        loads[host] += costs[number]
        tasks_on[names[host]] += partitions[number]
    return tasks_on


def _divide(
    setup: Setup, tasks: list[Task], ranks: list[int], hosts: list[str], limit: float
) -> list[Assignment]:
    """Halve the ranks and the tasks. `limit` is the most that a rank should have to do."""
    if len(ranks) == 1 or not tasks:
        return [Assignment(task, (ranks[0],), cost(task)) for task in tasks]
    tasks, costs, n_ranks, shared = list(tasks), list(map(cost, tasks)), len(ranks), []
    between_hosts = np.flatnonzero([hosts[a] != hosts[b] for a, b in itertools.pairwise(ranks)]) + 1
    while len(tasks) > 1:
        before = np.cumsum([0, *costs])
        cut = _fairest(before, n_ranks, np.arange(1, n_ranks))
        if len(between_hosts):  # These cuts come first, so that few teams span hosts.
            host_cut = _fairest(before, n_ranks, between_hosts)
            cut = host_cut if host_cut.load <= limit else min(host_cut, cut)
        if cut.load > limit:
            n_members, each = shared_cost(setup, tasks[cut.in_the_way], n_ranks)
            cost_of_sharing = each - costs[cut.in_the_way] / n_ranks
            if n_members == n_ranks and cost_of_sharing < cut.load - before[-1] / n_ranks:
                shared.append(Assignment(tasks.pop(cut.in_the_way), tuple(ranks), each))
                del costs[cut.in_the_way]
                limit -= each
                continue
        left = _divide(setup, tasks[: cut.n_tasks], ranks[: cut.n_ranks], hosts, limit)
        right = _divide(setup, tasks[cut.n_tasks :], ranks[cut.n_ranks :], hosts, limit)
        return shared + left + right
    n_members, each = shared_cost(setup, tasks[0], n_ranks)
    return [*shared, Assignment(tasks[0], tuple(ranks[:n_members]), each)]


class RankCut(NamedTuple):
    load: float
    """On each rank of the side that has more to do."""
    n_ranks: int
    n_tasks: int
    in_the_way: int
    """The task within which a fair cut would fall."""


def _fairest(before: Array, n_ranks: int, cuts: Array) -> RankCut:
    """Choose from the middle half of `cuts` (n_cut,). `before` (n_task + 1,) sums the costs."""
    cuts = cuts[np.argsort(abs(cuts - n_ranks / 2), kind="stable")][: max(2, len(cuts) // 2)]
    after = before.searchsorted(before[-1] * cuts / n_ranks)
    splits = np.stack([after - 1, after], axis=1).clip(1, len(before) - 2)
    left = before[splits]
    loads = np.maximum(left / cuts[:, None], (before[-1] - left) / (n_ranks - cuts[:, None]))
    best, side = np.unravel_index(loads.argmin(), loads.shape)
    return RankCut(loads.min(), int(cuts[best]), int(splits[best, side]), int(after[best]) - 1)


def imbalance(placement: Placement) -> float:
    """Return how much longer the busiest rank should take than a working rank with a fair share."""
    loads = [total_cost(assignments) for assignments in placement if assignments]
    return max(loads) * len(loads) / sum(loads) - 1 if loads else 0.0


def bytes_read(plan: Plan, placement: Placement) -> tuple[int, int]:
    """Return about what one pass over the input columns decodes, and how much of that again.

    Where two ranks meet within a stored chunk, both decode the Blosc blocks around that row. And a
    zarr chunk is decoded across all its channels by every task that wants some of them.
    """
    setup, once, again = plan.setup, 0, 0
    with setup.upsampled(plan.ms) as ms:
        edges, row = ms.storage_edges(setup.inputs[0]), plan.tasks[0].rows.start
        cells = filter(None, (ms.cell(column, row) for column in setup.inputs))
        vis_bytes = sum(cell.dtype.itemsize for cell in cells if len(cell.shape) == 2)
        seam_bytes = sum(ms.buffer_bytes(column, row) for column in setup.inputs) // 4
    row_bytes = {part.number: vis_bytes * int(np.prod(part.cell_shape)) for part in plan.partitions}
    for task in plan.tasks:
        whole = row_bytes[task.partition.number] * int(task.integrations["n_rows"].sum())
        if task.chans.start == 0:
            once += whole
        elif isinstance(plan.ms, ZarrSet):
            again += whole
    for rank, assignments in enumerate(placement):
        stop = None
        for task, team, *_ in assignments:
            if rank != team[0]:
                task = task.during(task.times_of(task.shares(len(team))[team.index(rank)]))
            if not len(task.integrations):
                continue
            chunk = edges.searchsorted(task.rows.start, "right") - 1
            if task.rows.start not in (stop, edges[chunk]):
                n_row = int(edges[chunk + 1] - edges[chunk])
                again += min(seam_bytes, n_row * row_bytes[task.partition.number])
            stop = task.rows.stop
    return once, again
