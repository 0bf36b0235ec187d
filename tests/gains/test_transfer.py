import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from formulas import gain_from, plant
from numpy.testing import assert_allclose, assert_array_equal
from planting import EYE, World, hands, stored
from running import in_process, options, refusal, solve, term

import mpical
from mpical.storage.zarr_groups import Group
from mpical.terms.registry import BUILT_IN

CORRECTED = [
    "output.products=[corrected_data]",
    "output.columns=[CORRECTED_DATA]",
    "output.flags=true",
]


def calibrator(world, gain, settings, *more):
    """Solve a term T on exact data, into cal.qc."""
    flags = world.flags
    world.observe(gain, snr=1e7).flags = flags
    return solve(world.write("cal.zarr"), {"T": settings}, *more, store="cal.qc")[0]["T"]


def transfer(target, settings, *more, subtables=None):
    shutil.rmtree("target.zarr", ignore_errors=True)
    path = target.observe(target.plant("phase"), flagged=0).write(
        "target.zarr", subtables=subtables
    )
    store, log = solve(
        path, {"T": settings | {"load_from": "cal.qc/T"}}, *more, iterations=0, recipe="ABSENT"
    )
    return store["T"], log


def touching(world, antenna):
    return (world.ant1 == antenna) | (world.ant2 == antenna)


@pytest.mark.parametrize("method", ["2dlinear", "2dspline"])
@pytest.mark.parametrize(
    "kind",
    [name for name in BUILT_IN if name not in ("parallactic_angle", "feed_flip", "pointing")],
)
def test_every_type_loads_as_it_was_stored_and_is_not_referenced_again(kind, method):
    world = World(seed=1, n_chan=32, n_scan=2, n_time=4, polarised=0.3)
    shared = {"solve_per": "array"} if "crosshand" in kind else {}
    expected = calibrator(world, plant(world, kind, 2, 8, angle=1)[1], term(kind, 2, 8, **shared))
    more = ["solver.reference_antenna=4", "input_ms.time_chunk=2", "input_ms.freq_chunk=16"]
    loaded, _ = transfer(world, term(kind, 2, 8, interp_method=method), *more)
    assert_allclose(world.solved(loaded), world.solved(expected), atol=1e-9)
    assert loaded[0].conv_iter.sum() == 0


def test_gains_are_interpolated_without_a_dip_and_held_beyond_the_ends():
    world, target = World(n_time=2, n_chan=2), World(n_time=7, n_chan=7)
    world.times, world.freq = target.times[[1, 5]], target.freq[[2, 4]]
    angle = (
        np.array([[3.0, 2.8], [-3.0, -2.9]]).reshape(2, 2, 1, 1, 1)
        * (np.arange(8) > 0)[:, None, None]
    )
    size = np.array([[1.0, 2.0], [3.0, 4.0]]).reshape(2, 2, 1, 1, 1)
    subtables = world.observation.subtables()
    subtables["SPECTRAL_WINDOW"][0]["CHAN_FREQ"] = world.freq[None]
    world.observe(hands(size * np.exp(1j * angle) * np.ones(2)), snr=1e7, flagged=0)
    solve(
        world.write("cal.zarr", subtables=subtables),
        {"T": term("diag_complex", 1, 1)},
        store="cal.qc",
    )
    gains = transfer(target, term("diag_complex", 1, 1))[0][0].gains.values[:, :, 3, 0, 0]
    in_time, in_freq = np.clip((np.arange(7) - 1) / 4, 0, 1), np.clip((np.arange(7) - 2) / 2, 0, 1)
    assert_allclose(abs(gains), 1 + 2 * in_time[:, None] + in_freq, atol=1e-5)
    assert_allclose(gains[3, 0], -2, atol=1e-5)
    assert_allclose(np.angle(gains[[0, 6]][:, [0, 6]]), angle[:, :, 1, 0, 0], atol=1e-5)


