"""Checks the options against the data. Kernels test no bounds, so everything is tested here."""

from collections.abc import Iterator

import numpy as np

from mpical.errors import ConfigError, DataError, suggest
from mpical.ms.base import MeasurementSet
from mpical.plan.model import Partition, Setup
from mpical.plan.partitions import option_length


def find_antenna(option: str, text: str, antennas: list[str]) -> int:
    """Return the index that an index, a name or `name:NAME` stands for."""
    if text.isdecimal():
        if int(text) >= len(antennas):
            raise ConfigError(
                f"{option} is {text}, but the antennas are numbered 0 to {len(antennas) - 1}. "
                "Give one of those, or a name as name:NAME."
            )
        return int(text)
    name, names = text.removeprefix("name:").strip(), [name.strip() for name in antennas]
    matches = [index for index, other in enumerate(names) if other == name] or [
        index for index, other in enumerate(names) if other.lower() == name.lower()
    ]
    if not matches:
        raise ConfigError(
            f"{option}: no antenna is called {name}. {suggest(name, filter(None, names))}"
        )
    if len(matches) > 1:
        raise ConfigError(f"{option}: antennas {matches} are all called {name}. Give an index.")
    return matches[0]


def check_directions(setup: Setup) -> None:
    for name, options in setup.config.terms.items():
        if options.direction_dependent and max(options.pinned_directions, default=0) >= setup.n_dir:
            raise ConfigError(
                f"{name}.pinned_directions has {max(options.pinned_directions)}, but the model's "
                f"directions are 0 to {setup.n_dir - 1}. Pin one of those, or extend the recipe."
            )


def check_columns(setup: Setup, partitions: list[Partition], ms: MeasurementSet) -> None:
    inputs, available = setup.config.input_ms, ms.columns()
    uses = [
        ("input_ms.data_column", inputs.data_column, "c"),
        ("input_ms.weight_column", inputs.weight_column, "f"),
        ("input_ms.sigma_column", inputs.sigma_column, "f"),
        *(("input_model.recipe", name, "c") for parts in setup.recipe for _, name in parts),
        ("every run", "FLAG", "b"),
    ]
    for option, column, kind in dict.fromkeys(uses):
        if column is None:
            continue
        if column not in available:
            raise ConfigError(
                f"{ms.path} has no column {column}, which {option} needs. "
 f"{suggest(column, available)}"
            )
        for partition in partitions:
            _check_cells(ms, partition, option, column, kind)


def _check_cells(
    ms: MeasurementSet, partition: Partition, option: str, column: str, kind: str
) -> None:
    shapes = [partition.cell_shape, partition.cell_shape[1:]][: 2 if kind == "f" else 1]
    contents = {"c": "complex visibilities", "f": "real numbers", "b": "flags"}[kind]
    for row in (
        partition.integrations["first_row"].min(),
        partition.integrations["last_row"].max(),
    ):
        cell = ms.cell(column, row)
        if cell is None:
            raise DataError(
                f"{column} is empty for {partition.field_name} ({partition.label}), and {option} "
                "needs it. Fill the column, or select other data."
            )
        if cell.dtype.kind != kind or cell.shape not in shapes:
            raise ConfigError(
                f"{option} needs {contents} of shape {shapes[0]}, but {column} holds {cell.dtype} "
                f"of shape {cell.shape} for {partition.label}. Choose another column."
            )


def advice(setup: Setup, partitions: list[Partition]) -> Iterator[str]:
    """Yield a warning for each thing that will be done other than the user may think."""
    config = setup.config
    if setup.n_dir > 1 and not any(term.direction_dependent for term in config.terms.values()):
        yield (
            f"The model has {setup.n_dir} directions, but no term is direction_dependent. "
            "The solve will use their sum."
        )
    for term in partitions[0].terms:
        if not term.free_directions:
            yield (
                f"{term.name}.pinned_directions holds every direction of the model, so {term.name} "
                "will not be solved. Add a direction to the recipe, or pin fewer."
            )
        for axis in ("time", "freq"):
            if _exceeds_chunks(setup, partitions, term.name, axis):
                yield (
                    f"{term.name}.{axis}_interval is longer than any chunk, so each interval "
                    f"will be one whole chunk. Chunks end at input_ms.{axis}_chunk and partitions."
                )


def _exceeds_chunks(setup: Setup, partitions: list[Partition], name: str, axis: str) -> bool:
    length, longest = option_length(setup.config, f"{name}.{axis}_interval"), 0.0
    for part in partitions:
        edges = part.time_chunks if axis == "time" else part.freq_chunks
        widths = part.integrations["INTERVAL"] if axis == "time" else part.width_hz
        spans = np.add.reduceat(widths, edges[:-1]) if length.has_units else np.diff(edges)
        longest = max(longest, spans.max())
    return bool(length.amount > longest * (1 + 1e-6))
