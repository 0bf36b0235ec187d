"""A plan in words."""

import numpy as np

from mpical.arrays import Array
from mpical.plan.model import Plan, Task
from mpical.plan.tasks import cost, shared_chunks
from mpical.report.text import count, table


def overview(plan: Plan, placement: list[list[Task]]) -> str:
    n_chunks = len({(task.partition.number, task.chunk) for task in plan.tasks})
    n_samples = sum(task.n_samples for task in plan.tasks)
    costs = [sum(map(cost, tasks)) for tasks in placement if tasks]
    n_idle = len(placement) - len(costs)
    idle = f" {count(n_idle, 'rank')} will be idle, for want of tasks." if n_idle else ""
    return (
        f"{count(n_samples, 'sample')} in {count(len(plan.partitions), 'partition')}, "
        f"{count(n_chunks, 'chunk')} and {count(len(plan.tasks), 'task')}.\n"
        f"The busiest of {count(len(placement), 'rank')} has "
        f"{max(costs) * len(costs) / sum(costs) - 1:.1%} more than a working rank's mean.{idle}"
    )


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


def in_full(plan: Plan, placement: list[list[Task]], storage_edges: Array) -> str:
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
        (rank, task.number, f"{task.n_samples:,}", f"{task.rows[0]}~{task.rows[-1]}", task.label)
        for rank, own in enumerate(placement)
        for task in own
    ]
    n_shared = shared_chunks(placement, storage_edges)
    return "\n\n".join(
        [
            table(["Term", "Type", "Directions", "Intervals"], terms),
            *([directions_table(plan)] if plan.setup.directions else []),
            table(["Rank", "Task", "Samples", "Rows", "Data"], tasks),
            overview(plan, placement)
            + f"\nOf {count(len(storage_edges) - 1, 'storage chunk')}, {n_shared} will be read "
            "by more than one rank.",
            *(f"WARNING: {warning}" for warning in plan.warnings),
        ]
    )
