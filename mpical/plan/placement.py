"""Places tasks on ranks.

The ranks are halved again and again, each half taking a run of tasks that are neighbours on disk.
Where no cut between tasks would be fair, the task in the way is shared by those ranks as a team.
Teams therefore nest. Every rank does its largest team's task first, so no member waits for another.
"""

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array, within
from mpical.config.values import parse_pins
from mpical.errors import ConfigError, suggest
from mpical.plan.strategy import choose_reduction, subtasks
from mpical.plan.types import Plan, Setup, Task

TASK_OVERHEAD = 100_000
"""What starting and storing a task costs, in correlations of a sample."""
SUMMED_BYTES = 20
"""Adding this much over a team costs as much as one of those."""
TOLERANCE = 0.025
"""The imbalance that is borne before a task is shared."""


class Assignment(NamedTuple):
    task: Task
    team: tuple[int, ...]
    cost: float
    """For each member."""
    is_bound: bool = False
    """Whether it must stay on its host."""


Placement = list[list[Assignment]]
"""Each rank's orders, in turn."""


def cost(task: Task) -> float:
    partition = task.partition
    return task.n_vis * len(partition.corrs) * partition.vis_cost + TASK_OVERHEAD


def shared_cost(setup: Setup, task: Task, n_ranks: int) -> tuple[int, float]:
    """Return how many of some ranks should share a task, and the cost for each.

    A team deals out the task's pieces, or if it has too few of those, the rows of each.
    """
    own, options = subtasks(setup, task), [(cost(task), 1)]
    work = cost(task) - TASK_OVERHEAD
    if len(own) > 1:
        n_members = min(len(own), n_ranks)
        options.append((work * -(-len(own) // n_members) / len(own) + TASK_OVERHEAD, n_members))
    if len(own) < n_ranks:
        n_whole = len(within(task.partition.row_cuts, own[0].times)) - 1
        n_members = min(n_ranks, max(n_whole, own[0].n_fine_shares))
        part = max(map(len, own[0].shares(n_members))) / own[0].rows_before[-1]
        reduction = choose_reduction(setup, own[0])
        n_bytes = reduction.bytes_per_integration
        summed = (n_bytes.max() if reduction.keeps_samples else n_bytes.sum()) / SUMMED_BYTES
        if n_members > len(own):
            options.append((work * part + len(own) * (TASK_OVERHEAD + summed), n_members))
    return min(options)[::-1]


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


def place(setup: Setup, tasks: list[Task], hosts: list[str], pinned: dict[int, str]) -> Placement:
    """`hosts` names the host of each rank."""
    locality, ranks_on = setup.config.mpi.locality, defaultdict(list)
    for rank, host in enumerate(hosts):
        ranks_on[host].append(rank)
    pools = [(tasks, [rank for ranks in ranks_on.values() for rank in ranks])]
    if pinned or locality == "partition":
        homes = _homes(tasks, {host: len(ranks) for host, ranks in ranks_on.items()}, pinned)
        pools = [(homes[host], ranks) for host, ranks in ranks_on.items()]
    placement: Placement = [[] for _ in hosts]
    for own, ranks in pools:
        if locality == "none":
            by_cost = sorted(own, key=cost, reverse=True)
            own = [task for first in range(len(ranks)) for task in by_cost[first :: len(ranks)]]
        else:
            own = sorted(own, key=lambda task: (task.rows.start, task.number))
        limit = (1 + TOLERANCE) * sum(map(cost, own)) / len(ranks)
        for order in _divide(setup, own, ranks, hosts, limit):
            is_bound = locality == "partition" or order.task.partition.number in pinned
            for rank in order.team:
                placement[rank].append(order._replace(is_bound=is_bound))
    return placement


def _homes(
    tasks: list[Task], n_ranks: dict[str, int], pinned: dict[int, str]
) -> dict[str, list[Task]]:
    """Give each partition that is not pinned, largest first, to the host that would end soonest."""
    partitions = defaultdict(list)
    homes: dict[str, list[Task]] = defaultdict(list)
    for task in tasks:
        partitions[task.partition.number].append(task)
    costs = {number: sum(map(cost, own)) for number, own in partitions.items()}
    names, sizes, loads = list(n_ranks), np.array(list(n_ranks.values())), np.zeros(len(n_ranks))
    for number in sorted(costs, key=lambda number: (number not in pinned, -costs[number])):
        soonest = int(np.argmin((loads + costs[number]) / sizes))
        at = names.index(pinned[number]) if number in pinned else soonest
        loads[at] += costs[number]
        homes[names[at]] += partitions[number]
    return homes


def _divide(
    setup: Setup, tasks: list[Task], ranks: list[int], hosts: list[str], limit: float
) -> list[Assignment]:
    orders: list[Assignment] = []
    if len(ranks) == 1 or not tasks:
        return [Assignment(task, (ranks[0],), cost(task)) for task in tasks]
    costs, n = list(map(cost, tasks)), len(ranks)
    between_hosts = np.flatnonzero([hosts[a] != hosts[b] for a, b in itertools.pairwise(ranks)]) + 1
    while len(tasks) > 1:
        before = np.cumsum([0, *costs])
        # Cuts between hosts come first, so that few teams span them.
        cuts = [_fairest(before, n, own) for own in (between_hosts, np.arange(1, n)) if len(own)]
        load, cut, split, at = cuts[0] if cuts[0].load <= limit else min(cuts)
        if load > limit:
            n_members, each = shared_cost(setup, tasks[at], n)
            if n_members == n and each - costs[at] / n < load - before[-1] / n:
                orders.append(Assignment(tasks[at], tuple(ranks), each))
                tasks, limit = tasks[:at] + tasks[at + 1 :], limit - each
                del costs[at]
                continue
        orders += _divide(setup, tasks[:split], ranks[:cut], hosts, limit)
        return orders + _divide(setup, tasks[split:], ranks[cut:], hosts, limit)
    n_members, each = shared_cost(setup, tasks[0], n)
    return [*orders, Assignment(tasks[0], tuple(ranks[:n_members]), each)]


class Cut(NamedTuple):
    load: float
    """On each rank of the side that has more to do."""
    n_ranks: int
    n_tasks: int
    in_the_way: int
    """The task within which a fair cut would fall."""


def _fairest(before: Array, n_ranks: int, cuts: Array) -> Cut:
    """Choose among the middle half of some cuts between ranks, given the cost before each task."""
    cuts = cuts[np.argsort(abs(cuts - n_ranks / 2), kind="stable")][: max(2, len(cuts) // 2)]
    after = before.searchsorted(before[-1] * cuts / n_ranks)
    splits = np.stack([after - 1, after], axis=1).clip(1, len(before) - 2)
    left = before[splits]
    loads = np.maximum(left / cuts[:, None], (before[-1] - left) / (n_ranks - cuts[:, None]))
    best, side = np.unravel_index(loads.argmin(), loads.shape)
    return Cut(loads.min(), int(cuts[best]), int(splits[best, side]), int(after[best]) - 1)


def imbalance(placement: Placement) -> float:
    """Return how much longer the busiest rank should take than a working rank with a fair share."""
    loads = [sum(order.cost for order in orders) for orders in placement if orders]
    return max(loads) * len(loads) / sum(loads) - 1 if loads else 0.0
