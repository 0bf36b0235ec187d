"""Solutions that mean nothing are flagged or named."""

import itertools
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from planting import EYE, World, stored
from running import CORRECTED, in_process, options, solve, term

import mpical
from mpical.solve.reduction import ReducedChain
from mpical.terms import phase

CHAINS = {
    "G": {"G": term("diag_complex", 2)},
    "full": {"J": term("complex", 4, 4)},
    "phase": {"G": term("phase", 1)},
    "KGB": {
        "K": term("delay_and_offset"),
        "G": term("diag_complex", 2),
        "B": term("diag_complex", 0, 1),
    },
}
WRITING = [*CORRECTED, "output.flags=true"]


def touching(world, antenna):
    return (world.ant1 == antenna) | (world.ant2 == antenna)


def flags_of(world, path):
    return stored(path, "FLAG").reshape(*world.shape, 2, 2)


def corrected(world, path):
    return stored(path, "CORRECTED_DATA").reshape(*world.shape, 2, 2)


def with_dead(world, gain, dead, snr=30):
    """The noise is that of the living array."""
    world.observe(gain, snr=snr, flagged=0)
    noise, gain = world.data - world.noiseless, gain.copy()
    gain[dead] = 0
    world.data = world.predict(gain) + noise
    return world.write()


@pytest.mark.parametrize("chain, epochs", [*((name, 1) for name in CHAINS), ("G", 3), ("KGB", 3)])
@pytest.mark.parametrize("antenna", [0, 5], ids=["the reference", "another"])
def test_an_antenna_that_gives_only_noise_is_flagged_and_named(chain, epochs, antenna):
    world = World(seed=antenna)
    gain = world.plant({"KGB": "delay_and_offset", "phase": "phase"}.get(chain, "diag_complex"))
    path = with_dead(world, gain, np.s_[:, :, antenna])
    store, log = solve(path, CHAINS[chain], *WRITING, epochs=epochs)
    is_dead = touching(world, antenna)
    assert flags_of(world, path)[:, is_dead].all() and not flags_of(world, path)[:, ~is_dead].any()
    assert_allclose(corrected(world, path)[:, ~is_dead], world.models[0][:, ~is_dead], atol=0.45)
    assert f"no signal on A00{antenna} (100%)" in log and f"Bad antennas:      A00{antenna}" in log
    for (dataset,) in store.values():
        reasons = np.array(dataset.FLAG_REASONS)[dataset.gain_flag_reasons]
        assert (reasons[:, :, antenna] == "no signal").all()
        assert (dataset.reference_antenna == (antenna == 0)).all()


def test_an_antenna_that_dies_for_a_while_does_not_bias_a_longer_interval():
    world = World(seed=2)
    path = with_dead(world, world.plant("diag_complex", phase=0.5), np.s_[:4, :, 3])
    solve(path, {"G": term("phase", 1), "B": term("diag_complex", 0, 1)}, *WRITING)
    expected = np.zeros(world.shape[:2], bool)
    expected[:4] = touching(world, 3)
    assert_array_equal(flags_of(world, path).any(axis=(2, 3, 4)), expected)
    scale = (corrected(world, path) / world.models[0][..., :1, :1])[4:, touching(world, 3)]
    assert abs(scale[..., 0, 0].mean() - 1) < 0.01


def test_a_dead_hand_costs_only_its_correlations():
    world = World(seed=3)
    path = with_dead(world, world.plant("diag_complex"), np.s_[:, :, 2, :, 1])
    solve(path, CHAINS["G"], *WRITING)
    expected = np.zeros((*world.shape, 2, 2), bool)
    expected[:, world.ant1 == 2, :, 1, :] = expected[:, world.ant2 == 2, :, :, 1] = True
    assert_array_equal(flags_of(world, path), expected)
    assert_allclose(corrected(world, path)[~expected], world.models[0][~expected], atol=0.4)