def test_a_spline_follows_a_curve_that_straight_lines_miss():
    target = World(n_time=121, n_chan=2)
    curve = 1 + 0.5 * np.sin(np.arange(121) / 5)
    world = World(n_time=61, n_chan=2)
    world.times = target.times[::2]
    calibrator(
        world, hands(curve[::2].reshape(-1, 1, 1, 1, 1) * np.ones((8, 1, 2))), term("amplitude", 1)
    )

    def gains(*more):
        return transfer(target, term("amplitude", 1), *more)[0][0].gains.values[:, 0, 0, 0, 0].real

    assert abs(gains() - curve).max() > 5e-3
    assert_allclose(gains("T.interp_method=2dspline"), curve, atol=5e-4)
    assert_allclose(
        gains("T.interp_method=2dspline", "input_ms.time_chunk=7"),
        gains("T.interp_method=2dspline"),
        atol=1e-12,
    )


def test_flagged_solutions_are_bridged_however_the_work_is_cut_and_lost_antennas_are_flagged():
    world = World(seed=2, n_time=40, n_chan=4)
    size = 1 + np.add.outer(np.arange(40) / 40, np.arange(4) / 10).reshape(
        40, 4, 1, 1, 1
    ) * np.ones((8, 1, 2))
    world.flags[3:37, touching(world, 2)] = world.flags[:, touching(world, 5), 1] = True
    world.flags[:, touching(world, 6)] = True
    calibrator(world, hands(size), term("diag_complex", 1, 1), "input_ms.time_chunk=5")
    (loaded,), log = transfer(
        world, term("diag_complex", 1, 1), "input_ms.time_chunk=3", *CORRECTED
    )
    is_lost = np.arange(8) == 6
    assert_allclose(world.solved([loaded])[:, :, ~is_lost], hands(size)[:, :, ~is_lost], atol=1e-5)
    assert_array_equal(loaded.gain_flags, np.broadcast_to(is_lost[:, None], (40, 4, 8, 1)))
    assert_array_equal(stored("target.zarr", "FLAG_ROW"), np.tile(touching(world, 6), 40))
    assert "no solutions for the antennas A006" in log


def test_a_rank_reads_only_the_stored_chunks_that_it_needs():
    world = World(seed=3, n_time=20, n_chan=4)
    calibrator(
        world, world.plant("diag_complex", 1), term("diag_complex", 1), "input_ms.time_chunk=2"
    )
    for chunk in (0, 1, 2, 7, 8, 9):
        Path(f"cal.qc/T/T_0/gains/{chunk}.0.0.0.0").write_bytes(b"not to be read")
    target = World(n_time=3, n_chan=4)
    target.times = world.times[8:11] + 1
    assert not transfer(target, term("diag_complex", 1))[0][0].gain_flags.any()


def test_antennas_are_matched_by_name():
    world = World(seed=4)
    expected = world.solved(calibrator(world, world.plant("complex"), term("complex")))
    subtables = world.observation.subtables()
    subtables["ANTENNA"][0]["NAME"] = np.array(
        ["A007 ", "A001", "new", "A000", "A003", "A002", "", "A005"]
    )
    (loaded,), log = transfer(world, term("complex"), subtables=subtables)
    assert_allclose(
        world.solved([loaded])[:, :, [0, 1, 3, 4, 5, 7]],
        expected[:, :, [7, 1, 0, 3, 2, 5]],
        atol=1e-12,
    )
    assert np.flatnonzero(loaded.gain_flags).tolist() == [2, 6] and "antennas new, 6" in log


