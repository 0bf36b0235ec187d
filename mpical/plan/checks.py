"""Checks the options against the data. Kernels test no bounds, so everything is tested here."""

from contextlib import suppress

import numpy as np

from mpical.config.check import fixed_terms, product_columns
from mpical.errors import ConfigError, DataError, nearest
from mpical.ms.base import MeasurementSet
from mpical.plan.terms import option_length
from mpical.plan.types import Partition, Setup, TermPlan

CONTENTS = {"c": "complex visibilities", "f": "real numbers", "b": "flags"}
"""By NumPy's letter for the kind of a type."""


def check_directions(setup: Setup) -> None:
    if (last := max(setup.config.output.subtract_directions or [0])) >= setup.n_dir:
        raise ConfigError(
            f"output.subtract_directions has {last}, but the model's directions are 0 to "
            f"{setup.n_dir - 1}. Choose among those, or extend the recipe."
        )
    for name, options in setup.config.terms.items():
        if options.direction_dependent and max(options.pinned_directions, default=0) >= setup.n_dir:
            raise ConfigError(
                f"{name}.pinned_directions has {max(options.pinned_directions)}, but the model's "
                f"directions are 0 to {setup.n_dir - 1}. Pin one of those, or extend the recipe."
            )
        _check_per_direction(setup, name, "time_interval", "faint_time_factor")
        _check_per_direction(setup, name, "smooth_freq", "faint_smooth_factor")


def _check_per_direction(setup: Setup, name: str, key: str, factor: str) -> None:
    """Check an option that may be a list, and the one that scales it by flux."""
    options = setup.config.terms[name]
    given, is_scaled = getattr(options, key), getattr(options, factor) > 1
    is_list, option = isinstance(given, list), f"{name}.{factor if is_scaled else key}"
    if not (is_list or is_scaled) or (given and name in fixed_terms(setup.config)):
        return
    if is_scaled and (is_list or not given):
        raise ConfigError(f"{option} scales {name}.{key}. Give that a single value.")
    if options.type == "pointing" or not options.direction_dependent:
        raise ConfigError(
            f"{option} sets directions apart, but {name} has one solution for all. Give one {key} "
            "and no factor, or use a direction-dependent gain."
        )
    if is_list and len(given) != setup.n_dir:
        raise ConfigError(
            f"{option} has {len(given)} item(s), but the model has {setup.n_dir} direction(s). "
            "Give one for each, pinned ones included, or a single value."
        )
    if key == "time_interval" and option_length(setup.config, f"{name}.smooth_time").amount:
        raise ConfigError(
            f"{option} gives each direction its own intervals, and {name}.smooth_time needs the "
            "same in all. Use one or the other."
        )
    unknown = [n for n, d in enumerate(setup.directions) if d.columns] if setup.directions else [0]
    if is_scaled and (unknown := [n for n in unknown if n not in options.pinned_directions]):
        raise ConfigError(
            f"{option} needs the flux of direction {unknown[0]}, which only a sky model gives. "
            f"Unset it, and give {name}.{key} a list."
        )


def check_columns(setup: Setup, partitions: list[Partition], ms: MeasurementSet) -> None:
    inputs, available = setup.config.input_ms, ms.columns()
    uses = [
        ("input_ms.data_column", inputs.data_column, "c"),
        ("input_ms.weight_column", inputs.weight_column, "f"),
        ("input_ms.sigma_column", inputs.sigma_column, "f"),
        *(("input_model.recipe", name, "c") for name in setup.columns),
        ("every run", "FLAG", "b"),
    ]
    for option, column, kind in dict.fromkeys(uses):
        if column is None:
            continue
        if column not in available:
            raise ConfigError(
                f"{ms.path} has no column {column}, which {option} needs. "
                f"{_offer_columns(ms, partitions[0], column, kind)}"
            )
        for partition in partitions:
            if option != "input_model.recipe" or column in setup.of(partition).columns:
                _check_cells(ms, partition, option, column, kind)
    for column, dtype in product_columns(setup.config).items():
        if column in available:
            for partition in partitions:
                _check_cells(ms, partition, "output.columns", column, np.dtype(dtype).kind)


def _check_cells(
    ms: MeasurementSet, partition: Partition, option: str, column: str, kind: str
) -> None:
    is_output = option == "output.columns"
    shapes: list[tuple[int, ...]] = [partition.cell_shape]
    if kind == "f" and not is_output:
        shapes.append(partition.cell_shape[1:])
    integrations = partition.integrations
    for row in (integrations["first_row"].min(), integrations["last_row"].max()):
        cell = ms.cell(column, row)
        if cell is None and is_output:
            continue
        if cell is None:
            raise DataError(
                f"{column} is empty for {partition.field_name} ({partition.label}), and {option} "
                "needs it. Fill the column, or select other data."
            )
        if cell.dtype.kind != kind or cell.shape not in shapes:
            hint = "Choose another column."
            if not is_output:
                hint = _offer_columns(ms, partition, column, kind)
            raise ConfigError(
                f"{option} needs {CONTENTS[kind]} of shape {shapes[0]}, but {column} holds "
                f"{cell.dtype} of shape {cell.shape} for {partition.label}. {hint}"
            )


def _offer_columns(ms: MeasurementSet, partition: Partition, wanted: str, kind: str) -> str:
    """Return a sentence or two that name the columns which could be read in place of one."""
    shapes = [partition.cell_shape, *([partition.cell_shape[1:]] if kind == "f" else [])]
    fitting = []
    for column in ms.columns():
        with suppress(DataError):
            cell = ms.cell(column, partition.integrations["first_row"].min())
            if cell and cell.dtype.kind == kind and cell.shape in shapes:
                fitting.append(column)
    if not fitting:
        return f"No column holds such {CONTENTS[kind]}."
    guess = f"Did you mean {found}? " if (found := nearest(wanted, fitting)) else ""
    return f"{guess}The columns of {CONTENTS[kind]} are: {', '.join(sorted(fitting))}."


def lacks_channels(term: TermPlan) -> bool:
    """Whether no interval has the channels to tell a slope over frequency from a phase."""
    n_slopes = len(term.gain_type.parameters) - len(term.gain_type.angles)
    n_needed = n_slopes // len(getattr(term.gain_type, "groups", [()])) + 1
    return term.is_solved and term.gain_type.searches and term.grid.freq.lengths.max() < n_needed


def check_terms(setup: Setup, partitions: list[Partition]) -> None:
    lacks_cross_hands = (len(p.corrs) < 4 and p.corr_names[0][0] not in "RL" for p in partitions)
    if setup.config.output.apply_p_jones_inv and any(lacks_cross_hands):
        raise ConfigError(
            "output.apply_p_jones_inv cannot derotate linear feeds without the cross-hands. "
            "Use all four correlations, or unset it."
        )
    for index, term in enumerate(partitions[0].terms):
        described = f"{term.name}, of type {term.options.type},"
        if all(lacks_channels(partition.terms[index]) for partition in partitions):
            raise ConfigError(
                f"{described} is measured by how the phase changes with frequency, but its "
                f"intervals have only {term.grid.freq.lengths.max()} channel(s). Widen "
                f"{term.name}.freq_interval (0 is the whole chunk), or use the type phase."
            )
        is_blind = term.gain_type.intervals or (term.gain_type.equations and term.gain_type.unitary)
        if is_blind and term.options.direction_dependent:
            raise ConfigError(
                f"{described} is the same in every direction. Unset direction_dependent."
            )
