"""Runs QuartiCal from the environment that `tools/test --peers` makes."""

from pathlib import Path

import programs

import mpical

ENVIRONMENT = programs.ROOT / ".venv-quartical"


def run(*arguments, program="goquartical"):
    cache = str(ENVIRONMENT / "numba-cache")
    programs.run(ENVIRONMENT / "bin" / program, *arguments, NUMBA_CACHE_DIR=cache)


def solve(*arguments):
    run(*arguments, "output.gain_directory=theirs.qc", "dask.threads=1")
    return mpical.open_gains(Path("theirs.qc"))
