"""A plan in words."""

from collections.abc import Iterator

import numpy as np

from mpical.plan.memory import Budget
from mpical.plan.placement import Placement, bytes_read, imbalance
from mpical.plan.types import Partition, Plan, Task
from mpical.report.text import count, size, table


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
    if budget.reads_again:
        lines.append("To fit that, the data will be read again for each update of a term.")
    if any(memory.spills for memory in budget.plans):
        lines.append("To fit that, residuals will wait in temporary files.")
    return "\n".join(lines)


def directions_table(plan: Plan) -> str:
    """If fields have their own models, each is listed under the fields that share it."""
    if not plan.setup.models:
        return _model_table(plan, plan.partitions[0])
    sharers: dict[int, dict[str, Partition]] = {}
    for part in plan.partitions:
        fields = sharers.setdefault(id(plan.setup.of(part).directions), {})
        fields.setdefault(f"{part.keys['FIELD_ID']} ({part.field_name})", part)
    tables = []
    for fields in sharers.values():
        first = next(iter(fields.values()))
        tables.append(f"The model of field {', '.join(fields)}:\n{_model_table(plan, first)}")
    return "\n\n".join(tables)


def _model_table(plan: Plan, partition: Partition) -> str:
    """Fluxes are Stokes I before any beam, at the partition's middle channel."""
    if not (directions := plan.setup.of(partition).directions):
        return "1 Jy at the phase centre"
    freq_hz, rows = float(partition.freq_hz[len(partition.freq_hz) // 2]), []
    for number, direction in enumerate(directions):
        position, skies = direction.position, direction.skies
        ra_dec = [f"{np.degrees(angle):.5f}" for angle in position] if position else ["-", "-"]
        flux = f"{direction.flux_jy(freq_hz):.4g}" if skies and not direction.columns else "-"
        rows.append((number, direction.name, *ra_dec, sum(len(s) for _, s in skies) or "-", flux))
    flux = f"Jy at {freq_hz / 1e6:.4g} MHz"
    return table(["Direction", "Name", "RA (deg)", "Dec (deg)", "Components", flux], rows)


def interval_tables(plan: Plan) -> Iterator[str]:
    """Yield one for each term whose directions differ. An interval is the longest that there is."""
    directions, apparent_jy = plan.setup.directions, plan.setup.apparent_jy
    for terms in zip(*(partition.terms for partition in plan.partitions), strict=True):
        first, grids, rows = terms[0], {term.grid for term in terms}, []
        if not (first.direction_widths_hz or any(grid.direction_times for grid in grids)):
            continue
        widths_hz = np.broadcast_to(first.direction_widths_hz or first.smoothing[1], first.n_dir)
        for d in first.free_directions:
            flux = f"{apparent_jy[d]:.3g}" if apparent_jy and directions[d].skies else "-"
            interval = max(grid.time_of(d).lengths.max() for grid in grids)
            width = f"{widths_hz[d] / 1e6:.4g}" if widths_hz[d] else "-"
            rows.append((d, directions[d].name, flux, interval, width))
        header = ["Name", "Apparent Jy", "Interval (integrations)", "Smoothing (MHz)"]
        yield table([f"Direction of {first.name}", *header], rows)


def in_full(plan: Plan, placement: Placement, hosts: list[str], budget: Budget) -> str:
    terms = []
    for index, term in enumerate(plan.partitions[0].terms):
        grids = [partition.terms[index].grid for partition in plan.partitions]
        n_intervals = sum(len(grid.time) * len(grid.freq) for grid in grids)
        terms.append((term.name, term.options.type, term.n_dir, n_intervals))
    header = ["Rank", "Host", "Task", "Team", "Partition", "Visibilities", "Rows", "Data"]
    tasks = []
    for rank, assignments in enumerate(placement):
        for task, team, *_ in assignments:
            data = task.partition.number, f"{task.n_vis:,}", _stored_rows(task), task.label
            tasks.append((rank, hosts[rank], task.number, len(team), *data))
    once, twice = bytes_read(plan, placement)
    parts = [
        table(["Term", "Type", "Directions", "Intervals"], terms),
        *([directions_table(plan)] if plan.setup.directions else []),
        *interval_tables(plan),
        table(header, tasks),
        overview(plan, placement, budget)
        + f"\nOf {size(once)} in the input columns, about {size(twice)} will be read twice.",
        *(f"WARNING: {warning}" for warning in plan.warnings),
    ]
    return "\n\n".join(parts)


def _stored_rows(task: Task) -> str:
    spans = [window.data.rows(task.times) for window in task.partition.windows] or [task.rows]
    return f"{min(rows[0] for rows in spans if rows)}~{max(rows[-1] for rows in spans if rows)}"
