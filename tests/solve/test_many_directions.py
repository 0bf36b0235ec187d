"""Many directions, solved from the design matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from planting import World, take_rows
from running import launch, options, solve, term

import mpical
from mpical.plan.memory import Strategy, plan_memory

DD = {"direction_dependent": True, "pinned_directions": []}
PINNED = {"direction_dependent": True}


def untidy(n_dir=3, **sizes):
    """Return a set with rows that are missing, repeated and out of order, and its recipe."""
    world = World(n_dir=n_dir, **{"n_ant": 9, "n_time": 7, "n_chan": 11} | sizes)
    world.models[:, :2, ..., [0, 1], [1, 0]] = 0  # The first rows are unpolarised.
    world.observe(world.plant("diag_complex", 4, 0, phase=0.3, n_dir=n_dir))
    columns = world.columns()
    n_rows = len(columns["TIME"])
    rows = np.sort(world.rng.integers(n_rows, size=2 * n_rows))
    rows = rows[np.argsort(columns["TIME"][rows] + world.rng.random(len(rows)))]
    return world.write(columns=take_rows(columns, rows)), world.recipe


CHAINS = {
    "diagonal": {"dE": term("diag_complex", 4, 4, **DD)},
    "full": {"dE": term("complex", 4, 4, **DD)},
    "short cells": {"dE": term("diag_complex", 2, 4, **DD)},
    "long cells": {"dE": term("complex", 0, 8, **DD)},
    "scalar phase": {"dE": term("phase", 4, 4, scalar=True, **DD)},
    "delay": {"dE": term("delay_and_offset", 4, 4, **DD)},
    "amplitude": {"dE": term("amplitude", 4, 4, **DD)},
    "smoothed": {"dE": term("diag_complex", 4, 1, smooth_freq="200MHz", **DD)},
    "tied": {"dE": term("diag_complex", 4, 4, tie_antennas="['A00[0-2]']", **DD)},
    "own intervals": {"dE": term("diag_complex", "[2,4,4]", 4, **DD)},
    "pinned": {"G": term("phase", 1, 0), "dE": term("diag_complex", 4, 4, **PINNED)},
    "under a full term": {"G": term("complex"), "dE": term("diag_complex", 4, 4, **PINNED)},
    "over a full term": {"dE": term("complex", 4, 4, **PINNED), "G": term("complex")},
}


@pytest.mark.parametrize("chain, polarised", [*((name, 0.2) for name in CHAINS), ("full", 0)])
def test_the_design_gives_the_gains_that_the_sums_do(monkeypatch, chain, polarised):
    (path, recipe), found = untidy(polarised=polarised), []
    for choice in (False, True):

        def keeps_design(partition, index, choice=choice):
            return choice and partition.terms[index].n_dir > 1

        monkeypatch.setattr("mpical.plan.strategy.keeps_design", keeps_design)
        store, _ = solve(path, CHAINS[chain], recipe=recipe, iterations=100, store=f"{choice}.qc")
        found.append(store["dE"][0])
    sums, design = found
    assert_array_equal(design.gain_flags, sums.gain_flags)
    # Each stops within 1e-6 a step of the minimum, and their float32 roundings differ.
    assert_allclose(design.gains, sums.gains, atol=3e-4)
    assert_allclose(design.jhj, sums.jhj, atol=1e-3 * float(abs(sums.jhj).max()))
    assert_allclose(design.chi2, sums.chi2, rtol=2e-3)


@pytest.mark.parametrize("chans", [4, 20], ids=["as it is", "compressed"])
def test_memory_threads_and_teams_change_no_gain(monkeypatch, chans):
    path, recipe = untidy(16, n_ant=14, n_time=4, n_chan=24, polarised=0.2)
    arguments = path, {"dE": term("diag_complex", 4, chans, **DD)}
    expected = solve(*arguments, recipe=recipe, store="alone.qc")[0]["dE"][0].gains
    run = launch(*options(*arguments, "mpi.threads=2", recipe=recipe), ranks=3, NUMBA_NUM_THREADS=2)
    assert run.code == 0, run.err
    assert_allclose(mpical.open_gains("gains.qc")["dE"][0].gains, expected, atol=1e-5)

    def from_disk(*arguments):
        return plan_memory(*arguments)._replace(strategy=Strategy.DISK, batch_bytes=1)

    monkeypatch.setattr("mpical.run.task.plan_memory", from_disk)
    assert_allclose(solve(*arguments, recipe=recipe)[0]["dE"][0].gains, expected, atol=1e-9)


@pytest.mark.parametrize("phase", [0.3, np.pi])
def test_forty_directions_converge_in_tens_of_iterations(phase):
    world = World(n_dir=40, n_ant=16, n_time=4, n_chan=16)
    world.observe(world.plant("diag_complex", phase=phase, n_dir=40))
    store, log = solve(world.write(), {"dE": term("diag_complex", **DD)}, recipe=world.recipe)
    assert "WARNING" not in log
    assert world.error(store, ["dE"], 40 * 2 * 31, np.eye(2)) < 1.1  # 1 ± 0.03


def test_until_converged_stops_many_directions_well_within_the_noise_of_their_minimum():
    world = World(seed=2, n_ant=8, n_time=4, n_chan=8, n_dir=24)
    path = world.observe(world.plant("diag_complex", phase=0.3, n_dir=24)).write()
    fits, counts = [], []
    for more in ("solver.until_converged=true", "solver.convergence_criteria=1e-8"):
        terms = {"dE": term("diag_complex", **DD)}
        store, log = solve(path, terms, more, recipe=world.recipe, iterations=200)
        fits.append(world.predict(world.solved(store["dE"])))
        counts.append(int(store["dE"][0].conv_iter.sum()))
        assert "WARNING" not in log
    weights = world.weights * np.eye(2) * ~world.flags[..., None, None]
    distance, limit = ((weights * abs(fits[1] - v) ** 2).sum() for v in (fits[0], world.noiseless))
    assert distance < 1e-3 * limit and counts[0] < 0.7 * counts[1]
