"""Gives each selected field its recipe, and reads the models that those name."""

from collections.abc import Iterable
from functools import cache, partial

import numpy as np

from mpical.arrays import Array
from mpical.config.check import needs_model
from mpical.config.schema import Config
from mpical.config.values import parse_recipe
from mpical.errors import ConfigError, suggest
from mpical.ms.base import MeasurementSet
from mpical.ms.fields import of_field, read_field_directions
from mpical.ms.metadata import Metadata
from mpical.plan.selection import find_ids
from mpical.plan.standards import standard_of
from mpical.sky.directions import OPTION, Direction, names_standard, read_directions

OTHERS = "*"


def read_models(
    config: Config, ms: MeasurementSet, metadata: Metadata, selected: Array, warnings: list[str]
) -> tuple[list[Direction], dict[int, list[Direction]]]:
    """Return the `directions` and `models` of a Setup, given the selected INTEGRATIONs."""
    given, columns, is_needed = config.input_model.recipe, ms.columns(), needs_model(config)
    fields = np.unique(selected["FIELD_ID"]).tolist()
    recipes = _assign(given, ms, metadata) if isinstance(given, dict) else {}
    phase = cache(partial(read_field_directions, ms, "PHASE_DIR", metadata.integrations))
    notes: list[str] = []

    @cache
    def has_standard(text: str | None) -> bool:
        items = (item for ingredients in parse_recipe(text) for item in ingredients)
        return any(names_standard(item, columns) for item in items)

    @cache
    def read(text: str | None, field: int | None) -> list[Direction]:
        """Fields share a model, unless it holds their standard."""
        standard = Direction("standard")
        if field is not None and is_needed:
            ddids = np.unique(of_field(selected, field)["DATA_DESC_ID"])
            freq_hz = np.concatenate([metadata.windows[ddid].freq_hz for ddid in ddids])
            label = f"field {field} ({metadata.fields[field]})"
            standard = standard_of(config, label, phase()[field], freq_hz)
        found = read_directions(parse_recipe(text), columns, notes, standard)
        return found if is_needed else [Direction(d.name, d.position) for d in found]

    models = {}
    for field in fields:
        if isinstance(given, dict) and field not in recipes and is_needed:
            raise ConfigError(
                f"{OPTION} has nothing for field {field} ({metadata.fields[field]}). Add it, or "
                f"'{OTHERS}' for all other fields, or leave it out with input_ms.select_fields."
            )
        text = recipes.get(field) if isinstance(given, dict) else given
        models[field] = read(text, field if has_standard(text) else None)
    warnings += dict.fromkeys(notes)
    if not (isinstance(given, dict) or has_standard(given)):
        return models[fields[0]], {}
    _check_alike(config, models.values())
    return max(models.values(), key=len), models


def _assign(
    recipes: dict[str, str | None], ms: MeasurementSet, metadata: Metadata
) -> dict[int, str | None]:
    """Names and ids come before patterns, and OTHERS last. Among equals, the first wins."""
    names, assigned = dict(enumerate(metadata.fields)), dict[int, str | None]()
    for key in sorted(recipes, key=lambda key: (key == OTHERS, bool(set(key) & set("*?[!")))):
        try:
            found = find_ids("", [key], names, "field", ms.path)
        except ConfigError as error:
            hint = "Put a space after each colon." if ":" in key else suggest(key, metadata.fields)
            raise ConfigError(
                f"{OPTION} has a recipe for {key}, but {ms.path} has no such field. {hint}"
            ) from error
        assigned = dict.fromkeys(found, recipes[key]) | assigned
    return assigned


def _check_alike(config: Config, models: Iterable[list[Direction]]) -> None:
    """Options that number the directions, or weigh them, are the same for all fields."""
    distinct = {id(model): len(model) or 1 for model in models}
    options = ["output.subtract_directions"] if config.output.subtract_directions else []
    for name, term in config.terms.items():
        options += [f"{name}.direction_dependent"] * term.direction_dependent
        if len(distinct) > 1 and max(term.faint_time_factor, term.faint_smooth_factor) > 1:
            raise ConfigError(
                f"{name} is scaled by the flux of each direction, and {OPTION} gives the fields "
                "different models. Solve them in separate runs."
            )
    if options and len(counts := sorted(set(distinct.values()))) > 1:
        raise ConfigError(
            f"{options[0]} needs as many directions in every field, but {OPTION} gives from "
            f"{counts[0]} to {counts[-1]}. Solve those fields in separate runs."
        )
