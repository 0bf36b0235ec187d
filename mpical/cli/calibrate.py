"""mpical FILE.yaml [section.key=value ...]"""

from mpical.api import run
from mpical.cli.main import STARTED
from mpical.run.mpi import World


def main(arguments: list[str]) -> None:
    run(World(), arguments, STARTED)
