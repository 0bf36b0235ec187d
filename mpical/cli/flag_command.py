"""mpical flag."""

from argparse import ArgumentParser

from mpical.cli.selections import parse_with_selections
from mpical.config.describe import options
from mpical.config.flagging import FlagOptions
from mpical.config.schema import Config
from mpical.flag.run import flag_data
from mpical.run.mpi import World
from mpical.run.process import reuse_memory

SETTINGS = (
    *(
        f"output.{key}"
        for key in ("backup_directory", "log_directory", "log_to_terminal", "resume")
    ),
    "mpi.memory_limit",
)


def flag(parser: ArgumentParser, arguments: list[str]) -> None:
    """Flag all that is selected; or, within that, only what the options name. The old flags are
    saved first, and none is cleared. Runs under mpirun too."""
    parser.add_argument("path", metavar="MS")
    parser.epilog = f"It also takes {', '.join(f'{name}=' for name in SETTINGS)}."
    for name, default, meaning in options(FlagOptions):
        option = f"--{name.replace('_', '-')}"
        if default != "false":
            parser.add_argument(option, help=meaning.replace("input_ms.data_column", "DATA"))
        elif name != "selected":
            parser.add_argument(option, action="store_const", const=True, help=meaning)

    def parse() -> tuple[Config, FlagOptions]:
        parsed, config = parse_with_selections(parser, arguments, SETTINGS)
        config.input_ms.path = vars(parsed).pop("path")
        given = {name: value for name, value in vars(parsed).items() if value is not None}
        return config, FlagOptions(selected=not given, **given)

    reuse_memory()
    with (world := World()).failing_together():
        flag_data(world, *world.share(world.on_root(parse)))
