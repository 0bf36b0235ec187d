"""Transfers from calibrators that have the troubles of real ones, held to the planted gains."""

import json
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from planting import EYE, World, dagger, hands, take_rows
from running import in_process, options, refusal, solve, term

import mpical
from mpical.gains.format import Reason
from mpical.storage.zarr_groups import Group

ONES = np.ones((1, 1, 8, 1, 2))
EXACT = 1e-4
"""The data have next to no noise, but they are stored and summed in float32."""


def cycles(n_scan=5, n_time=4, n_chan=4, **more):
    """Odd scans are on the field cal, and even ones on target. They start 10 minutes apart."""
    world = World(n_scan=n_scan, n_time=n_time, n_chan=n_chan, **more)
    world.times = world.times[0] + 600 * (world.scans - 1) + 8 * (np.arange(world.n_time) % n_time)
    world.fields, world.names = (world.scans + 1) % 2, ["cal", "target"]
    world.elapsed = ((world.times - world.times[0]) / 1200).reshape(-1, 1, 1, 1, 1)
    return world


def touching(world, antenna):
    return (world.ant1 == antenna) | (world.ant2 == antenna)


def flag(world, times, antenna):
    world.flags[np.ix_(times, touching(world, antenna))] = True


def write(world, gain, snr=1e7, name="data.zarr", edit=lambda columns, subtables: None):
    flags = world.flags
    world.gain = np.broadcast_to(gain, (world.n_time, world.n_chan, *gain.shape[2:]))
    world.observe(world.gain, snr=snr).flags = flags
    columns, subtables = world.columns(), world.observation.subtables(world.names)
    columns["FIELD_ID"] = world.fields.repeat(len(world.ant1)).astype("i4")
    edit(columns, subtables)
    world.write(name, columns, subtables)


def calibrate(settings, *more, fields=(0,), path="data.zarr"):
    selection = f"input_ms.select_fields={list(fields)}"
    return solve(path, {"T": settings}, selection, *more, store="cal.qc")


def load(*more, fields=(1,), path="data.zarr", source="cal.qc/T"):
    """Return the datasets and the result of a term whose type is unset."""
    arguments = options(path, {"T": {"load_from": source}}, *more, iterations=0)
    result = mpical.calibrate([*arguments, f"input_ms.select_fields={list(fields)}"])
    return mpical.open_gains("gains.qc")["T"], result.warnings


def joined(datasets, name="gains"):
    return np.concatenate([dataset[name].values for dataset in datasets])


def misfit(world, datasets, field=1, sky=EYE):
    """Return the worst error of the visibilities of a source, which no free phase changes."""
    found, true = joined(datasets), world.gain[world.fields == field]
    found = found.reshape(*found.shape[:-1], 2, 2)
    seen = [g[:, :, world.ant1] @ sky @ dagger(g[:, :, world.ant2]) for g in (found, true)]
    return abs(seen[0] - seen[1]).max()


POLARISED = np.array([[1.2, 0.5 + 0.3j], [0.5 - 0.3j, 0.8]])


def groups():
    return [Group(path) for path in sorted(Path("cal.qc/T").glob("T_*"))]


def as_quartical():
    for group in groups():
        ours = "reference_antenna hand_flag_reasons gain_flag_reasons centroid_offsets"
        for name in [*ours.split(), "gain_time_span", "gain_freq_span"]:
            shutil.rmtree(group.path / name, ignore_errors=True)


def turn(group, phases):
    """Give a group's gains another gauge: (..., 2) phases for their columns."""
    group["gains"].write(group["gains"].read() * np.exp(1j * np.tile(phases, 2)))


@pytest.mark.parametrize(
    ("kind", "is_ours"),
    [("diag_complex", True), ("phase", False), ("delay_and_offset", True), ("complex", True)],
)
def test_a_stand_in_reference_causes_no_jump_and_keeps_the_phase_between_the_hands(kind, is_ours):
    world = cycles(n_scan=7, n_chan=32 if "delay" in kind else 4)
    flag(world, np.isin(world.scans, [3, 5]), 0)
    flag(world, world.scans == 5, 1)
    write(world, world.plant("diag_complex" if kind == "complex" else kind))
    calibrate(term(kind))
    if not is_ours:
        as_quartical()
    whole, warnings = load()
    assert misfit(world, whole, sky=POLARISED) < EXACT and not warnings
    assert_allclose(joined(load("input_ms.time_chunk=1")[0]), joined(whole), atol=1e-12)


