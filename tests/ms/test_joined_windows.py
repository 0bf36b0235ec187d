"""`combine_windows`: one solution over windows of any size, order and overlap."""

import re
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from bands import MHZ, TIDY, Bands
from casacore.tables import table
from numpy.testing import assert_allclose, assert_array_equal
from planting import dagger
from running import CORRECTED, in_process, launch, options, refusal, script, solve, term

import mpical
from mpical.plan.memory import MemoryPlan, Strategy
from mpical.run.task import run_task
from mpical.storage.blosc import FrameReader
from mpical.terms import HandTerm

JOINED = {"combine_windows": True}
WRITING = ["output.products=[corrected_data,residual]", "output.columns=[CORRECTED_DATA,LEFT]"]
WRITING += ["output.flags=true"]
CHAIN = {"K": term("delay_and_offset", 2, **JOINED), "B": term("diag_complex", 0, 3)}


def untidy():
    world = Bands(n_scan=2, n_time=6)
    world.observe(world.plant("delay_and_offset", 2), world.plant("diag_complex", 0, 1, phase=0.02))
    world.data[1, 3, 2] = np.nan
    world.corr_types[2] = [9, 12, 10, 11]
    return world.lose_rows()


def outcome(world, name):
    found = {column: world.read(name, column) for column in ("CORRECTED_DATA", "LEFT", "FLAG")}
    return found | {key: world.solved(sets) for key, sets in mpical.open_gains("gains.qc").items()}


def assert_same(found, expected):
    for key, values in expected.items():
        assert_allclose(found[key], values, 1e-4, 1e-4, err_msg=key)


def counts(log):
    return re.findall("Cross-correlations.*|Visibilities newly flagged.*", log)


@pytest.mark.parametrize(
    ("kind", "chans", "n_param", "n_phase"),
    [("diag_complex", 0, 2, 1), ("diag_complex", 10, 2, 1), ("delay_and_offset", 0, 2, 2)],
)
def test_joined_windows_reach_the_noise_limit(kind, chans, n_param, n_phase, name):
    world = Bands(seed=1, n_ant=12, n_time=18, n_scan=3)
    world.observe(world.plant(kind, 1, chans), snr=2).lose_rows()
    store, log = solve(world.save(name), {"G": term(kind, 1, chans, **JOINED)})
    # The last scan lacks the highest window, and with it the last interval of 10 channels.
    n_intervals = 54 if chans == 0 else 54 * 3 - 18
    n_unknowns = n_intervals * 2 * (12 * n_param - n_phase)
    assert world.error(store, ["G"], n_unknowns, np.eye(2)) == pytest.approx(1, abs=0.1)
    assert "WARNING" not in log