@pytest.mark.parametrize(
    "kind", ["delay", "delay_and_offset", "delay_and_tec", "tec_and_offset", "delay_tec_and_offset"]
)
def test_slopes_are_interpolated_as_parameters_and_give_the_same_gains_in_another_band(kind):
    world, target = World(seed=5, n_time=2, n_chan=64), World(n_time=3, n_chan=20)
    target.times = world.times[0] + [0.0, 4.0, 8.0]
    params = plant(world, kind, delay_turns=3)[0][:1, :1] + np.zeros((3, 1, 1, 1, 1))
    is_slope = abs(params).max(axis=(0, 1, 2, 3))
    is_slope = (is_slope < 1e-3) | (is_slope > 1e3)
    params *= 1 + np.array([0, 0.02, 0.04]).reshape(3, 1, 1, 1, 1) * is_slope
    calibrator(world, gain_from(kind, params[::2], world.freq), term(kind, 1))
    subtables = target.observation.subtables()
    subtables["SPECTRAL_WINDOW"][0]["CHAN_FREQ"] = world.freq[None, 10:30]
    loaded, _ = transfer(target, term(kind, 1), subtables=subtables)
    assert_allclose(target.solved(loaded), gain_from(kind, params, world.freq)[:, 10:30], atol=2e-4)


def test_each_window_takes_its_own_solutions():
    assert (
        in_process("simulate", "a.zarr", "--windows", 3, "--antennas", 5, "--channels", 4).code == 0
    )
    expected = solve("a.zarr", {"T": term("diag_complex", 1, 1)}, store="cal.qc")[0]["T"]
    terms = {"T": term("diag_complex", 1, 1, load_from="cal.qc/T")}
    for ours, theirs in zip(solve("a.zarr", terms, iterations=0)[0]["T"], expected, strict=True):
        is_solved = theirs.gain_flags.values == 0
        assert is_solved.mean() > 0.5
        assert_allclose(abs(ours.gains.values[is_solved]), abs(theirs.gains.values[is_solved]))


def test_a_loaded_term_is_a_start_or_is_held_while_others_are_solved():
    world = World(seed=6, n_chan=64)
    delays = plant(world, "delay", delay_turns=10)[1]
    calibrator(world, delays, term("delay"))
    path = world.observe(world.plant("diag_complex", 2), delays, snr=1e4).write()
    terms = {"G": term("diag_complex", 2), "K": term("delay", load_from="cal.qc/T")}
    for recipe in ([50, 0], [50, 2]):
        store, _ = solve(path, terms, f"solver.iter_recipe={recipe}")
        assert_allclose(
            world.predict(*(world.solved(store[n]) for n in terms)), world.noiseless, atol=2e-3
        )
        assert store["K"][0].params.equals(mpical.open_gains("cal.qc")["T"][0].params) or recipe[1]
        assert (store["K"][0].conv_iter > 0) == bool(recipe[1])


def test_directions_are_loaded_with_or_without_their_model():
    world = World(seed=7, n_dir=2)
    gain = world.plant("diag_complex", n_dir=2, phase=0.5)
    settings = term("diag_complex", direction_dependent=True, pinned_directions=[])
    path = world.observe(gain, snr=1e4, flagged=0).write()
    solve(path, {"T": settings}, recipe=world.recipe, store="cal.qc")
    loading = {"T": settings | {"load_from": "cal.qc/T"}}
    solve(
        path,
        loading,
        "output.products=[residual]",
        "output.columns=[R]",
        iterations=0,
        recipe=world.recipe,
    )
    assert abs(stored(path, "R")).max() < 2e-3
    solve(path, loading, *CORRECTED, iterations=0, recipe=None)
    expected = (
        world.data
        / (gain[:, :, world.ant1, 0, 0, 0] * gain[:, :, world.ant2, 0, 0, 0].conj()).swapaxes(1, 2)[
            ..., None, None
        ]
    )
    assert_allclose(
        stored(path, "CORRECTED_DATA")[..., 0], expected[..., 0, 0].reshape(-1, 16), atol=2e-3
    )
    assert "has 2 directions" in refusal(*options(path, loading, "T.direction_dependent=false"))


