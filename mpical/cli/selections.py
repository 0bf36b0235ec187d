"""Gives any command the selections of a calibration."""

from argparse import ArgumentParser, Namespace

from mpical.config.describe import options
from mpical.config.load import OVERRIDE, load_config
from mpical.config.schema import Config, InputMs
from mpical.errors import ConfigError


def parse_with_selections(
    parser: ArgumentParser, arguments: list[str], settings: tuple[str, ...] = ()
) -> tuple[Namespace, Config]:
    """Take `--select-fields A,B` and `input_ms.select_fields=A,B` besides a parser's arguments.

    Return those arguments, and a configuration that has the selections in `input_ms`.

    settings : other options of a calibration that may be given as `section.key=value`
    """
    group = parser.add_argument_group("selections", "Lists take commas, and '!' leaves out.")
    meanings = {name: text for name, _, text in options(InputMs) if name.startswith("select_")}
    for name, meaning in meanings.items():
        group.add_argument(
            f"--{name.replace('_', '-')}", action="append", metavar="LIST", help=meaning
        )
    allowed, given, others = [*settings, *(f"input_ms.{name}" for name in meanings)], [], []
    for argument in arguments:
        if not (match := OVERRIDE.fullmatch(argument)) or argument.startswith("-"):
            others.append(argument)
        elif (option := f"{match[1]}.{match[2]}") in allowed:
            given.append(argument)
        else:
            raise ConfigError(f"{parser.prog} has no use for {option}. See `{parser.prog} --help`.")
    parsed = parser.parse_args(others)
    for name in meanings:
        if (lists := vars(parsed).pop(name)) is None:
            continue
        if not all(text.strip(" ,[]") for text in lists):  # As an unset shell variable gives.
            raise ConfigError(f"--{name.replace('_', '-')} is empty. Leave it out to select all.")
        joined = lists[0] if len(lists) == 1 else ",".join(text.strip("[]") for text in lists)
        given.append(f"input_ms.{name}={joined}")
    return parsed, load_config(given)
