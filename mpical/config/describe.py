"""Text made from the schema: the commented file, the help and the option reference."""

import ast
import sys
import textwrap
from collections.abc import Iterator
from functools import cache
from inspect import getsource
from itertools import pairwise
from typing import Any

import yaml
from msgspec import Struct, inspect

from mpical.config.load import option_types
from mpical.config.schema import SECTIONS, TermOptions

TERM_SECTION = "G"
DESCRIBED: dict[str, type[Struct]] = {**SECTIONS, TERM_SECTION: TermOptions}


def as_yaml(value: Any) -> str:
    """Return a value as one line of YAML."""
    text = yaml.safe_dump([value], default_flow_style=True, width=1 << 20, allow_unicode=True)
    return text.strip()[1:-1]


def options(schema: type[Struct]) -> Iterator[tuple[str, str, str]]:
    """Yield each option's name, default and meaning."""
    defaults, meanings = schema(), _docstrings(schema.__module__)
    for name, kind in option_types(schema).items():
        meaning = meanings[schema.__name__, name]
        if choices := _choices(kind):
            meaning += f" Choices: {', '.join(choices)}."
        default = getattr(defaults, name)
        yield name, "" if default is None else as_yaml(default), meaning


@cache
def _docstrings(module: str) -> dict[tuple[str, str], str]:
    """Return the docstring of each attribute, by its class and name. Python keeps none of them."""
    found = {}
    for owner in ast.parse(getsource(sys.modules[module])).body:
        if isinstance(owner, ast.ClassDef):
            for pair in pairwise(owner.body):
                match pair:
                    case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                        found[owner.name, name] = " ".join(text.split())
    return found


def _choices(kind: inspect.Type) -> list[str]:
    match kind:
        case inspect.LiteralType():
            return [str(value) for value in kind.values]
        case inspect.ListType():
            return _choices(kind.item_type)
        case inspect.UnionType():
            return _choices(kind.types[0])
    return []


def commented(section: str, schema: type[Struct]) -> str:
    """Return a section's defaults as YAML, each under its meaning."""
    lines = [f"# {schema.__doc__}", f"{section}:"]
    for name, default, meaning in options(schema):
        lines += textwrap.wrap(meaning, 88, initial_indent="  # ", subsequent_indent="  # ")
        lines.append(f"  {name}: {default}".rstrip())
    return "\n".join(lines) + "\n"


def template() -> str:
    return "\n".join(commented(*item) for item in DESCRIBED.items() if item[0] != "dask")


def reference() -> str:
    """Return the manual's page of options."""
    intro = (
        "[Concepts](concepts.md) defines the words used here, and [Coming from CASA](casa.md) maps "
        "CASA's parameters to these.\n`mpical help --markdown` writes this page."
    )
    lines = ["# Options", "", intro]
    for section, schema in DESCRIBED.items():
        title = "Each term" if section == TERM_SECTION else section
        lines += ["", f"## {title}", "", f"{schema.__doc__}", ""]
        lines += ["| Option | Default | Meaning |", "|---|---|---|"]
        for name, default, meaning in options(schema):
            shown = f"`{default}`" if default else "empty"
            lines.append(f"| `{name}` | {shown} | {meaning.replace('~', '&#126;')} |")
    return "\n".join(lines) + "\n"
