"""Errors, reasons, smoothing, and whether a chain has settled."""

import numpy as np
import pytest
from formulas import gain_from, plant
from numpy.testing import assert_allclose, assert_array_equal
from planting import EYE, World, hands
from running import solve, term


def touching(world, antenna):
    return (world.ant1 == antenna) | (world.ant2 == antenna)


def reasons(dataset):
    return np.array(dataset.FLAG_REASONS)[dataset.gain_flag_reasons.values]


CASES = [
    *[(kind, {}) for kind in ("complex", "diag_complex", "leakage", "amplitude", "phase", "delay")],
    *[(kind, {}) for kind in ("delay_and_offset", "delay_and_tec", "tec_and_offset", "rotation")],
    ("delay_tec_and_offset", {}),
    ("rotation_measure", {}),
    ("diag_complex", {"scalar": True}),
    *[
        (kind, {"solve_per": "array"})
        for kind in ("crosshand_phase", "crosshand_phase_null_v", "rotation", "amplitude")
    ],
]


@pytest.mark.parametrize("kind, more", CASES)
def test_stated_errors_match_the_scatter_over_many_noise_draws(kind, more):
    """Each integration is a draw. The weights are 50 times too large, as real ones may be."""
    world = World(seed=1, n_ant=10, n_time=600, n_chan=16, polarised=0.4)
    if "null_v" in kind:
        world.models = (world.models + world.models.swapaxes(-1, -2)) / 2
    gain = plant(world, kind, angle=0.2, delay_turns=0.2, tec_turns=0.05)[1]
    gain = (
        gain[:, :, [1] * 10] if "solve_per" in more else gain[..., :1, :1] * EYE if more else gain
    )
    world.observe(gain, snr=30, flagged=0)
    world.weights *= 50
    (dataset,) = solve(world.write(chunk_rows=5000), {"G": term(kind, 1, **more)})[0]["G"]
    values, errors = (
        (dataset.params, dataset.param_errors)
        if "params" in dataset
        else (dataset.gains, dataset.gain_errors)
    )
    scatter, stated = (
        values.values.std(axis=0),
        np.sqrt((errors.values.astype(float) ** 2).mean(axis=0)),
    )
    is_fixed = scatter < 1e-9 * scatter.max(axis=(0, 1, 2)) + 1e-300
    assert not stated[is_fixed].any() and not is_fixed.all()
    print(kind, more, np.round(np.quantile(stated[~is_fixed] / scatter[~is_fixed], [0, 0.5, 1]), 3))
    # 600 draws know one antenna's scatter to 3%, so the worst of many gets more room than the mean.
    ratios = np.ma.array(stated, mask=is_fixed) / np.ma.array(scatter, mask=is_fixed)
    assert abs(ratios.mean(axis=(0, 1, 2)) - 1).max() < 0.15 and abs(ratios - 1).max() < 0.22


def test_phase_errors_do_not_mistake_the_flux_scale_for_noise():
    world = World(seed=2, n_ant=10, n_time=600)
    world.observe(world.plant("phase", phase=0.3) * 0.1, snr=10)
    (dataset,) = solve(world.write(chunk_rows=5000), {"G": term("phase", 1)})[0]["G"]
    assert_allclose(
        dataset.param_errors.mean("param_time"), dataset.params.std("param_time"), rtol=0.15
    )


def test_chi_squared_and_the_reference_are_stored_for_each_interval():
    world = World(seed=3, n_chan=32)
    world.observe(world.plant("diag_complex"))
    world.weights[:, touching(world, 2)] *= 5
    world.flags[4:, touching(world, 0)] = True
    store, _ = solve(world.write(), {"G": term("diag_complex", 4)})
    (dataset,) = store["G"]
    chi2 = (
        world.weights * EYE * abs(world.data - world.predict(world.solved([dataset]))) ** 2
    ).sum(axis=(-1, -2)) / 2
    for antenna in range(8):
        used = ~world.flags[:4] & touching(world, antenna)[:, None]
        assert dataset.chi2[0, 0, antenna] == pytest.approx(chi2[:4][used].mean(), rel=2e-3)
    assert dataset.reference_antenna.values.ravel().tolist() == [0, 1]
    assert np.argwhere(reasons(dataset) != "none").tolist() == [[1, 0, 0, 0]]
    assert reasons(dataset)[1, 0, 0, 0] == "no data"


