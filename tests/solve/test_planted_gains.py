"""The best possible estimator has an error of 1; with 2,000 unknowns it scatters by 0.03."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from planting import EYE, World, hands
from running import solve, term

LIMIT = 1.2
N = 10
UNKNOWNS = {
    "complex": 8 * N - 4,
    "diag_complex": 4 * N - 2,
    "phase": 2 * N - 2,
    "delay": 2 * N - 2,
    "delay_and_offset": 4 * N - 4,
}


@pytest.mark.parametrize("snr", [3, 1000])
@pytest.mark.parametrize("kind", UNKNOWNS)
def test_each_type_reaches_the_noise_limit_with_phases_all_round_the_circle(kind, snr):
    world = World(seed=3, n_ant=N, n_time=56, n_chan=32)
    world.observe(world.plant(kind, 1, 16), snr=snr)
    store, log = solve(world.write(), {"G": term(kind, 1, 16)})
    assert 0.8 < world.error(store, "G", 112 * UNKNOWNS[kind]) < LIMIT
    assert "did not converge" not in log


@pytest.mark.parametrize("amplitude", [1e-4, 0.01, 300])
@pytest.mark.parametrize("kind", ["complex", "diag_complex"])
def test_gains_far_from_one_reach_the_noise_limit(kind, amplitude):
    world = World(seed=4, n_ant=N, n_time=16, n_chan=16)
    world.observe(world.plant(kind, 1, 4, amplitude=amplitude), snr=1000)
    store, _ = solve(world.write(), {"G": term(kind, 1, 4)}, iterations=25)
    assert world.error(store, "G", 64 * UNKNOWNS[kind]) < LIMIT


@pytest.mark.parametrize("scale", [1e-4, 1e4])
@pytest.mark.parametrize("kind", ["phase", "delay_and_offset"])
def test_a_phase_term_does_not_depend_on_the_flux_scale(kind, scale):
    world = World(seed=5)
    world.observe(world.plant(kind, 2), snr=2)
    expected, _ = solve(world.write("one.zarr"), {"G": term(kind, 2)}, iterations=25)
    world.data *= scale
    scaled, log = solve(world.write(), {"G": term(kind, 2)}, iterations=25)
    assert_allclose(scaled["G"][0].gains, expected["G"][0].gains, atol=1e-5)
    assert "did not converge" not in log


@pytest.mark.parametrize("snr, amplitude", [(3, 1.0), (1000, 0.01)])
@pytest.mark.parametrize("order", ["GKB", "KGB", "BKG"])
def test_gain_delay_and_bandpass_reach_the_noise_limit(order, snr, amplitude):
    world = World(seed=6, n_ant=N, n_time=6, n_chan=32, n_scan=2)
    bandpass = world.plant("diag_complex", 6, 1, phase=0.1)
    gain = world.plant("diag_complex", 6, amplitude=amplitude)
    world.observe(gain, world.plant("delay", 6, turns=5), bandpass, snr=snr)
    kinds = {"G": term("diag_complex"), "K": term("delay"), "B": term("diag_complex", 0, 1)}
    store, _ = solve(world.write(), {name: kinds[name] for name in order}, epochs=2)
    assert world.error(store, order, 64 * UNKNOWNS["diag_complex"]) < LIMIT


@pytest.mark.parametrize("order", ["GK", "KG"])
def test_a_delay_without_offset_is_found_whatever_phase_another_term_holds(order):
    world = World(seed=7, n_ant=N, n_time=40, n_chan=32)
    world.observe(world.plant("diag_complex", 1), world.plant("delay", 1, turns=6), snr=5)
    kinds = {"G": term("diag_complex", 1), "K": term("delay", 1)}
    store, _ = solve(world.write(), {name: kinds[name] for name in order}, epochs=3)
    assert world.error(store, order, 40 * (UNKNOWNS["diag_complex"] + UNKNOWNS["delay"])) < LIMIT


@pytest.mark.parametrize("snr, amplitude", [(3, 1.0), (1000, 1.0), (1000, 0.01)])
def test_delays_and_a_peeled_source_reach_the_noise_limit(snr, amplitude):
    world = World(seed=8, n_ant=N, n_time=56, n_chan=32, n_dir=2)
    peeled = world.plant("diag_complex", 8, 16, n_dir=2, amplitude=amplitude)
    peeled[:, :, :, 0] = EYE
    world.observe(world.plant("delay_and_offset", 1), peeled, snr=snr)
    terms = {
        "K": term("delay_and_offset", 1),
        "dE": term("diag_complex", 8, 16, direction_dependent=True),
    }
    store, _ = solve(world.write(), terms, epochs=25, recipe=world.recipe)
    n_unknowns = 56 * UNKNOWNS["delay_and_offset"] + 14 * UNKNOWNS["diag_complex"]
    assert world.error(store, terms, n_unknowns) < LIMIT
    assert (world.solved(store["dE"])[:, :, :, 0] == EYE).all()


def test_stored_delays_and_offsets_are_the_planted_ones_less_the_reference_antennas():
    world = World(seed=9, n_chan=64)
    delay_s, offset = world.rng.normal(0, 5e-9, (8, 2)), world.rng.uniform(-3, 3, (8, 2))
    from_centre = (world.freq - 1.25e9)[None, :, None, None, None]
    gain = hands(np.exp(1j * (offset[:, None] + 2 * np.pi * delay_s[:, None] * from_centre)))
    path = world.observe(gain, snr=1e4).write()
    # Neither chunks nor a selection may move the frequency to which the offset refers.
    more = [
        "solver.reference_antenna=A003",
        "input_ms.freq_chunk=24",
        "input_ms.select_channels=[8~55]",
    ]
    dataset = solve(path, {"K": term("delay_and_offset")}, *more)[0]["K"][0]
    assert list(dataset.param_name) == [
        "phase_offset_XX",
        "delay_XX",
        "phase_offset_YY",
        "delay_YY",
    ]
    assert dataset.params.shape == (1, 2, 8, 1, 4)
    for params in dataset.params.values[0, :, :, 0]:
        assert_allclose(params[:, 1::2], delay_s - delay_s[3], atol=1e-13)
        assert_allclose(np.exp(1j * params[:, 0::2]), np.exp(1j * (offset - offset[3])), atol=2e-4)
        assert (abs(params[:, 0::2]) <= np.pi).all()


def test_many_wraps_over_a_gappy_band_need_the_search():
    world = World(seed=10, n_time=4, n_chan=128)
    world.observe(world.plant("delay_and_offset", 1, turns=20), snr=3)
    world.flags[:, :, 30:60] = world.flags[:, :, 100:110] = True
    path = world.write()

    def worst(*more):
        store, _ = solve(path, {"K": term("delay_and_offset", 1)}, *more)
        return abs(world.predict(world.solved(store["K"])) - world.noiseless)[~world.flags].max()

    assert worst() < 0.3
    assert worst("K.initial_estimate=false") > 1


def test_no_step_raises_chi_squared(monkeypatch):
    """Some of these gains are so weak that they would be flagged, and so leave χ²."""
    monkeypatch.setattr("mpical.solve.chain.find_no_signal", lambda solutions: [])
    world = World(seed=11, n_time=1, n_chan=4, polarised=0.5)
    path = world.observe(world.plant("complex") @ world.draw(0, 0, 2, 2), snr=2).write()
    chi2 = []
    for n_steps in range(1, 16):
        store, _ = solve(path, {"J": term("complex")}, iterations=n_steps)
        residual = (world.data - world.predict(world.solved(store["J"])))[~world.flags]
        chi2.append((world.weights[~world.flags] * abs(residual) ** 2).sum())
    assert (np.diff(chi2) < 1e-5 * chi2[-1]).all()  # The sums are float32.
    assert chi2[-1] < 0.5 * chi2[0]


def test_jhj_and_chi_squared_follow_their_definitions():
    world = World(seed=12)
    store, log = solve(
        world.observe(world.plant("diag_complex")).write(), {"G": term("diag_complex")}
    )
    gain, weights = world.solved(store["G"]), world.weights * ~world.flags[..., None, None]
    own = (world.ant1 == 2) | (world.ant2 == 2)
    power = (weights * abs(world.predict(gain)) ** 2)[:, own].sum(axis=(0, 1, 2)).diagonal()
    jhj = store["G"][0].jhj.values[0, 0, 2, 0]
    assert_allclose(jhj[::3], power / abs(gain[0, 0, 2, 0].diagonal()) ** 2, rtol=1e-5)

    before, after = map(
        float, next(line for line in log.splitlines() if " G  " in line).split()[6:8]
    )
    for shown, model in ((before, world.models[0]), (after, world.predict(gain))):
        chi2 = (weights * EYE * abs(world.data - model) ** 2).sum() / (2 * (~world.flags).sum())
        assert shown == pytest.approx(chi2, rel=1e-3)
