import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from planting import World
from running import solve, term

KINDS = ["complex", "diag_complex", "phase", "delay", "delay_and_offset"]


def touching(world, antenna):
    return (world.ant1 == antenna) | (world.ant2 == antenna)


@pytest.mark.parametrize("kind", KINDS)
def test_an_antenna_or_chunk_without_data_is_flagged_and_the_rest_is_solved(kind):
    world = World(seed=1)
    world.observe(world.plant(kind), snr=1e3, flagged=0)
    world.flags[:2, touching(world, 3)] = world.flags[4:6] = True
    store, log = solve(world.write(), {"G": term(kind)}, "input_ms.time_chunk=2")
    expected = np.zeros((4, 8), bool)
    expected[0, 3] = expected[2] = True
    dataset = store["G"][0]
    assert_array_equal(dataset.gain_flags.values[:, 0, :, 0], expected)
    assert (dataset.gains.values[dataset.gain_flags.values == 1] == [1, 0, 0, 1]).all()
    if "params" in dataset:
        assert_array_equal(dataset.param_flags.values[:, 0, :, 0], expected)
        assert not dataset.params.values[dataset.param_flags.values == 1].any()
    fitted = world.predict(world.solved(store["G"]))
    assert_allclose(fitted[~world.flags], world.noiseless[~world.flags], atol=0.01)
    assert "28.1% no data" in log


@pytest.mark.parametrize("kind", ["diag_complex", "phase", "delay_and_offset"])
def test_the_next_antenna_stands_in_for_a_dead_reference(kind):
    world = World(seed=2)
    world.observe(world.plant(kind), flagged=0)
    world.flags[:4, touching(world, 7)] = True
    store, log = solve(world.write(), {"G": term(kind, 4)}, "solver.reference_antenna=7")
    phases = np.angle(store["G"][0].gains.values[..., ::3])
    assert_allclose(phases[0, :, 0], 0, atol=1e-12)
    assert_allclose(phases[1, :, 7], 0, atol=1e-12)
    assert abs(phases[1, :, 0]).max() > 0.1
    assert "The reference antenna, 7 (A007), has no G solution in 1 of 2 intervals" in log


def test_a_zero_model_flags_only_its_own_interval():
    world = World(seed=3)
    world.observe(world.plant("diag_complex"))
    world.models[:, :2] = 0
    flags = solve(world.write(), {"G": term("diag_complex", 2)})[0]["G"][0].gain_flags
    assert flags[0].all() and not flags[1:].any()


def test_one_channel_is_too_few_for_a_delay_and_an_offset():
    world = World(seed=4)
    world.observe(world.plant("delay_and_offset"), flagged=0)
    world.flags[:, touching(world, 2), 1:] = True
    store, log = solve(world.write(), {"K": term("delay_and_offset")})
    assert_array_equal(store["K"][0].param_flags.values.ravel(), np.arange(8) == 2)
    assert store["K"][0].gain_flags[:, :, 2].all()
    assert "too few data" in log


@pytest.mark.parametrize("chans", [1, 0], ids=["from samples", "from shared cells"])
def test_data_under_a_flagged_gain_are_kept_from_later_terms(chans):
    world = World(seed=5, polarised=0.2)
    gain = world.plant("diag_complex", 4)
    gain[:4, :, 5] *= 1e-8
    world.observe(gain, snr=1e12, flagged=0)
    world.weights[:] = 1
    terms = {"G": term("diag_complex", 4), "J": term("complex", 2 if chans == 0 else 1, chans)}
    store, log = solve(world.write(), terms)
    assert "diverged" in log
    for name in terms:
        flags = store[name][0].gain_flags.values
        assert flags[: len(flags) // 2, :, 5].all()
        assert flags.sum() == flags[: len(flags) // 2, :, 5].size


def test_a_flag_in_one_direction_leaves_the_data_to_other_terms():
    world = World(seed=6, n_dir=2)
    world.models[1][:, touching(world, 4)] = 0
    world.observe(world.plant("phase", phase=0.3))
    terms = {"dE": term("diag_complex", direction_dependent=True), "G": term("phase")}
    store, _ = solve(world.write(), terms, recipe=world.recipe)
    assert np.argwhere(store["dE"][0].gain_flags.values[0, 0]).tolist() == [[4, 1]]
    assert not store["G"][0].gain_flags.any()


def test_zero_iterations_leave_a_term_at_the_identity():
    world = World(seed=7)
    path = world.observe(world.plant("delay_and_offset")).write()
    dataset = solve(path, {"K": term("delay_and_offset")}, iterations=0)[0]["K"][0]
    assert not dataset.params.any() and dataset.jhj.all()
    assert dataset.conv_iter == 0 and dataset.conv_perc == 0


def test_convergence_is_recorded_for_each_chunk_and_warned_of():
    world = World(seed=8)
    path, terms = world.observe(world.plant("complex")).write(), {"J": term("complex")}

    def convergence(*more, **keywords):
        store, log = solve(path, terms, "input_ms.time_chunk=4", *more, **keywords)
        return (
            store["J"][0].conv_iter.values,
            store["J"][0].conv_perc.values,
            "did not converge" in log,
        )

    iterations, fraction, warned = convergence(iterations=2, epochs=2)
    assert iterations.tolist() == [[4], [4]] and not fraction.any() and warned
    assert not convergence("solver.convergence_fraction=0", iterations=2)[2]
    tight, fraction, warned = convergence()
    assert (fraction == 1).all() and not warned
    assert (convergence("solver.convergence_criteria=1e-2")[0] < tight).all()
