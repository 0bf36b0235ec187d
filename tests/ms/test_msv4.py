"""MSv4 processing sets, against the casacore sets that they were made from."""

import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from outcomes import assert_alike, outcome
from planting import World, stored, take_rows
from power_cuts import LOSSES, Disk, Executioner, lay_down
from processing_sets import as_rows, partitions, read_table, write_processing_set
from running import CORRECTED, in_process, launch, options, refusal, script, solve, term
from zarr.codecs import BloscCodec, ZstdCodec

import mpical
from mpical.ms.forms import open_ms

PS = "data.ps.zarr"
TERMS = {"G": term("complex", 2, 4)}
PRODUCTS = ["corrected_data", "residual", "corrected_weight"]
ARRAYS = {"CORRECTED_DATA": "VISIBILITY_CORRECTED", "LEFT": "LEFT", "W": "W", "FLAG": "FLAG"}
WRITING = [f"output.products={PRODUCTS}", f"output.columns={[*ARRAYS][:3]}", "output.flags=true"]
WRITING += ["mad_flags.enable=true", "input_ms.time_chunk=2"]


def observation(name="data.ms", missing=0.1, swapped=0.1, **shape):
    """Two fields in three scans, with interference, missing and swapped rows. The band falls."""
    world = World(seed=3, **{"n_ant": 7, "n_time": 2, "n_scan": 3, "n_chan": 8} | shape)
    world.observe(world.plant("complex", phase=1))
    world.data[world.rng.random(world.shape) < 0.01] += 5
    columns, tables = world.columns(), world.observation.subtables(["cal", "my_target_7"])
    columns["FIELD_ID"] = (columns["SCAN_NUMBER"] == 2).astype("i4")
    columns["SCAN_NUMBER"] *= 3
    turn = world.rng.random(len(columns["TIME"])) < swapped
    columns["ANTENNA1"][turn], columns["ANTENNA2"][turn] = (
        columns[f"ANTENNA{n}"][turn] for n in "21"
    )
    columns["UVW"][turn] *= -1
    for column in ("DATA", "MODEL_DATA", "WEIGHT_SPECTRUM"):
        columns[column][turn] = columns[column][turn][..., [0, 2, 1, 3]].conj()
    window = tables["SPECTRAL_WINDOW"][0]
    window["CHAN_FREQ"] = window["CHAN_FREQ"][:, ::-1]
    tables["ANTENNA"][0]["STATION"] = np.array([f"W{n}" for n in range(world.n_ant)])
    kept = world.rng.random(len(turn)) >= missing
    return world.write(name, take_rows(columns, kept), tables)


def gains(store="gains.qc"):
    """In order of frequency, which xradio makes ascend."""
    datasets = sorted(mpical.open_gains(store)["G"], key=lambda own: own.attrs["SCAN_NUMBER"])
    return [dataset.sortby("gain_freq") for dataset in datasets]


def assert_same_gains(found, expected, tolerance=2e-5):
    assert len(found) == len(expected)
    for ours, theirs in zip(found, expected, strict=True):
        for key in ("FIELD_ID", "FIELD_NAME", "DATA_DESC_ID", "SCAN_NUMBER"):
            assert ours.attrs[key] == theirs.attrs[key]
        assert_array_equal(ours.antenna, theirs.antenna)
        assert_allclose(ours.gain_time, theirs.gain_time, rtol=0, atol=1e-4)
        assert_array_equal(ours.gain_flags, theirs.gain_flags)
        assert_allclose(ours.gains, theirs.gains, rtol=0, atol=tolerance)


def assert_same_columns(arrays=ARRAYS, path=PS):
    for column, array in arrays.items():
        found, padding = as_rows(path, "data.ms", array)
        assert_allclose(found, stored("data.ms", column), 1e-3, 1e-4, err_msg=column)
        assert column == "FLAG" or np.isnan(padding).all()


def retyped(partition):
    kinds = {"VISIBILITY": "c16", "WEIGHT": "f8", "FLAG": "u2"}
    return partition.assign({name: partition[name].astype(kind) for name, kind in kinds.items()})


