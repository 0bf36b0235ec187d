"""Runs the programs that `tools/test --peers` installs."""

import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run(*command, **environment):
    (measures,) = ROOT.glob(".venv-casadata/lib/*/site-packages/casadata/__data__")
    Path("casarc").write_text(f"measures.directory: {measures}\n")
    variables = os.environ | environment | {"CASARCFILES": str(Path("casarc").resolve())}
    words = [str(word) for word in command]
    done = subprocess.run(words, env=variables, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]


def dp3(*arguments):
    run(ROOT / ".venv-dp3/bin/DP3.py", "numthreads=1", *arguments)
