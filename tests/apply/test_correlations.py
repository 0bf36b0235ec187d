"""A bad correlation, or a hand without a gain, costs only the correlations that it reaches."""

import numpy as np
import pytest
from formulas import rotation
from numpy.testing import assert_allclose, assert_array_equal
from planting import EYE, World, stored
from running import CORRECTED, solve, term
from scipy.optimize import brentq
from scipy.special import digamma

from mpical.apply.output import write_products
from mpical.gains.format import Reason

WRITE = [*CORRECTED, "output.flags=true"]
DIAGONAL = {"G": term("diag_complex", 4)}
NOISE = 0.02
"""At a signal-to-noise of 1,000 the corrected data have an error of about 0.002."""


@pytest.fixture
def world():
    world = World(seed=1, polarised=0.3)
    world.gains = world.plant("diag_complex", 4)
    return world.observe(world.gains, snr=1e3, flagged=0)


def touching(world, antenna, hand):
    """Return (time, baseline, chan, 2, 2): the correlations that one hand takes part in."""
    found = np.zeros(world.data.shape, bool)
    found[:, world.ant1 == antenna, :, hand, :] = True
    found[:, world.ant2 == antenna, :, :, hand] = True
    return found


def write(world, flags, name="data.zarr", circular=False):
    """What is flagged is also wrong, so that a leak would show."""
    columns, subtables = world.columns(), world.observation.subtables()
    columns["FLAG"] = flags.reshape(columns["FLAG"].shape)
    columns["DATA"][columns["FLAG"]] = 1e4
    if circular:
        subtables["POLARIZATION"][0]["CORR_TYPE"] = np.array([[5, 6, 7, 8]], "i4")
    return world.write(name, columns, subtables)


def cube(world, path, column):
    return stored(path, column).reshape(world.data.shape)


def assert_right_or_flagged(world, path, expected):
    assert_array_equal(cube(world, path, "FLAG"), expected)
    assert_array_equal(stored(path, "FLAG_ROW"), expected.all(axis=(2, 3, 4)).ravel())
    corrected = cube(world, path, "CORRECTED_DATA")
    assert np.isfinite(corrected).all()
    assert abs(corrected - world.models[0])[~expected].max() < NOISE


@pytest.fixture
def output_pass(monkeypatch):
    """Has `before` change the first term's solution after the solve, and keeps what is counted."""

    def spy(data, solutions, *others):
        spy.before(solutions.terms[0])
        solutions.terms[0].changed()
        done = write_products(data, solutions, *others)
        spy.lost, spy.counts = +done.lost, data.counts.tolist()
        return done

    spy.before = lambda solution: None
    monkeypatch.setattr("mpical.run.task.write_products", spy)
    return spy


@pytest.mark.parametrize("kind", ["diag_complex", "phase"])
def test_cross_hands_flagged_throughout_cost_nothing_more(name, kind, output_pass):
    world = World(seed=2, polarised=0.3)
    world.observe(world.plant(kind, 4), snr=1e3, flagged=0)
    flags = np.broadcast_to(EYE == 0, world.data.shape)
    log = solve(write(world, flags, name, circular=True), {"G": term(kind, 4)}, *WRITE)[1]
    assert_right_or_flagged(world, name, flags)
    assert not output_pass.lost and output_pass.counts == [world.flags.size, 0, 0, 0]
    assert "WARNING" not in log


@pytest.mark.parametrize("hand", [0, 1])
@pytest.mark.parametrize("is_cross_flagged", [True, False])
def test_an_antenna_with_one_hand_flagged_keeps_the_other(world, hand, is_cross_flagged):
    dead = touching(world, 3, hand)
    path = write(world, dead if is_cross_flagged else dead & (EYE == 1))
    solve(path, DIAGONAL, *WRITE)
    assert_right_or_flagged(world, path, dead)


