"""The joint step of a chain, against planted gains and a slow joint fit.

MPICAL_JOINT_SEEDS is the number of seeds of each sweep.
"""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose
from planting import EYE, World
from running import launch, options, solve, term
from slow_solver import solve_jointly

import mpical
from mpical.plan.memory import MemoryPlan, Strategy

UNTIL = "solver.until_converged=true"
N_SEEDS = int(os.environ.get("MPICAL_JOINT_SEEDS", "1"))


def peeling(seed, brightness, n_time=48, snr=3, phase=0.5):
    """A source that is some times the rest of the field, in which a visibility has that S/N."""
    world = World(seed=seed, n_ant=14, n_time=n_time, n_chan=32, n_dir=2)
    world.models[1] *= brightness
    peeled = world.plant("diag_complex", 8, 16, n_dir=2, phase=phase)
    peeled[:, :, :, 0] = EYE
    world.observe(world.plant("delay_and_offset", 1), peeled, snr=snr * brightness)
    terms = {
        "K": term("delay_and_offset", 1),
        "dE": term("diag_complex", 8, 16, direction_dependent=True),
    }
    return world, terms, n_time * 52 + n_time // 4 * 54


@pytest.mark.parametrize("seed", range(N_SEEDS))
@pytest.mark.parametrize("brightness", [10, 100, 1000, 10000])
def test_peeling_reaches_the_noise_limit_however_bright_the_source(brightness, seed):
    world, terms, n_unknowns = peeling(seed, brightness)
    store, log = solve(world.write(), terms, UNTIL, recipe=world.recipe)
    error = world.error(store, terms, n_unknowns, EYE)
    print(f"{brightness} {error:.3f}")
    assert error < 1.12 and "WARNING" not in log  # The limit itself scatters by 2.5%.


@pytest.mark.parametrize("seed", range(N_SEEDS))
def test_the_cross_hands_measure_the_phase_between_the_hands_of_an_outer_delay(seed):
    world = World(seed=seed, n_ant=14, n_time=24, n_chan=64)
    delays = world.plant("delay_and_offset", 1, turns=0.1)
    delays[..., 1, 1] *= np.exp(0.4j * world.rng.normal(size=(24, 1, 1, 1)))
    world.observe(delays, world.plant("complex", 4, 16, phase=0.2))
    terms = {"K": term("delay_and_offset", 1), "G": term("complex", 4, 16)}
    store, log = solve(world.write(), terms, UNTIL)
    n_unknowns = 24 * (14 * 8 - 4) + 24 * 54 - 6 * 27
    assert world.error(store, terms, n_unknowns) < 1.1 and "WARNING" not in log


DD = {"direction_dependent": True}
CHAINS = {
    "peeling": [term("delay_and_offset", 1), term("diag_complex", 0, 4, **DD)],
    "peeling, from sums": [term("phase", 2, 0), term("diag_complex", 0, 4, **DD)],
    "delay over full": [term("delay_and_offset", 2), term("complex", 0, 4)],
    "full over full, from sums": [term("complex", 0, 4), term("complex", 2, 0)],
    "three diagonals": [term("diag_complex", 2), term("delay"), term("diag_complex", 0, 2)],
    "rotation under leakage": [term("diag_complex"), term("leakage"), term("rotation", 2)],
}


@pytest.mark.parametrize("name", CHAINS)
def test_the_joint_steps_end_at_the_slow_joint_fit(name):
    chain = CHAINS[name]
    n_dir = 1 + any(settings.get("direction_dependent", False) for settings in chain)
    world = World(seed=1, n_ant=5, n_time=4, n_chan=8, n_dir=n_dir, polarised=0.3)
    world.models[1:] *= 5
    peeled = world.plant("diag_complex", phase=0.3, n_dir=n_dir)
    peeled[:, :, :, 0] = EYE
    world.observe(world.plant("phase", phase=0.4), peeled, snr=30, flagged=0.05)
    terms = {f"T{index}": settings for index, settings in enumerate(chain)}
    store, log = solve(world.write(), terms, UNTIL, recipe=world.recipe)
    slow, seen = solve_jointly(world, chain)
    fast, best = world.predict(*(world.solved(store[key]) for key in terms)), world.predict(*slow)
    distance, limit = (
        (world.weights * seen * abs(best - v) ** 2).sum() for v in (fast, world.noiseless)
    )
    assert distance < 0.03 * limit and "WARNING" not in log


