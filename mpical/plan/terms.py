"""Lays a term's unknowns on a partition: its intervals, its smoothing and its ties."""

from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from mpical.arrays import Array, changes
from mpical.config.check import fixed_terms
from mpical.config.schema import Config
from mpical.config.values import HERTZ, SECONDS, Length, parse_length
from mpical.errors import ConfigError, DataError, suggest
from mpical.grid import Axis, Grid, finest
from mpical.plan.intervals import Clock, joined, solution_intervals
from mpical.plan.types import Partition, Setup, TermPlan
from mpical.terms.base import TermContext
from mpical.terms.registry import find_kind, make_term


def lay_out_term(setup: Setup, partition: Partition, clock: Clock, name: str) -> TermPlan:
    """The partition has its chunks already."""
    config, widths_hz, options = setup.config, partition.width_hz, setup.config.terms[name]
    is_fixed = name in fixed_terms(config)
    context = TermContext(len(partition.corrs), tuple(partition.hand_names), is_fixed=is_fixed)
    context = context._replace(has_beam=bool(config.input_model.beam))
    if not is_fixed:
        context = context._replace(scalar=options.scalar, per_array=options.solve_per == "array")
    gain_type = make_term(name, find_kind(options.type, f"{name}.type"), options.type, context)
    restarts = partition.time_chunks
    if options.respect_scan_boundaries:
        restarts = np.union1d(restarts, changes(partition.integrations["SCAN_NUMBER"]))
    if options.respect_scan_boundaries or "SCAN_NUMBER" in config.input_ms.group_by:
        restarts = np.union1d(restarts, clock.gaps)
    durations = option_lengths(config, f"{name}.time_interval")
    width = bandwidth(config, f"{name}.freq_interval", widths_hz)
    if gain_type.intervals:
        *durations, width = (Length(count, has_units=False) for count in gain_type.intervals)
    times = [solution_intervals(clock.steps_s, d, restarts, clock.slack_s) for d in durations]
    freq = solution_intervals(widths_hz, width, partition.freq_chunks)
    n_dir = setup.n_dir if options.direction_dependent else 1
    pinned = options.pinned_directions if options.direction_dependent else []
    free = tuple(direction for direction in range(n_dir) if direction not in pinned)
    antenna_sets = _tied_sets(setup, name)
    is_solved = bool(free) and not (is_fixed or gain_type.intervals)
    time = finest([axis for d, axis in enumerate(times) if d not in pinned] or times)
    widths = _widths(config, f"{name}.smooth_freq")
    if is_solved and options.faint_time_factor > 1:
        most = options.faint_time_factor
        divisors = np.flatnonzero(most % np.arange(1, most + 1) == 0) + 1  # So that edges coincide.
        times = [joined(time, n, restarts) for n in _faintness(setup, free, divisors)]
    if is_solved and options.faint_smooth_factor > 1:
        # Each width needs a kernel of its own, so there are few.
        widest = options.faint_smooth_factor
        steps = np.append(np.sqrt(2) ** np.arange(np.log2(widest) * 2 - 0.5), widest)
        widths = (widths[0] * _faintness(setup, free, steps)).tolist()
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
        example = "60s" if "time" in option else "20MHz"
        raise ConfigError(f"{option} needs units. Write it like {example}.")
    return [width.amount for width in widths]


def bandwidth(config: Config, option: str, widths_hz: Array) -> Length:
    length = option_length(config, option)
    if length.has_units and not (np.isfinite(widths_hz) & (widths_hz > 0)).all():
        raise DataError(
            f"{option} has units, but some CHAN_WIDTH is not positive. Give it a count."
        )
    return length


def _faintness(setup: Setup, free: tuple[int, ...], choices: Array) -> Array:
    """Return (n_dir,): the choice nearest in ratio to the brightest free flux over each one's."""
    fluxes = np.array(setup.apparent_jy) + 1e-30
    wanted = fluxes[list(free)].max() / fluxes
    return choices[abs(np.log(wanted[:, None] / choices)).argmin(axis=1)]


def _tied_sets(setup: Setup, term: str) -> Array:
    """Return (n_ant,): the first antenna of each one's tie. Those in no row stay by themselves."""
    option, names = f"{term}.tie_antennas", [name.strip() for name in setup.antennas]
    has_rows = np.broadcast_to(setup.has_rows, len(names))
    sets, tie_of = np.arange(len(names)), dict[int, str]()
    for tie in setup.config.terms[term].tie_antennas:
        patterns, label = ([tie], tie) if isinstance(tie, str) else (tie, f"[{', '.join(tie)}]")
        members = sorted({ant for text in patterns for ant in _matches(option, text, names)})
        if len(members) < 2:
            raise ConfigError(
                f"{option}: {label} names fewer than two antennas, so it ties nothing. Each item "
                "is a tie of its own: write one like CS*, or as an inner list, like [[a, b]]."
            )
        if twice := [ant for ant in members if ant in tie_of]:
            raise ConfigError(
                f"{option}: {names[twice[0]]} is in both {tie_of[twice[0]]} and {label}. Narrow "
                "one of them, or join them in one list."
            )
        tie_of |= dict.fromkeys(members, label)
        members = [ant for ant in members if has_rows[ant]]
        if len(members) == has_rows.sum():
            raise ConfigError(
                f"{option}: {label} ties every antenna. For that, set {term}.solve_per=array."
            )
        sets[members] = members[:1]
    return sets


def _matches(option: str, pattern: str, names: list[str]) -> list[int]:
    """Case is ignored only if nothing matches otherwise."""
    for fold in (str, str.lower):
        is_match = [name == pattern or fnmatchcase(fold(name), fold(pattern)) for name in names]
        if any(is_match):
            return np.flatnonzero(is_match).tolist()
    raise ConfigError(f"{option}: no antenna matches {pattern}. {suggest(pattern, names)}")
