"""Gives teams the tasks whose visibilities would take much of a rank's memory, or all of it.

Each member keeps its share of the rows, where a rank alone might read them all for each update.
"""

from collections import Counter

import numpy as np

from mpical.ms.msv4 import ProcessingSet
from mpical.plan.memory import (
    BASE_BYTES,
    Budget,
    Strategy,
    fit_budget,
    hardest_cases,
    layout_of,
    plan_memory,
)
from mpical.plan.placement import Assignment, Placement
from mpical.plan.strategy import BatchSizer, choose_reduction
from mpical.plan.types import Plan, Setup, Task, grouped

SMALL_SUMS = 0.02
"""Iterating on sums of this share of the visibilities costs a fraction of a pass over those."""


def fit_placement(
    plan: Plan, placement: Placement, hosts: list[str], share: int, base: int, n_threads: int = 1
) -> tuple[Placement, Budget]:
    """As `fit_budget`, with any teams that halve the memory or save reading again."""
    budget = fit_budget(plan, placement, share, base, n_threads)
    if [] in placement:  # Idle ranks have given up their memory.
        return placement, budget
    shared = _share_large_tasks(placement, hosts, budget.setup) if budget.reads_again else placement
    if shared is placement and (layouts := _worth_a_pair(plan, budget.setup, placement)):
        shared = _given_to_teams(placement, _teams_of(2, hosts), layouts)
    if shared is not placement:
        budget = fit_budget(plan, shared, share, base, n_threads)
    return shared, budget


def _teams_of(size: int, hosts: list[str]) -> list[tuple[int, ...]]:
    """Cut the ranks of each host into teams of at least some size, as far as it has them."""
    return [
        tuple(team.tolist())
        for ranks in grouped(range(len(hosts)), hosts.__getitem__).values()
        for team in np.array_split(ranks, max(1, len(ranks) // size))
    ]


def _share_large_tasks(placement: Placement, hosts: list[str], setup: Setup) -> Placement:
    """Return the placement with the smallest teams that read nothing again; or else as it is."""
    too_large, size = _too_large(setup, placement), 1
    while size < max(Counter(hosts).values()):
        size *= 2
        shared = _given_to_teams(placement, _teams_of(size, hosts), too_large)
        if not _too_large(setup, shared):
            return shared
    return placement


def _worth_a_pair(plan: Plan, setup: Setup, placement: Placement) -> set[object]:
    """Return the layouts of the tasks whose visibilities would be most of what a rank holds, if two
    ranks solve them as soon together as apart.

    They would not if they had to share stored chunks that are written or decoded whole, or to find
    medians or joint steps together.
    """
    solver, output = setup.config.solver, setup.config.output
    if output.products or output.split_path or isinstance(plan.ms, ProcessingSet):
        return set()
    return {
        layout_of(task)
        for task, subtask, n_members in hardest_cases(setup, placement)
        if n_members == 1 and not (task.partition.needs_residuals or solver.until_converged)
        if (vis_bytes := choose_reduction(setup, subtask).vis_bytes) > 2 * BASE_BYTES
        if plan_memory(setup, task, subtask, n_members).strategy is Strategy.VISIBILITIES
        if _seldom_waits(subtask, vis_bytes)
    }


def _seldom_waits(subtask: Task, vis_bytes: int) -> bool:
    """An interval that both of a pair read is iterated by one of them, while the other waits."""
    for index, term in enumerate(subtask.partition.terms):
        sizer = BatchSizer(subtask, index)
        is_small = sizer.sum_bytes(term.n_dir) * len(sizer.grid.freq) < SMALL_SUMS * vis_bytes
        is_quick = is_small or sizer.grid.time.lengths.max() == 1
        if term.is_solved and (sizer.keeps_design or any(term.smoothing) or not is_quick):
            return False
    return True


def _too_large(setup: Setup, placement: Placement) -> set[object]:
    """Return the layouts of the tasks that would be read again, or do not fit even so."""
    plans = [(case[0], plan_memory(setup, *case)) for case in hardest_cases(setup, placement)]
    return {
        layout_of(task)
        for task, memory in plans
        if memory.strategy is Strategy.DISK or memory.n_bytes > setup.task_bytes
    }


def _given_to_teams(
    placement: Placement, teams: list[tuple[int, ...]], layouts: set[object]
) -> Placement:
    """These tasks come after those of any earlier teams, so that no ranks wait in a ring."""

    def moves(assignment: Assignment) -> bool:
        return len(assignment.team) == 1 and layout_of(assignment.task) in layouts

    shared = list(placement)
    for team in teams:
        moved = [
            assignment._replace(team=team, cost=assignment.cost / len(team))
            for rank in team
            for assignment in filter(moves, placement[rank])
        ]
        for rank in team:
            earlier = [assignment for assignment in placement[rank] if assignment.team[1:]]
            alone = [other for other in placement[rank][len(earlier) :] if not moves(other)]
            shared[rank] = earlier + moved + alone
    return shared