@pytest.mark.parametrize("until_converged", [False, True])
@pytest.mark.parametrize("kind", ["diag_complex", "phase", "complex"])
def test_min_snr_flags_an_antenna_that_is_too_weak(kind, until_converged):
    world = World(seed=4)
    gain = world.plant("phase")
    gain[:4, :, 5] *= 0.12
    path = world.observe(gain, world.plant("diag_complex", 0, 1, phase=0.5), snr=3).write()
    terms = {"G": term(kind, 4), "B": term("diag_complex", 0, 1)}
    assert not solve(path, terms)[0]["G"][0].gain_flags.any()
    more = ["G.min_snr=20", f"solver.until_converged={until_converged}"]
    store, log = solve(path, terms, *more, epochs=2)
    assert np.argwhere(reasons(store["G"][0]) == "low snr").tolist() == [[0, 0, 5, 0]]
    assert store["G"][0].gain_flags.sum() == 1 and "6.2% low snr" in log


def test_min_baselines_flags_antennas_that_lean_on_others_with_too_few():
    world = World(seed=5)
    world.observe(world.plant("phase"), flagged=0)
    links = {7: [6, 0], 6: [7, 0, 1]}
    for antenna, partners in links.items():
        world.flags[
            :4, touching(world, antenna) & ~np.isin(world.ant1 + world.ant2 - antenna, partners)
        ] = True
    path = world.write()
    assert not solve(path, {"G": term("phase", 4, min_baselines=2)})[0]["G"][0].gain_flags.any()
    (dataset,) = solve(path, {"G": term("phase", 4, min_baselines=3)})[0]["G"]
    assert np.argwhere(reasons(dataset) == "few baselines").tolist() == [[0, 0, 6, 0], [0, 0, 7, 0]]


def smooth_gains(world, kind, axis, turns):
    """Gains that wind along one axis, with a slow ripple."""
    x = np.linspace(-0.5, 0.5, world.shape[2 * axis]).reshape(
        (-1, 1, 1, 1, 1) if axis == 0 else (1, -1, 1, 1, 1)
    )
    winding, start, ripple = (world.uniform(limit, 0, 0, 2) for limit in (turns, np.pi, np.pi))
    if kind == "complex":
        start[..., 1], winding[..., 1] = start[..., 0], winding[..., 0]
    gain = np.exp(1j * (start + 2 * np.pi * winding * x + 0.2 * np.sin(5 * x + ripple)))
    return hands(gain * (1 + 0.15 * np.cos(4 * x + ripple) * (kind != "phase")))


@pytest.mark.parametrize("kind", ["diag_complex", "phase", "complex"])
@pytest.mark.parametrize(
    "axis, turns, snr", [(1, 0, 0.5), (1, 12, 0.5), (0, 12, 0.5), (1, 12, 0.25)]
)
def test_smoothing_at_least_halves_the_error_and_respects_wraps(kind, axis, turns, snr):
    world = World(seed=6, n_ant=12, n_time=(128, 8)[axis], n_chan=(8, 128)[axis])
    world.observe(smooth_gains(world, kind, axis, turns), snr=snr)
    path, own = world.write(), term(kind, 1 - axis, axis)

    def squared_error(*more):
        store, log = solve(path, {"B": own}, *more)
        misfit = abs(world.predict(world.solved(store["B"])) - world.noiseless) ** 2
        return np.mean(misfit[~world.flags]), log

    smoothed, log = squared_error(("B.smooth_time=130s", "B.smooth_freq=90MHz")[axis])
    print(kind, axis, turns, snr, smoothed / squared_error()[0])
    assert smoothed < squared_error()[0] / 4  # Half of the rms.
    assert "WARNING" not in log


