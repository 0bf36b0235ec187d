"""mpical.calibrate"""

import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from outcomes import BANDPASS, spoilt
from running import launch, options, solve

import mpical


def test_a_script_gets_the_commands_gains_and_a_typed_result():
    expected, log = solve(spoilt("a.zarr"), BANDPASS)
    Path("a.yaml").write_text("solver: {terms: [B]}\nB: {type: diag_complex, time_interval: 3}")
    mapping = {
        "input_ms": {"path": Path("a.zarr"), "weight_column": "WEIGHT_SPECTRUM"},
        "output": {"gain_directory": "b.qc", "flags": False, "resume": True},
        "solver": {"iter_recipe": np.array([50])},
        "B": {"time_interval": 0},
    }
    handler, layers = signal.getsignal(signal.SIGTERM), [Path("a.yaml"), mapping]
    result = mpical.calibrate([*layers, "input_model.recipe=MODEL_DATA"])
    assert_array_equal(
        mpical.open_gains(result.gain_directory)["B"][0].gains, expected["B"][0].gains
    )
    assert isinstance(result.terms["B"], mpical.TermResult) and result.terms["B"].converged == 1
    assert result.terms["B"].flagged == {"no data": 3 / 16 / 8}
    assert f"{result.samples['used']:,} used" in log and result.warnings[0] in log
    assert signal.getsignal(signal.SIGTERM) == handler
    assert mpical.calibrate([*layers, "input_model.recipe=MODEL_DATA"]) == result


def test_faults_are_typed():
    with pytest.raises(mpical.ConfigError, match="Did you mean path"):
        mpical.calibrate({"input_ms": {"pth": "a.ms"}})
    with pytest.raises(mpical.DataError, match="no Measurement Set"):
        mpical.calibrate("input_ms.path=absent.ms")


SCRIPT = """
import sys, mpical
from mpi4py import MPI
world = MPI.COMM_WORLD
half = world.Split(world.rank // 2)
letter = half.isend("the caller's own", 1 - half.rank)
try:
    mpical.calibrate("input_ms.path=absent.ms", half)
except mpical.DataError:
    result = mpical.calibrate([*sys.argv[1:], f"output.gain_directory={world.rank // 2}.qc"], half)
assert half.recv() == "the caller's own"
letter.wait()
assert len({each.terms["B"].iterations for each in world.allgather(result)}) == 1
"""


def test_communicators_calibrate_side_by_side_and_survive_a_fault():
    arguments = options(spoilt("a.zarr", n_scan=2), BANDPASS)
    run = launch(*arguments, ranks=4, program=[sys.executable, "-c", SCRIPT])
    assert run.code == 0 and run.out.count("on 2 ranks") == 2, run.err
    assert_array_equal(*(mpical.open_gains(f"{n}.qc")["B"][1].gains for n in (0, 1)))