@pytest.mark.parametrize("kind", ["diag_complex", "delay_and_offset"])
def test_a_hand_without_data_leaves_the_other_to_be_solved(kind):
    world = World(seed=4)
    world.observe(world.plant(kind), snr=1e3, flagged=0)
    columns, expected = world.columns(), np.zeros((*world.shape, 2, 2), bool)
    expected[:, world.ant1 == 0, :, 0, :] = True
    columns["FLAG"] = expected.reshape(columns["FLAG"].shape)
    path = world.write(columns=columns)
    store, _ = solve(path, {"G": term(kind)}, *WRITING)
    assert_array_equal(flags_of(world, path), expected)
    assert_allclose(corrected(world, path)[~expected], world.models[0][~expected], atol=0.02)
    assert store["G"][0].gain_flags[:, :, 0].all() and not store["G"][0].gain_flags[:, :, 1:].any()


def test_a_term_that_averages_a_delay_away_is_not_taken_for_no_signal():
    world = World(seed=5, n_chan=32)
    gain = world.plant("diag_complex", phase=0.1)
    gain[:, :, 4] *= np.exp(2j * np.pi * np.arange(32) / 32)[:, None, None, None]
    path = world.observe(gain, snr=3, flagged=0).write()
    terms = {"G": term("diag_complex"), "B": term("diag_complex", 0, 1)}
    assert "no signal" not in solve(path, terms, *WRITING)[1]
    assert not flags_of(world, path).any()


def test_a_dead_antenna_is_named_even_where_single_intervals_cannot_tell():
    world = World(seed=6, n_time=64, n_chan=2)
    path = with_dead(world, world.plant("diag_complex"), np.s_[:, :, 6], snr=1.3)
    assert re.search("no signal on A006", solve(path, {"G": term("diag_complex", 1)})[1])


def test_the_part_of_an_array_that_no_baseline_joins_is_flagged():
    world = World(seed=7)
    world.observe(world.plant("diag_complex"), flagged=0)
    world.flags[:4, (world.ant1 < 3) != (world.ant2 < 3)] = True
    path, terms = world.write(), {"G": term("diag_complex", 4)}
    store, log = solve(path, terms, "solver.reference_antenna=5")
    assert_array_equal(store["G"][0].gain_flags.squeeze(), [np.arange(8) < 3, np.zeros(8)])
    assert "A000, A001, A002 are not joined" in log
    assert "A003, A004, A005" in solve(path, terms)[1]  # The reference's part is kept,
    world.flags[:4, (world.ant1 < 2) != (world.ant2 < 2)] = True
    assert "A000, A001 are not joined" in solve(world.write("b.zarr"), terms)[1]  # unless tiny.


@pytest.mark.parametrize("kind, is_open", [("diag_complex", True), ("phase", False)])
def test_amplitudes_need_a_loop_of_an_odd_number_of_baselines(kind, is_open):
    world = World(seed=8)
    world.observe(world.plant(kind), flagged=0)
    world.flags[:, (world.ant1 < 3) == (world.ant2 < 3)] = True
    world.flags[4:, 0] = False
    store, log = solve(path := world.write(), {"G": term(kind, 4)})
    assert not store["G"][0].gain_flags.any()
    assert ("cannot fix the amplitudes, for 50" in log) == is_open
    store, log = solve(path, {"G": term(kind, 4)}, "input_ms.select_uv_range=[0.1,0]")
    assert store["G"][0].gain_flags.sum(axis=(1, 2, 3)).values.tolist() == [8 * is_open, 0]
    assert ("They are flagged" in log) == is_open


def test_low_signal_to_noise_is_measured_and_the_advice_ends_it():
    world = World(seed=9, n_ant=16, n_time=32)
    world.observe(world.plant("phase"), snr=1, flagged=0)
    # The square of the ratio is Σ 2 w |V|² over an antenna's baselines.
    truth = np.sqrt(2 * 15 * (world.weights * abs(world.noiseless) ** 2)[..., 0, 0].mean())
    log = solve(path := world.write(), {"G": term("diag_complex", 1, 1)})[1]
    snr, advice = re.search(r"noise ratio of ([\d.]+) in .* (G\S+) would give", log).groups()
    assert abs(float(snr) / truth - 1) < 0.15
    assert "WARNING" not in solve(path, {"G": term("diag_complex", 1, 1)}, advice)[1]


