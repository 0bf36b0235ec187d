"""Gives teams the tasks whose visibilities do not fit in the memory of one rank.

Each member keeps its share of the rows, where a rank alone would read them all for each update.
"""

import numpy as np

from mpical.plan.memory import Budget, Strategy, fit_budget, hardest_cases, layout_of, plan_memory
from mpical.plan.placement import Assignment, Placement
from mpical.plan.types import Plan, Setup, grouped


def fit_placement(
    plan: Plan, placement: Placement, hosts: list[str], share: int, base: int, n_threads: int = 1
) -> tuple[Placement, Budget]:
    """As `fit_budget`, with any teams that save reading again."""
    budget = fit_budget(plan, placement, share, base, n_threads)
    if budget.reads_again and [] not in placement:  # Idle ranks have given up their memory.
        placement = _share_large_tasks(placement, hosts, budget.setup)
        budget = fit_budget(plan, placement, share, base, n_threads)
    return placement, budget


def _share_large_tasks(placement: Placement, hosts: list[str], setup: Setup) -> Placement:
    """Return the placement with the smallest teams that read nothing again; or else as it is."""
    ranks_on = grouped(range(len(hosts)), hosts.__getitem__)
    too_large, size = _too_large(setup, placement), 1
    while size < max(map(len, ranks_on.values())):
        size *= 2
        teams = [
            tuple(team.tolist())
            for ranks in ranks_on.values()
            for team in np.array_split(ranks, max(1, len(ranks) // size))
        ]
        shared = _given_to_teams(placement, teams, too_large)
        if not _too_large(setup, shared):
            return shared
    return placement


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