LAYOUTS = {
    "xradio": {"movable": True},
    "xarray-ms, zstd": {
        "writer": "xarray-ms",
        "movable": True,
        "encoding": {"chunks": (4, 11, 3, 2)},
    },
    "every axis cut": {"encoding": {"chunks": (2, 8, 5, 3)}, "edit": retyped},
    "shards": {"encoding": {"chunks": (2, 8, 4, 4), "shards": (4, 16, 8, 4)}},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_gains_products_and_flags_of_casacore(layout):
    write_processing_set(ms := observation(), PS, **LAYOUTS[layout])
    old_flags, old_padding = as_rows(PS, ms, "FLAG")
    _, log = solve(PS, TERMS, *WRITING)
    _, expected_log = solve(ms, TERMS, *WRITING, store="expected.qc")
    assert_same_gains(gains(), gains("expected.qc"))
    assert_same_columns()
    flags, padding = as_rows(PS, ms, "FLAG")
    assert flags.sum() > old_flags.sum()
    assert_array_equal(padding, old_padding)
    for pattern in (r"WARNING.*", r"[\d,]+ samples in", r".*[\d.]+% flagged.*"):
        assert re.findall(pattern, log) == re.findall(pattern, expected_log)
    groups = partitions(PS)[0].data_groups
    parts = {name: (group["correlated_data"], group["weight"]) for name, group in groups.items()}
    assert parts["base"] == ("VISIBILITY", "WEIGHT")
    assert parts["corrected"] == parts["w"] == ("VISIBILITY_CORRECTED", "W")
    assert parts["left"] == ("LEFT", "WEIGHT")


def test_sets_with_no_padding_are_written_as_the_tasks_go_and_written_over():
    encoding = {"chunks": (2, 21, 4, 4), "shards": (2, 21, 8, 4)}
    write_processing_set(ms := observation(missing=0, swapped=0), PS, encoding=encoding)
    for columns in ("[DATA,LEFT,WEIGHT_SPECTRUM]", "[LEFT,CORRECTED_DATA,W]"):
        for path in (PS, ms):
            solve(path, TERMS, *WRITING, f"output.columns={columns}")
    assert_same_columns(ARRAYS | {"DATA": "VISIBILITY", "WEIGHT_SPECTRUM": "WEIGHT"})


def test_ranks_share_chunks_and_shards():
    write_processing_set(ms := observation(), PS, **LAYOUTS["shards"])
    watch = "import atexit, sys\natexit.register(lambda: print(*sys.modules))"
    run = launch(*options(PS, TERMS, *WRITING), ranks=2, program=script(watch))
    assert run.code == 0, run.err
    assert not {"dask", "pandas", "xarray"} & set(run.out.split())
    solve(ms, TERMS, *WRITING, store="expected.qc")
    assert_same_gains(gains(), gains("expected.qc"))
    assert_same_columns()


@pytest.mark.parametrize("solved, applied", [("data.ms", PS), (PS, "data.ms")])
def test_gains_of_one_form_apply_to_another_and_names_select(solved, applied):
    write_processing_set(observation(), PS, movable=True)
    more = ["input_ms.select_fields=cal", "solver.reference_antenna=A002"]
    solve(solved, {"G": term("complex", 0, 1)}, *more, store="cal.qc")
    loading = {"G": term("complex", 0, 1, load_from="cal.qc/G", load_fields="cal")}
    more = ["input_ms.select_fields=my_target_7", "input_ms.select_scans=6", *CORRECTED]
    for path in (solved, applied):
        solve(path, loading, *more, iterations=0)
    assert_same_columns({"CORRECTED_DATA": "VISIBILITY_CORRECTED"})
    assert (
        0 < np.count_nonzero(stored("data.ms", "CORRECTED_DATA")) < stored("data.ms", "DATA").size
    )


def test_arrays_go_by_their_own_names_too_and_two_names_for_one_are_noticed():
    write_processing_set(observation(), PS)
    solve(PS, TERMS, store="expected.qc")
    own = ["input_ms.data_column=VISIBILITY", "input_ms.weight_column=WEIGHT"]
    solve(PS, TERMS, *own, recipe="VISIBILITY_MODEL")
    assert_same_gains(gains(), gains("expected.qc"), 0)
    arguments = ["plan", *options(PS, TERMS, "output.products=[corrected_data,residual]")]
    assert (
        "VISIBILITY and DATA are one" in in_process(*arguments, "output.columns=[VISIBILITY,A]").out
    )
    for columns, words in {
        "[CORRECTED_DATA,VISIBILITY_CORRECTED]": "are one array",
        "[A,antenna_xds]": "cannot take complex64",
        "[A,FLAG_ROW]": "cannot take complex64",
    }.items():
        assert words in refusal(*arguments, f"output.columns={columns}")


@pytest.mark.parametrize("kind, unit", [("mjd", "d"), ("gps", "s"), ("cxcsec", "s")])
def test_times_are_read_in_each_format(kind, unit):
    from astropy.time import Time
    from astropy.utils import iers

    def restamp(partition):
        with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
            values = getattr(Time(partition.time.values, format="unix"), kind)
        attrs = partition.time.attrs | {"format": kind, "units": unit}
        return partition.assign_coords(time=("time", values, attrs))

    write_processing_set(ms := observation(missing=0, swapped=0), PS, edit=restamp)
    times = stored(ms, "TIME")
    assert_allclose(open_ms(Path(PS)).read("TIME", np.arange(len(times))), times, 0, 1e-5)


def test_a_bit_mask_keeps_its_bits_through_flagging_and_restoring():
    def masked(partition):
        halved = partition.WEIGHT.clip(max=6e4).astype("f2")
        return partition.assign(FLAG=partition.FLAG * np.uint8(48), WEIGHT=halved)

    write_processing_set(ms := observation(), PS, edit=masked, **LAYOUTS["xarray-ms, zstd"])
    old = as_rows(PS, ms, "FLAG")
    for path in (ms, PS):
        shutil.rmtree("backups.qc", ignore_errors=True)
        assert (
            in_process("flag", path, "--select-antennas", "A003", "--select-scans", "6").code == 0
        )
    new = as_rows(PS, ms, "FLAG")[0]
    assert_array_equal(new, np.where(old[0], 48, stored(ms, "FLAG")))
    assert set(np.unique(new)) == {0, 1, 48}
    (backup,) = Path("backups.qc").glob("*.qc")
    assert in_process("restore", backup, PS, "FLAG").code == 0
    for found, expected in zip(as_rows(PS, ms, "FLAG"), old, strict=True):
        assert_array_equal(found, expected)
    assert (
        "FLAG is about" not in solve(PS, TERMS, "output.flags=true", "input_ms.select_scans=3")[1]
    )
    weights = ["output.products=[weight]", "output.columns=[WEIGHT]"]
    assert "cannot take float32" in refusal(*options(PS, TERMS, *weights))


def test_a_column_is_backed_up_and_restored():
    write_processing_set(ms := observation(), PS)
    assert in_process("backup", PS, "saved", "DATA", "--label", "a").code == 0
    solve(PS, TERMS, *CORRECTED, "output.columns=[DATA]")
    assert in_process("restore", f"saved/a-{PS}-DATA.bkp.qc", PS, "VISIBILITY").code == 0
    assert_array_equal(as_rows(PS, ms, "VISIBILITY")[0], stored(ms, "DATA"))


@pytest.mark.parametrize("command", ["convert", "split"])
def test_a_new_set_has_the_rows_that_the_first_had(command):
    write_processing_set(ms := observation(), PS, **LAYOUTS["xarray-ms, zstd"])
    run = in_process(command, PS, "back.ms")
    assert run.code == 0, run.err
    found, expected = read_table("back.ms"), read_table(ms)
    assert f"{len(expected['TIME'])} rows" in run.out
    columns = ["TIME", "ANTENNA1", "ANTENNA2", "UVW", "FIELD_ID", "SCAN_NUMBER", "DATA", "FLAG"]
    for column in [*columns, "WEIGHT_SPECTRUM", *["MODEL_DATA"] * (command == "convert")]:
        assert_array_equal(found[column], expected[column], column)
    for name, columns in {
        "ANTENNA": ["NAME", "STATION", "POSITION", "MOUNT"],
        "FIELD": ["NAME", "PHASE_DIR"],
        "SPECTRAL_WINDOW": ["CHAN_FREQ"],
        "POLARIZATION": ["CORR_TYPE", "CORR_PRODUCT"],
    }.items():
        np.testing.assert_equal(*(read_table(f"{p}/{name}", columns) for p in ("back.ms", ms)))
    summaries = [in_process("summary", path).out for path in (PS, ms)]
    assert len({text.partition("Fields")[2].partition("Columns")[0] for text in summaries}) == 1


def test_partitions_by_window_and_intent_are_numbered_joined_and_given_roles_as_before():
    shape = ["--antennas", 5, "--channels", 4, "--times", 1, "--scans", 1, "--windows", 2]
    assert in_process("simulate", "data.ms", "--scene", "raw", *shape).code == 0
    zstd = {"compressors": ZstdCodec()}

    def with_a_product(partition):  # As only some partitions have it, the others get a new one.
        if partition.field_name[0] == "J1939-6342_0":
            return partition.assign(VISIBILITY_CORRECTED=0 * partition.VISIBILITY)

    write_processing_set("data.ms", PS, encoding=zstd, edit=with_a_product)
    recipes, found = set(), []
    for path in (PS, "data.ms"):
        assert in_process("config", f"{path}.yaml", "--from", path).code == 0
        recipes.add(re.sub(r"\S+\.(ms|zarr)\b", "", Path(f"{path}.yaml").read_text()))
        more = ["input_ms.select_intents=[flux]", "input_model.apply_p_jones=true", *CORRECTED]
        solve(path, {"K": term("delay", combine_windows=True)}, *more, recipe="standard")
        found.append(outcome(path, columns=[]))
    assert len(recipes) == 1
    assert_alike(*found)
    assert_same_columns({"CORRECTED_DATA": "VISIBILITY_CORRECTED"})


def test_resuming_after_a_kill_in_the_commit_gives_the_unbroken_result(tmp_path_factory):
    write_processing_set(observation(n_scan=1), PS, encoding={"chunks": (1, 99, 4, 4)})
    arguments = options(PS, TERMS, *WRITING, "output.columns=[VISIBILITY,LEFT,W]")
    arguments += ["output.log_directory=gains.qc"]
    start = Disk().image("nothing")
    with Executioner(tmp_path_factory.mktemp("kills") / "report") as executioner:
        events, _ = executioner.kill(arguments, 10**9)
        (expected,) = partitions(PS)
        moves = [n for n, (kind, path) in enumerate(events) if kind == "replace" and PS in path]
        every = range(moves[0], len(events)) if os.environ.get("MPICAL_EVERY_KILL") else ()
        for count, number in enumerate(every or [moves[-9], moves[-3], moves[-1]]):
            lay_down(start)
            lay_down(executioner.kill(arguments, number)[1][count % len(LOSSES)])
            run = in_process(*arguments, "output.resume=true", "output.overwrite=false")
            assert run.code == 0, (events[number], run.err)
            (found,) = partitions(PS)
            assert found.equals(expected), events[number]
            assert found.data_groups.keys() == expected.data_groups.keys()


def enlarge(**shape):
    """Say that the arrays of visibilities are larger. Their chunks are not read."""
    for node in Path(PS).glob("*/*/zarr.json"):
        array = json.loads(node.read_text())
        if "frequency" in (axes := array.get("dimension_names", [])):
            array["shape"][axes.index("frequency")] = shape["n_chan"]
            array["chunk_grid"]["configuration"]["chunk_shape"] = array["shape"]
            node.write_text(json.dumps(array))
    (folder,) = Path(PS).glob("*/frequency")
    zarr.open_array(folder)[:] = 1e9 + 1e3 * np.arange(shape["n_chan"])


@pytest.mark.parametrize("codec", [ZstdCodec(), BloscCodec()])
def test_one_large_chunk_is_refused_or_warned_of_unless_it_is_read_in_parts(codec):
    write_processing_set(observation(n_time=20, swapped=0), PS, encoding={"compressors": codec})
    enlarge(n_chan=4096)
    planning = ["plan", *options(PS, {"G": term("diag_complex", 1)})]
    limit = "mpi.memory_limit=400MB"
    if isinstance(codec, BloscCodec):
        run = in_process(*planning, "--ranks", 4, limit)
        assert run.code == 0
        assert "WARNING" not in run.out
        return
    assert "4 ranks will decode the same chunk" in in_process(*planning, "--ranks", 4).out
    assert "WARNING" not in in_process(*planning, "--ranks", 1).out
    for command in (
        [*planning, limit],
        ["split", PS, "new.ms", "--memory-limit", "400MB"],
        ["flag", PS, "--autocorrelations", "mpi.memory_limit=280MB"],
    ):
        assert "main_chunksize={'time': 12}" in refusal(*command)


def test_what_cannot_be_read_is_refused_with_the_way_out():
    ms = observation()
    write_processing_set(ms, PS, edit=lambda part: part.transpose("baseline_id", ...))
    assert "in the order time, baseline_id" in refusal("summary", PS)
    assert "Give the folder above" in refusal("summary", f"{PS}/data_0")
    write_processing_set(ms, PS, edit=lambda part: part.drop_vars("scan_name"))
    assert "has no scan_name" in refusal(*options(PS, TERMS))
    write_processing_set(ms, PS)
    Path(PS, "data_0/VISIBILITY/c/0/0/0/0").write_bytes(b"short")
    assert "VISIBILITY/c/0/0/0/0: it is cut short" in in_process(*options(PS, TERMS)).err
    zarr.open_group("other.zarr").create_array("a", shape=(1,), dtype="f4")
    assert "will not replace" in refusal("convert", ms, "other.zarr", "--overwrite")


def test_doubts_about_swapped_baselines_and_other_flags_are_warned_of():
    def own_flags(partition):
        groups = partition.data_groups
        groups["other"] = groups["base"] | {"correlated_data": "MODEL_DATA", "flag": "FLAG_2"}

    write_processing_set(observation(swapped=0.5), PS, "xarray-ms", edit=own_flags)
    out = in_process("plan", *options(PS, TERMS, "input_ms.data_column=MODEL_DATA")).out
    assert "Convert with xradio" in out
    assert "has FLAG_2" in out
