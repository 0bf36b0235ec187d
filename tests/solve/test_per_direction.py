"""Directions with intervals and smoothing of their own."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from outcomes import assert_alike, outcome
from planting import EYE, World
from running import launch, options, refusal, script, solve, term
from scipy.optimize import least_squares
from skies import Beam, Field, Source, at_lm, write_tigger

from mpical.config.load import load_config
from mpical.plan.planner import make_plan

DD = {"direction_dependent": True, "pinned_directions": []}


def planted(world, kind, times, chans=0, **more):
    """Return gains with the given interval in each direction."""
    return np.concatenate([world.plant(kind, n, chans, **more) for n in times], axis=3)


def solved(world, datasets):
    """As `World.solved`, for intervals of any lengths in time."""
    (dataset,) = datasets
    nearest = abs(world.times[:, None, None] - dataset.gain_time_span.values).min(axis=2).argmin(1)
    return world.solved([dataset.isel(gain_time=nearest)])


def logged(log, n_dir):
    """Return the interval and the smoothing that the log gives for each direction."""
    return [line.split()[-2:] for line in log.split("Direction of G")[1].splitlines()[2:][:n_dir]]


@pytest.mark.parametrize("keeps_design", [False, True])
@pytest.mark.parametrize("is_tied", [False, True])
def test_unlike_intervals_have_the_least_squares_fit(monkeypatch, is_tied, keeps_design):
    """Intervals of 2 and 3 do not nest, the last are short, and the planted gains vary faster."""
    monkeypatch.setattr("mpical.plan.strategy.keeps_design", lambda *_: keeps_design)
    world, times = World(seed=1, n_ant=4, n_time=7, n_chan=6, n_dir=3), np.array([1, 2, 3])
    world.observe(planted(world, "diag_complex", [1, 1, 1], phase=0.3), snr=10)
    sets = np.array([0, 1, 1, 2] if is_tied else range(4))
    names = world.observation.subtables()["ANTENNA"][0]["NAME"]
    more = {"tie_antennas": [list(map(str, names[1:3]))] * is_tied, "scalar": True}
    terms = {"G": term("diag_complex", times.tolist(), direction_dependent=True, **more)}
    exactly = "solver.convergence_criteria=1e-8"
    store, _ = solve(world.write(), terms, exactly, recipe=world.recipe, iterations=200)
    root_weight = np.sqrt(world.weights * ~world.flags[..., None, None] * EYE)

    def gains(params):
        values = (1 + params.view(complex)).reshape(2, 4, 4)
        by_direction = [values[d - 1][np.arange(7) // times[d]][:, sets] for d in (1, 2)]
        return np.stack([np.ones((7, 4)), *by_direction], -1)[:, None, :, :, None, None] * EYE

    def residual(params):
        return (root_weight * (world.data - world.predict(gains(params)))).ravel().view(float)

    expected = world.predict(gains(least_squares(residual, np.zeros(64), xtol=1e-12).x))
    assert_allclose(world.predict(solved(world, store["G"])), expected, atol=1e-4)


@pytest.mark.parametrize(
    "kind, n_free", [("phase", 14), ("delay_and_offset", 28), ("diag_complex", 30), ("complex", 63)]
)
def test_gains_are_found_at_the_noise_limit_of_fewer_unknowns(kind, n_free):
    """`n_free` counts the unknowns of one interval and direction."""
    times = [1, 4, 8]
    world = World(seed=2, n_time=112, n_chan=32, n_dir=3, polarised=0.3 * (kind == "complex"))
    world.observe(planted(world, kind, times), snr=10)
    world.flags[5] = True
    terms = {"G": term(kind, times, **DD)}
    store, log = solve(world.write(chunk_rows=5000), terms, recipe=world.recipe, iterations=100)
    fitted = 1 if kind == "complex" else EYE
    assert 0.9 < world.error(store, "G", n_free * (111 + 28 + 14), fitted) < 1.1
    (dataset,) = store["G"]
    for direction, n in enumerate(times):
        for name in (
            "gains",
            "gain_flags",
            "param_errors" if "params" in dataset else "gain_errors",
        ):
            values = dataset[name].values[:, :, :, direction]
            assert_array_equal(values, values[::n].repeat(n, axis=0))
    assert dataset.gain_flags.values[5, 0, 0].tolist() == [1, 0, 0] and "WARNING" not in log
    assert logged(log, 3) == [[str(n), "-"] for n in times]


def test_errors_are_those_of_each_directions_own_interval():
    world = World(seed=3, n_time=800, n_chan=8, n_dir=2)
    world.observe(planted(world, "phase", [0, 0], phase=0.5), flagged=0)
    terms = {"G": term("phase", [1, 4], **DD)}
    (dataset,) = solve(world.write(chunk_rows=5000), terms, recipe=world.recipe)[0]["G"]
    stated, scatter = dataset.param_errors.values.mean(axis=0), dataset.params.values.std(axis=0)
    assert_allclose(stated[0, 1:].mean(axis=(0, 2)), scatter[0, 1:].mean(axis=(0, 2)), rtol=0.1)


def test_a_common_term_and_a_pinned_direction_stand_beside_unlike_intervals():
    world = World(seed=4, n_time=16, n_dir=3)
    own = planted(world, "diag_complex", [0, 4, 8])
    own[:, :, :, 0] = EYE
    world.models[1] *= 3
    world.observe(world.plant("phase", 2), own, snr=100)
    terms = {"G": term("phase", 2), "E": term("diag_complex", [1, 4, 8], direction_dependent=True)}
    store, log = solve(world.write(), terms, "solver.until_converged=true", recipe=world.recipe)
    assert store["E"][0].sizes["gain_time"] == 4 and "WARNING" not in log
    found = world.predict(world.solved(store["G"]), world.solved(store["E"]))
    assert np.std(found - world.noiseless) < 0.3 * np.std(world.data - world.noiseless)


@pytest.mark.parametrize("times", [1, [1, 2, 2]])
def test_each_direction_is_smoothed_by_its_own_width(times):
    """Each has about the errors that it has when all are given its width."""
    world = World(seed=5, n_ant=16, n_time=4, n_chan=32, n_dir=3)
    world.observe(planted(world, "diag_complex", [0, 0, 0], phase=0.3), flagged=0)
    path, widths = world.write(), ["0", *(f"{np.ptp(world.freq) / n}Hz" for n in (8, 2))]

    def scatter(smooth_freq):
        terms = {"G": term("diag_complex", times, 1, smooth_freq=smooth_freq, **DD)}
        (dataset,) = solve(path, terms, recipe=world.recipe, iterations=100)[0]["G"]
        return abs(dataset.gains.values[..., 0]).std(axis=1).mean(axis=(0, 1))

    found = scatter(widths)
    assert_allclose(found, [scatter(width)[d] for d, width in enumerate(widths)], rtol=0.25)
    assert found[0] > 1.5 * found[1] > 1.5**2 * found[2]


@pytest.mark.parametrize("more", [{}, {"smooth_freq": ["100MHz", "200MHz"]}])
def test_ranks_tasks_and_batches_change_nothing(more):
    world = World(seed=6, n_time=14, n_chan=8, n_dir=2)
    path = world.observe(planted(world, "diag_complex", [2, 3])).write()
    terms = {"G": term("diag_complex", [2, 3], 1, **DD, **more)}
    solve(path, terms, recipe=world.recipe, store="one.qc")
    tiny = "import mpical.plan.strategy as s; s.CACHE_BYTES = 1"
    for before, words in (
        ("", "Teams of up to 3"),
        (f"{tiny}; import mpical.plan.tasks as t; t.TASK_VIS = 1, 1", "3 tasks"),
    ):
        run = launch(*options(path, terms, recipe=world.recipe), ranks=3, program=script(before))
        assert words in run.out, run.err
        assert_alike(outcome(path, columns=[]), outcome(path, "one.qc", columns=[]))


def test_the_options_that_solved_a_term_also_apply_it():
    world = World(seed=7, n_dir=2)
    path = world.observe(planted(world, "phase", [2, 4])).write()
    settings, run = term("phase", [2, 4], **DD), partial(solve, path, recipe=world.recipe)
    (first,) = run({"G": settings}, store="one.qc")[0]["G"]
    for iterations in (0, 50):
        (again,) = run({"G": settings | {"load_from": "one.qc/G"}}, iterations=iterations)[0]["G"]
        assert_allclose(again.gains.values, first.gains.values, atol=1e-5)


def test_unknowns_are_numbered_once_and_cuts_divide_none():
    world = World(n_ant=4, n_time=12, n_chan=4, n_dir=2)
    names = list(map(str, world.observation.subtables()["ANTENNA"][0]["NAME"][::3]))
    terms = {"G": term("phase", [2, 3], 2, tie_antennas=[names], **DD)}
    path = world.observe(world.plant("phase")).write()
    grid = (
        make_plan(load_config(options(path, terms, recipe=world.recipe)))
        .partitions[0]
        .terms[0]
        .grid
    )
    numbers = grid.unknown_numbers()
    assert grid.time_cuts.tolist() == [0, 6, 12]
    assert_array_equal(np.unique(numbers), range(3 * (6 + 4) * 2))
    assert_array_equal(numbers[0], numbers[3])
    assert_array_equal(np.diff(numbers[0, :, :4, 0]) > 0, [[1, 0, 1], [0, 1, 0]])


@pytest.mark.parametrize("has_beam", [False, True])
def test_fainter_directions_get_longer_intervals_and_wider_smoothing(has_beam):
    """The last source is as bright as the first, but lies far out in the beam."""
    field = Field(n_time=12)
    places = [(0, 0), (0.02, 0), (0, 0.02), (-0.02, 0), (1.3, 0)]
    sources = [
        Source(*at_lm(*np.radians(lm)), (flux, 0.0, 0.0, 0.0), tags=["dE"])
        for lm, flux in zip(places, [12.0, 6.0, 4.0, 0.1, 12.0], strict=True)
    ]
    write_tigger("sky.lsm.html", sources)
    scaled = {"smooth_freq": "100MHz", "faint_time_factor": 6, "faint_smooth_factor": 3}
    terms, more = {"G": term("phase", 1, 4, **scaled, **DD)}, [Beam().write()] * has_beam
    _, log = solve(field.save(), terms, *more, recipe="sky.lsm.html@dE", iterations=2)
    last = ["6", "300"] if has_beam else ["1", "100"]
    assert logged(log, 5) == [["1", "100"], ["2", "200"], ["3", "300"], ["6", "300"], last]


@pytest.mark.parametrize(
    "settings, words",
    [
        ({"time_interval": [1, 2, 3]}, "G.time_interval has 3 item(s), but the model has 2"),
        ({"time_interval": []}, "G.time_interval has 0 item(s)"),
        ({"smooth_freq": ["9MHz"]}, "G.smooth_freq has 1 item(s)"),
        ({"smooth_freq": ["9MHz", 4]}, "G.smooth_freq needs units"),
        ({"time_interval": [1, "long"]}, "G.time_interval cannot be 'long'"),
        ({"time_interval": [1, 2], "direction_dependent": False}, "one solution for all"),
        ({"time_interval": [1, 2], "smooth_time": "9s"}, "Use one or the other"),
        ({"time_interval": [1, 2], "faint_time_factor": 2}, "Give that a single value"),
        ({"faint_smooth_factor": 2}, "scales G.smooth_freq"),
        ({"faint_time_factor": 2}, "needs the flux of direction 0"),
    ],
)
def test_bad_options_for_directions_are_refused(settings, words):
    world = World(n_dir=2)
    path = world.observe(world.plant("phase")).write()
    assert words in refusal(
        *options(path, {"G": term("phase", **DD) | settings}, recipe=world.recipe)
    )


@pytest.mark.parametrize("kind", ["phase", "diag_complex"])
def test_many_smoothed_directions_converge_although_a_tied_core_cannot_tell_them_apart(kind):
    world, leaders = (
        World(seed=6, n_ant=16, n_chan=8, n_dir=10),
        np.arange(16) * (np.arange(16) > 5),
    )
    world.models[:, :, world.ant2 < 6] = world.models[:1, :, world.ant2 < 6]
    world.observe(planted(world, kind, [4] * 10, phase=1)[:, :, leaders])
    widths = [f"{hz:.12e}Hz" + " " * 10 for hz in [3e8, 4e8] * 5]  # Longer than any file's name.
    terms = {"G": term(kind, [2, 4] * 5, 1, smooth_freq=widths, tie_antennas=["A00[0-5]"], **DD)}
    store, log = solve(world.write(), terms, recipe=world.recipe)
    misfit = world.predict(world.solved(store["G"])) - world.noiseless
    assert "WARNING" not in log and np.std(misfit) < 0.35 * np.std(world.data - world.noiseless)
