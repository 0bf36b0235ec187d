"""Lays a term's unknowns on a partition."""

from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.config.check import fixed_terms
from mpical.config.schema import Config
from mpical.config.values import HERTZ, SECONDS, Length, parse_length
from mpical.errors import ConfigError, DataError
from mpical.grid import Axis, Grid, finest
from mpical.plan import intervals
from mpical.plan.clock import Clock
from mpical.plan.fluxes import faintness
from mpical.plan.ties import tied_sets
from mpical.plan.types import Setup, TermPlan
from mpical.terms.base import TermContext
from mpical.terms.registry import find_kind, make_term


class PartitionAxes(NamedTuple):
    """Scans and chunks are given by their edges, in integrations or in selected channels."""

    clock: Clock
    scans: Array
    time_chunks: Array
    widths_hz: Array
    freq_chunks: Array
    n_corr: int
    hands: tuple[str, ...]


def lay_out_term(setup: Setup, axes: PartitionAxes, name: str) -> TermPlan:
    config, clock, widths_hz = setup.config, axes.clock, axes.widths_hz
    options = config.terms[name]
    is_fixed = name in fixed_terms(config)
    context = TermContext(axes.n_corr, axes.hands, options.scalar, options.solve_per == "array")
    context = TermContext(axes.n_corr, axes.hands, is_fixed=True) if is_fixed else context
    context = context._replace(has_beam=bool(config.input_model.beam))
    gain_type = make_term(name, find_kind(options.type, f"{name}.type"), options.type, context)
    restarts = axes.time_chunks
    if options.respect_scan_boundaries:
        restarts = np.union1d(restarts, axes.scans)
    if options.respect_scan_boundaries or "SCAN_NUMBER" in config.input_ms.group_by:
        restarts = np.union1d(restarts, clock.gaps)
    durations = option_lengths(config, f"{name}.time_interval")
    width = bandwidth(config, f"{name}.freq_interval", widths_hz)
    if gain_type.intervals:
        *durations, width = (Length(count, has_units=False) for count in gain_type.intervals)
    times = [
        intervals.solution_intervals(clock.steps_s, d, restarts, clock.slack_s) for d in durations
    ]
    freq = intervals.solution_intervals(widths_hz, width, axes.freq_chunks)
    n_dir = setup.n_dir if options.direction_dependent else 1
    pinned = options.pinned_directions if options.direction_dependent else []
    free = tuple(direction for direction in range(n_dir) if direction not in pinned)
    antenna_sets = tied_sets(setup, name)
    is_solved = bool(free) and not (is_fixed or gain_type.intervals)
    time = finest([axis for d, axis in enumerate(times) if d not in pinned] or times)
    widths = _widths(config, f"{name}.smooth_freq")
    if is_solved and options.faint_time_factor > 1:
        most = options.faint_time_factor
        divisors = np.flatnonzero(most % np.arange(1, most + 1) == 0) + 1  # So that edges coincide.
        times = [intervals.joined(time, n, restarts) for n in faintness(setup, free, divisors)]
    if is_solved and options.faint_smooth_factor > 1:
        # Each width needs a kernel of its own, so there are few.
        widest = options.faint_smooth_factor
        steps = np.append(np.sqrt(2) ** np.arange(np.log2(widest) * 2 - 0.5), widest)
        widths = (widths[0] * faintness(setup, free, steps)).tolist()
    times = _if_unlike(times, free, time, len) if is_solved else []
    widest_hz = max([hz for d, hz in enumerate(widths) if d not in pinned] or widths)
    widths = _if_unlike(widths, free, widest_hz, float) if is_solved else []
    if not is_solved:
        antenna_sets = np.arange(setup.n_ant)
    elif options.solve_per == "array":
        antenna_sets = np.zeros(setup.n_ant, int)
    grid = Grid(
        time,
        freq,
        time_cells=Axis.singles(len(clock.steps_s)) if gain_type.is_linearised else time,
        freq_cells=Axis.singles(len(widths_hz)) if gain_type.per_channel else freq,
        antenna_sets=antenna_sets,
        n_dir=n_dir,
        free_directions=free,
        direction_times=tuple(times),
    )
    smoothing = _widths(config, f"{name}.smooth_time")[0], widest_hz
    return TermPlan(
        name, options, gain_type, grid, smoothing, is_fixed, direction_widths_hz=tuple(widths)
    )


def _if_unlike(items: list[Any], free: tuple[int, ...], common: Any, size: Any) -> list[Any]:
    """Return each direction's item, where pinned ones have the common one; none if all have it."""
    items = [item if d in free else common for d, item in enumerate(items)]
    return items if any(size(item) != size(common) for item in items) else []


def option_lengths(config: Config, option: str) -> list[Length]:
    """Parse a chunk or an interval, such as `G.time_interval`: one, or one for each direction."""
    section, key = option.split(".")
    given = getattr(config.terms.get(section, config.input_ms), key) or "0"
    texts = [given] if isinstance(given, str) else given
    return [parse_length(option, text, SECONDS if "time" in key else HERTZ) for text in texts]


def option_length(config: Config, option: str) -> Length:
    """Of a list, return the shortest."""
    return min(option_lengths(config, option), key=lambda length: length.amount or np.inf)


def _widths(config: Config, option: str) -> list[float]:
    widths = option_lengths(config, option)
    if any(width.amount and not width.has_units for width in widths):
        raise ConfigError(
            f"{option} needs units. Write it like {'60s' if 'time' in option else '20MHz'}."
        )
    return [width.amount for width in widths]


def bandwidth(config: Config, option: str, widths_hz: Array) -> Length:
    length = option_length(config, option)
    if length.has_units and not (np.isfinite(widths_hz) & (widths_hz > 0)).all():
        raise DataError(
            f"{option} has units, but some CHAN_WIDTH is not positive. Give it a count."
        )
    return length