def test_smoothing_bridges_flagged_cells_that_are_within_reach():
    world = World(seed=7, n_time=2, n_chan=128)
    world.observe(smooth_gains(world, "diag_complex", 1, 6), snr=100)
    world.flags[:, :, 20:25] = world.flags[:, touching(world, 0), 40:44] = world.flags[
        :, :, 70:110
    ] = True
    store, _ = solve(world.write(), {"B": term("diag_complex", 0, 1, smooth_freq="30MHz")})
    (dataset,) = store["B"]
    assert_array_equal(
        np.flatnonzero(dataset.gain_flags.values.any(axis=(0, 2, 3))), np.arange(80, 100)
    )
    misfit = abs(world.predict(world.solved([dataset])) - world.noiseless)
    assert misfit[:, :, :70].max() < 0.03
    assert not dataset.reference_antenna[:, :70].any()


def test_smoothing_follows_the_better_measured_cells():
    world = World(seed=8, n_time=2, n_chan=64)
    world.observe(smooth_gains(world, "diag_complex", 1, 0), snr=100)
    world.data[:, :, ::4] += 3 * world.normal(*world.data[:, :, ::4].shape)
    world.weights[:, :, ::4] = 1 / 18
    store, _ = solve(world.write(), {"B": term("diag_complex", 0, 1, smooth_freq="40MHz")})
    assert abs(world.predict(world.solved(store["B"])) - world.noiseless).max() < 0.05


def test_a_delay_is_smoothed_in_time_and_a_gain_along_both_axes():
    world = World(seed=9, n_time=64, n_chan=32)
    params, _ = plant(world, "delay_and_offset")
    params[..., 0::2] *= np.linspace(-8, 8, 64).reshape(-1, 1, 1, 1, 1)
    path = world.observe(gain_from("delay_and_offset", params, world.freq), snr=1.5).write()
    for own, widths in [
        (term("delay_and_offset", 1), ["K.smooth_time=100s"]),
        (term("diag_complex", 1, 1), ["K.smooth_time=100s", "K.smooth_freq=150MHz"]),
    ]:
        stores = [solve(path, {"K": own}, *more)[0]["K"] for more in (widths, [])]
        smooth, rough = (
            np.mean(abs(world.predict(world.solved(s)) - world.noiseless)[~world.flags] ** 2)
            for s in stores
        )
        assert smooth < rough / 4
        errors = [s[0].get("param_errors", s[0].get("gain_errors")).median() for s in stores]
        assert errors[0] <= errors[1] / 2


def drifting_world(snr):
    """The peeled source outshines the rest, so K and dE can nearly stand in for each other."""
    world = World(seed=10, n_ant=10, n_time=56, n_chan=32, n_dir=2)
    world.models[1] *= 3
    peeled = world.plant("diag_complex", 8, 16, n_dir=2, phase=0.5)
    peeled[:, :, :, 0] = EYE
    world.observe(world.plant("delay_and_offset", 1), peeled, snr=snr)
    terms = {
        "K": term("delay_and_offset", 1),
        "dE": term("diag_complex", 8, 16, direction_dependent=True),
    }
    return world, terms, 56 * 36 + 14 * 38


@pytest.mark.parametrize("snr", [30, 1000])
def test_a_chain_that_is_still_moving_is_warned_of_and_until_converged_settles_it(snr):
    world, terms, n_unknowns = drifting_world(snr)
    path = world.write()
    store, log = solve(path, terms, recipe=world.recipe)
    assert world.error(store, terms, n_unknowns) > 1.2
    assert "still moving in 1 of 1 task. Set solver.until_converged=true" in log

    store, log = solve(
        path, terms, "solver.until_converged=true", "solver.max_epochs=20", recipe=world.recipe
    )
    assert world.error(store, terms, n_unknowns) < 1.1 and "WARNING" not in log
    _, log = solve(
        path, terms, "solver.until_converged=true", "solver.max_epochs=1", recipe=world.recipe
    )
    assert "Raise solver.max_epochs" in log


def test_a_chain_whose_last_term_takes_up_the_rest_gets_no_warning():
    world = World(seed=11)
    terms = {"G": term("diag_complex"), "K": term("delay"), "B": term("diag_complex", 0, 1)}
    assert (
        "WARNING" not in solve(world.observe(world.plant("diag_complex", 0, 1)).write(), terms)[1]
    )
