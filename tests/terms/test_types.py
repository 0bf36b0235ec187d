import numpy as np
import pytest
from formulas import gain_from, plant, rotation
from numpy.testing import assert_allclose, assert_array_equal
from planting import EYE, World, hands
from running import options, refusal, solve, term

from mpical.terms import Cells
from mpical.terms.base import TermContext
from mpical.terms.pointing import Linearised
from mpical.terms.registry import BUILT_IN

KINDS = BUILT_IN | {"pointing": Linearised}

N = 12
UNKNOWNS = {
    "complex": 8 * N,
    "diag_complex": 4 * N - 2,
    "leakage": 4 * N,
    "phase": 2 * N - 2,
    "delay": 2 * N - 2,
    "delay_and_offset": 4 * N - 4,
    "delay_and_tec": 4 * N - 4,
    "tec_and_offset": 4 * N - 4,
    "delay_tec_and_offset": 6 * N - 6,
    "rotation": N,
    "rotation_measure": N,
    "crosshand_phase": 1,
}
"""In one interval, with a polarised model."""


def options_for(kind, *interval, **more):
    return term(kind, *interval, **more) | ({"solve_per": "array"} if "crosshand" in kind else {})


def seen_by(kind):
    is_full = kind in ("complex", "leakage") or kind.startswith(("rotation", "crosshand"))
    return np.ones((2, 2)) if is_full else EYE


@pytest.mark.parametrize("scalar", [False, True])
@pytest.mark.parametrize(
    "kind", [name for name, cls in KINDS.items() if not getattr(cls, "intervals", None)]
)
def test_the_derivative_agrees_with_finite_differences(kind, scalar):
    scalar = scalar and not hasattr(KINDS[kind], "entries")
    gain_type = KINDS[kind]().for_data(TermContext(4, ("XX", "YY"), scalar, "crosshand" in kind))
    cells = Cells(np.zeros(5), np.linspace(1e9, 1.4e9, 5), np.array([0, 5]), (0.9e9, 1.6e9))
    identity = np.multiply.outer(gain_type.identity(), np.ones((3, 2, 5)))
    for element, value in gain_type.gain(identity, cells).items():
        assert_allclose(value, element[0] == element[1], atol=1e-15)

    slopes = gain_type.derivative(identity, gain_type.gain(identity, cells), cells)
    units = np.array([1 / max(np.abs(value).max() for value in slope.values()) for slope in slopes])
    params = identity + units[:, None, None, None] * np.random.default_rng(0).normal(
        0, 0.3, identity.shape
    )
    for param, slope in enumerate(
        gain_type.derivative(params, gain_type.gain(params, cells), cells)
    ):
        step = 1e-6 * units[param] * (np.arange(len(params)) == param)[:, None, None, None]
        after, before = gain_type.gain(params + step, cells), gain_type.gain(params - step, cells)
        for element in gain_type.entries:
            change = (after[element] - before[element]) / 2e-6
            assert_allclose(change - slope.get(element, 0) * units[param], 0, atol=1e-8)


