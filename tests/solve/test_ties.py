"""Antennas that share one solution."""

import numpy as np
import pytest
from formulas import plant
from numpy.testing import assert_allclose, assert_array_equal
from outcomes import assert_alike, outcome
from planting import EYE, World, hands
from running import launch, options, refusal, solve, term
from slow_solver import START, fitted_correlations, solve_term

DD = {"direction_dependent": True}
PER_ANTENNA = [kind for kind in START if not kind.startswith("crosshand")]


def tying(world, *ties):
    """Return the option for some lists of antennas, and the antenna whose gain each one has."""
    (antennas,) = world.observation.subtables()["ANTENNA"]
    names, leaders = antennas["NAME"], np.arange(world.n_ant)
    for tie in ties:
        leaders[list(tie)] = tie[0]
    return {"tie_antennas": [[str(names[ant]) for ant in tie] for tie in ties]}, leaders


def touching(world, antenna):
    return (world.ant1 == antenna) | (world.ant2 == antenna)


@pytest.mark.parametrize(
    "kind, more", [*((kind, {}) for kind in PER_ANTENNA), ("phase", DD), ("complex", DD)]
)
def test_a_tie_has_the_least_squares_fit(kind, more):
    """The planted gains are not tied, so the fit is a compromise between the antennas."""
    world = World(seed=1, n_ant=6, n_time=4, n_chan=8, n_dir=1 + len(more), polarised=0.3)
    tied, leaders = tying(world, (0, 2, 3), (1, 5))
    gain = plant(world, kind, angle=0.2, delay_turns=0.05, tec_turns=0.01)[1]
    world.observe(gain, snr=10)
    settings = term(kind, 2, **tied, **more)
    exactly = "solver.convergence_criteria=1e-8"
    store, _ = solve(world.write(), {"G": settings}, exactly, recipe=world.recipe, iterations=100)
    found, expected = world.solved(store["G"]), solve_term(world, [], settings, [], leaders)
    assert_array_equal(found, found[:, :, leaders])
    fitted = fitted_correlations(expected, [])
    # For float32 sums, and the slow solver's last step.
    assert_allclose(world.predict(found) * fitted, world.predict(expected) * fitted, atol=1e-4)


@pytest.mark.parametrize(
    "kind, n_param, n_dir",
    [("delay_and_offset", 2, 1), ("diag_complex", 2, 1), ("phase", 1, 3), ("diag_complex", 2, 3)],
)
def test_tied_gains_of_any_phase_are_found_at_the_noise_limit_of_fewer_unknowns(
    kind, n_param, n_dir
):
    """The first tied antenna, which is the reference, has no data at all."""
    world = World(seed=2, n_ant=12, n_time=200, n_chan=16, n_dir=n_dir)
    tied, leaders = tying(world, range(6), (8, 9))
    world.observe(world.plant(kind, 1, n_dir=n_dir)[:, :, leaders], snr=5)
    world.flags[:, touching(world, 0)] = True
    more = DD | {"pinned_directions": []} if n_dir > 1 else {}
    terms = {"G": term(kind, 1, **tied, **more)}
    store, log = solve(world.write(chunk_rows=5000), terms, recipe=world.recipe)
    n_free = 6 * n_param - (n_param if kind != "diag_complex" else 1)
    assert 0.9 < world.error(store, "G", 200 * 2 * n_dir * n_free, EYE) < 1.1
    (dataset,) = store["G"]
    assert "WARNING" not in log and not dataset.gain_flags.values.any()
    assert not dataset.reference_antenna.values.any()
    assert_allclose(np.angle(dataset.gains.values[:, :, :6, :, 0]), 0, atol=1e-12)


@pytest.mark.parametrize("reference", [0, 9])
@pytest.mark.parametrize(
    "kind", ["phase", "delay_and_offset", "diag_complex", "amplitude", "leakage"]
)
def test_stated_errors_of_ties_match_the_scatter(kind, reference):
    """Each integration is a draw of the noise."""
    world = World(seed=1, n_ant=10, n_time=400, n_chan=8, polarised=0.4)
    tied, leaders = tying(world, range(5), (5, 6))
    world.observe(plant(world, kind, angle=0.2, delay_turns=0.2)[1][:, :, leaders], flagged=0)
    terms, more = {"G": term(kind, 1, **tied)}, f"solver.reference_antenna={reference}"
    (dataset,) = solve(world.write(chunk_rows=5000), terms, more)[0]["G"]
    name = "param" if "params" in dataset else "gain"
    scatter = dataset[f"{name}s"].values.std(axis=0)
    stated = np.sqrt((dataset[f"{name}_errors"].values ** 2).mean(axis=0))
    is_fixed = scatter < 1e-9 * scatter.max(axis=(0, 1, 2)) + 1e-300
    ratios = stated[~is_fixed] / scatter[~is_fixed]
    assert (
        not stated[is_fixed].any() and abs(ratios - 1).max() < 0.2
    )  # 400 draws know each to 3.5%.


