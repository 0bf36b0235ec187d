"""Integrations, durations and gaps, by the clock."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from planting import World, stored, take_rows
from running import CORRECTED, in_process, options, solve, term

from mpical.config.load import load_config
from mpical.ms import metadata, rows
from mpical.plan.planner import make_plan

JOINED = "input_ms.group_by=[FIELD_ID,DATA_DESC_ID]"


def observed(n_time=16, every=4, **sizes):
    world = World(n_ant=6, n_time=n_time, n_chan=2, **sizes)
    world.observe(world.plant("diag_complex", every), snr=1e5, flagged=0)
    return world, world.columns()


def planned(world, columns, interval, *more):
    path = world.write(columns=columns, chunk_rows=10_000)
    return make_plan(load_config(options(path, {"G": term("phase", interval)}, *more))).partitions


def edges(partition):
    return partition.terms[0].grid.time.edges.tolist()


def timed(time_s, interval_s):
    world, columns = observed(len(time_s))
    columns["TIME"] = world.times[0] + np.repeat(time_s, len(world.ant1))
    columns["INTERVAL"] = np.full(len(columns["TIME"]), float(interval_s))
    return world, columns


def assert_corrected(world, path, kept=slice(None)):
    """The noise is 1e-5, and gains from another interval would be wrong by about 1."""
    expected = world.models[0].reshape(-1, world.n_chan, 4)[kept]
    assert_allclose(stored(path, "CORRECTED_DATA"), expected, atol=1e-3)


@pytest.mark.parametrize("jitter_s", [0.005, 3.0])
@pytest.mark.parametrize("interval", ["32s", 4])
def test_rows_that_overlap_are_one_integration(name, jitter_s, interval, monkeypatch):
    monkeypatch.setattr(metadata, "INDEX_SLAB_ROWS", 37)
    monkeypatch.setattr(rows, "TIME_RANGE_ROWS", 5)
    world, columns = observed()
    columns["TIME"] += world.rng.uniform(-jitter_s, jitter_s, len(columns["TIME"]))
    kept = world.rng.permutation(len(columns["TIME"]))[:-12]
    path = world.write(name, take_rows(columns, kept))
    store, _ = solve(path, {"G": term("diag_complex", interval)}, *CORRECTED)
    means = [columns["TIME"][kept][kept // 15 == n].mean() for n in range(16)]
    assert_allclose(store["G"][0].gain_time, np.reshape(means, (4, 4)).mean(1), rtol=0, atol=1e-4)
    assert_corrected(world, path, kept)


def test_flags_of_jittered_rows_are_saved_and_restored(name, tmp_path):
    world, columns = observed()
    columns["TIME"] += world.rng.uniform(-2, 2, len(columns["TIME"]))
    columns["DATA"][::7] = np.nan
    path = world.write(name, columns)
    solve(path, {"G": term("diag_complex", 4)}, "output.flags=true")
    assert stored(path, "FLAG")[::7].all()
    (backup,) = tmp_path.rglob("*.bkp.qc")
    assert in_process("restore", backup, path, "FLAG").code == 0
    assert_array_equal(stored(path, "FLAG"), columns["FLAG"])


def test_short_rows_that_averaging_leaves_stay_in_their_integration():
    world, columns = timed(32.0 * np.arange(8), 32)
    for baseline, late_s in enumerate([-12, 12, 8]):
        columns["TIME"][baseline::15] += late_s
        columns["INTERVAL"][baseline::15] -= 2 * abs(late_s)
    (partition,) = planned(world, columns, "64s")
    assert partition.integrations["n_rows"].tolist() == [15] * 8
    assert edges(partition) == [0, 2, 4, 6, 8]


@pytest.mark.parametrize("interval_s", [0, 0.04, 9.9, 10, 85])
@pytest.mark.parametrize("has_few_rows", [False, True])
def test_durations_do_not_depend_on_interval(interval_s, has_few_rows):
    world, columns = timed(10.0 * np.arange(12) + np.tile([0, -0.009, 0.002], 4), interval_s)
    if has_few_rows:  # So that most neighbours have no baseline in common.
        row = np.arange(len(columns["TIME"]))
        columns = take_rows(columns, (row % 15 < 2) | (row % 15 % 4 == row // 15 % 4))
    (partition,) = planned(world, columns, "20s", "input_ms.time_chunk=60s")
    assert edges(partition) == [0, 2, 4, 6, 8, 10, 12]
    assert partition.time_chunks.tolist() == [0, 6, 12]


def test_integrations_that_only_touch_are_not_joined_though_their_baselines_differ():
    world, columns = timed(np.round(np.arange(12) / 3, 2), 1 / 3)
    row = np.arange(len(columns["TIME"]))
    (partition,) = planned(world, take_rows(columns, row % 15 % 2 == row // 15 % 2), "1s")
    assert edges(partition) == [0, 3, 6, 9, 12]


def test_dropped_integrations_take_their_time_and_are_no_gap():
    world, columns = timed(8.0 * np.array([0, 1, 3, 4, 5, 6, 7, 12, 13, 14]), 8)
    assert edges(planned(world, columns, "32s")[0]) == [0, 3, 7, 10]
    assert edges(planned(world, columns, 0)[0]) == [0, 10]


def test_a_pause_is_no_gap_beside_much_longer_data():
    world, columns = timed(np.delete(np.arange(400.0), range(200, 212)), 1)
    assert edges(planned(world, columns, 0)[0]) == [0, 388]


def test_scans_of_one_length_with_other_steps_are_cut_apart():
    world, columns = observed(8, n_scan=2)
    second = columns["SCAN_NUMBER"] == 2
    columns["TIME"][second] += columns["TIME"][second] - world.times[8]
    assert [edges(part) for part in planned(world, columns, "32s")] == [[0, 4, 8], [0, 2, 4, 6, 8]]


@pytest.mark.parametrize("gap_s, observation", [(3600, 0), (86_400, 1), (0, 1)])
def test_an_interval_ends_at_a_gap_or_a_new_observation_unless_scans_are_joined(gap_s, observation):
    world, columns = observed(10, every=5)
    later = columns["TIME"] >= world.times[5]
    columns["TIME"] += gap_s * later
    columns["OBSERVATION_ID"] = (observation * later).astype("i4")
    ignoring = "G.respect_scan_boundaries=false"
    assert edges(planned(world, columns, 0, JOINED, ignoring)[0]) == [0, 10]
    for more in (JOINED, ignoring):
        assert edges(planned(world, columns, 3, more)[0]) == [0, 3, 5, 8, 10]
    solve("data.zarr", {"G": term("diag_complex")}, *CORRECTED)
    assert_corrected(world, "data.zarr")


def test_the_vla_set_is_cut_by_the_clock(real_ms):
    """Its INTERVAL is 0.04 s, and four of its nine dumps of 10 s have several TIMEs."""
    arguments = [f"input_ms.path={real_ms('vla_j1008_ka')}", "G.time_interval=20s"]
    (partition,) = make_plan(load_config(arguments)).partitions
    assert partition.integrations["n_rows"].tolist() == [136] + [153] * 8
    assert edges(partition) == [0, 2, 4, 6, 8, 9]
