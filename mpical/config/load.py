"""From files and overrides to a typed Config: merge, resolve `${a.b}`, then convert."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from functools import cache
from os.path import isfile
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct, inspect

from mpical.config import casa_words
from mpical.config.schema import SECTIONS, STORED_TYPE, Config, TermOptions
from mpical.config.text import parse_yaml, read_yaml
from mpical.errors import ConfigError, suggest

Tree = dict[str, dict[str, Any]]

OVERRIDE = re.compile(r"([\w+-]+)\.(\w+)\s*=(.*)", re.DOTALL)
REFERENCE = re.compile(r"\$\{\s*([^{}]*?)\s*\}")
STEPS = "steps"
MOST_CHARACTERS = 10_000
BOOLEANS = dict.fromkeys(["true", "yes", "on", "y", "1"], True)
BOOLEANS |= dict.fromkeys(["false", "no", "off", "n", "0"], False)


def load_config(arguments: Sequence[Any]) -> Config:
    """Read YAML files and mappings in order, then `section.key=value`, over the defaults."""
    layers, overrides = read_layers(arguments)
    if any(STEPS in layer for layer in layers):
        raise ConfigError("This needs a single calibration, and the configuration has steps.")
    return typed(merge([*layers, *overrides]))


def typed(tree: Tree) -> Config:
    solver = read_section(tree, "solver", SECTIONS["solver"])
    for name in solver.terms:
        if name in SECTIONS or not re.fullmatch(r"\w[\w+-]*", name):
            raise ConfigError(
                f"solver.terms: {name!r} cannot name a term. "
                "Use letters, digits and underscores, and not the name of a section."
            )
        if solver.terms.count(name) > 1:
            raise ConfigError(f"solver.terms has {name} twice. Give each term its own name.")
    for name, values in tree.items():
        if name in SECTIONS or name in solver.terms:
            continue
        if values and set(values) <= set(TermOptions.__struct_fields__):
            raise ConfigError(
                f"There are options for a term {name}, but solver.terms is "
                f"[{', '.join(solver.terms)}]. Add it there, or remove its options."
            )
        hint = suggest(name, [*SECTIONS, *solver.terms])
        if name.lower() in casa_words.TASKS:
            hint = f"CASA's {name} is a term here: name one in solver.terms. See `mpical help`."
        raise ConfigError(f"Unknown section {name}. {hint}")
    untyped = [name for name in solver.terms if not tree.get(name, {}).get("type")]
    for name in solver.terms:
        if name in untyped:
            tree.get(name, {}).pop("type", None)
        # Pointing has no meaning without directions, and no degeneracy that needs one pinned.
        if read_section(tree, name, TermOptions).type == "pointing":
            tree[name] = {"pinned_directions": []} | tree[name] | {"direction_dependent": "true"}
    terms = {name: read_section(tree, name, TermOptions) for name in solver.terms}
    for name in untyped:
        if terms[name].load_from:
            terms[name].type = STORED_TYPE
    sections = {name: read_section(tree, name, schema) for name, schema in SECTIONS.items()}
    return Config(**sections, terms=terms)


def as_tree(config: Config) -> Tree:
    """Return the sections as they would stand in a file."""
    tree = msgspec.to_builtins(config)
    del tree["is_sampled"]
    terms = tree.pop("terms")
    for options in terms.values():
        if options["type"] == STORED_TYPE:
            del options["type"]
    return tree | terms


def read_layers(arguments: Sequence[Any]) -> tuple[list[Tree], list[Tree]]:
    """Return the files and mappings, and the overrides."""
    files: list[Path] = []
    layers: list[Tree] = []
    overrides: list[Tree] = []
    for given in arguments:
        if isinstance(given, Mapping):
            layers.append(_sections("The configuration", _plain(given)))
        # Path.is_file would fail on an override that is longer than a file's name can be.
        elif (match := OVERRIDE.fullmatch(argument := str(given))) and not isfile(argument):  # noqa: PTH113
            section, key, text = (part.strip() for part in match.groups())
            is_yaml = text[:1] in "[\"'" or text in ("null", "Null", "NULL", "~")
            is_yaml |= key == "recipe" and text.startswith("{")
            overrides.append({section: {key: parse_yaml(text, argument) if is_yaml else text}})
        elif argument.lower().endswith((".yaml", ".yml")):
            path = Path(argument).expanduser()
            if any(path.resolve() == seen.resolve() for seen in files):
                raise ConfigError(f"{argument} is given twice. Give each file once.")
            files.append(path)
            layers.append(_sections(path, read_yaml(path) or {}))
        else:
            hint = _home_of(argument.partition("=")[0].strip(" -")) or "See `mpical help`."
            raise ConfigError(f"{argument!r} is neither a .yaml file nor section.key=value. {hint}")
    return layers, overrides


def merge(layers: Sequence[Tree]) -> Tree:
    tree: Tree = {}
    for layer in layers:
        for section, values in layer.items():
            tree.setdefault(section, {}).update(values or {})
    return tree


def _plain(value: Any) -> Any:
    """Return a script's values as YAML would give them."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(map(_plain, value)) if isinstance(value, list | tuple | range) else value


def _sections(path: Path | str, sections: Any) -> Tree:
    if not isinstance(sections, dict):
        raise ConfigError(f"{path} holds no sections. `mpical config` writes an example.")
    for name, values in sections.items():
        if not isinstance(values, dict | None) and name != STEPS:
            raise ConfigError(
                f"{path}: {name} is not a section. Indent each option under its section, "
                f"with a space after its colon. {_home_of(name)}".rstrip()
            )
    return sections