def test_channels_that_lack_the_reference_keep_its_gauge_and_so_does_an_export():
    world = cycles(n_scan=2, n_chan=8)
    world.flags[:4, touching(world, 0), 3:5] = True
    write(world, world.plant("diag_complex"))
    calibrate(term("diag_complex", 0, 1))
    assert misfit(world, load()[0], sky=POLARISED) < EXACT
    assert in_process("export", "cal.qc/T", "a.h5").code == 0
    with h5py.File("a.h5") as file:
        phasors = np.exp(1j * file["sol000/phase000/val"][0])
    assert abs(phasors - phasors[0]).max(axis=(2, 3))[:, 1:].max() < EXACT


@pytest.mark.parametrize("has_reference", [True, False])
def test_a_measured_phase_between_the_hands_and_leakage_are_kept(has_reference):
    world = cycles(polarised=0.3)
    flag(world, world.scans == 3, 0)
    between = np.exp(1j * (1 + 0.3 * np.arange(4)[:, None, None, None]) * [1, 0])
    write(world, world.plant("complex") @ hands(between))
    calibrate(term("complex", 0, 1), "solver.iter_recipe=[200]")
    if not has_reference:
        as_quartical()
        for group in groups():
            turn(group, world.rng.uniform(-3, 3, (4, 1, 1, 1)) * np.ones(2))
    assert misfit(world, load()[0], sky=POLARISED) < 10 * EXACT


def test_a_store_without_a_reference_whose_hands_jump_is_steadied():
    world = cycles(n_chan=8)
    flag(world, world.scans == 3, 4)
    write(world, world.plant("diag_complex"))
    calibrate(term("complex", 0, 1))
    as_quartical()
    for group in groups():
        turn(group, world.rng.uniform(-3, 3, (8, 1, 1, 2)))
    assert misfit(world, load()[0], sky=POLARISED) < EXACT


@pytest.mark.parametrize("kind", ["diag_complex", "phase", "complex"])
def test_phases_go_along_the_arc(kind):
    world = cycles(n_time=1)
    rates = np.radians(np.linspace(0, 150, 8) * (-1) ** np.arange(8))[:, None, None]
    write(world, hands(np.exp(1j * rates * world.elapsed * ONES)))
    calibrate(term(kind))
    assert misfit(world, load()[0]) < EXACT


@pytest.mark.parametrize("antenna", [None, 0, 3])
def test_a_solution_is_dated_by_its_data(antenna):
    world = cycles(n_time=50, n_chan=2)
    is_early = (np.arange(world.n_time) % 50 < 30) & (world.fields == 0)
    for ant in range(8) if antenna is None else [antenna]:
        flag(world, is_early, ant)
    rates = world.rng.uniform(-0.7, 0.7, (8, 1, 1))
    write(world, hands(np.exp(1j * rates * world.elapsed * ONES)))
    expected = calibrate(term("phase"))[0]["T"]
    dated = misfit(world, load()[0])
    again = load("T.time_interval=0", "T.freq_interval=0", fields=[0])[0]
    assert_allclose(joined(again), joined(expected), atol=1e-12)
    as_quartical()
    assert dated < (2e-3 if antenna is None else 0.01)
    # The reference antenna's phases are 0 at any date, so dating them can do less.
    assert dated < (0.5 if antenna == 0 else 0.2) * misfit(world, load()[0])


def test_a_solution_is_placed_in_frequency_by_its_data():
    world = cycles(n_scan=2, n_time=1, n_chan=32)
    world.flags[0, :, np.arange(32) % 8 < 5] = True
    world.models = np.ones_like(world.models) * EYE
    write(world, hands((1 + np.arange(32)[:, None, None, None] / 200) * ONES))
    calibrate(term("diag_complex", 0, 8))
    assert_allclose(joined(load()[0])[0, 6:31, 2, 0, 0], 1 + np.arange(6, 31) / 200, atol=2e-4)


def test_a_spline_crosses_a_gap_as_a_line_and_nearest_takes_the_nearest():
    world = cycles(n_scan=3, n_time=6)
    write(world, world.plant("diag_complex"), snr=30)
    solved = joined(calibrate(term("diag_complex", 1))[0]["T"])
    linear = load()[0]
    assert_allclose(joined(load("T.interp_method=2dspline")[0]), joined(linear), atol=1e-12)
    nearest = joined(load("T.interp_method=nearest")[0])[:, :1]
    assert_allclose(nearest, solved[[5, 5, 5, 6, 6, 6]], atol=1e-12)