def test_a_recipe_that_stops_short_is_warned_of_however_small_its_last_change():
    world, terms, n_unknowns = peeling(0, 1000, n_time=48)
    store, log = solve(world.write(), terms, recipe=world.recipe, epochs=12)
    assert world.error(store, terms, n_unknowns, EYE) > 3 and "still moving" in log


def test_a_delay_is_searched_again_once_the_peeled_gains_are_known():
    """Their phases jump by up to π across the band, which first puts K on side lobes."""
    world, terms, n_unknowns = peeling(0, 1000, n_time=48, phase=np.pi)
    store, log = solve(world.write(), terms, UNTIL, recipe=world.recipe)
    assert world.error(store, terms, n_unknowns, EYE) < 1.12 and "WARNING" not in log


SMOOTHED = {
    "in frequency": term("diag_complex", 8, 2, smooth_freq="300MHz", direction_dependent=True),
    "in time": term("diag_complex", 1, 16, smooth_time="80s", direction_dependent=True),
}


@pytest.mark.parametrize("name", SMOOTHED)
def test_peeling_with_a_smoothed_term_reaches_the_noise_limit_or_is_warned_of(name):
    world, terms, _ = peeling(0, 1000, n_time=16)
    peeled = world.plant("diag_complex", n_dir=2, phase=0.5)
    peeled[:, :, :, 0], terms["dE"] = EYE, SMOOTHED[name]
    path = world.observe(world.plant("delay_and_offset", 1), peeled, snr=3000).write()
    store, log = solve(path, terms, UNTIL, recipe=world.recipe)
    # K alone has 16 × 52 unknowns. Epochs end at over 100 on this scale.
    assert world.error(store, terms, 2000, EYE) < 0.7 and "WARNING" not in log
    store, log = solve(path, terms, recipe=world.recipe, epochs=25)
    assert world.error(store, terms, 2000, EYE) > 10 and "still moving" in log


TIE, TIED = ["A00[1234]"], [0, 1, 1, 1, 1, *range(5, 14)]
PEELED, DELAYS = term("diag_complex", 8, 16, **DD), term("delay_and_offset", 1)
HARD_CHAINS = {  # The terms, the directions, and about how many unknowns they have together.
    "amplitude": ({"A": term("amplitude", 1), "dE": PEELED}, 2, 660),
    "amplitude and phase": (
        {"A": term("amplitude", 1), "P": term("phase", 1), "dE": PEELED},
        2,
        1080,
    ),
    "one term tied": ({"K": DELAYS | {"tie_antennas": TIE}, "dE": PEELED}, 2, 860),
    "both tied": (
        {"K": DELAYS | {"tie_antennas": TIE}, "dE": PEELED | {"tie_antennas": TIE}},
        2,
        810,
    ),
    "unlike intervals": ({"K": DELAYS, "dE": term("diag_complex", [16, 8, 16], 16, **DD)}, 3, 1160),
    "ten directions": ({"K": DELAYS, "dE": PEELED}, 10, 2780),
    "ten, smoothed": (
        {"K": DELAYS, "dE": term("diag_complex", 8, 4, smooth_freq="300MHz", **DD)},
        10,
        4000,
    ),
}


def hard_chain(name, n_ant=14, n_time=16, n_chan=32):
    """Return the data for one of those, with a source that is 1,000 times the field."""
    terms, n_dir, _ = HARD_CHAINS[name]
    world = World(n_ant=n_ant, n_time=n_time, n_chan=n_chan, n_dir=n_dir)
    tied = [*TIED[:5], *range(5, n_ant)]
    world.models[1] *= 1000
    peeled = world.plant("diag_complex", n_dir=n_dir, phase=0.5)[:, :, tied]
    peeled[:, :, :, 0] = EYE
    planted = {
        "A": abs(world.plant("diag_complex", 1)),
        "P": world.plant("phase", 1),
        "K": world.plant("delay_and_offset", 1)[:, :, tied],
        "dE": peeled,
    }
    return world.observe(*map(planted.get, terms), snr=3000)