@pytest.mark.parametrize("products", [WRITE, WRITE[-1:]], ids=["with products", "flags alone"])
@pytest.mark.parametrize("kind", ["diag_complex", "complex"])
def test_scattered_flags_spread_only_under_a_term_that_mixes(world, kind, products, output_pass):
    flags = world.rng.random(world.data.shape) < 0.1
    flags[2, 5, :, 0, 1] = True
    solve(path := write(world, flags), {"G": term(kind, 4)}, *products)
    has_any, has_all = flags.any(axis=(3, 4)), flags.all(axis=(3, 4))
    expected = flags | (has_any[..., None, None] & (kind == "complex"))
    assert_array_equal(cube(world, path, "FLAG"), expected)
    mixed = {"mixed correlations": (has_any & ~has_all).sum()}
    assert output_pass.lost == (mixed if kind == "complex" else {})
    if products is WRITE:
        assert_right_or_flagged(world, path, expected)


def test_invalid_and_empty_correlations_are_flagged_alone_and_counted(world, name, output_pass):
    expected = np.zeros(world.data.shape, bool)
    faults = [(world.data, np.nan), (world.models[0], np.inf), (world.weights, -1)]
    for baseline, (values, value) in enumerate(faults):
        for chan, (a, b) in enumerate(np.ndindex(2, 2)):
            values[1, baseline, chan, a, b], expected[1, baseline, chan, a, b] = value, True
    world.data[2, 0, 0, 1, 1], expected[2, 0, 0, 1, 1] = 0, True
    world.data[2, 1, 0], expected[2, 1, 0] = 0, True  # A dropout takes its cross-hands too.
    world.weights[2, 2, 0, 0, 1] = 0  # A cross-hand that merely has no weight is still right.
    solve(world.write(name), DIAGONAL, *WRITE)
    assert_right_or_flagged(world, name, expected)
    assert output_pass.lost == {"invalid": 12, "empty": 2}
    assert output_pass.counts == [world.flags.size - 1, 0, 2, 12]


@pytest.mark.parametrize("order", [[3, 0, 2, 1], [3, 0], [0, 1, 3]])
def test_flags_follow_correlations_that_are_stored_in_another_order(world, order):
    flags = world.rng.random(world.data.shape) < 0.1
    columns, subtables = world.columns(), world.observation.subtables()
    columns["FLAG"] = flags.reshape(columns["FLAG"].shape)
    columns["DATA"][columns["FLAG"]], columns["DATA"][7, 3, 3] = 1e4, np.nan
    columns |= {key: v[..., order] for key, v in columns.items() if v.shape[-1] == 4}
    setup = subtables["POLARIZATION"][0]
    setup |= {key: setup[key][:, order] for key in ("CORR_TYPE", "CORR_PRODUCT")}
    selected = [0, 2] if len(order) == 3 else list(range(len(order)))
    path = world.write("data.zarr", columns, subtables)
    solve(path, DIAGONAL, *WRITE, f"input_ms.select_corr={selected}")
    assert_array_equal(stored(path, "FLAG"), columns["FLAG"] | np.isnan(columns["DATA"]))
    error = abs(stored(path, "CORRECTED_DATA") - columns["MODEL_DATA"]) * ~stored(path, "FLAG")
    assert error[..., selected].max() < NOISE


@pytest.mark.parametrize("circular", [False, True])
def test_taking_off_the_feed_rotation_mixes_only_linear_feeds(world, circular):
    flags = world.rng.random(world.data.shape) < 0.05
    world.times = world.times[0] + 100.0 * np.arange(8)
    path = write(world, flags, circular=circular)
    angles = solve(path, {"P": {"type": "parallactic_angle"}})[0]["P"][0].params.values[..., 0]
    turn = np.exp(-1j * angles[..., None, None] * [1, -1]) * EYE if circular else rotation(-angles)
    world.observe(world.gains, turn.repeat(16, axis=1), snr=1e3, flagged=0)
    path = write(world, flags, "turned.zarr", circular)
    solve(path, DIAGONAL, *WRITE, "input_model.apply_p_jones=1", "output.apply_p_jones_inv=1")
    spread = flags.any(axis=(3, 4), keepdims=True) & (not circular)
    assert_right_or_flagged(world, path, flags | spread)


def test_an_invalid_model_spoils_all_that_the_feed_rotation_takes_it_to(world):
    world.models[0, 1, 2, 3, 0, 1] = np.nan
    solve(world.write(), DIAGONAL, "output.flags=true", "input_model.apply_p_jones=true")
    assert cube(world, "data.zarr", "FLAG")[1, 2, 3].all()