def test_a_window_that_was_split_off_takes_the_stored_one_that_covers_it():
    world = cycles(n_scan=1, n_time=2, n_chan=20)
    gains, parts = [world.plant("diag_complex", 0, 1) for _ in range(2)], []
    for ddid, gain in enumerate(gains):
        parts.append(world.observe(gain, snr=1e7, flagged=0).columns())
        parts[-1]["DATA_DESC_ID"] += ddid
    subtables = type(world.observation)(n_ant=8, n_chan=20, n_window=2).subtables()
    second_hz = world.freq + 18 * (world.freq[1] - world.freq[0])
    for window, freq_hz in zip(subtables["SPECTRAL_WINDOW"], (world.freq, second_hz), strict=True):
        window["CHAN_FREQ"] = freq_hz[None]
    calibrate(term("diag_complex", 0, 1), path=world.write("both.zarr", parts, subtables))
    split = cycles(n_scan=1, n_time=2, n_chan=18)
    write(
        split,
        gains[1][:, 1:19],
        edit=lambda _, tables: tables["SPECTRAL_WINDOW"][0].update(CHAN_FREQ=second_hz[None, 1:19]),
    )
    loaded, warnings = load(fields=[0])
    assert misfit(split, loaded, field=0) < EXACT and not warnings


def test_a_field_takes_its_own_solutions_or_those_that_are_named_or_nearest():
    world = cycles(n_scan=3, n_time=2)
    world.fields, world.names = world.scans - 1, ["a", "b", "c"]
    world.times = np.tile(world.times[:2], 3)

    def place(_, subtables):
        subtables["FIELD"][0]["PHASE_DIR"] = np.array([[[1.0, -0.5]], [[2, -0.5]], [[1.8, -0.5]]])

    write(world, world.plant("diag_complex", 2), edit=place)
    calibrate(term("diag_complex"), fields=[0, 1])
    assert max(misfit(world, load(fields=[field])[0], field) for field in (0, 1)) < EXACT
    assert "T.load_fields" in load(fields=[2])[1][0]
    for choice, field in (("a", 0), ("1", 1), ("nearest", 1)):
        loaded, warnings = load(f"T.load_fields=[{choice}]", fields=[2])
        assert misfit(world, loaded, field) < EXACT and not warnings
    with pytest.raises(mpical.ConfigError, match="has no field c"):
        load("T.load_fields=[c]")


def test_what_is_far_from_a_solution_is_warned_of_or_flagged():
    world = cycles(n_scan=2, n_chan=32)
    world.times[4:] += 5 * 3600
    write(world, world.plant("diag_complex"))
    calibrate(term("diag_complex", 0, 1))
    assert not load()[1]
    assert "T.freq_interval=1" in load("T.freq_interval=0")[1][0]
    calibrate(term("diag_complex", 0, 1), "input_ms.select_channels=[4~27]")
    (warning,) = load()[1]
    assert "far in frequency" in warning and warning.startswith("25%")
    loaded, warnings = load("T.max_gap_freq=2")
    reasons = joined(loaded, "gain_flag_reasons")[0, :, 0, 0]
    assert_array_equal(reasons, np.isin(range(32), [0, 1, 30, 31]) * Reason.TOO_FAR)
    assert not any("far in" in warning for warning in warnings)

    world.times[4:] += 30 * 86400
    world.flags[..., :4] = world.flags[..., 28:] = True
    write(world, world.gain, name="later.zarr")
    (warning,) = load(path="later.zarr")[1]
    assert "far in time" in warning and "725 h" in warning
    assert joined(load("T.max_gap_time=24h", path="later.zarr")[0], "gain_flags").all()
    with pytest.raises(mpical.ConfigError, match="needs units"):
        load("T.max_gap_time=5")


def mark(group, index, reason):
    for name in ("hand_flag_reasons", "gain_flag_reasons", "gain_flags"):
        values = group[name].read()
        values[index[: values.ndim]] = 1 if name == "gain_flags" else reason
        group[name].write(values)


