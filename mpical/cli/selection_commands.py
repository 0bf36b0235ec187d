"""mpical flag and split, and the selections of a calibration, which they and `summary` take."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence

from mpical.config.describe import options
from mpical.config.load import OVERRIDE, load_config
from mpical.config.schema import Config, InputMs
from mpical.config.steps import FlagOptions
from mpical.errors import ConfigError
from mpical.run.mpi import World
from mpical.run.process import reuse_memory

FLAG_SETTINGS = ["output.backup_directory", "output.log_directory", "output.log_to_terminal"]
FLAG_SETTINGS += ["output.resume", "mpi.memory_limit"]
SPLIT_SETTINGS = {
    "column": ("input_ms.data_column", "NAME", "the visibilities that become DATA (default: DATA)"),
    "weight-column": ("input_ms.weight_column", "NAME", "default: WEIGHT_SPECTRUM, or else WEIGHT"),
    "sigma-column": ("input_ms.sigma_column", "NAME", "take weights of 1/sigma^2 from this"),
    "average-time": ("output.average_time", "N", "integrations, or such as 16s; 0 is each scan"),
    "average-freq": ("output.average_freq", "N", "channels, or such as 1MHz; 0 is each window"),
    "memory-limit": ("mpi.memory_limit", "SIZE", "the most memory for each rank, such as 1GB"),
}
"""For each flag: the option of a calibration that it stands for, its value's name, and its help."""
CASA_COLUMNS = {"data": "DATA", "corrected": "CORRECTED_DATA", "model": "MODEL_DATA"}


def flag(parser: ArgumentParser, arguments: list[str]) -> None:
    """Flag all that is selected; or, within that, only what the options name. The old flags are
    saved first, and none is cleared. Runs under mpirun too."""
    from mpical.flag.run import flag_data

    parser.add_argument("path", metavar="MS")
    parser.epilog = f"It also takes {', '.join(f'{name}=' for name in FLAG_SETTINGS)}."
    for name, default, meaning in options(FlagOptions):
        option = _as_flag(name)
        if default != "false":
            parser.add_argument(option, help=meaning.replace("input_ms.data_column", "DATA"))
        elif name != "selected":
            parser.add_argument(option, action="store_const", const=True, help=meaning)

    def parse() -> tuple[Config, FlagOptions]:
        parsed, config = parse_with_selections(parser, arguments, FLAG_SETTINGS)
        config.input_ms.path = vars(parsed).pop("path")
        given = {name: value for name, value in vars(parsed).items() if value is not None}
        return config, FlagOptions(selected=not given, **given)

    reuse_memory()
    with (world := World()).failing_together():
        flag_data(world, *world.share(world.on_root(parse)))


def split(parser: ArgumentParser, arguments: list[str]) -> None:
    """Write selected, averaged data to a new Measurement Set. Runs under mpirun too."""
    from mpical.run import split as splitting

    reuse_memory()
    with (world := World()).failing_together():
        config = world.share(world.on_root(lambda: _parse_split(parser, arguments)))
        news = splitting.split(world, config)
    if world.rank == 0:
        print("\n".join(news))


def _parse_split(parser: ArgumentParser, arguments: list[str]) -> Config:
    add = parser.add_argument
    add("path", metavar="IN")
    add("out", metavar="OUT", help="NAME.ms or NAME.zarr; {field} gives a set for each field")
    for flag, (option, metavar, meaning) in SPLIT_SETTINGS.items():
        add(f"--{flag}", dest=option, metavar=metavar, help=meaning)
    add("--overwrite", action="store_true", help="replace a set at OUT")
    options = [option for option, _, _ in SPLIT_SETTINGS.values()]
    parsed, config = parse_with_selections(parser, arguments, (*options, "output.overwrite"))
    for option in options:
        if (value := getattr(parsed, option)) is not None:
            section, key = option.split(".")
            setattr(getattr(config, section), key, value)
    inputs, output = config.input_ms, config.output
    inputs.data_column = CASA_COLUMNS.get(inputs.data_column, inputs.data_column)
    inputs.path, output.split_path = parsed.path, parsed.out
    output.overwrite |= parsed.overwrite
    return config


def parse_with_selections(
    parser: ArgumentParser, arguments: list[str], settings: Sequence[str] = ()
) -> tuple[Namespace, Config]:
    """Take `--select-fields A,B` and `input_ms.select_fields=A,B` besides a parser's arguments.

    Return those arguments, and a configuration that has the selections in `input_ms`.

    settings : other options of a calibration that may be given as `section.key=value`
    """
    group = parser.add_argument_group("selections", "Lists take commas, and '!' leaves out.")
    meanings = {name: text for name, _, text in options(InputMs) if name.startswith("select_")}
    for name, meaning in meanings.items():
        group.add_argument(_as_flag(name), action="append", metavar="LIST", help=meaning)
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
            raise ConfigError(f"{_as_flag(name)} is empty. Leave it out to select all.")
        joined = lists[0] if len(lists) == 1 else ",".join(text.strip("[]") for text in lists)
        given.append(f"input_ms.{name}={joined}")
    return parsed, load_config(given)


def _as_flag(option: str) -> str:
    return f"--{option.replace('_', '-')}"
