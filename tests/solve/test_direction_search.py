"""Delay and TEC in several directions, whose χ² has many minima."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose
from planting import World, hands
from running import solve, term

DD = {"direction_dependent": True, "pinned_directions": []}
LIGHT_SPEED = 299792458.0


def five_sources(kind, seed, faintest=0.2, snr=10, n_time=4):
    """Points within 0.7°, each with delays of 3 ns rms, or a TEC that winds as fast."""
    world = World(seed, n_ant=20, n_time=n_time, n_chan=32, n_dir=5)
    rng, freq = world.rng, world.freq
    lm = np.radians(0.7) * np.sqrt(rng.random(5)) * np.exp(2j * np.pi * rng.random(5))
    lmn = np.stack([lm.real, lm.imag, np.sqrt(1 - abs(lm) ** 2) - 1])
    uvw = np.array([world.observation.antenna_uvw(time) for time in world.times])
    path_m = np.moveaxis((uvw[:, world.ant2] - uvw[:, world.ant1]) @ lmn, -1, 0)
    flux = rng.permutation(np.geomspace(1, faintest, 5))[:, None, None, None]
    stokes_i = flux * np.exp(2j * np.pi * path_m[..., None] * freq / LIGHT_SPEED)
    world.models = stokes_i[..., None, None] * np.eye(2)

    def draw(rms):
        return world.draw(4, 0, 2, n_dir=5, sample=lambda *shape: rng.normal(0, rms, shape))

    freq, low, high = freq[:, None, None, None], freq.min(), freq.max()
    angle = 0 if "offset" not in kind else draw(np.pi)
    if "delay" in kind:
        angle = angle + 2 * np.pi * draw(3e-9) * (freq - freq.mean())
    if "tec" in kind:
        angle = angle + 2 * np.pi * draw(3e-9 * low * high) * (
            1 / freq - np.log(high / low) / (high - low)
        )
    return world.observe(hands(np.exp(1j * angle)), snr=snr)


def over_noise_limit(world, store, kind):
    misfit = world.predict(world.solved(store["dE"])) - world.noiseless
    weights = world.weights * ~world.flags[..., None, None] * np.eye(2)
    n_unknowns = world.n_time // 4 * 5 * 2 * 19 * (len(kind.replace("_and", "").split("_")))
    return 2 * (weights * abs(misfit) ** 2).sum() / n_unknowns


@pytest.mark.parametrize("seed", range(int(os.environ.get("MPICAL_SEARCH_SEEDS", "2"))))
@pytest.mark.parametrize(
    "kind, faintest",
    [("delay", 0.2), ("delay_and_offset", 0.2), ("delay_and_offset", 1), ("tec_and_offset", 0.5)],
)
def test_five_directions_reach_the_noise_limit(kind, faintest, seed):
    world = five_sources(kind, seed, faintest)
    path, terms = world.write(chunk_rows=1000), {"dE": term(kind, **DD)}
    store, log = solve(path, terms, recipe=world.recipe)
    assert over_noise_limit(world, store, kind) < 1.4  # 1 ± 0.1, with 190 unknowns.
    assert "WARNING" not in log


def test_cuts_change_no_interval_that_is_searched_again():
    world = five_sources("delay_and_offset", 3, faintest=1, n_time=12)
    arguments = world.write(chunk_rows=1000), {"dE": term("delay_and_offset", 4, **DD)}
    whole, log = solve(*arguments, recipe=world.recipe, store="whole.qc")
    cut, _ = solve(*arguments, "input_ms.time_chunk=4", recipe=world.recipe)
    assert over_noise_limit(world, whole, "delay_and_offset") < 1.2 and "WARNING" not in log
    assert_allclose(world.solved(cut["dE"]), world.solved(whole["dE"]), atol=1e-5)


@pytest.mark.parametrize("time_chunk", [0, 1])
def test_an_interval_that_fits_poorly_is_named_and_a_noisy_channel_is_not(time_chunk):
    world = World(n_ant=12, n_time=6, n_chan=32, n_dir=2)
    world.observe(world.plant("phase", 1, 8, n_dir=2))
    world.data[:, :, :8] += 0.1 * world.normal(*world.data[:, :, :8].shape)
    arguments = {"dE": term("phase", 1, 8, **DD)}, f"input_ms.time_chunk={time_chunk}"
    assert "WARNING" not in solve(world.write("noisy.zarr"), *arguments, recipe=world.recipe)[1]
    world.data[2, :, 16:24] += 0.1 * world.normal(*world.data[2, :, 16:24].shape)
    log = solve(world.write(), *arguments, recipe=world.recipe)[1]
    assert "dE has a much higher χ² in 1 interval" in log
    assert f"04:26:56 and {world.freq[16:24].mean() / 1e6:.1f} MHz" in log
