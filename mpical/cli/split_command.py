"""mpical split."""

from argparse import ArgumentParser

from mpical.cli.selections import parse_with_selections
from mpical.config.schema import Config
from mpical.run import split as splitting
from mpical.run.mpi import World
from mpical.run.process import reuse_memory

SETTINGS = {
    "column": ("input_ms.data_column", "NAME", "the visibilities that become DATA (default: DATA)"),
    "weight-column": ("input_ms.weight_column", "NAME", "default: WEIGHT_SPECTRUM, or else WEIGHT"),
    "sigma-column": ("input_ms.sigma_column", "NAME", "take weights of 1/sigma^2 from this"),
    "average-time": ("output.average_time", "N", "integrations, or such as 16s; 0 is each scan"),
    "average-freq": ("output.average_freq", "N", "channels, or such as 1MHz; 0 is each window"),
    "memory-limit": ("mpi.memory_limit", "SIZE", "the most memory for each rank, such as 1GB"),
}
"""For each flag: the option of a calibration that it stands for, its value's name, and its help."""
CASA_COLUMNS = {"data": "DATA", "corrected": "CORRECTED_DATA", "model": "MODEL_DATA"}


def split(parser: ArgumentParser, arguments: list[str]) -> None:
    """Write selected, averaged data to a new Measurement Set. Runs under mpirun too."""
    reuse_memory()
    world = World()
    with world.failing_together():
        config = world.share(world.on_root(lambda: _parse(parser, arguments)))
        news = splitting.split(world, config)
    if world.rank == 0:
        print("\n".join(news))


def _parse(parser: ArgumentParser, arguments: list[str]) -> Config:
    add = parser.add_argument
    add("path", metavar="IN")
    add("out", metavar="OUT", help="NAME.ms or NAME.zarr; {field} gives a set for each field")
    for flag, (option, metavar, meaning) in SETTINGS.items():
        add(f"--{flag}", dest=option, metavar=metavar, help=meaning)
    add("--overwrite", action="store_true", help="replace a set at OUT")
    options = [option for option, _, _ in SETTINGS.values()]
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
