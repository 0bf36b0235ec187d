"""What the data leave free is fixed in the same way in every interval."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from planting import EYE, World, dagger, hands
from running import CORRECTED, solve, term


def without_common_leakage(world):
    leakage = 0.03 * world.draw(0, 0, 2, 2) * (1 - EYE)
    common = (leakage[..., 0, 1] - leakage[..., 1, 0].conj()).mean(axis=2, keepdims=True) / 2
    leakage[..., 0, 1] -= common
    leakage[..., 1, 0] += common.conj()
    return EYE + leakage


def polarisation_error(fitted, true):
    """Return the worst error, in Jy, of a source of 1 Jy that is half polarised."""
    source, error = np.array([[1.3, 0.3 + 0.2j], [0.3 - 0.2j, 0.7]]), np.linalg.solve(fitted, true)
    return abs(error[:, :, 1:] @ source @ dagger(error[:, :, :-1]) - source).max()


@pytest.mark.parametrize("more", [[], ["input_model.apply_p_jones=true"]])
def test_a_full_term_on_an_unpolarised_source_is_steady_across_a_bandpass(more):
    world = World(seed=1, n_time=2)
    gain = world.plant("diag_complex", 0, 1) @ without_common_leakage(world)
    world.observe(gain, snr=300, flagged=0)
    store, log = solve(world.write(), {"J": term("complex", 0, 1)}, *more)
    fitted = world.solved(store["J"])
    assert_allclose(np.angle(fitted[:, :, 0, 0, [0, 1], [0, 1]]), 0, atol=1e-9)
    assert polarisation_error(fitted, gain) < 0.02 and "WARNING" not in log


def test_a_full_term_keeps_what_a_polarised_source_measures():
    world = World(seed=2, polarised=0.2)
    common = np.array([[1, 0.1], [-0.1, 1]]) @ np.diag([np.exp(0.3j), 1])
    gain = world.plant("complex", phase=0.5) @ common
    store, _ = solve(world.observe(gain, snr=300).write(), {"J": term("complex")})
    assert polarisation_error(world.solved(store["J"]), gain) < 0.01


@pytest.mark.parametrize("chans", [0, 1])
def test_a_common_leakage_does_not_take_up_an_error_of_flux(chans):
    world = World(seed=3)
    gain = without_common_leakage(world)
    world.observe(gain * 1.01**0.5, snr=1000)
    store, log = solve(world.write(), {"D": term("leakage", 0, chans)})
    assert polarisation_error(world.solved(store["D"]), gain) < 0.004 and "WARNING" not in log


def test_a_common_leakage_is_fitted_where_the_source_is_polarised():
    world = World(seed=4, polarised=0.2)
    gain = without_common_leakage(world) + np.array([[0, 0.05 + 0.02j], [-0.05 + 0.02j, 0]])
    store, _ = solve(world.observe(gain, snr=1000).write(), {"D": term("leakage")})
    assert_allclose(world.solved(store["D"]), gain, atol=1e-3)


@pytest.mark.parametrize("cycles", [0.4, 3])
def test_the_phase_that_nulls_v_is_continuous_across_the_band(cycles):
    world = World(seed=5, n_chan=32)
    world.models[:] = [[1, 0.1], [0.1, 1]]
    band = np.linspace(-0.5, 0.5, 32)
    angle = 1.2 + 2 * np.pi * cycles * band + 2 * band**2
    gain = hands(np.stack([np.exp(1j * angle), np.ones(32)], axis=-1))[:, None, None]
    world.observe(np.broadcast_to(gain, (8, 32, 8, 1, 2, 2)), snr=20)
    world.flags[..., 5:9] = True
    terms = {"X": term("crosshand_phase_null_v", 0, 1, solve_per="array")}
    (dataset,) = solve(world.write(), terms)[0]["X"]
    ratio = (dataset.gains.values[0, :, 0, 0, 0] / np.exp(1j * angle))[~world.flags.all((0, 1))]
    assert_allclose(ratio, np.sign(ratio[0].real), atol=0.2)


@pytest.mark.parametrize("choice, first, second", [("[A005, A002]", 5, 2), ("5", 5, 6)])
def test_reference_antennas_are_taken_in_order_of_preference(choice, first, second):
    world = World(seed=6)
    world.observe(world.plant("phase"), flagged=0)
    world.flags[:4, (world.ant1 == 5) | (world.ant2 == 5)] = True
    store, _ = solve(world.write(), {"G": term("phase", 4)}, f"solver.reference_antenna={choice}")
    assert store["G"][0].reference_antenna.values.ravel().tolist() == [second, first]


def test_auto_takes_the_antenna_nearest_to_the_centre():
    world = World(seed=7)
    positions = world.observation.subtables()["ANTENNA"][0]["POSITION"]
    nearest = np.linalg.norm(positions - np.median(positions, axis=0), axis=1).argmin()
    path = world.observe(world.plant("phase")).write()
    store, log = solve(path, {"G": term("phase")}, "solver.reference_antenna=auto")
    assert store["G"][0].reference_antenna == nearest and "WARNING" not in log


@pytest.mark.parametrize("writes", [False, True])
def test_a_stand_in_reference_is_said_to_move_the_cross_hands_only_of_products(writes):
    world = World(seed=1)
    world.observe(world.plant("diag_complex", 1))
    world.flags[1, (world.ant1 == 0) | (world.ant2 == 0)] = True
    more = ["solver.reference_antenna=0", *(CORRECTED if writes else [])]
    log = " ".join(solve(world.write(), {"G": term("diag_complex", 1)}, *more)[1].split())
    assert "stood in" in log and ("cross-hand phase jumps" in log) == writes
