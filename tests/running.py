"""Ways to run mpical."""

import contextlib
import io
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import mpical
from mpical.cli.main import main

BIN = Path(sys.executable).parent
PRODUCTS = [
    "corrected_data",
    "corrected_residual",
    "residual",
    "weight",
    "corrected_weight",
    "model_data",
]
ALL_PRODUCTS = [
    f"output.products={PRODUCTS}",
    f"output.columns={[p.upper() + '_OUT' for p in PRODUCTS]}",
]
CORRECTED = ["output.products=[corrected_data]", "output.columns=[CORRECTED_DATA]"]


class Run(NamedTuple):
    code: int
    out: str
    err: str


def overrides(**sections):
    """overrides(G={"type": "phase"}) is ["G.type=phase"]."""
    return [
        f"{section}.{key}={'' if value is None else value}"
        for section, values in sections.items()
        for key, value in values.items()
    ]


def in_process(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main([str(argument) for argument in arguments])
    return Run(code, out.getvalue(), err.getvalue())


def launch(*arguments, ranks=None, program=(BIN / "mpical",), **environment):
    command = [*([BIN / "mpirun", "-n", ranks] if ranks else []), *program, *arguments]
    variables = os.environ | {name: str(value) for name, value in environment.items()}
    done = subprocess.run(
        [str(word) for word in command],
        env=variables,
        capture_output=True,
        stdin=subprocess.DEVNULL,
        text=True,
        timeout=300,
    )
    return Run(done.returncode, done.stdout, done.stderr)


def script(text):
    """Return a program that runs some Python, and then the mpical command."""
    return [
        sys.executable,
        "-c",
        f"{text}\nimport sys, mpical.cli.main\nsys.exit(mpical.cli.main.main())",
    ]


PAUSING = """
import importlib, itertools, os, sys
{before}
import mpical.run.process
mpical.run.process.quieten_libraries()
from mpical.kernels import cache
cache.load_kernels(cache.choose_cache(), cache.MODULES)
owner, *names = importlib.import_module("{module}"), *"{name}".split(".")
owner = getattr(owner, names[0]) if names[1:] else owner
original, calls = getattr(owner, names[-1]), itertools.count(1)
def pausing(self, *arguments, **keywords):
    if ({when}) and next(calls) == {call}:
        if names[0] == "run_task":
            self.background.settle()
        print("paused", file=sys.stderr, flush=True)
        sys.stdin.readline()
    return original(self, *arguments, **keywords)
setattr(owner, names[-1], pausing)
"""


@contextlib.contextmanager
def paused(place, *arguments, call=1, when=True, before="", **environment):
    """Yield a command's process, held at a call of "module:function". It goes on afterwards."""
    module, name = place.split(":")
    text = PAUSING.format(module=module, name=name, call=call, when=when, before=before)
    process = subprocess.Popen(
        [*script(text), *map(str, arguments)],
        env=os.environ | {name: str(value) for name, value in environment.items()},
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        assert (line := process.stderr.readline()) == "paused\n", line + process.stderr.read()
        yield process
    finally:
        process.errors = process.communicate(timeout=300)[1]


def options(path, terms, *more, iterations=50, epochs=1, recipe="MODEL_DATA", store="gains.qc"):
    """Return the arguments that solve {name: options} on data made by `planting`."""
    return [
        *overrides(
            input_ms={"path": path, "weight_column": "WEIGHT_SPECTRUM"},
            input_model={"recipe": recipe},
            output={"gain_directory": store, "overwrite": True, "flags": False},
            solver={"terms": list(terms), "iter_recipe": [iterations] * len(terms) * epochs},
            **terms,
        ),
        *more,
    ]


def solve(path, terms, *more, store="gains.qc", **keywords):
    """Calibrate in this process, and return the gains and the log."""
    run = in_process(*options(path, terms, *more, store=store, **keywords))
    assert run.code == 0, run.err
    return mpical.open_gains(store), run.out


def refusal(*arguments):
    """Return the one message with which a command fails, having written nothing."""
    before = sorted(Path().rglob("*"))
    run = in_process(*arguments)
    assert run.code == 1
    assert run.err.count("\n") == 1, run.err
    assert sorted(Path().rglob("*")) == before
    return run.err


def term(kind, times=0, chans=0, **more):
    return {"type": kind, "time_interval": times, "freq_interval": chans, **more}