@pytest.mark.parametrize("name", HARD_CHAINS)
def test_peeling_reaches_the_noise_limit_with_any_kind_of_term(name):
    """Term by term, these end at 2 to 80 times the limit."""
    (terms, _, n_unknowns), world = HARD_CHAINS[name], hard_chain(name)
    store, log = solve(world.write(), terms, UNTIL, recipe=world.recipe)
    error = world.error(store, terms, 4000, EYE) * 4000 / n_unknowns
    print(f"{name} {error:.3f}")
    assert error < 1.2 and "WARNING" not in log  # The limit itself scatters by 5%.


@pytest.mark.parametrize("more", [[UNTIL], []])
def test_an_amplitude_needs_no_phases_that_are_right(more):
    """The phases wander by ±1.2 rad within P's interval. A fit of χ² would lose 20% of the gain."""
    world = World(seed=1, n_ant=10, n_time=16)
    planted = abs(world.plant("diag_complex"))
    path = world.observe(planted, world.plant("phase", 1, phase=1.2), snr=100).write()
    store, log = solve(path, {"A": term("amplitude"), "P": term("phase")}, *more)
    assert_allclose(world.solved(store["A"]), planted, atol=0.005)
    assert "still moving" not in log


@pytest.mark.parametrize("more", [[UNTIL], []])
def test_cuts_on_the_edges_of_intervals_change_nothing(more):
    world, terms, _ = peeling(1, 10, n_time=16)
    path = world.write()
    whole, cut = (
        solve(
            path,
            terms,
            *more,
            f"input_ms.time_chunk={n}",
            recipe=world.recipe,
            epochs=5,
            store=f"{n}.qc",
        )[0]
        for n in (0, 8)
    )
    for name in terms:
        assert_allclose(world.solved(cut[name]), world.solved(whole[name]), atol=1e-5)


@pytest.mark.parametrize("outer", [term("delay_and_offset", 1), term("phase", 4)])
def test_a_team_and_a_rank_that_reads_again_take_the_same_steps(monkeypatch, outer):
    world, terms, _ = peeling(2, 30, n_time=8)
    peeled = world.plant("diag_complex", 8, 16, n_dir=2, phase=0.5)
    peeled[:, :, :, 0] = EYE
    path = world.observe(world.plant("phase", 4), peeled, snr=100).write()
    terms["K"] = outer

    def fitted():
        store = mpical.open_gains("gains.qc")
        return world.predict(*(world.solved(store[name]) for name in terms))

    solve(path, terms, UNTIL, recipe=world.recipe)
    expected = fitted()
    run = launch(*options(path, terms, UNTIL, recipe=world.recipe), ranks=3)
    assert run.code == 0 and "WARNING" not in run.out, run.err
    assert_allclose(fitted(), expected, atol=2e-3)  # The noise is 0.3.
    reading = MemoryPlan(Strategy.DISK, 1 << 20, spills=False)
    monkeypatch.setattr("mpical.run.task.plan_memory", lambda *_: reading)
    monkeypatch.setattr("mpical.solve.passes.KEPT_SLOPE_BYTES", 0)
    monkeypatch.setattr("mpical.solve.passes.GAIN_SLAB_CELLS", 1)
    solve(path, terms, UNTIL, recipe=world.recipe)
    assert_allclose(fitted(), expected, atol=2e-3)


@pytest.mark.parametrize(
    "n_dir, outer, inner",
    [
        (2, {}, {}),
        (2, {"tie_antennas": ["A00[123]"]}, {}),
        (2, {}, {"tie_antennas": ["A00[123]"]}),
        (3, {}, {"time_interval": [4, 4, 8]}),
        (9, {}, {}),
    ],
)
def test_errors_allow_for_the_other_term(n_dir, outer, inner):
    """Each 4 integrations are a draw. Alone, dE would seem to be known 10 to 30 times too well."""
    world = World(seed=3, n_ant=10, n_time=400, n_chan=8, n_dir=n_dir)
    world.models[1] *= 30
    world.observe(world.plant("phase", phase=0.2)[:, :, TIED[:10]], snr=300, flagged=0)
    terms = {"G": term("phase", 1) | outer, "dE": term("phase", 4, **DD) | inner}
    (dataset,) = solve(world.write(chunk_rows=5000), terms, UNTIL, recipe=world.recipe)[0]["dE"]
    peeled = dataset.isel(direction=1, antenna=slice(1, None))
    stated, scatter = peeled.param_errors.mean("param_time"), peeled.params.std("param_time")
    for antennas in (slice(3), slice(3, None)):
        assert abs((stated / scatter).isel(antenna=antennas).mean() - 1) < 0.2