def test_a_hand_without_signal_is_not_bridged_and_the_other_is_kept():
    world = cycles(n_scan=7, n_time=2)
    sizes = world.rng.uniform(1, 2, (7, 1, 8, 1, 2)).repeat(2, axis=0)
    write(world, hands(sizes))
    calibrate(term("diag_complex"))
    before = joined(load()[0])
    mark(groups()[1], np.s_[:, :, 5, :, 1], Reason.NO_SIGNAL)
    loaded, warnings = load()
    expected = np.zeros((6, 4, 8, 1, 2))
    expected[:4, :, 5, :, 1] = Reason.NO_SIGNAL
    assert_array_equal(joined(loaded, "hand_flag_reasons"), expected)
    assert_array_equal(joined(loaded, "gain_flags"), expected.any(axis=-1))
    assert_allclose(joined(loaded)[..., 0], before[..., 0], atol=1e-12)
    assert any("A005 had no signal" in warning for warning in warnings)
    on_calibrator = joined(load(fields=[0])[0], "gain_flags")[:, 0, 5, 0]
    assert_array_equal(on_calibrator, [0, 0, 1, 1, 0, 0, 0, 0])
    as_quartical()
    bridged = joined(load()[0])
    assert abs(bridged[..., 5, 0, 0] - before[..., 5, 0, 0]).max() > 0.01


def test_a_moved_antenna_is_matched_by_the_row_that_has_data_and_padding_is_ignored():
    world = cycles(n_scan=1)

    def pad(names, moved):
        def edit(columns, subtables):
            table = subtables["ANTENNA"][0]
            table.update(take_rows(table, [*range(8), 2, 2]))
            table["NAME"] = np.array([*table["NAME"][:8], *names])
            for column in ("ANTENNA1", "ANTENNA2"):
                columns[column] = np.where(columns[column] == 2, moved, columns[column])

        return edit

    write(world, world.plant("diag_complex"), edit=pad(["", ""], 2))
    write(world, world.gain, name="moved.zarr", edit=pad(["A002", ""], 8))
    expected = joined(calibrate(term("diag_complex"))[0]["T"])
    loaded, warnings = load("T.time_interval=0", "T.freq_interval=0", path="moved.zarr", fields=[0])
    assert_allclose(joined(loaded)[:, :, 8], expected[:, :, 2], atol=1e-12)
    assert not warnings
    assert in_process("export", "cal.qc/T", "a.h5").code == 0
    loaded, _ = load(source="a.h5", path="moved.zarr", fields=[0])
    assert loaded[0].TYPE == "diag_complex"
    assert_allclose(joined(loaded)[:1, :1, 8], expected[:, :, 2], atol=1e-12)


def test_a_fixed_term_applies_min_snr_and_refuses_what_needs_a_solve():
    world = cycles(n_scan=2)
    gain = world.plant("diag_complex")
    gain[:, :, 6] *= 0.1
    write(world, gain, snr=20)
    calibrate(term("diag_complex", min_baselines=3))
    flags = joined(load("T.min_snr=60", "T.min_baselines=3")[0], "gain_flags")
    assert_array_equal(flags.any(axis=(0, 1, 3)), np.arange(8) == 6)

    def refused(source, *more):
        return refusal(*options("data.zarr", {"T": {"load_from": source}}, *more, iterations=0))

    assert "T.smooth_freq acts as a term is solved" in refused("cal.qc/T", "T.smooth_freq=9MHz")
    assert "is a CASA table" in refused(world.write("table.ms"))
    assert "does not exist" in refused("nothing")


def test_fluxscale_places_each_solution_where_the_bandpass_gives_it_weight():
    world = cycles(n_scan=2, n_time=1, n_chan=64)
    world.models = np.ones_like(world.models) * EYE
    x = np.linspace(-1, 1, 64)[:, None, None, None]
    bandpass = hands((1 - 0.9 * x**4) * ONES)
    write(world, bandpass)
    calibrate(term("diag_complex", 0, 1))
    flux = (world.freq[:, None, None, None, None] / 1.25e9) ** -0.35
    is_secondary = world.fields.reshape(-1, 1, 1, 1, 1, 1)
    write(world, bandpass * flux ** (is_secondary / 2), name="both.zarr")
    terms = {"G": term("diag_complex", 0, 16), "B": {"load_from": "cal.qc/T"}}
    solve("both.zarr", terms, "solver.iter_recipe=[50,0]")
    out = in_process("fluxscale", "gains.qc/G", "gains.qc/G", "f.qc", "--primary-field", "cal").out
    assert re.search(r"index -0\.3(49|50|51) ", out), out
    (flux,) = json.loads(Path("f.qc/.zattrs").read_text())["mpical"]["fluxes"]
    assert flux["flux_jy"] == pytest.approx((flux["freq_hz"] / 1.25e9) ** -0.35, rel=1e-3)
