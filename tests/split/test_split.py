"""Splits, held to sums in plain Python and to planted gains and noise."""

import shutil
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from casacore.tables import table
from numpy.testing import assert_allclose, assert_array_equal
from planting import World, stored, take_rows
from running import in_process, launch, options, refusal, term

from mpical.ms.casa import CasaSet
from mpical.storage import files

COLUMNS = ("TIME", "INTERVAL", "TIME_CENTROID", "EXPOSURE", "UVW", "ANTENNA1", "ANTENNA2")
COLUMNS += ("DATA", "WEIGHT_SPECTRUM", "FLAG", "FLAG_ROW", "WEIGHT", "SIGMA")


def observed(**sizes):
    world = World(**{"n_ant": 5, "n_time": 7, "n_chan": 11, "n_scan": 2} | sizes)
    world.observe(world.plant("diag_complex", amplitude=3.0), flagged=0.2)
    columns = world.columns()
    columns |= {"TIME_CENTROID": columns["TIME"], "EXPOSURE": columns["INTERVAL"] - 1}
    return world, columns


def succeed(*arguments):
    run = in_process(*arguments)
    assert run.code == 0, run.err
    return run.out


def assert_same_sets(found, expected, rtol=0):
    for column in COLUMNS:
        values = stored(found, column), stored(expected, column)
        assert_allclose(*values, rtol if values[0].itemsize < 8 or column == "DATA" else 0, 1e-5)


def subtable(path, name, column):
    if path.endswith("zarr"):
        succeed("convert", path, path := "converted.ms", "--overwrite")
    with table(f"{path}/{name}", ack=False) as opened:
        return [opened.getcell(column, row) for row in range(opened.nrows())]


