"""Lays a term's unknowns on a partition."""

from typing import NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.config.check import fixed_terms
from mpical.config.schema import Config
from mpical.config.values import HERTZ, SECONDS, Length, parse_length
from mpical.errors import ConfigError, DataError
from mpical.grid import Axis, Grid
from mpical.plan import intervals
from mpical.plan.clock import Clock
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
    duration = option_length(config, f"{name}.time_interval")
    width = bandwidth(config, f"{name}.freq_interval", widths_hz)
    if gain_type.intervals:
        duration, width = (Length(count, has_units=False) for count in gain_type.intervals)
    time = intervals.solution_intervals(clock.steps_s, duration, restarts, clock.slack_s)
    freq = intervals.solution_intervals(widths_hz, width, axes.freq_chunks)
    n_dir = setup.n_dir if options.direction_dependent else 1
    pinned = options.pinned_directions if options.direction_dependent else []
    free = tuple(direction for direction in range(n_dir) if direction not in pinned)
    antenna_sets = tied_sets(setup, name)
    if is_fixed or gain_type.intervals or not free:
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
    )
    smoothing = _width(config, f"{name}.smooth_time"), _width(config, f"{name}.smooth_freq")
    return TermPlan(name, options, gain_type, grid, smoothing, is_fixed)


def option_length(config: Config, option: str) -> Length:
    """Parse a chunk or an interval, such as `G.time_interval`."""
    section, key = option.split(".")
    text = getattr(config.terms.get(section, config.input_ms), key)
    return parse_length(option, text or "0", SECONDS if "time" in key else HERTZ)


def _width(config: Config, option: str) -> float:
    width = option_length(config, option)
    if width.amount and not width.has_units:
        raise ConfigError(
            f"{option} needs units. Write it like {'60s' if 'time' in option else '20MHz'}."
        )
    return width.amount


def bandwidth(config: Config, option: str, widths_hz: Array) -> Length:
    length = option_length(config, option)
    if length.has_units and not (np.isfinite(widths_hz) & (widths_hz > 0)).all():
        raise DataError(
            f"{option} has units, but some CHAN_WIDTH is not positive. Give it a count."
        )
    return length