@pytest.mark.parametrize("scale", [1, 1e-7])
@pytest.mark.parametrize("fault", ["flagged", 0, 1e-9, 1e9, np.nan])
def test_a_hand_without_an_inverse_costs_only_its_correlations(world, fault, scale, output_pass):
    def spoil(solution):
        if fault == "flagged":
            solution.flag_reasons[1, 3] = Reason.LOW_SNR
        else:
            solution.params[2:, 3] *= fault

    world.models /= scale
    world.observe(world.gains * scale, snr=1e3, flagged=0)
    world.weights[:], output_pass.before = 1, spoil
    more = ["output.products=[corrected_data,corrected_weight]", "output.columns=[FIXED,W]"]
    solve(path := world.write(), DIAGONAL, *more, "output.flags=true")
    dead, flags = touching(world, 3, 1), cube(world, path, "FLAG")
    assert_array_equal(flags, dead)
    assert abs(cube(world, path, "FIXED") - world.models[0])[~dead].max() * scale < NOISE
    world.models[:] = 1
    weights = world.weights * abs(world.predict(world.gains * scale)) ** 2
    assert_allclose(cube(world, path, "W")[~dead], weights[~dead], rtol=0.01)
    cause = "flagged gains" if fault == "flagged" else "singular gains"
    assert output_pass.lost == {cause: dead.any(axis=(3, 4)).sum()}


def test_a_hand_without_a_gain_costs_every_correlation_under_a_term_that_mixes(world, output_pass):
    output_pass.before = lambda solution: solution.flag_reasons[1, 3].fill(Reason.LOW_SNR)
    solve(world.write(), DIAGONAL | {"D": term("leakage")}, *WRITE)
    dead = touching(world, 3, 0) | touching(world, 3, 1)
    assert_array_equal(cube(world, "data.zarr", "FLAG"), dead)


def test_data_without_a_model_are_neither_flagged_nor_taken_for_outliers(world, output_pass):
    output_pass.before = lambda solution: solution.flag_reasons[..., 1, :].fill(Reason.NO_MODEL)
    solve(world.write(), DIAGONAL, *WRITE, "mad_flags.enable=true", "mad_flags.threshold_bl=0")
    assert not stored("data.zarr", "FLAG").any() and not output_pass.lost


@pytest.mark.parametrize(
    "reason, directions, is_fixed, is_lost",
    [
        (Reason.NOT_IN_STORE, [1], True, True),
        (Reason.TOO_FAR, [1], True, True),
        (Reason.NO_SIGNAL, [1], True, True),
        (Reason.NO_SIGNAL, [1], False, False),
        (Reason.NO_SIGNAL, [0, 1], False, True),
        (Reason.LOW_SNR, [0, 1], False, False),
    ],
)
def test_which_flags_of_a_direction_cost_data(reason, directions, is_fixed, is_lost, output_pass):
    world = World(seed=3, n_dir=2)
    path = world.observe(world.plant("diag_complex", n_dir=2, phase=0.3), flagged=0).write()
    options = term("diag_complex", direction_dependent=True, pinned_directions=[])
    if is_fixed:
        solve(path, {"E": options}, recipe=world.recipe, store="first.qc")
        options["load_from"] = "first.qc/E"

    def flag(solution):
        solution.flag_reasons[0, 3, directions] = reason

    output_pass.before = flag
    solve(path, {"E": options}, *WRITE, recipe=world.recipe, iterations=0 if is_fixed else 50)
    assert_array_equal(cube(world, path, "FLAG"), touching(world, 3, 0) & is_lost)


def test_a_run_that_only_applies_counts_what_it_writes(world, output_pass):
    solve(world.write("calibrator.zarr"), {"G": term("diag_complex")}, store="first.qc")
    flags = np.zeros(world.data.shape, bool)
    flags[0, :3], flags[1, :, :, 0, 1], world.data[2, 0, 0] = True, True, np.nan
    loading = {"G": term("diag_complex", load_from="first.qc/G")}
    solve(write(world, flags), loading, *WRITE, iterations=0)
    assert output_pass.counts == [world.flags.size - 49, 48, 0, 1]


def untidy(world):
    """Return flags: YX throughout, YY of one baseline, and a fifth of all else. Add outliers."""
    flags = world.rng.random(world.data.shape) < 0.2
    flags[..., 1, 0], flags[:, 4, :, 1, 1] = True, True
    world.data += (world.rng.random(flags.shape) < 0.02) * 5 / np.sqrt(world.weights)
    return flags


