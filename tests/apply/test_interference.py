import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from planting import EYE, World, stored
from running import solve, term
from scipy.optimize import brentq
from scipy.special import digamma

MAD = ["mad_flags.enable=true", "output.flags=true"]


def hit(world, share=0.01, sigmas=30):
    """Add interference to a share of the samples, in every correlation. Return which."""
    is_hit = world.rng.random(world.shape) < share
    direction = np.exp(2j * np.pi * world.rng.random(world.data.shape))
    world.data += is_hit[..., None, None] * sigmas * direction / np.sqrt(2 * world.weights)
    return is_hit


def flags_of(path, world):
    return stored(path, "FLAG")[..., 0].reshape(world.shape)


@pytest.fixture
def world():
    world = World(seed=1, n_ant=10, n_time=56, n_chan=32)
    return world.observe(world.plant("diag_complex", 1), snr=5)


@pytest.mark.parametrize(
    "more", ["solver.iter_recipe=[25,25,25,25,25]", "solver.until_converged=true"]
)
def test_a_robust_solve_shrugs_off_interference(world, more):
    hit(world)
    path, terms = world.write(), {"G": term("diag_complex", 1)}
    plain = world.error(solve(path, terms, more)[0], terms, 56 * 38)
    robust = world.error(solve(path, terms, more, "solver.robust=true")[0], terms, 56 * 38)
    print("plain", plain, "robust", robust)
    assert plain > 4 and robust < 1.5
    assert "will do nothing" in solve(path, terms, "solver.robust=true")[1]


def test_robust_weights_follow_the_equations():
    world = World(seed=2)
    hit(world.observe(world.plant("diag_complex")), 0.05, 5)
    path, terms = world.write(), {"G": term("diag_complex")}
    more = [
        "solver.robust=true",
        "output.products=[weight]",
        "output.columns=[W]",
        "input_ms.select_uv_range=[600,0]",
    ]
    first = solve(path, terms, more[-1])[0]["G"]
    solve(path, terms, *more, epochs=2)

    is_used = ~world.flags & (np.hypot(*world.columns()["UVW"].T[:2]) > 600).reshape(8, 28, 1)
    power = (abs(world.data - world.predict(world.solved(first))) ** 2)[is_used].reshape(-1, 4)
    eta = 9 / (5 + power @ world.weights[is_used].reshape(-1, 4).mean(axis=0))
    variance = (eta[:, None] * power).mean(axis=0)
    k = brentq(
        lambda k: np.log(k) - digamma(k) + 1 + np.mean(np.log(eta) - eta) + digamma(9) - np.log(9),
        1,
        30,
    )
    expected = world.weights.copy()
    expected[is_used] = (((k + 4) / (k + power @ (1 / variance)))[:, None] / variance).reshape(
        -1, 2, 2
    )
    assert not is_used.any(axis=2).all()
    assert_allclose(stored(path, "W"), expected.reshape(-1, 16, 4), rtol=2e-4)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("whitening", ["disabled", "native"])
def test_mad_flags_the_interference_and_spares_the_rest(world, whitening, robust):
    is_hit = hit(world)
    more = [*MAD, f"mad_flags.whitening={whitening}", f"solver.robust={robust}"]
    solve(world.write(), {"G": term("diag_complex", 1)}, *more, epochs=3)
    flags = flags_of("data.zarr", world)
    found, lost = flags[is_hit & ~world.flags].mean(), flags[~is_hit & ~world.flags].mean()
    print(whitening, robust, "found", found, "lost", lost)
    assert flags[world.flags].all() and found > 0.99 and lost < 0.002


def outliers(parts, used, threshold):
    deviation = abs(parts - np.median(parts[:, used], axis=1).reshape(2, 1, 1, 1))
    sigma = 1.4826 * np.median(deviation[:, used], axis=1).reshape(2, 1, 1, 1)
    return ((deviation / sigma) ** 2).sum(axis=0) > threshold**2


@pytest.mark.parametrize(
    "cross_hands, whitening", [(False, "native"), (True, "disabled"), (False, "robust")]
)
@pytest.mark.parametrize("by_baseline, overall", [(2.5, 0), (0, 2.5), (3, 2.6)])
def test_mad_follows_its_definition(by_baseline, overall, cross_hands, whitening):
    world = World(seed=3, n_time=16)
    world.observe(world.plant("diag_complex"))
    more = [f"mad_flags.threshold_bl={by_baseline}", f"mad_flags.threshold_global={overall}"]
    more += [f"mad_flags.use_off_diagonals={cross_hands}", "input_ms.time_chunk=8", *MAD]
    more += [
        f"mad_flags.whitening={whitening}",
        "solver.robust=true",
        "output.products=[weight]",
        "output.columns=[W]",
    ]
    store, _ = solve(world.write(), {"G": term("diag_complex", 2)}, *more, epochs=2)
    robust = stored("data.zarr", "W").reshape(world.weights.shape)
    scale = np.sqrt({"disabled": 1, "native": world.weights, "robust": robust}[whitening])
    residual, expected = (
        scale * (world.data - world.predict(world.solved(store["G"]))),
        world.flags.copy(),
    )
    for a, b in np.argwhere(np.ones((2, 2)) if cross_hands else EYE):
        parts = np.stack([residual.real, residual.imag])[..., a, b]
        for chunk in (np.arange(16) < 8, np.arange(16) >= 8):
            places = [
                (chunk[:, None, None] & (np.arange(28) == n)[:, None], by_baseline)
                for n in range(28)
            ]
            for place, threshold in [*places, (chunk[:, None, None], overall)]:
                if threshold:
                    expected |= place & outliers(parts, place & ~world.flags, threshold)
    assert (expected & ~world.flags).sum() > 20
    assert_array_equal(flags_of("data.zarr", world), expected)


def test_max_deviation_flags_a_noisy_baseline_and_exact_data_are_left_alone(world):
    world.weights[:] = 1
    world.data[:, 7] += 2 * world.normal(*world.data[:, 7].shape)
    more = [
        *MAD,
        "mad_flags.threshold_bl=0",
        "mad_flags.threshold_global=0",
        "mad_flags.max_deviation=10",
    ]
    solve(world.write(), {"G": term("diag_complex", 1)}, *more)
    assert_array_equal(flags_of("data.zarr", world), world.flags | (np.arange(45) == 7)[:, None])

    world.data = world.models[0]
    solve(world.write("exact.zarr"), {"G": term("diag_complex")}, *MAD, iterations=0)
    assert_array_equal(flags_of("exact.zarr", world), world.flags)
