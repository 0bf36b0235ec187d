"""The Stimela cab, made from the schema. `mpical help --stimela` writes it to mpical/cab.yaml."""

from typing import Any

import yaml
from msgspec import Struct, inspect

from mpical.config.describe import options
from mpical.config.load import option_types
from mpical.config.schema import SECTIONS, TermOptions

SPECIAL_OPTIONS: dict[str, dict[str, Any]] = {
    "input_ms.path": {"dtype": "URI", "writable": True},
    "output.gain_directory": {"dtype": "URI", "required": False},
    "load_fields": {"dtype": "Union[str, List[str]]"},
}
LAUNCHER = {
    "dtype": "str",
    "default": "",
    "info": "What starts the ranks, such as 'mpirun -n 8'. Empty is one rank.",
    "policies": {"skip": True},
}
FILES = {
    "dtype": "List[File]",
    "info": "Configuration files, which the other parameters override.",
    "policies": {"positional_head": True, "repeat": "list", "key_value": False},
}


def as_yaml() -> str:
    inputs = {"launcher": LAUNCHER, "config": FILES}
    for section, schema in SECTIONS.items():
        inputs |= _parameters(section, schema)
    policies = {"key_value": True, "prefix": "", "repeat": "[]"}
    cab = {
        "info": "Gain calibration for radio interferometers, distributed with MPI.",
        "command": "{current.launcher} mpical",
        "dynamic_schema": f"{__name__}.{with_terms.__name__}",
        "policies": policies | {"explicit_true": "true", "explicit_false": "false"},
        "outputs": {"output.gain_directory": inputs.pop("output.gain_directory")},
        "inputs": inputs,
    }
    text = yaml.safe_dump({"cabs": {"mpical": cab}}, sort_keys=False, width=1 << 20)
    return f"# `mpical help --stimela` writes this file from the schema.\n{text}"


def with_terms(params: dict[str, Any], inputs: dict[str, Any], outputs: Any) -> tuple[Any, Any]:
    """Stimela calls this, to learn the options of the terms that a step names."""
    from scabha.cargo import Parameter

    listed = params.get("solver.terms")
    names = [key.partition(".")[0] for key in params if "." in key]
    names += ["G"] if listed is None or isinstance(listed, str) else listed
    added = {
        key: Parameter(**fields)
        for name in set(names) - set(SECTIONS)
        for key, fields in _parameters(name, TermOptions).items()
    }
    return inputs | added, outputs


def _parameters(section: str, schema: type[Struct]) -> dict[str, dict[str, Any]]:
    """They have no defaults, since those would override the configuration files."""
    return {
        f"{section}.{name}": {
            "dtype": _dtype(option_types(schema)[name]),
            # Stimela would take a dollar or a brace for a substitution.
            "info": f"{meaning} Default: {default or 'empty'}.".replace("$", ""),
        }
        | SPECIAL_OPTIONS.get(name if schema is TermOptions else f"{section}.{name}", {})
        for name, default, meaning in options(schema)
    }


def _dtype(kind: inspect.Type) -> str:
    match kind:
        case inspect.ListType():
            return f"List[{_dtype(kind.item_type)}]"
        case inspect.UnionType():
            skipped = inspect.NoneType, inspect.DictType  # A mapping is given as its text.
            names = [_dtype(t) for t in kind.types if not isinstance(t, skipped)]
            return names[0] if len(names) == 1 else f"Union[{', '.join(names)}]"
    plain = {inspect.BoolType: "bool", inspect.IntType: "int", inspect.FloatType: "float"}
    return plain.get(type(kind), "str")