def test_errors_allow_for_the_other_term_even_if_the_epochs_run_out():
    (terms, *_), world = HARD_CHAINS["amplitude"], hard_chain("amplitude")
    ended, cut = (
        solve(world.write(), terms, UNTIL, f"solver.max_epochs={n}", recipe=world.recipe)[0]["A"][0]
        .param_errors.median()
        .item()
        for n in (50, 2)
    )
    assert cut > 0.5 * ended  # With dE fixed, it would be 300 times smaller.


@pytest.mark.parametrize(
    "n_dir, kind, n_chan",
    [(11, "phase", 24), (11, "diag_complex", 24), (18, "phase", 8), (18, "diag_complex", 24)],
)
def test_errors_allow_for_many_directions_that_look_alike(n_dir, kind, n_chan):
    """From sums, and from a design. Alone, each would seem to be known 3 times too well."""
    world = World(seed=3, n_ant=14, n_time=120, n_chan=n_chan, n_dir=n_dir)
    world.models[2::2] = world.models[1:-1:2] + 0.3 * world.models[2::2]
    world.observe(world.plant("phase", phase=0), snr=1000, flagged=0)
    terms = {"dE": term(kind, 4, **DD)}
    (dataset,) = solve(world.write(chunk_rows=5000), terms, UNTIL, recipe=world.recipe)[0]["dE"]
    pairs = dataset.isel(direction=slice(1, 11), antenna=slice(1, None))
    if kind == "phase":
        ratios = pairs.param_errors.mean("param_time") / pairs.params.std("param_time")
    else:
        ratios = pairs.gain_errors.mean("gain_time") / pairs.gains.std("gain_time")
    assert abs(ratios.mean() - 1) < 0.15


def test_tied_antennas_and_unlike_intervals_stay_shared_in_a_joint_step():
    world = World(seed=4, n_ant=8, n_time=8, n_chan=8, n_dir=3)
    world.models[1] *= 10
    peeled = world.plant("diag_complex", n_dir=3, phase=0.3)
    peeled[:, :, :, 0] = EYE
    world.observe(world.plant("phase", 1)[:, :, [0, 1, 1, 1, 4, 5, 6, 7]], peeled, snr=100)
    terms = {
        "G": term("phase", 1, tie_antennas=["A00[123]"]),
        "dE": term("diag_complex", [8, 4, 8], **DD),
    }
    store, log = solve(world.write(), terms, UNTIL, recipe=world.recipe)
    gains, peeled = (world.solved(store[name]) for name in terms)
    assert (
        np.ptp(abs(gains[:, :, 1:4] - gains[:, :, 1:2]))
        == np.ptp(abs(peeled[:, :, :, 2] - peeled[:1, :, :, 2]))
        == 0
    )
    misfit = world.weights * EYE * abs(world.predict(gains, peeled) - world.noiseless) ** 2
    assert 2 * misfit[~world.flags].sum() < 1.4 * (8 * 10 + 3 * 30) and "WARNING" not in log


def test_a_joint_step_leaves_the_common_leakage_at_zero():
    world = World(seed=5)
    world.observe(world.plant("phase", 2, phase=0.5), world.plant("complex", phase=0.5))
    terms = {"P": term("phase", 2), "G": term("diag_complex"), "D": term("leakage")}
    leakage = world.solved(solve(world.write(), terms, UNTIL)[0]["D"])[0, 0, :, 0]
    assert (
        abs((leakage[:, 0, 1] - leakage[:, 1, 0].conj()).sum()) < 1e-9 < abs(leakage[:, 0, 1]).min()
    )
