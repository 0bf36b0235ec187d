"""The intervals and smoothing that each direction of a term is given."""

from collections.abc import Iterator

import numpy as np

from mpical.plan.types import Plan
from mpical.report.text import table


def interval_tables(plan: Plan) -> Iterator[str]:
    """Yield one for each term whose directions differ. An interval is the longest that there is."""
    setup = plan.setup
    for terms in zip(*(partition.terms for partition in plan.partitions), strict=True):
        first, grids = terms[0], {term.grid for term in terms}
        if not (first.direction_widths_hz or any(grid.direction_times for grid in grids)):
            continue
        widths_hz = np.broadcast_to(first.direction_widths_hz or first.smoothing[1], first.n_dir)
        rows = [
            (
                d,
                setup.directions[d].name,
                f"{setup.apparent_jy[d]:.3g}"
                if setup.apparent_jy and setup.directions[d].skies
                else "-",
                max(grid.time_of(d).lengths.max() for grid in grids),
                f"{widths_hz[d] / 1e6:.4g}" if widths_hz[d] else "-",
            )
            for d in first.free_directions
        ]
        header = ["Name", "Apparent Jy", "Interval (integrations)", "Smoothing (MHz)"]
        yield table([f"Direction of {first.name}", *header], rows)
