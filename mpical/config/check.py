"""Checks between options that need no data."""

from msgspec import Struct

from mpical.config.schema import (
    SECTIONS,
    Config,
    InputModel,
    InputMs,
    MadFlags,
    Output,
    Solver,
    TermOptions,
)
from mpical.config.values import parse_recipe
from mpical.errors import ConfigError

NOT_BUILT: dict[type[Struct], tuple[str, ...]] = {
    InputMs: ("is_bda",),
    InputModel: ("beam", "apply_p_jones"),
    Output: (
        "products",
        "columns",
        "apply_p_jones_inv",
        "subtract_directions",
        "net_gains",
        "compute_baseline_corrections",
        "apply_baseline_corrections",
    ),
    Solver: ("robust",),
    MadFlags: ("enable",),
    TermOptions: ("load_from",),
}
"""QuartiCal's options that are refused unless they keep their defaults."""


def check_config(config: Config) -> None:
    _refuse_unbuilt(config)
    inputs, solver = config.input_ms, config.solver
    if inputs.path is None:
        raise ConfigError("input_ms.path is not set. Give it the Measurement Set to calibrate.")
    if inputs.weight_column and inputs.sigma_column:
        raise ConfigError("input_ms has both weight_column and sigma_column. Unset one of them.")
    if not {"FIELD_ID", "DATA_DESC_ID"} <= set(inputs.group_by):
        raise ConfigError(
            "input_ms.group_by must hold FIELD_ID and DATA_DESC_ID. Only SCAN_NUMBER may go."
        )
    shortest, longest = inputs.select_uv_range
    if 0 < longest <= shortest:
        raise ConfigError(
            f"input_ms.select_uv_range [{shortest:g}, {longest:g}] selects nothing. "
            "Give the shorter length first."
        )
    if len(solver.iter_recipe) < len(solver.terms):
        raise ConfigError(
            f"solver.iter_recipe has {len(solver.iter_recipe)} entries for {len(solver.terms)} "
            f"terms. Give each term at least one, such as {[25] * len(solver.terms)}."
        )


def _refuse_unbuilt(config: Config) -> None:
    sections = {name: getattr(config, name) for name in SECTIONS} | config.terms
    for name, section in sections.items():
        defaults = type(section)()
        for key in NOT_BUILT.get(type(section), ()):
            if getattr(section, key) not in (getattr(defaults, key), []):
                raise ConfigError(f"{name}.{key} is not available in mpical yet. Leave it unset.")
    for direction in parse_recipe(config.input_model.recipe):
        for _, name in direction:
            if ".lsm.html" in name:
                raise ConfigError(
                    f"input_model.recipe names the sky model {name}, and sky models are not "
                    "available in mpical yet. Predict it into a column, and name that."
                )