@pytest.mark.parametrize("kind", ["diag_complex", "phase", "delay_and_offset"])
def test_no_source_at_all_is_warned_of(kind):
    world = World(seed=10)
    world.observe(world.plant("phase"), snr=1e-3)
    assert "median signal-to-noise ratio" in solve(world.write(), {"G": term(kind, 1)})[1]


def test_a_field_without_a_model_is_named_and_left_unflagged():
    world = World(seed=11, n_scan=2)
    world.observe(world.plant("delay_and_offset"), flagged=0)
    columns, subtables = world.columns(), world.observation.subtables(["primary", "target"])
    columns["FIELD_ID"] = columns["SCAN_NUMBER"] - 1
    columns["MODEL_DATA"][columns["FIELD_ID"] == 1] = 0
    path = world.write("data.ms", columns, subtables)
    log = solve(path, CHAINS["KGB"], *WRITING)[1]
    assert "K has no model for target" in log and not stored(path, "FLAG").any()


def test_a_stall_is_not_convergence(monkeypatch):
    derivative = phase.LinearPhase.derivative
    monkeypatch.setattr(phase.LinearPhase, "derivative", lambda *a: [-d for d in derivative(*a)])
    world = World(seed=12)
    path = world.observe(world.plant("delay", turns=0.1)).write()
    store, log = solve(path, {"K": term("delay", initial_estimate=False)})
    assert "K did not converge" in log and store["K"][0].conv_perc == 0


def test_the_terminal_the_result_and_the_report_give_the_same_findings():
    world = World(seed=13)
    path = with_dead(world, world.plant("diag_complex"), np.s_[:, :, 5])
    result = mpical.calibrate(options(path, CHAINS["G"], *WRITING))
    log = solve(world.write("again.zarr"), CHAINS["G"], *WRITING)[1]
    assert result.warnings == re.findall("WARNING: (.*)", log) and len(result.warnings) == 2
    assert "25.0% of the data of simulated are newly flagged" in result.warnings[1]
    assert "So are their data" in result.warnings[0]
    assert "Flag the data too" in solve(world.write("bare.zarr"), CHAINS["G"], store="bare.qc")[1]
    assert in_process("report", "gains.qc").code == 0
    assert "G found no signal on A005" in open("gains.qc.html").read()  # noqa: PTH123, SIM115
    leads = [
        "Fields:",
        "Reference antenna: A000",
        "chi2 of the chain: ",
        "CORRECTED_DATA, 75.0%",
    ]
    order = [log.index(words) for words in (*leads, "Bad antennas:", "WARNING", "Seconds per rank")]
    assert order == sorted(order)
    assert abs(float(re.search(r"chi2 of the chain: (\S+)", log)[1]) - 1) < 0.05


def test_a_run_that_only_applies_says_what_it_wrote():
    world = World(seed=14)
    path = world.observe(world.plant("phase"), flagged=0.25).write()
    solve(path, CHAINS["phase"], store="cal.qc")
    log = solve(path, CHAINS["phase"], "G.load_from=cal.qc/G", *WRITING, iterations=0)[1]
    assert f"CORRECTED_DATA, {1 - world.flags.mean():.1%} unflagged" in log
    assert "Solved" not in log and " 0 used" not in log


def test_stokes_i_is_not_changed_by_the_feed_rotation():
    world = World(seed=15)
    world.models[:] = EYE
    world.observe(world.plant("phase"), snr=1e3)
    columns, subtables = world.columns(), world.observation.subtables()
    columns = {k: v[..., :1] if v.shape[-1] == 4 else v for k, v in columns.items()}
    subtables["POLARIZATION"] = [{"NUM_CORR": np.ones(1, "i4"), "CORR_TYPE": np.ones((1, 1), "i4")}]
    path = world.write("data.zarr", columns, subtables)
    store, _ = solve(path, CHAINS["G"], "input_model.apply_p_jones=true")
    assert_allclose(abs(store["G"][0].gains), 1, atol=0.01)


OF_EVERY_KIND = {
    "smoothed": (1, term("diag_complex", 4, 1, smooth_freq="100MHz")),
    "in 2 directions": (2, term("diag_complex", 4, direction_dependent=True)),
    "in 6 directions": (6, term("phase", 4, direction_dependent=True)),
    "unlike intervals": (2, term("phase", [2, 4], direction_dependent=True)),
}


