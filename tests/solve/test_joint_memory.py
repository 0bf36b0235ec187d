"""Joint steps within the memory that is planned for them, on a team, and reading again.

MPICAL_JOINT_SEEDS above 1 adds the other chains, and larger data.
"""

import re
import tracemalloc

import pytest
from numpy.testing import assert_allclose
from running import launch, options, solve, term
from skies import UNSMEARED, pointed_field, write_tigger
from test_joint import DD, DELAYS, HARD_CHAINS, N_SEEDS, UNTIL, hard_chain

import mpical
from mpical.plan.memory import MemoryPlan, Strategy
from mpical.run import task

CASES = ["pointing", "many directions", "amplitude", "both tied", "ten, smoothed"]
if N_SEEDS > 1:
    CASES = list(dict.fromkeys([*CASES, *HARD_CHAINS]))


def case(name, **sizes):
    """Return the path of some data, their terms, more options, and the recipe of the model."""
    if name == "pointing":
        sizes.pop("n_chan")
        field, sources, through, more = pointed_field(**sizes)
        field.models = through(2e-4 * field.normal(1, field.n_ant).repeat(field.n_time, 0))[None]
        field.observe(field.plant("diag_complex", 2), snr=3000)
        terms = {"G": term("diag_complex", 2), "P": term("pointing", 8)}
        recipe = write_tigger("sky.lsm.html", sources) + "@dE"
        return field.save(), terms, [*more, UNSMEARED, UNTIL], recipe
    if name == "many directions":
        world = hard_chain("ten directions", **sizes)
        return (
            world.write(),
            {"K": DELAYS, "dE": term("diag_complex", 4, 8, **DD)},
            [UNTIL],
            world.recipe,
        )
    world = hard_chain(name, **sizes)
    return world.write(), HARD_CHAINS[name][0], [UNTIL], world.recipe


@pytest.mark.parametrize("name", CASES)
def test_a_solve_takes_no_more_than_is_planned(name, monkeypatch):
    """Arrays are traced, since the resident size of so small a run is mostly Python's."""
    scale = 2 if N_SEEDS > 1 else 1
    path, terms, more, recipe = case(name, n_ant=14 * scale, n_time=16 * scale, n_chan=32 * scale)
    shares, reduce_chain, solve_chain = [], task.reduce_chain, task.solve_chain

    def reducing(*arguments):
        tracemalloc.start()
        return reduce_chain(*arguments)

    def solving(chain, reweight):
        has_converged = solve_chain(chain, reweight)
        shares.append(tracemalloc.get_traced_memory()[1] / chain.memory.n_bytes)
        tracemalloc.stop()
        return has_converged

    monkeypatch.setattr(task, "reduce_chain", reducing)
    monkeypatch.setattr(task, "solve_chain", solving)
    solve(path, terms, *more, "solver.max_epochs=2", recipe=recipe, iterations=2)
    print(f"{name}: {max(shares):.2f} of the estimate")
    assert 0.05 < max(shares) < 1


@pytest.mark.parametrize("name", CASES)
def test_a_team_in_the_least_memory_and_a_rank_that_reads_again_agree(name, monkeypatch):
    path, terms, more, recipe = case(
        name, n_ant=14, n_time=16 if "unlike" in name else 8, n_chan=16
    )
    expected, log = solve(path, terms, *more, recipe=recipe, store="alone.qc")
    assert "WARNING" not in log

    def assert_agrees():
        for key, (found,) in mpical.open_gains("gains.qc").items():
            (wanted,) = expected[key]
            values, errors = (
                ("params", "param_errors") if "params" in found else ("gains", "gain_errors")
            )
            worst = (
                abs(found[values] - wanted[values]) / wanted[errors].where(wanted[errors] > 0)
            ).max()
            assert worst < 0.3  # In errors. Each stops within 0.02 noise limits of the minimum.
            # At this S/N, the rounding of the sums moves χ² and the errors by up to 3%.
            assert_allclose((found[errors] / wanted[errors]).median(), 1, atol=0.05)

    arguments = options(path, terms, *more, recipe=recipe)
    message = launch(*arguments, "mpi.memory_limit=100MB", ranks=2).err
    least = int(re.search(r"least that would do is (\d+) MB", message)[1])
    run = launch(*arguments, f"mpi.memory_limit={least}MB", ranks=2)
    assert run.code == 0 and "Teams of up to 2" in run.out, run.out + run.err
    assert int(re.search(r"Peak memory: (\d+) MB", run.out)[1]) <= least
    assert_agrees()
    reading = MemoryPlan(Strategy.DISK, 1 << 20, spills=False)
    monkeypatch.setattr(task, "plan_memory", lambda *_: reading)
    solve(path, terms, *more, recipe=recipe)
    assert_agrees()