def test_a_delay_is_found_across_a_gap_much_wider_than_the_windows():
    world = Bands([(first + np.arange(16)) * MHZ for first in (1000, 1150)], n_ant=12, n_time=48)
    world.observe(world.plant("delay_and_offset", 1, turns=30), snr=5)
    store, _ = solve(world.save("a.zarr"), {"K": term("delay_and_offset", 1, **JOINED)})
    assert world.error(store, ["K"], 48 * 2 * 22, np.eye(2)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("shuffles", [False, True])
def test_products_and_flags_go_to_the_rows_that_they_came_from(name, shuffles):
    def change(ddid, columns):
        columns["TIME"] += 0.01 * ddid
        columns["FLAG_ROW"][:] = (columns["INDEX"] % 17 == 0) & (ddid == 1)

    world = untidy()
    store, log = solve(world.save(name, change, shuffles), CHAIN, *WRITING, epochs=3)
    gains, found = [world.solved(store[key]) for key in CHAIN], outcome(world, name)
    exists, flagged_row = np.zeros((2, *world.shape), bool)
    for ddid, chans in world.chans.items():
        exists[..., chans] = world.present[ddid, ..., None]
    flagged_row.reshape(-1, world.n_chan)[::17, world.chans[1]] = True
    is_flagged = (world.flags | flagged_row) & exists
    assert f"{is_flagged.sum():,} flagged" in log
    is_flagged[1, 3, 2] = True
    assert_array_equal(found["FLAG"][..., 0, 0] != 0, is_flagged)
    good = exists & ~is_flagged
    net = (gains[0] @ gains[1])[:, :, :, 0].swapaxes(1, 2)
    p, q = (np.linalg.inv(net[:, ants][good]) for ants in (world.ant1, world.ant2))
    assert_allclose(found["CORRECTED_DATA"][good], p @ world.data[good] @ dagger(q), atol=1e-4)
    assert_allclose(found["LEFT"][good], (world.data - world.predict(*gains))[good], atol=1e-4)


@pytest.mark.parametrize(
    "own",
    [
        term("delay", 2),
        term("delay_and_tec", 0),
        term("delay_and_offset", 2),
        term("diag_complex", 2, 3),
        term("complex", 0, "5MHz"),
    ],
    ids=lambda own: f"{own['type']}-{len(own)}",
)
def test_other_terms_are_stored_as_they_are_without_joining(own):
    world = Bands()
    world.observe(world.plant_apart("delay"), snr=300)
    terms, more = {"T": own, "G": term("phase")}, ["solver.iter_recipe=[100,0]"]
    more += ["output.net_gains=[T,G]", "output.compute_baseline_corrections=true"]
    apart, _ = solve(world.save("a.zarr"), terms, *more, store="apart.qc")
    joined, _ = solve("a.zarr", terms, *more, "G.combine_windows=true")
    for key in ("T", "TG-net", "BLCORR"):
        for ours, theirs in zip(joined[key], apart[key], strict=True):
            assert ours.attrs == theirs.attrs
            for array in set(theirs.variables) - {"conv_iter", "centroid_offsets"}:
                if theirs[array].dtype.kind in "fc":
                    scale = 0 if "time" in array or "freq" in array else abs(theirs[array]).max()
                    assert_allclose(
                        ours[array], theirs[array], 0, 2e-3 * float(scale), err_msg=array
                    )
                else:
                    assert_array_equal(ours[array], theirs[array], array)


@pytest.mark.parametrize(
    ("own", "loads_joined"),
    [
        (term("delay", 2), False),
        (term("delay", 2), True),
        (term("delay_and_tec", 0), False),
        (term("delay_and_offset", 2), False),
        (term("delay_and_offset", 2, scalar=True), False),
        (term("delay_and_offset", 3, 10), True),
        (term("diag_complex", 2, 10), True),
    ],
)
def test_joined_gains_are_the_same_when_they_are_loaded(own, loads_joined):
    world = Bands(n_scan=2, n_time=6)
    world.observe(world.plant("delay")).lose_rows()
    world.present[1, 2] |= not loads_joined  # Alone, it would count other integrations.
    solved, _ = solve(world.save("a.zarr"), {"K": own | JOINED}, store="solved.qc")
    loading = own | {"load_from": "solved.qc/K", "combine_windows": loads_joined, "scalar": False}
    loaded, log = solve("a.zarr", {"K": loading}, iterations=0)
    assert_allclose(world.solved(loaded["K"]), world.solved(solved["K"]), atol=1e-6)
    assert "WARNING" not in log


def test_an_offset_refers_to_the_middle_of_its_own_window_as_quartical_expects():
    world = untidy()
    store, _ = solve(world.save("a.zarr"), {"K": CHAIN["K"]})
    for dataset in store["K"]:
        freq_hz, params = dataset.gain_freq.values, dataset.params.values
        from_middle = (freq_hz - (freq_hz.min() + freq_hz.max()) / 2)[:, None, None, None]
        phases = params[..., 0::2] + 2 * np.pi * params[..., 1::2] * from_middle
        assert_allclose(dataset.gains.values[..., ::3], np.exp(1j * phases), atol=1e-6)


def test_a_weak_calibrator_is_solved_through_the_delays_and_bandpasses_of_each_window():
    world = Bands(seed=3, n_ant=12, n_time=48)
    fixed = world.plant_apart("delay"), world.plant("diag_complex", 0, 1, phase=0.3)
    bright = {"K": term("delay"), "B": term("diag_complex", 0, 1)}
    solve(world.observe(*fixed, snr=1e4).save("bright.zarr"), bright, store="bright.qc", epochs=2)
    world.observe(world.plant("diag_complex", 1), *fixed, snr=1)
    loaded = {key: own | {"load_from": f"bright.qc/{key}"} for key, own in bright.items()}
    terms = {"G": term("diag_complex", 1, **JOINED), **loaded}
    store, log = solve(world.save("weak.zarr"), terms, "solver.iter_recipe=[50,0,0]")
    assert world.error(store, terms, 48 * 2 * 23, np.eye(2)) == pytest.approx(1, abs=0.1)
    assert "WARNING" not in log


@pytest.mark.parametrize("kind", ["delay", "delay_and_offset"])
def test_a_joined_solve_goes_on_from_the_solutions_that_it_loads(kind):
    world = untidy()
    own = term(kind, 2, **JOINED)
    solved, _ = solve(world.save("a.zarr"), {"K": own}, store="solved.qc")
    again, _ = solve("a.zarr", {"K": own | {"load_from": "solved.qc/K"}}, iterations=1)
    assert_allclose(world.solved(again["K"]), world.solved(solved["K"]), atol=1e-3)


def test_chunks_and_selections_run_over_the_joined_band(name):
    world = Bands(TIDY[::-1])
    world.observe(world.plant("diag_complex"))
    more = "input_ms.select_channels=0~1,3~6", "input_ms.select_corr=[0,3]", "input_ms.freq_chunk=8"
    store, _ = solve(world.save(name), {"G": term("diag_complex", **JOINED)}, *more, *CORRECTED)
    high, middle, low = store["G"]
    assert [own.attrs["GAIN_SPEC"][1] for own in store["G"]] == [[1, 1], [1, 1], [1]]
    assert_array_equal(low.gains[:, 0], middle.gains[:, 0])
    assert_array_equal(middle.gains[:, 1], high.gains[:, 0])
    assert all(own.conv_iter.values.all() for own in store["G"])
    is_selected = np.isin(np.arange(24) % 8, [0, 1, 3, 4, 5, 6])[:, None, None] * np.eye(2)
    assert_allclose(world.read(name, "CORRECTED_DATA"), world.models[0] * is_selected, atol=0.5)


def test_a_baseline_that_is_stored_twice_or_the_other_way_round_is_kept():
    def change(ddid, columns):
        if ddid == 0:
            columns["ANTENNA1"], columns["ANTENNA2"] = columns["ANTENNA2"], columns["ANTENNA1"]
            for column in ("DATA", "MODEL_DATA"):
                columns[column] = columns[column].conj()[..., [0, 2, 1, 3]]
        if ddid == 1:
            columns["TIME"][:] = world.times[0]

    world = Bands(n_time=2)
    world.observe(world.plant("diag_complex"), snr=1e4, flagged=0)
    _, log = solve(world.save("a.ms", change), {"G": term("diag_complex", **JOINED)}, *CORRECTED)
    assert f"{world.flags.size:,} used, 0 flagged" in log
    assert_allclose(abs(world.read("a.ms", "CORRECTED_DATA")), abs(world.models[0]), atol=0.01)


def test_a_sky_model_is_predicted_in_every_window(name):
    world = Bands()
    Path("sky.txt").write_text("Format = Name, Type, Ra, Dec, I\na, POINT, 0.503rad, -0.78rad, 2\n")
    more = "output.products=[model_data]", "output.columns=[SKY]", "input_model.smearing=true"
    models = []
    for is_joined in (False, True):
        terms = {"G": term("phase", combine_windows=is_joined)}
        path = world.observe(world.plant("phase")).save(name)
        solve(path, terms, *more, "input_model.apply_p_jones=true", recipe="sky.txt")
        models.append(world.read(name, "SKY"))
    assert abs(models[0]).max() > 1
    assert_allclose(*models, atol=1e-4)


def test_each_window_keeps_its_buffers_unless_memory_is_short(monkeypatch):
    path, opened, open_frame = untidy().save("data.zarr"), [], FrameReader.open
    monkeypatch.setattr("mpical.data.reader.BLOCK_BYTES", 40_000)
    monkeypatch.setattr(
        FrameReader, "open", lambda *given: opened.append(given[1]) or open_frame(*given)
    )

    def most_openings(*more):
        opened.clear()
        solve(path, CHAIN, *more)
        return max(Counter(file for file in opened if file.parent.name == "DATA").values())

    assert most_openings() == 1
    monkeypatch.setattr("mpical.ms.zarr.ZarrSet.buffer_bytes", lambda *_: 100 << 20)
    assert most_openings("mpi.memory_limit=1GB") > 1


def test_holding_next_to_nothing_changes_no_result(name, monkeypatch):
    world, more = untidy(), [*WRITING, "mad_flags.enable=true"]
    _, roomy = solve(world.save(name), CHAIN, *more)
    expected = outcome(world, name)
    plan = MemoryPlan(Strategy.DISK, 9e4, True)
    monkeypatch.setattr("mpical.run.task.plan_memory", lambda *_: plan)
    for constant, value in {
        "ms.rows.TIME_RANGE_ROWS": 70,
        "ms.joined.MATCHED_ROWS": 100,
        "ms.joined.KEPT_MATCHES": 1,
        "ms.joined.WRITE_SLAB_BYTES": 9000,
        "data.reader.BLOCK_BYTES": 40_000,
        "plan.store.STORE_CHUNK_BYTES": 10_000,
    }.items():
        monkeypatch.setattr(f"mpical.{constant}", value)
    _, tight = solve(world.save(name), CHAIN, *more)
    assert_same(outcome(world, name), expected)
    assert counts(tight) == counts(roomy)


def test_teams_write_what_one_rank_does(name):
    world = untidy()
    arguments = options(
        world.save(name), CHAIN, *WRITING, "input_ms.group_by=[FIELD_ID,DATA_DESC_ID]"
    )
    arguments.append("B.respect_scan_boundaries=false")
    alone, expected = in_process(*arguments), outcome(world, name)
    world.save(name)
    run = launch(
        *arguments, ranks=3, program=script("import mpical.plan.types as m; m.SHARE_VIS = 1")
    )
    assert run.code == 0 and "Teams of up to 3" in run.out, run.err
    assert_same(outcome(world, name), expected)
    assert counts(run.out) == counts(alone.out)


def test_a_joined_run_is_resumed(name, monkeypatch):
    def first_two(worker, task, *more):
        worker.background.settle()
        if task.number == 2:
            raise SystemExit
        return run_task(worker, task, *more)

    world = untidy()
    arguments = options(world.save(name), CHAIN, *WRITING, "input_ms.time_chunk=4")
    assert in_process(*arguments).code == 0
    expected = outcome(world, name)
    shutil.rmtree("gains.qc")
    world.save(name)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr("mpical.run.task.run_task", first_two)
        in_process(*arguments)
    assert "Resuming: 2 of 4 tasks" in in_process(*arguments, "output.resume=true").out
    assert_same(outcome(world, name), expected)


def test_the_plan_and_the_report_describe_joined_windows(name):
    path = untidy().save(name)
    assert "2 partitions" in in_process("plan", *options(path, CHAIN)).out
    solve(path, CHAIN)
    assert in_process("report", "gains.qc").code == 0


def test_windows_with_different_correlations_are_refused(name):
    world = untidy()
    world.corr_types[0] = [9, 12]
    message = refusal(*options(world.save(name), CHAIN))
    assert "K.combine_windows needs the same correlations" in message
    assert "1 and 0 have XX XY YX YY and XX YY" in message
    solve(name, CHAIN, "input_ms.select_ddids=[1,2]")


def test_smoothing_stops_at_each_window_unless_the_term_is_combined():
    world = Bands(TIDY)
    world.observe(world.plant("diag_complex", 0, 8), snr=1000)
    path, smooth, errors = world.save("a.zarr"), term("diag_complex", 0, 1, smooth_freq="8MHz"), []
    for own in (smooth, smooth | JOINED):
        terms = {"B": own, "G": term("phase", **JOINED)}
        store, _ = solve(path, terms, "solver.iter_recipe=[100,0]")
        errors.append(abs(world.predict(world.solved(store["B"])) - world.noiseless).max())
    assert errors[0] < 0.02 and errors[1] > 0.5


def test_a_window_too_narrow_for_its_own_delay_is_named():
    world = Bands([*TIDY, np.array([1100, 1102]) * MHZ])
    path = world.observe(world.plant("phase")).save("a.zarr")
    _, log = solve(path, {"K": term("delay_and_tec"), "G": term("phase", **JOINED)}, iterations=1)
    assert "K has too few channels for its slopes in 1 partition" in log


def test_a_joined_term_and_one_for_each_window_are_solved_together_in_two_directions():
    world = Bands(seed=4, n_ant=12, n_time=48, n_dir=2)
    peeled = world.plant("diag_complex", 1, phase=0.5, n_dir=2)
    peeled[:, :, :, 0] = np.eye(2)
    world.observe(world.plant_apart("delay"), peeled, snr=5).lose_rows()
    terms = {"K": term("delay"), "dE": term("diag_complex", 1, direction_dependent=True, **JOINED)}
    path = world.save("a.zarr")
    store, _ = solve(path, terms, "solver.until_converged=true", recipe=world.recipe)
    n_unknowns = 48 * 2 * 23 + 3 * 2 * 11
    assert world.error(store, terms, n_unknowns, np.eye(2)) == pytest.approx(1, abs=0.1)


class Tilt(HandTerm):
    parameters, per_channel = ("index",), True

    def gain(self, params, cells):
        return (cells.freq_hz / np.mean(cells.band_hz)) ** params[0] + 0j

    def derivative(self, params, gain, cells):
        return [gain * np.log(cells.freq_hz / np.mean(cells.band_hz))]


def test_what_has_no_meaning_over_several_windows_is_refused(monkeypatch):
    world = Bands(TIDY)
    path = world.observe(world.plant("phase")).save("a.ms")
    assert "baseline-averaged" in refusal(*options(path, CHAIN, "input_ms.is_bda=true"))
    with table(f"{path}/FEED", readonly=False, ack=False) as feeds:
        feeds.putcell("SPECTRAL_WINDOW_ID", 3, 1)
        feeds.putcell("RECEPTOR_ANGLE", 3, np.array([0.3, 0.3]))
    assert "RECEPTOR_ANGLE" in refusal(*options(path, CHAIN, "input_model.apply_p_jones=true"))
    monkeypatch.setattr("mpical.plan.terms.find_kind", lambda *_: Tilt)
    assert "depends on cells.band_hz" in refusal(*options(path, CHAIN))


def test_a_joined_window_without_a_model_is_named_and_left_unflagged():
    world = Bands(seed=3)
    world.observe(world.plant("diag_complex"), flagged=0).models[..., world.chans[1], :, :] = 0
    _, log = solve(world.save("data.zarr"), CHAIN, *WRITING)
    assert "B has no model" in log and not world.read("data.zarr", "FLAG").any()