def test_a_singular_gain_flags_its_data_and_a_tiny_one_does_not():
    world = World(seed=8)
    calibrator(world, world.plant("complex"), term("complex"))
    array = Group(Path("cal.qc/T/T_0"))["gains"]
    gains = array.read()
    gains[0, 0, 2, 0], gains[0, 0, 3, 0], gains[0, 0, 4, 0] = (
        [1, 2, 2, 4],
        1e-5 * EYE.ravel(),
        np.nan,
    )
    array.write(gains)
    transfer(world, term("complex"), *CORRECTED)
    corrected, is_lost = (
        stored("target.zarr", "CORRECTED_DATA"),
        np.tile(touching(world, 2) | touching(world, 4), 8),
    )
    assert_array_equal(stored("target.zarr", "FLAG_ROW"), is_lost)
    assert np.isfinite(corrected).all() and corrected[~is_lost].all()


def test_a_store_that_does_not_fit_is_refused_by_name():
    world = World(seed=9)
    calibrator(
        world,
        world.plant("phase"),
        term("phase"),
        "input_ms.time_chunk=4",
        "input_ms.select_corr=[0]",
    )

    def refused(*more, path="cal.zarr"):
        return refusal(
            *options(
                path, {"T": term("phase", load_from="cal.qc/T")}, "input_ms.select_corr=[0]", *more
            )
        )

    assert "of type phase, not amplitude" in refused("T.type=amplitude")
    assert "Add /TERM" in refused("T.load_from=cal.qc")
    assert "no term G" in refused("T.load_from=cal.qc/G")
    assert "no gain store" in refused("T.load_from=none.qc/T")
    assert "lacks phase_YY" in refused("input_ms.select_corr=")
    assert "this run needs cal.qc/T" in refused("output.gain_directory=cal.qc")
    subtables = world.observation.subtables()
    subtables["ANTENNA"][0]["NAME"] = np.array(list("abcdefgh"))
    assert "no antenna in common" in refused(path=world.write("other.zarr", subtables=subtables))
    Path("cal.qc/T/T_0/params/1.0.0.0.0").unlink()
    assert "has not finished" in refused()
    Path("cal.qc").rename("cal.qc.partial")
    assert "has not finished" in refused()


@pytest.mark.parametrize("kind, chans", [("diag_complex", 4), ("complex", 4), ("amplitude", 0)])
def test_fluxscale_finds_the_flux_and_ignores_an_antenna_that_jumped(kind, chans):
    world = World(seed=10, n_ant=12, n_scan=3, n_time=2)
    gain = world.plant("diag_complex")
    flux = (
        3 * (world.freq.reshape(-1, chans or 16).mean(axis=1).repeat(chans or 16) / 1.25e9) ** -0.8
    )
    seen = gain * np.where(world.scans[:, None] > 1, np.sqrt(flux), 1)[..., None, None, None, None]
    seen[2:, :, 7] *= 0.5
    columns = world.observe(seen, snr=200).columns()
    columns["FIELD_ID"] = (columns["SCAN_NUMBER"] > 1).astype("i4")
    solve(
        world.write(columns=columns, subtables=world.observation.subtables(["3C 1", "J2"])),
        {"G": term(kind, 0, chans)},
    )

    arguments = ["fluxscale", "gains.qc/G", "gains.qc/G", "scaled.qc"]
    assert "--primary-field" in refusal(*arguments)
    assert "Did you mean 3C 1?" in refusal(*arguments, "--primary-field", "3C1")
    out = in_process(*arguments, "--primary-field", "3C 1").out
    found, error, mhz = map(float, re.search(r"J2: (\S+) ± (\S+) Jy at (\S+) MHz", out).groups())
    assert abs(found - 3 * (mhz / 1250) ** -0.8) < 4 * error + 2e-4 < 0.01 and "11 antennas" in out
    if chans:
        index, error = map(float, re.search(r"index (\S+) ± (\S+)", out).groups())
        assert abs(index + 0.8) < 4 * error + 1e-3 < 0.02
    scaled = mpical.open_gains("scaled.qc")["G"]
    assert [dataset.SCAN_NUMBER for dataset in scaled] == [2, 3]
    assert_allclose(abs(world.solved(scaled))[:, :, :7], abs(gain)[:, :, :7], atol=0.01)
    assert "exists" in refusal(*arguments, "--primary-field", "0")