def test_robust_weights_count_the_correlations_that_each_visibility_has(world):
    flags = untidy(world)
    path, is_used = write(world, flags), ~flags.reshape(-1, 4)
    first = solve(path, DIAGONAL)[0]["G"]
    more = ["solver.robust=true", "output.products=[weight]", "output.columns=[W]"]
    solve(path, DIAGONAL, *more, epochs=2)

    def mean(values):
        return (values * is_used).sum(axis=0) / is_used.sum(axis=0).clip(1)

    power = abs(world.data - world.predict(world.solved(first))).reshape(-1, 4) ** 2 * is_used
    weights, n = world.weights.reshape(-1, 4), is_used.sum(axis=1)
    eta = (5 + n) / (5 + power @ mean(weights))
    precision = 1 / (mean(eta[:, None] * power) + ~is_used.any(axis=0))
    constant = (1 + np.log(eta) - eta + digamma(5 + n) - np.log(5 + n))[n > 0].mean()
    k = brentq(lambda k: np.log(k) - digamma(k) + constant, 1, 30)
    expected = np.where(is_used, np.outer((k + n) / (k + power @ precision), precision), weights)
    assert_allclose(stored(path, "W").reshape(-1, 4), expected, rtol=2e-3)


@pytest.mark.parametrize("option", ["threshold_bl", "threshold_global"])
def test_mad_takes_each_correlations_medians_over_its_unflagged_values(world, option):
    flags = untidy(world)
    more = ["mad_flags.threshold_bl=0", "mad_flags.threshold_global=0", f"mad_flags.{option}=4"]
    more += ["mad_flags.enable=true", "mad_flags.use_off_diagonals=true", "output.flags=true"]
    store, _ = solve(path := write(world, flags), DIAGONAL, *more)
    residual = world.data - world.predict(world.solved(store["G"]))
    axes, squares = (0, 2) if option == "threshold_bl" else (0, 1, 2), 0
    for part in (np.ma.array(residual.real, mask=flags), np.ma.array(residual.imag, mask=flags)):
        deviation = abs(part - np.ma.median(part, axes, keepdims=True))
        squares += (deviation / (1.4826 * np.ma.median(deviation, axes, keepdims=True))) ** 2
    is_outlier = (squares.filled(0) > 4**2).any(axis=(3, 4), keepdims=True)
    assert is_outlier.sum() > 50
    assert_array_equal(cube(world, path, "FLAG"), flags | is_outlier)


def test_a_noisy_baseline_is_found_in_the_only_hand_that_it_has(world):
    flags = np.zeros(world.data.shape, bool)
    flags[:, [4, 9], :, 0, 0], world.weights[:] = True, 1
    world.data[:, 4] += 0.05 * world.normal(*world.data[:, 4].shape)
    more = ["mad_flags.threshold_bl=0", "mad_flags.threshold_global=0", "mad_flags.enable=true"]
    solve(path := write(world, flags), DIAGONAL, *more, "mad_flags.max_deviation=10", *WRITE)
    flags[:, 4] = True
    assert_array_equal(cube(world, path, "FLAG"), flags)


def test_baseline_corrections_use_what_each_correlation_has_with_gains(world, output_pass):
    output_pass.before = lambda solution: solution.flag_reasons[1, 3, 0, 0].fill(Reason.NO_DATA)
    factors = 1 + 0.02 * world.normal(1, *world.data.shape[1:])
    world.data *= factors
    flags = untidy(world)
    store, _ = solve(write(world, flags), DIAGONAL, "output.compute_baseline_corrections=true")
    flags[:4] |= touching(world, 3, 1)[:4]
    fitted, weights = world.predict(world.solved(store["G"])), world.weights * ~flags
    top, bottom = ((weights * fitted.conj() * v).sum(axis=0) for v in (world.data, fitted))
    expected = np.divide(top, bottom, out=np.ones_like(top), where=bottom != 0)
    (dataset,) = store["BLCORR"]
    found = dataset.bl_correction.values[0, (dataset.antenna1 != dataset.antenna2).values]
    assert_allclose(found, expected.reshape(found.shape), rtol=2e-4)
