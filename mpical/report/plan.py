"""A plan in words."""

import numpy as np

from mpical.plan.memory import Budget, Strategy
from mpical.plan.placement import Placement, bytes_read, imbalance
from mpical.plan.types import Partition, Plan, Task
from mpical.report.directions import interval_tables
from mpical.report.text import count, size, table
from mpical.sky.directions import Direction


def overview(plan: Plan, placement: Placement, budget: Budget) -> str:
    n_chunks = len({(task.partition.number, task.chunk) for task in plan.tasks})
    n_vis = sum(task.n_vis for task in plan.tasks)
    teams = {task.number: len(team) for queue in placement for task, team, *_ in queue if team[1:]}
    lines = [
        f"{count(n_vis, 'visibility')} in {count(len(plan.partitions), 'partition')}, "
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
    if any(memory.strategy is Strategy.DISK for memory in budget.plans):
        lines.append("To fit that, the data will be read again for each update of a term.")
    if any(memory.spills for memory in budget.plans):
        lines.append("To fit that, residuals will wait in temporary files.")
    return "\n".join(lines)


def directions_table(plan: Plan) -> str:
    """If fields have their own models, each is listed under the fields that share it."""
    if not plan.setup.models:
        return _model_table(plan.setup.directions, plan.partitions[0])
    sharers: dict[int, dict[str, Partition]] = {}
    for part in plan.partitions:
        fields = sharers.setdefault(id(plan.setup.of(part).directions), {})
        fields.setdefault(f"{part.keys['FIELD_ID']} ({part.field_name})", part)
    return "\n\n".join(
        f"The model of field {', '.join(fields)}:\n"
        + _model_table(plan.setup.of(first).directions, first)
        for fields in sharers.values()
        for first in list(fields.values())[:1]
    )


def _model_table(directions: list[Direction], partition: Partition) -> str:
    """Fluxes are Stokes I before any beam, at the partition's middle channel."""
    if not directions:
        return "1 Jy at the phase centre"
    freq_hz = float(partition.freq_hz[len(partition.freq_hz) // 2])
    rows = [
        (
            number,
            direction.name,
            *(
                [f"{np.degrees(angle):.5f}" for angle in direction.position]
                if direction.position
                else "--"
            ),
            sum(len(sky) for _, sky in direction.skies) or "-",
            f"{direction.flux_jy(freq_hz):.4g}"
            if direction.skies and not direction.columns
            else "-",
        )
        for number, direction in enumerate(directions)
    ]
    flux = f"Jy at {freq_hz / 1e6:.4g} MHz"
    return table(["Direction", "Name", "RA (deg)", "Dec (deg)", "Components", flux], rows)


def in_full(plan: Plan, placement: Placement, hosts: list[str], budget: Budget) -> str:
    terms = []
    for index, term in enumerate(plan.partitions[0].terms):
        grids = [partition.terms[index].grid for partition in plan.partitions]
        n_intervals = sum(len(grid.time) * len(grid.freq) for grid in grids)
        terms.append((term.name, term.options.type, term.n_dir, n_intervals))
    tasks = [
        (
            rank,
            hosts[rank],
            task.number,
            len(team),
            task.partition.number,
            f"{task.n_vis:,}",
            _stored_rows(task),
            task.label,
        )
        for rank, assignments in enumerate(placement)
        for task, team, *_ in assignments
    ]
    once, twice = bytes_read(plan, placement)
    return "\n\n".join(
        [
            table(["Term", "Type", "Directions", "Intervals"], terms),
            *([directions_table(plan)] if plan.setup.directions else []),
            *interval_tables(plan),
            table(
                ["Rank", "Host", "Task", "Team", "Partition", "Visibilities", "Rows", "Data"], tasks
            ),
            overview(plan, placement, budget)
            + f"\nOf {size(once)} in the input columns, about {size(twice)} will be read twice.",
            *(f"WARNING: {warning}" for warning in plan.warnings),
        ]
    )


def _stored_rows(task: Task) -> str:
    spans = [window.data.rows(task.times) for window in task.partition.windows] or [task.rows]
    return f"{min(rows[0] for rows in spans if rows)}~{max(rows[-1] for rows in spans if rows)}"