@pytest.mark.parametrize("out", ["out.ms", "out.zarr"])
def test_means_are_weighted_and_weights_summed_in_untidy_data(name, out, monkeypatch):
    monkeypatch.setattr("mpical.split.layout.SPLIT_SLAB_BYTES", 900)  # Several slabs in a bin.
    monkeypatch.setattr("mpical.run.split.TASK_VIS", (1, 1))
    world, columns = observed()
    columns["WEIGHT_SPECTRUM"] *= world.rng.uniform(0.5, 2, columns["DATA"].shape).astype("f4")
    columns["DATA"][columns["FLAG"]] = columns["DATA"][7, 4] = np.nan
    columns["FLAG_ROW"][[3, 13, 23, 44]] = True
    columns = take_rows(columns, world.rng.permutation(140)[:125])
    world.write(name, columns)
    choice = "--select-channels 0~6,8~10 --select-antennas !A004 --select-corr XX,YY"
    succeed("split", name, out, "--average-time", "24s", "--average-freq", 3, *choice.split())

    bins, chans = defaultdict(list), [[0, 1, 2], [3, 4, 5], [6], [8, 9, 10]]
    for row in np.flatnonzero(columns["ANTENNA2"] != 4):
        scan, time = divmod(world.times.searchsorted(columns["TIME"][row]), 7)
        bins[scan, time // 3, columns["ANTENNA1"][row], columns["ANTENNA2"][row]].append(row)
    found = {column: stored(out, column) for column in COLUMNS}
    assert len(found["TIME"]) == len(bins)
    is_bad = columns["FLAG"] | np.isnan(columns["DATA"]) | columns["FLAG_ROW"][:, None, None]
    weights, data = (np.where(is_bad, 0, columns[c])[..., ::3] for c in ("WEIGHT_SPECTRUM", "DATA"))
    for new, ((scan, number, p, q), rows) in enumerate(sorted(bins.items())):
        total, weighted = (
            np.array([values[rows][:, some].sum((0, 1)) for some in chans])
            for values in (weights, weights * data)
        )
        assert (found["ANTENNA1"][new], found["ANTENNA2"][new]) == (p, q)
        assert_allclose(found["WEIGHT_SPECTRUM"][new], total, 1e-6)
        assert_allclose(found["DATA"][new], weighted / np.where(total, total, 1), 1e-6, 1e-5)
        assert_array_equal(found["FLAG"][new], total == 0)
        assert found["FLAG_ROW"][new] == (not total.any())
        times = world.times[7 * scan :][:7][3 * number :][:3]
        assert (found["TIME"][new], found["INTERVAL"][new]) == (times.mean(), 8 * len(times))
        used = np.ma.masked_equal(weights[rows][:, np.concatenate(chans)], 0).astype(float)
        shares = used.mean((1, 2)).filled(0) + (not total.any())
        mean = total.sum(0) / np.count_nonzero(total, axis=0).clip(1)
        assert_allclose(found["WEIGHT"][new], mean, 1e-6)
        assert_allclose(found["SIGMA"][new][mean > 0], mean[mean > 0] ** -0.5, 1e-6)
        assert found["EXPOSURE"][new] == 7 * np.count_nonzero(shares)
        for column in ("UVW", "TIME_CENTROID"):
            assert_allclose(
                found[column][new], np.average(columns[column][rows], 0, shares), 0, 1e-4
            )
    assert_allclose(
        subtable(out, "SPECTRAL_WINDOW", "CHAN_FREQ"), [[world.freq[c].mean() for c in chans]]
    )
    assert_array_equal(subtable(out, "POLARIZATION", "CORR_TYPE"), [[9, 12]])
    assert not list(Path().glob("*.partial")) + list(Path().rglob(".mpical-*"))


@pytest.mark.parametrize("n_chan", [3, 700])
def test_casacore_reads_and_extends_tiles_that_ranks_wrote_side_by_side(n_chan):
    world, columns = observed(n_chan=n_chan)  # Flags that end within a byte; and several tiles.
    run = launch("split", world.write("data.ms", columns), "out.ms", ranks=2)
    assert run.code == 0, run.err
    assert not any(path.is_symlink() for path in Path("out.ms").iterdir())
    with table("out.ms", readonly=False, ack=False) as new:
        new.addrows(100)
        for column in ("DATA", "WEIGHT_SPECTRUM", "FLAG"):
            new.putcol(column, columns[column][:100], 140)
    for column in ("DATA", "WEIGHT_SPECTRUM", "FLAG"):
        assert_array_equal(stored("out.ms", column), columns[column][np.arange(240) % 140])


@pytest.mark.parametrize("chunk", [0, 3, 6])
def test_outliers_are_found_in_one_reading_and_chunks_cut_no_bin(chunk, monkeypatch):
    world = World(n_ant=5, n_time=13, n_chan=32)
    world.models[:] = np.eye(2)
    world.observe(world.plant("diag_complex"))
    succeed(*options(world.write("clean.ms"), {"G": term("diag_complex")}, store="first.qc"))
    world.data[[5, 12], 3] += 50 * world.normal(2, 32, 2, 2)  # The last would be a chunk alone.
    n_read, read = [], CasaSet.read

    def counted(ms, column, rows, *chans):
        n_read.append(len(rows) * (column == "DATA"))
        return read(ms, column, rows, *chans)

    monkeypatch.setattr(CasaSet, "read", counted)
    more = ["mad_flags.enable=true", "mad_flags.use_model=false", "output.split_path=out.ms"]
    more += ["output.average_time=2", f"input_ms.time_chunk={chunk}", "output.flags=true"]
    loaded = {"G": {"load_from": "first.qc/G"}}
    succeed(*options(world.write("data.ms"), loaded, *more, iterations=0))
    assert sum(n_read) == 130
    assert stored("out.ms", "INTERVAL")[::10].tolist() == [16] * 6 + [8]
    is_new = stored("data.ms", "FLAG")[..., 0].reshape(world.shape) & ~world.flags
    assert is_new[[5, 12], 3].mean() > 0.8 and is_new.sum() < 70
    assert abs(stored("out.ms", "DATA")).max() < 3


@pytest.mark.parametrize("more", ["mad_flags.threshold_global=5", "output.split_path=out.ms"])
def test_a_bright_source_is_no_outlier_where_the_bandpass_falls(more):
    world = World(n_chan=32)
    world.models[:] = np.eye(2)
    world.observe(
        world.plant("diag_complex") * np.r_[0.3, [1] * 31].reshape(32, 1, 1, 1, 1), snr=100
    )
    world.weights[:] = 1
    world.data[2, 3, 9] *= 1.5
    terms = {"B": term("diag_complex", 0, 1)}
    succeed(*options(world.write(), terms, store="first.qc"))
    mad = [f"mad_flags.{text}" for text in ("enable=true", "use_model=false", "whitening=native")]
    terms["B"]["load_from"] = "first.qc/B"
    succeed(*options("data.zarr", terms, *mad, more, "output.flags=true", iterations=0))
    is_new = stored("data.zarr", "FLAG")[..., 0].reshape(world.shape) & ~world.flags
    assert is_new[2, 3, 9] and is_new.mean() < 0.002


def test_no_bin_spans_a_scan_a_state_or_a_long_gap():
    world, columns = observed(n_time=20)
    time = np.arange(400) // 10
    columns["STATE_ID"] = (time >= 30).astype("i4")
    world.write("data.ms", take_rows(columns, (time < 3) | (time > 16)))
    succeed("split", "data.ms", "out.ms", "--average-time", 0)
    assert stored("out.ms", "INTERVAL")[::10].tolist() == [24, 24, 80, 80]


def test_each_field_gets_a_set_of_its_own_and_is_numbered_afresh(name):
    world, columns = observed()
    columns["FIELD_ID"][70:] = 2
    world.write(name, columns, world.observation.subtables(["a b/c", "unused", "target"]))
    succeed("split", name, "sets/{field}.ms", "--column", "model")
    assert sorted(path.name for path in Path("sets").iterdir()) == ["a_b_c.ms", "target.ms"]
    assert subtable("sets/target.ms", "FIELD", "NAME") == ["target"]
    assert not stored("sets/target.ms", "FIELD_ID").any()
    assert_array_equal(stored("sets/target.ms", "DATA"), columns["MODEL_DATA"][70:])
    for column in ("TIME", "UVW", "FLAG", "WEIGHT_SPECTRUM", "EXPOSURE"):
        assert_array_equal(stored("sets/target.ms", column), columns[column][70:])


@pytest.mark.parametrize("kind", ["diag_complex", "complex"])
def test_a_run_streams_data_whose_weights_give_a_chi_squared_of_one(name, kind):
    world = World(n_time=12, n_chan=64)
    world.models[:] = np.eye(2)
    gains = world.plant(kind, amplitude=1e-3)
    if kind == "complex":  # Leakage so strong that the hands' noises mix.
        gains = gains @ np.array([[1, 0.6], [-0.5j, 1]])
    world.observe(gains).write(name)
    before, out = files.version(Path(name)), name.replace("data", "out")
    averaging = ["output.average_time=3", "output.average_freq=2", f"output.split_path={out}"]
    log = succeed(*options(name, {"G": term(kind)}, "input_ms.select_uv_range=[300,0]", *averaging))
    assert "arning" not in log
    assert files.version(Path(name)) == before
    data, weights, flags = (stored(out, c) for c in ("DATA", "WEIGHT_SPECTRUM", "FLAG"))
    assert data.shape == (4 * 28, 32, 4)
    chi2 = np.mean(weights * abs(data - [1, 0, 0, 1]) ** 2, axis=(0, 1), where=~flags)
    assert_allclose(chi2, 1, atol=0.07)  # Four times the scatter of 3584 samples.


def test_ranks_stream_what_a_split_of_the_corrected_columns_gives(name):
    world, columns = observed(n_ant=6)
    world.write(name, columns)
    products = ["output.products=[corrected_data,corrected_weight]", "output.columns=[C,W]"]
    shared = ["output.average_time=2", "output.average_freq=4", "input_ms.select_antennas=!A005"]
    out = name.replace("data", "out")
    more = *products, *shared, f"output.split_path={out}", "output.flags=true"
    run = launch(*options(name, {"G": term("diag_complex", 3)}, *more), ranks=3)
    assert run.code == 0, run.err
    run = launch("split", name, "plain.ms", "--column=C", "--weight-column=W", *shared, ranks=2)
    assert run.code == 0, run.err
    assert_same_sets(out, "plain.ms", 1e-6)


@pytest.mark.parametrize("place", ["split.sets.NewSet.finish", "run.journal.Journal.save_seal"])
def test_a_run_that_fails_is_resumed_to_the_same_set(name, place, monkeypatch):
    world, columns = observed()
    arguments = options(world.write(name, columns), {"G": term("diag_complex")})
    succeed(*arguments, "output.split_path=whole.ms")
    shutil.rmtree("gains.qc")
    arguments += ["output.split_path=out.ms", "output.overwrite=false", "output.resume=true"]
    with monkeypatch.context() as patch:
        patch.setattr(f"mpical.{place}", lambda *_: Path("/dev/null/x").mkdir())
        assert in_process(*arguments).code == 1
    assert Path("out.ms").exists() == ("seal" in place)
    succeed(*arguments)
    assert_same_sets("out.ms", "whole.ms")
    shutil.rmtree("out.ms")
    assert "out.ms is gone" in refusal(*arguments)


def test_bad_input_is_refused_before_any_write():
    world, columns = observed()
    name = world.write("data.ms", columns)
    succeed("split", name, "old.ms")
    Path("notes").mkdir()
    for arguments, words in {
        "old.ms": "old.ms exists",
        "notes --overwrite": "will not replace",
        "data.ms --overwrite": "lie one in the other",
        "{scan}.ms": "only {field}",
        "new.ms --column corrected": "no column CORRECTED_DATA",
        "new.ms --column WEIGHT": "holds no visibilities",
        "new.ms --average-time 2MHz": "cannot be '2MHz'",
        "new.ms --select-uv-range >1000km": "No row",
        "new.ms --memory-limit 50MB": "Raise mpi.memory_limit",
    }.items():
        assert words in refusal("split", name, *arguments.split())
    for arguments, words in {
        "output.average_time=2": "only to output.split_path",
        "output.split_path=old.ms output.overwrite=false": "old.ms exists",
        "output.split_path=gains.qc/new.ms": "lie one in the other",
        "output.split_path=new.ms input_ms.freq_chunk=4": "cannot be used with input_ms.freq_chunk",
    }.items():
        assert words in refusal(*options(name, {"G": term("phase")}, *arguments.split()))


def test_loaded_gains_stream_windows_of_two_sizes_with_outliers_flagged():
    world, columns = observed(n_ant=8)
    spectra = {name: v[:, :5].copy() for name, v in columns.items() if v.ndim == 3}
    narrow = columns | spectra | {"DATA_DESC_ID": columns["DATA_DESC_ID"] + 1}
    subtables = replace(world.observation, n_window=2).subtables()
    whole = subtables["SPECTRAL_WINDOW"][1]
    whole |= {name: values[:, :5] for name, values in whole.items() if values.ndim == 2}
    whole["NUM_CHAN"][:] = 5
    name = world.write("data.zarr", [columns, narrow], subtables)
    succeed(*options(name, {"G": term("diag_complex")}, store="first.qc"))
    narrow["DATA"][30, 2], narrow["FLAG"][30, 2] = 1e3, False
    world.write("spoilt.zarr", [columns, narrow], subtables)

    more = "output.split_path=out.ms", "output.average_time=0", "mad_flags.enable=true"
    more += ("input_ms.group_by=[FIELD_ID,DATA_DESC_ID]", "output.apply_p_jones_inv=true")
    succeed(*options("spoilt.zarr", {"G": {"load_from": "first.qc/G"}}, *more, iterations=0))
    assert subtable("out.ms", "SPECTRAL_WINDOW", "NUM_CHAN") == [11, 5]
    assert stored("out.ms", "SCAN_NUMBER")[::28].tolist() == [1, 2, 1, 2]
    with table("out.ms", ack=False) as new:
        assert abs(new.getcol("DATA", 56)).max() < 2