@pytest.mark.parametrize("snr", [0.3, 100])
@pytest.mark.parametrize("kind", UNKNOWNS)
def test_each_least_squares_type_reaches_the_noise_limit(kind, snr):
    n_intervals = -(-2000 // UNKNOWNS[kind])
    is_shared = kind == "crosshand_phase"
    n_chan, chans = (2000, 40) if is_shared else (256, 0)
    world = World(
        seed=1,
        n_ant=6 if is_shared else N,
        n_time=40 if is_shared else n_intervals,
        n_chan=n_chan,
        polarised=0.2 + 0.3 * is_shared,
    )
    world.observe(plant(world, kind, 1, chans)[1], snr=snr)
    store, _ = solve(
        world.write(chunk_rows=1000), {"G": options_for(kind, 1, chans)}, iterations=100
    )
    assert not store["G"][0].gain_flags.values.all(axis=1).any()
    assert 0.8 < world.error(store, "G", n_intervals * UNKNOWNS[kind], seen_by(kind)) < 1.2


NAMES = {
    "amplitude": "amplitude_XX amplitude_YY",
    "phase": "phase_XX phase_YY",
    "delay": "delay_XX delay_YY",
    "delay_and_tec": "tec_XX delay_XX tec_YY delay_YY",
    "tec_and_offset": "phase_offset_XX TEC_XX phase_offset_YY TEC_YY",
    "delay_tec_and_offset": "offset_XX tec_XX delay_XX offset_YY tec_YY delay_YY",
    "rotation": "rotation_angle",
    "rotation_measure": "rotation_measure",
    "crosshand_phase": "crosshand_phase_XX",
    "crosshand_phase_null_v": "crosshand_phase_XX",
}


@pytest.mark.parametrize("kind", NAMES)
def test_the_stored_parameters_are_the_planted_ones(kind):
    world = World(seed=2, n_time=4, n_chan=64, polarised=0.2)
    world.models = (world.models + world.models.swapaxes(-1, -2)) / 2  # No Stokes V.
    params, gain = plant(world, kind, 2, angle=1.5 if kind == "rotation" else np.pi)
    scrambled = (
        world.plant("phase", 1, 1) if kind == "amplitude" else np.broadcast_to(EYE, gain.shape)
    )
    world.observe(scrambled, gain, snr=1e5, flagged=0)
    recipe = None if "null_v" in kind else "MODEL_DATA"
    store, log = solve(world.write(), {"G": options_for(kind, 2)}, recipe=recipe)
    (dataset,) = store["G"]
    assert " ".join(dataset.param_name.values) == NAMES[kind] and "WARNING" not in log
    assert_allclose(
        world.solved(store["G"]),
        gain_from(kind, dataset.params.values.repeat(2, 0), world.freq) + 0 * gain,
        atol=1e-9,
    )
    sign = np.sign((world.solved(store["G"]) * gain.conj()).real.sum(axis=(1, 2, 3, 4, 5)))
    assert_allclose(world.solved(store["G"]) * sign.reshape(-1, 1, 1, 1, 1, 1), gain, atol=1e-4)
    if kind != "rotation":  # Rotating every antenna by π changes no visibility.
        scale = abs(params).max(axis=(0, 1, 2, 3))
        assert_allclose(dataset.params.values[:, 0] / scale, params[::2, 0] / scale, atol=1e-3)


@pytest.mark.parametrize("kind", [*UNKNOWNS, "amplitude"])
@pytest.mark.parametrize("position", ["under a full term", "over a full term", "by direction"])
def test_each_type_works_anywhere_in_a_chain(kind, position):
    world = World(
        seed=3, n_time=16, n_chan=32, polarised=0.3, n_dir=2 if position == "by direction" else 1
    )
    gain = plant(world, kind, 4, angle=0.5, delay_turns=0.2, tec_turns=0.05, n_dir=world.n_dir)[1]
    terms = {"T": options_for(kind, 4), "J": term("complex", 0, 16)}
    other = EYE + 0.05 * world.draw(0, 16, 2, 2)
    if position == "by direction":
        gain[:, :, :, 0] = EYE
        terms["T"]["direction_dependent"] = True
    order = "TJ" if position == "over a full term" else "JT"
    world.observe(*({"T": gain, "J": other}[name] for name in order), snr=300)
    more = ["solver.until_converged=true", "solver.max_epochs=100"]
    store, _ = solve(
        world.write(), {name: terms[name] for name in order}, *more, recipe=world.recipe
    )
    residual = world.predict(*(world.solved(store[name]) for name in order)) - world.noiseless
    assert (
        abs(residual * EYE)[~world.flags].max() < 0.02
    )  # The noise is about 0.005 in one visibility.


@pytest.mark.parametrize(
    "kind",
    [
        "delay_and_offset",
        "tec_and_offset",
        "delay_and_tec",
        "delay_tec_and_offset",
        "delay",
        "rotation_measure",
    ],
)
def test_twenty_cycles_of_delay_and_five_of_tec_are_found_in_100_trials(kind):
    world = World(seed=4, n_time=100, n_chan=256, polarised=0.1)
    _, gain = plant(world, kind, 1, delay_turns=20, tec_turns=5)
    world.observe(gain, snr=1, flagged=0)
    world.flags[:] = (world.rng.random((100, 1, 32)) < 0.3).repeat(8, axis=2)
    world.flags[:, (world.ant1 == 0) & (world.ant2 > 2)] = True  # The reference sees few others.
    store, _ = solve(world.write(chunk_rows=1000), {"K": term(kind, 1)})
    assert not store["K"][0].param_flags.any()
    residual = abs(world.predict(world.solved(store["K"])) - world.noiseless) * EYE
    used = ~world.flags[..., None, None]
    rms = np.sqrt((residual**2 * used).sum(axis=2) / used.sum(axis=2).clip(1))
    assert rms.max() < 0.5  # Noise leaves up to 0.35 on the worst baseline, and a wrong peak 1.4.


def test_a_guess_sees_through_a_known_outer_term():
    world = World(seed=5, n_chan=64)
    flip = np.broadcast_to(1 - EYE, (8, 64, 8, 1, 2, 2))
    params, gain = plant(world, "delay", delay_turns=10)
    store, _ = solve(
        world.observe(flip, gain).write(), {"F": {"type": "feed_flip"}, "K": term("delay")}
    )
    assert_allclose(store["K"][0].params[0, 0], params[0, 0], atol=1e-11)
    (flipped,) = store["F"]
    assert_array_equal(flipped.gains, np.broadcast_to([0, 1, 1, 0], (1, 1, 8, 1, 4)))
    assert flipped.conv_perc == 1 and flipped.conv_iter == 0 and not flipped.jhj.any()


@pytest.mark.parametrize("kind", ["diag_complex", "amplitude", "delay_and_offset"])
def test_a_scalar_term_fits_one_gain_to_both_hands(kind):
    world = World(seed=6, n_time=144)
    gain = plant(world, kind, 1)[1][..., :1, :1] * EYE
    store, _ = solve(world.observe(gain).write(), {"G": term(kind, 1, scalar=True)})
    gains = store["G"][0].gains.values
    assert_array_equal(gains[..., 0], gains[..., 3])
    if kind == "amplitude":
        assert_allclose(
            store["G"][0].params.values[:, 0], gain[:, 0].diagonal(0, -1, -2), atol=0.02
        )
    else:
        assert world.error(store, "G", 144 * (15 if kind == "diag_complex" else 14)) < 1.2


@pytest.mark.parametrize(
    "kind",
    ["amplitude", "diag_complex", "leakage", "rotation", "rotation_measure", "delay_and_offset"],
)
def test_one_value_can_be_solved_for_the_whole_array(kind):
    world = World(seed=7, n_chan=64, polarised=0.3)
    gain = plant(world, kind, 4, angle=0 if kind == "diag_complex" else 1.5, delay_turns=5)[1][
        :, :, [3] * 8
    ]
    if kind == "delay_and_offset":
        gain[..., 1, 1] = 1
    if kind in ("amplitude", "diag_complex"):
        gain *= 0.01
    store, _ = solve(world.observe(gain, snr=100).write(), {"G": term(kind, 4, solve_per="array")})
    unflagged = world.solved(store["G"])
    assert_allclose(unflagged, gain, atol=2e-3 * abs(gain).max())


def test_a_common_rotation_that_an_unpolarised_model_hides_is_flagged_or_left_small():
    world = World(seed=8, n_chan=64)
    params, gain = plant(world, "rotation_measure", tec_turns=0.5)
    path = world.observe(gain).write()
    solved = solve(path, {"R": term("rotation_measure")})[0]["R"][0].params.values.ravel()
    planted = params[0, 0].ravel()
    assert_allclose(solved - solved[0], planted - planted[0], atol=0.05)
    assert abs(np.median(solved)) < 0.5
    store, log = solve(path, {"R": term("rotation", solve_per="array")})
    assert store["R"][0].gain_flags.all() and "too few data" in log


@pytest.mark.parametrize("circular", [False, True])
@pytest.mark.parametrize("name", ["data.ms", "data.zarr"])
def test_parallactic_angles_agree_with_astropy_and_rotate_the_model(name, circular):
    from astropy import coordinates, time, units
    from astropy.utils import iers

    world = World(seed=9, polarised=0.3)
    world.times = 5.0e9 + 5000.0 * np.arange(8)
    subtables = world.observation.subtables()
    feed_angles = np.linspace(-1, 1, 8)
    for feed, angle in zip(subtables["FEED"], feed_angles, strict=True):
        feed["RECEPTOR_ANGLE"][:] = angle
    subtables["FEED"].reverse()
    subtables["POLARIZATION"][0]["CORR_TYPE"] -= 4 * circular
    with iers.conf.set_temp("auto_download", False):
        when = time.Time(world.times[:, None] / 86400, format="mjd")
        up = coordinates.CartesianRepresentation(
            subtables["ANTENNA"][0]["POSITION"].T * 1e12 * units.m
        )
        seen = coordinates.ITRS(
            up.represent_as(coordinates.UnitSphericalRepresentation), obstime=when
        )
        source = coordinates.SkyCoord(*subtables["FIELD"][0]["PHASE_DIR"].ravel(), unit="rad")
        expected = source.position_angle(seen.transform_to(coordinates.ICRS())).rad + feed_angles
    angles = expected[:, None, :, None].repeat(16, axis=1)
    feed_rotation = (
        hands(np.exp(1j * angles[..., None] * [-1, 1])) if circular else rotation(-angles)
    )
    gain = world.plant("complex", phase=0.3)
    path = world.observe(gain, feed_rotation, snr=1e4).write(name, subtables=subtables)

    store, _ = solve(path, {"J": term("complex"), "P": {"type": "parallactic_angle"}})
    assert store["P"][0].params.shape == (8, 1, 8, 1, 1)
    assert_allclose(
        world.solved(store["P"]), feed_rotation, atol=3e-4
    )  # UT1 − UTC, near the zenith.
    assert_allclose(
        world.predict(*(world.solved(store[n]) for n in "JP")), world.noiseless, atol=2e-3
    )


def test_amplitudes_from_faint_data_get_a_warning():
    world = World(seed=10)
    log = solve(
        world.observe(plant(world, "amplitude")[1], snr=2).write(), {"A": term("amplitude")}
    )[1]
    assert "A is fitted to moduli, and noise raises those" in log


@pytest.mark.parametrize(
    "settings, more, message",
    [
        (term("leakage"), "input_ms.select_corr=[0,3]", "needs the cross-hands"),
        (term("feed_flip"), "input_ms.select_corr=[0]", "needs the cross-hands"),
        (term("delay", 0, 1), "", "only 1 channel"),
        (term("delay_tec_and_offset", 0, 2), "", "only 2 channel"),
        (term("rotation_measure"), "input_ms.select_channels=[3]", "only 1 channel"),
        (term("crosshand_phase"), "", "Set solve_per=array"),
        (term("complex", scalar=True), "", "cannot be scalar"),
        (term("phase", solve_per="array"), "input_ms.select_corr=[0,3]", "only between the feeds"),
        (term("parallactic_angle", direction_dependent=True), "", "same in every direction"),
        (term("phase", smooth_freq=4), "", "needs units"),
    ],
)
def test_a_type_that_the_data_cannot_constrain_is_refused(settings, more, message):
    world = World(n_time=1)
    assert message in refusal(
        *options(world.observe(world.plant("phase")).write(), {"T": settings}, *more.split())
    )
