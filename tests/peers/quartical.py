"""Runs QuartiCal from the environment that `tools/test --peers` makes."""

import os
import subprocess
from pathlib import Path

import mpical

ENVIRONMENT = Path(__file__).parents[2] / ".venv-quartical"


def run(*arguments, program="goquartical"):
    (measures,) = ENVIRONMENT.with_name(".venv-casadata").glob("lib/*/site-packages/casadata/__data__")
    Path("casarc").write_text(f"measures.directory: {measures}\n")
    variables = os.environ | {"NUMBA_CACHE_DIR": str(ENVIRONMENT / "numba-cache")}
    variables["CASARCFILES"] = str(Path("casarc").resolve())
    command = [str(word) for word in (ENVIRONMENT / "bin" / program, *arguments)]
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]


def solve(*arguments):
    run(*arguments, "output.gain_directory=theirs.qc", "dask.threads=1")
    return mpical.open_gains("theirs.qc")