@pytest.mark.parametrize("name", OF_EVERY_KIND)
@pytest.mark.parametrize("trouble", ["no signal", "not joined"])
def test_smoothed_and_direction_dependent_terms_are_judged_too(name, trouble):
    n_dir, settings = OF_EVERY_KIND[name]
    world = World(seed=9, n_ant=10, n_chan=32, n_dir=n_dir)
    gain, is_lost = world.plant("phase", phase=1, n_dir=n_dir), np.zeros(world.shape[:2], bool)
    if trouble == "no signal":
        path, is_lost[:4] = with_dead(world, gain, np.s_[:4, :, 9]), touching(world, 9)
    else:
        world.observe(gain, flagged=0).flags[:4, (world.ant1 < 7) & (world.ant2 >= 7)] = True
        path, is_lost[:4] = world.write(), world.ant2 >= 7
    residual = ["output.products=[residual]", "output.columns=[RESIDUAL]", "output.flags=true"]
    more = {"recipe": world.recipe, "iterations": 100}
    _, log = solve(path, {"G": settings | {"pinned_directions": []}}, *residual, **more)
    assert_array_equal(flags_of(world, path).any(axis=(2, 3, 4)), is_lost)
    whitened = world.weights * abs(stored(path, "RESIDUAL").reshape(world.data.shape)) ** 2
    assert whitened[~is_lost].mean() < 1.02 and trouble in log and "A009" in log


def test_both_hands_keep_the_same_part_of_a_split_array():
    world = World(seed=10)
    columns = world.observe(world.plant("diag_complex"), flagged=0).columns()
    flags = columns["FLAG"].reshape(*world.shape, 2, 2)
    is_far = np.isin([world.ant1, world.ant2], [1, 2, 3, 4])
    flags[:, is_far[0] != is_far[1]] = flags[:, world.ant1 == 0, :, 1, :] = True
    _, log = solve(path := world.write(columns=columns), CHAINS["G"], *WRITING)
    assert not flags_of(world, path)[:, ~is_far.any(axis=0), :, 0, 0].any()
    assert "A001, A002, A003, A004 are not joined" in log and "signal-to-noise" not in log


def test_a_large_loss_is_not_called_flagged_if_it_was_not():
    world = World(seed=13)
    path = with_dead(world, world.plant("diag_complex"), np.s_[:, :, 5])
    _, log = solve(path, CHAINS["G"], *WRITING, "solver.propagate_flags=false")
    assert "25.0% of the data of simulated are bad, and not all flagged" in log
    assert "undoes" not in log and not flags_of(world, path).any()


@pytest.mark.parametrize("dead", [np.s_[:0], np.s_[:, :, 5], np.s_[:, :, 5, :, 1]])
@pytest.mark.parametrize("tiled_bytes", [0, 1 << 30])
def test_the_chains_own_sums_give_the_gains_that_a_terms_sums_do(dead, tiled_bytes, monkeypatch):
    """With no antenna, one, or one hand dead; and from the sums in place, or from a copy."""
    world = World(seed=14)
    path = with_dead(world, world.plant("diag_complex", 0, 1, phase=0.3), dead)
    terms = {"G": term("diag_complex"), "K": term("delay"), "B": term("diag_complex", 0, 1)}
    answers, serves = [], ReducedChain._serves_as_it_is
    monkeypatch.setattr("mpical.solve.totals.TILED_BYTES", tiled_bytes)
    monkeypatch.setattr(
        ReducedChain,
        "_serves_as_it_is",
        lambda *given: answers.append(serves(*given)) or answers[-1],
    )
    direct, _ = solve(path, terms, epochs=2, store="direct.qc")
    monkeypatch.setattr(ReducedChain, "_serves_as_it_is", lambda *_: False)
    absorbed, _ = solve(path, terms, epochs=2)
    assert any(answers) and not all(answers)
    for name, array in itertools.product(terms, ("gains", "gain_flags", "chi2")):
        np.testing.assert_allclose(direct[name][0][array], absorbed[name][0][array], 1e-3, 1e-5)
