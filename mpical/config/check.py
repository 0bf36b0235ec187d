"""What options imply, and the checks between them that need no data."""

import re

from mpical.config.schema import PARTITION_KEYS, Config, InputMs
from mpical.config.selections import parse_uv_range
from mpical.config.values import parse_size
from mpical.errors import ConfigError, suggest

MODEL_PRODUCTS = ("residual", "corrected_residual", "model_data")


def fixed_terms(config: Config) -> list[str]:
    """Return the terms that are loaded and given no iterations."""
    recipe, n_term = config.solver.iter_recipe, len(config.terms)
    return [
        name
        for index, (name, term) in enumerate(config.terms.items())
        if term.load_from and not any(recipe[index::n_term])
    ]


def needs_residuals(config: Config) -> bool:
    solver, output = config.solver, config.output
    return solver.robust or config.mad_flags.enable or output.compute_baseline_corrections


def needs_model(config: Config) -> bool:
    fixed, unsolved = fixed_terms(config), ("parallactic_angle", "feed_flip")
    solves = any(name not in fixed and t.type not in unsolved for name, t in config.terms.items())
    return solves or needs_model_twice(config)


def needs_model_twice(config: Config) -> bool:
    """Whether the model is needed after the solve."""
    mad, output = config.mad_flags, config.output
    is_fitted = config.solver.robust or output.compute_baseline_corrections
    is_written = bool(set(output.products or []) & set(MODEL_PRODUCTS))
    return is_fitted or is_written or (mad.enable and mad.use_model)


def product_columns(config: Config) -> dict[str, str]:
    """Return each product's column, and the dtype that it is made with."""
    pairs = zip(config.output.columns or [], config.output.products or [], strict=True)
    return {column: "<f4" if product.endswith("weight") else "<c8" for column, product in pairs}


def net_lists(config: Config) -> list[list[str]]:
    items = config.output.net_gains or []
    names = [item for item in items if isinstance(item, str)]
    if 0 < len(names) < len(items):
        raise ConfigError("output.net_gains mixes terms and lists. Write [G, K], or [[G, K], [B]].")
    return [names] if names else [item for item in items if isinstance(item, list) and item]


def check_config(config: Config) -> None:
    _check_output(config)
    inputs, solver = config.input_ms, config.solver
    if inputs.path is None:
        raise ConfigError("input_ms.path is not set. Give it the Measurement Set to calibrate.")
    if config.mpi.memory_limit:
        parse_size("mpi.memory_limit", config.mpi.memory_limit)
    if inputs.is_bda:
        _check_averaged(inputs)
    if inputs.weight_column and inputs.sigma_column:
        raise ConfigError("input_ms has both weight_column and sigma_column. Unset one of them.")
    if not {"FIELD_ID", "DATA_DESC_ID"} <= set(inputs.group_by):
        raise ConfigError(
            "input_ms.group_by must hold FIELD_ID and DATA_DESC_ID. Only SCAN_NUMBER may go."
        )
    parse_uv_range(inputs.select_uv_range)
    if len(solver.iter_recipe) < len(solver.terms):
        raise ConfigError(
            f"solver.iter_recipe has {len(solver.iter_recipe)} entries for {len(solver.terms)} "
            f"terms. Give each term at least one, such as {[25] * len(solver.terms)}."
        )


def _check_output(config: Config) -> None:
    output, columns = config.output, config.output.columns or []
    if len(columns) != len(output.products or []):
        raise ConfigError(
            f"output.products has {len(output.products or [])} entries and output.columns has "
            f"{len(columns)}. Give each product one column."
        )
    for column in columns:
        is_reserved = column in ("ROWID", *PARTITION_KEYS)
        if is_reserved or not re.fullmatch(r"[A-Za-z_][\w-]*", column, re.ASCII):
            raise ConfigError(
                f"output.columns: {column!r} cannot name a column. Use A-Z, 0-9 and _."
            )
        if columns.count(column) > 1:
            raise ConfigError(f"output.columns has {column} twice. Give each product its own.")
    for terms in net_lists(config):
        if unknown := [name for name in terms if name not in config.terms]:
            raise ConfigError(
                f"output.net_gains has no term {unknown[0]}. {suggest(unknown[0], config.terms)}"
            )
    tables = [*config.terms, *("".join(terms) + "-net" for terms in net_lists(config)), "BLCORR"]
    if repeated := [name for name in tables if tables.count(name) > 1]:
        raise ConfigError(
            f"The gain store would have two tables called {repeated[0]}. Rename a term."
        )
    if output.apply_baseline_corrections and not output.compute_baseline_corrections:
        raise ConfigError(
            "output.apply_baseline_corrections needs output.compute_baseline_corrections. Set it."
        )
    mad = config.mad_flags
    if mad.enable and mad.whitening == "robust" and not config.solver.robust:
        raise ConfigError("mad_flags.whitening=robust needs solver.robust. Set it, or use native.")


def _check_averaged(inputs: InputMs) -> None:
    for key in ("time_chunk", "freq_chunk", "select_channels", "select_times"):
        if getattr(inputs, key) not in ("0", []):
            raise ConfigError(
                f"input_ms.{key} would cut through averaged visibilities. Unset it, or is_bda."
            )