@cache
def option_types(schema: type[Struct]) -> dict[str, inspect.Type]:
    described = inspect.type_info(schema)
    assert isinstance(described, inspect.StructType)
    return {field.name: field.type for field in described.fields}


def _home_of(key: str, term: str = "G") -> str:
    """Return a hint for an option of another section, or for one of CASA's. Otherwise nothing."""
    for section, schema in (SECTIONS | {term: TermOptions}).items():
        if key in schema.__struct_fields__:
            return f"Did you mean {section}.{key}?"
    return casa_words.parameter_hint(key, term)


def read_section(tree: Tree, name: str, schema: type[Struct]) -> Any:
    types = option_types(schema)
    values = {}
    for key, raw in tree.get(name, {}).items():
        if key not in types:
            hint = _home_of(key, name if schema is TermOptions else "G") or suggest(key, types)
            raise ConfigError(f"Unknown option {name}.{key}. {hint}")
        resolved = _resolve(raw, tree, (f"{name}.{key}",))
        try:
            value = _coerce(resolved, types[key])
            values[key] = msgspec.convert(value, schema.__annotations__[key])
        except (ValueError, msgspec.ValidationError) as error:
            shown = "empty" if resolved is None else repr(resolved)
            reason = re.sub(r"`| - at .*", "", str(error)).replace("array", "a list").rstrip(".")
            ending = "" if reason.endswith("?") else "."
            hint = f"{reason}{ending} {casa_words.FORMS.get(key, '')}".rstrip()
            raise ConfigError(f"{name}.{key} cannot be {shown}. {hint}") from error
    return schema(**values)


def _resolve(value: Any, tree: Tree, trail: tuple[str, ...]) -> Any:
    """Replace each `${section.key}`. `trail` lists the options that led to this value."""

    def look_up(target: str) -> Any:
        if target.startswith("oc.env:"):
            variable, comma, fallback = target.removeprefix("oc.env:").partition(",")
            if variable not in os.environ and not comma:
                raise ConfigError(f"{trail[-1]} needs the environment variable {variable}. Set it.")
            return os.environ.get(variable, fallback.strip())
        section, _, key = target.rpartition(".")
        section = section or trail[-1].partition(".")[0]
        name = f"{section}.{key}"
        if name in trail:
            raise ConfigError(f"{' -> '.join((*trail, name))} is a cycle. Give one a plain value.")
        defaults = SECTIONS.get(section, TermOptions)()
        if key not in tree.get(section, {}) and key not in defaults.__struct_fields__:
            raise ConfigError(f"{trail[-1]} refers to ${{{target}}}, which is no option.")
        if key not in tree.get(section, {}):
            return getattr(defaults, key)
        # Saved, so that references which double at each step are not followed again.
        tree[section][key] = _resolve(tree[section][key], tree, (*trail, name))
        return tree[section][key]

    if isinstance(value, list):
        value = [_resolve(item, tree, trail) for item in value]
    elif isinstance(value, dict):
        value = {key: _resolve(item, tree, trail) for key, item in value.items()}
    elif isinstance(value, str) and (whole := REFERENCE.fullmatch(value)):
        value = look_up(whole[1])
    elif isinstance(value, str):
        value = REFERENCE.sub(lambda match: str(look_up(match[1])), value)
    if len(str(value)) > MOST_CHARACTERS:
        raise ConfigError(f"{trail[-1]} is over {MOST_CHARACTERS} characters long. Shorten it.")
    return value


def _coerce(value: Any, kind: inspect.Type, is_item: bool = False) -> Any:
    """Read text as the type that the schema asks for. Raises ValueError with the reason."""
    match kind:
        case inspect.UnionType():
            if kind.includes_none and value in (None, "", "None", "none"):
                return None
            form = inspect.DictType if isinstance(value, dict) else inspect.ListType
            fits = [t for t in kind.types if isinstance(t, form) and isinstance(value, list | dict)]
            return _coerce(value, (fits or kind.types)[0])
        case inspect.DictType():
            return {key.strip(): _coerce(item, kind.value_type) for key, item in value.items()}
        case inspect.ListType():
            if isinstance(value, str):
                value = [item for item in value.split(",") if item.strip()]
            if isinstance(value, int | float):
                value = [value]
            if not isinstance(value, list | None):
                raise ValueError("Give a list, such as [a, b]")
            return [_coerce(item, kind.item_type, is_item=True) for item in value or []]
    if isinstance(value, dict) and len(value) == 1 and is_item:  # As YAML reads [node1: 0~3].
        value = ":".join(map(str, *value.items()))
    if value is None or isinstance(value, list | dict) or not str(value).strip():
        raise ValueError("Give a single value")
    text = str(value).strip()
    match kind:
        case inspect.BoolType():
            if text.lower() not in BOOLEANS:
                raise ValueError("Give true or false")
            return BOOLEANS[text.lower()]
        case inspect.IntType() | inspect.FloatType():
            return _number(text, whole=isinstance(kind, inspect.IntType))
        case inspect.LiteralType():
            choices = {str(choice).lower(): str(choice) for choice in kind.values}
            if (word := text.lower().replace(" ", "-")) not in choices:
                raise ValueError(suggest(text, choices.values()))
            return choices[word]
    return text


def _number(text: str, whole: bool) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or (whole and not number.is_integer()):
        raise ValueError("Give a whole number" if whole else "Give a number")
    return int(number) if whole else number
