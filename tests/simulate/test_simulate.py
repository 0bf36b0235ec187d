from pathlib import Path

import numpy as np
import pytest
from casacore.tables import table
from running import in_process

from mpical.config.load import load_config
from mpical.simulate.score import score

WORKLOADS = Path(__file__).parents[2] / "configs/workloads"


@pytest.mark.parametrize("workload", ["B", "GKB", "J", "K", "KdE", "DD"])
def test_a_workload_scores_one_when_solved_and_far_more_when_not(workload):
    arguments = [str(WORKLOADS / f"{workload}.yaml")]
    path = load_config(arguments).input_ms.path
    assert in_process("simulate", path, "--scene", Path(path).stem, "--channels", 256).code == 0
    n_terms = len(load_config(arguments).terms)
    errors = []
    for recipe in ([0] * n_terms, [30] * n_terms * 10):
        assert in_process(*arguments, f"solver.iter_recipe={recipe}").code == 0
        errors.append(score(load_config(arguments)).error)
    assert errors[0] > 50 and 0.85 < errors[1] < 1.15


def test_simulated_noise_matches_the_weights():
    arguments = [
        "simulate",
        "a.ms",
        "--scene",
        "jones",
        "--windows",
        2,
        "--flagged",
        0.25,
        "--circular",
    ]
    assert in_process(*arguments).code == 0
    assert "exists" in in_process(*arguments).err
    assert in_process(*arguments[:1], "b.ms", *arguments[2:], "--noise", 0).code == 0
    with table("a.ms", ack=False) as noisy, table("b.ms", ack=False) as clean:
        noise = noisy.getcol("DATA") - clean.getcol("DATA")
        assert np.mean(noisy.getcol("WEIGHT_SPECTRUM") * abs(noise) ** 2) == pytest.approx(
            1, abs=0.01
        )
        assert noisy.getcol("FLAG").mean() == pytest.approx(0.25, abs=0.01)