def test_smoothing_gains_from_a_tie():
    world = World(seed=3, n_ant=10, n_time=4, n_chan=32)
    tied, leaders = tying(world, range(6))
    world.observe(world.plant("delay_and_offset", 1, turns=0.5)[:, :, leaders], snr=3)
    path, smooth = world.write(), {"smooth_freq": f"{np.ptp(world.freq) / 4}Hz"}
    errors = []
    for more in ({}, tied):
        store, log = solve(path, {"G": term("phase", 1, 1, **smooth, **more)})
        found = world.solved(store["G"])
        errors.append((abs(world.predict(found) - world.noiseless) ** 2).mean())
    assert_array_equal(found, found[:, :, leaders])
    assert "WARNING" not in log and errors[1] < 0.65 * errors[0]  # 4 free phases against 9.


@pytest.mark.parametrize("kind", ["phase", "diag_complex"])
def test_a_dead_antenna_is_flagged_and_leaves_its_tie_unharmed(kind):
    world = World(seed=4, n_ant=10)
    tied, leaders = tying(world, range(5))
    gain = world.plant(kind)[:, :, leaders]
    gain[:, :, 0] = 0
    store, log = solve(world.observe(gain).write(), {"G": term(kind, **tied)})
    assert_array_equal(store["G"][0].gain_flags.values.ravel(), np.arange(10) == 0)
    misfit = world.predict(world.solved(store["G"])) - world.noiseless
    assert "no signal" in log and abs(misfit[:, ~touching(world, 0)]).max() < 0.01


def test_a_tie_joins_parts_of_the_array_and_pools_its_baselines():
    world = World(seed=5, n_ant=8)
    tied, leaders = tying(world, (3, 4))
    world.observe(world.plant("diag_complex")[:, :, leaders])
    world.flags[:, (world.ant1 < 4) != (world.ant2 < 4)] = True
    store, log = solve(world.write(), {"G": term("diag_complex", min_baselines=3, **tied)})
    assert "WARNING" not in log
    assert_allclose(world.predict(world.solved(store["G"])), world.noiseless, atol=0.04)


def test_a_tie_alone_has_its_amplitude_from_its_own_baselines():
    world = World(seed=6, n_ant=6)
    tied, _ = tying(world, range(4))
    world.observe(hands(np.full((8, 16, 6, 1, 2), 3j)))
    world.flags[:, world.ant2 > 3] = True
    (dataset,) = solve(world.write(), {"G": term("diag_complex", **tied)})[0]["G"]
    assert_allclose(dataset.gains.values[:, :, :4, :, ::3], 3, rtol=0.01)


def test_a_loaded_start_that_is_not_tied_ends_where_a_fresh_one_does():
    world = World(seed=7)
    tied, leaders = tying(world, (1, 2, 3))
    path = world.observe(world.plant("delay_and_offset")[:, :, leaders], snr=3).write()
    solve(path, {"K": term("delay_and_offset")}, store="free.qc")
    fresh, loaded = (
        world.solved(solve(path, {"K": term("delay_and_offset", **tied, **more)})[0]["K"])
        for more in ({}, {"load_from": "free.qc/K"})
    )
    assert_allclose(loaded, fresh, atol=1e-4)
    fixed = {"K": term("delay_and_offset", load_from="free.qc/K", **tied)}
    assert "acts as a term is solved" in refusal(*options(path, fixed, iterations=0, store="b.qc"))


def test_a_team_ties_as_one_rank_does():
    world = World(seed=8)
    tied, leaders = tying(world, (0, 1, 2))
    path = world.observe(world.plant("diag_complex", 0, 4)[:, :, leaders]).write()
    terms = {"G": term("diag_complex", 0, 4, **tied)}
    solve(path, terms, store="one.qc")
    assert "Teams of up to 2" in launch(*options(path, terms), ranks=2).out
    assert_alike(outcome(path, columns=[]), outcome(path, "one.qc", columns=[]))


@pytest.mark.parametrize(
    "ties, words",
    [
        (["XX*"], "no antenna matches XX*"),
        ([["CS1", "RS9"]], "no antenna matches RS9"),
        (["CS*", ["RS1", "cs2"]], "CS2 is in both CS* and [RS1, cs2]"),
        (["CS1", "CS2"], "CS1 names fewer than two antennas"),
        (["?S*"], "set G.solve_per=array"),
    ],
)
def test_bad_ties_are_refused(ties, words):
    world = World(n_ant=4)
    subtables = world.observation.subtables()
    subtables["ANTENNA"][0]["NAME"] = np.array(["CS1", "CS2", "RS1", "RS2"])
    path = world.observe(world.plant("phase")).write(subtables=subtables)
    assert words in refusal(*options(path, {"G": term("phase", tie_antennas=ties)}))
