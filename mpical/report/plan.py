"""A plan in words."""

import numpy as np

from mpical.plan.memory import Budget, Strategy
from mpical.plan.overlap import bytes_read
from mpical.plan.placement import Placement, imbalance
from mpical.plan.types import Plan
from mpical.report.text import count, size, table


def overview(plan: Plan, placement: Placement, budget: Budget) -> str:
    n_chunks = len({(task.partition.number, task.chunk) for task in plan.tasks})
    n_vis = sum(task.n_vis for task in plan.tasks)
    teams = {
        own.task.number: len(own.team) for orders in placement for own in orders if own.team[1:]
    }
    lines = [
        f"{count(n_vis, 'sample')} in {count(len(plan.partitions), 'partition')}, "
        f"{count(n_chunks, 'chunk')} and {count(len(plan.tasks), 'task')}.",
        f"Imbalance: the busiest of {count(len(placement), 'rank')} has "
        f"{imbalance(placement):.1%} more than a working rank's mean.",
    ]
    if teams:
        lines[-1] += f" Teams of up to {max(teams.values())} share {count(len(teams), 'task')}."
    if n_idle := placement.count([]):
        lines[-1] += f" {count(n_idle, 'rank')} will be idle, for want of work to share."
    lines.append(
        f"Memory estimate: {size(budget.estimate)} a rank, of a limit of {size(budget.limit)}."
    )
    if any(own.source is Strategy.DISK for own in budget.holdings):
        lines.append("To fit that, the data will be read again for each turn of a term.")
    if any(own.spills for own in budget.holdings):
        lines.append("To fit that, residuals will wait in temporary files.")
    return "\n".join(lines)


def directions_table(plan: Plan) -> str:
    rows = [
        (
            number,
            own.name,
            *([f"{np.degrees(angle):.5f}" for angle in own.position] if own.position else "--"),
            sum(len(sky) for _, sky in own.skies) or "-",
        )
        for number, own in enumerate(plan.setup.directions)
    ]
    return table(["Direction", "Name", "RA (deg)", "Dec (deg)", "Components"], rows)


def in_full(plan: Plan, placement: Placement, hosts: list[str], budget: Budget) -> str:
    terms = [
        (
            name,
            options.type,
            plan.partitions[0].terms[at].n_dir,
            sum(
                (len(part.terms[at].time_edges) - 1) * (len(part.terms[at].freq_edges) - 1)
                for part in plan.partitions
            ),
        )
        for at, (name, options) in enumerate(plan.setup.config.terms.items())
    ]
    tasks = [
        (
            rank,
            hosts[rank],
            task.number,
            len(team),
            task.partition.number,
            f"{task.n_vis:,}",
            f"{task.rows[0]}~{task.rows[-1]}",
            task.label,
        )
        for rank, orders in enumerate(placement)
        for task, team, *_ in orders
    ]
    once, twice = bytes_read(plan, placement)
    return "\n\n".join(
        [
            table(["Term", "Type", "Directions", "Intervals"], terms),
            *([directions_table(plan)] if plan.setup.directions else []),
            table(["Rank", "Host", "Task", "Team", "Partition", "Samples", "Rows", "Data"], tasks),
            overview(plan, placement, budget)
            + f"\nOf {size(once)} in the input columns, about {size(twice)} will be read twice.",
            *(f"WARNING: {warning}" for warning in plan.warnings),
        ]
    )
