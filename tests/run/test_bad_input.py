import shutil
from pathlib import Path

import pytest
from casacore.tables import makearrcoldesc, table
from planting import World
from running import in_process, options, refusal, solve, term

import mpical

TERMS = {"G": term("diag_complex")}


@pytest.fixture
def world():
    world = World(n_time=2, n_chan=4, n_scan=2)
    return world.observe(world.plant("diag_complex"))


@pytest.mark.parametrize(
    "override, message",
    [
        ("input_ms.path=", "input_ms.path is not set"),
        ("input_ms.path=other.ms", "no Measurement Set at other.ms"),
        ("input_ms.path=.", "not a Measurement Set"),
        ("input_ms.path=s3://bucket/a.zarr", "URL"),
        ("input_ms.data_column=DTA", "Did you mean DATA?"),
        ("input_ms.data_column=FLAG", "needs complex visibilities"),
        ("input_ms.weight_column=UVW", "needs real numbers"),
        ("input_ms.sigma_column=WEIGHT", "Unset one"),
        ("input_model.recipe=MODEL_DATA:model_data", "Did you mean MODEL_DATA?"),
        ("input_ms.select_fields=[2]", "Choose from [0]"),
        ("input_ms.select_ddids=[1]", "Choose from [0]"),
        ("input_ms.select_corr=[0,4]", "YY (3)"),
        ("input_ms.select_corr=[0,1]", "parallel hands"),
        ("input_ms.select_channels=[2~4]", "channels 0 to 3"),
        ("input_ms.select_uv_range=[5,2]", "selects nothing"),
        ("input_ms.group_by=[SCAN_NUMBER]", "Only SCAN_NUMBER"),
        ("input_ms.freq_chunk=10s", "Hz, kHz"),
        ("solver.terms=[G,B]", "1 entries for 2 terms"),
        ("solver.reference_antenna=8", "0 to 7"),
        ("solver.reference_antenna=A0O3", "Did you mean A003?"),
        ("G.type=diagcomplex", "Did you mean diag_complex?"),
        ("G.direction_dependent=1 G.pinned_directions=[1]", "directions are 0 to 0"),
        ("mpi.only_task=2", "0 to 1"),
        ("output.gain_directory=.", "a folder of its own"),
        ("output.log_directory=gains.qc/logs", "a folder of its own"),
        ("input_model.recipe=sky.lsm.html", "no such column or file"),
    ],
)
@pytest.mark.parametrize("name", ["data.ms", "data.zarr"])
def test_a_mistake_gets_one_message_and_nothing_is_written(world, name, override, message):
    assert message in refusal(*options(world.write(name), TERMS, *override.split()))


def test_a_column_is_checked_only_where_it_is_selected(world):
    columns, subtables = world.columns(), world.observation.subtables()
    columns["FIELD_ID"] = columns["SCAN_NUMBER"] - 1
    subtables["FIELD"] *= 2
    with table(world.write("data.ms", columns, subtables), readonly=False, ack=False) as ms:
        ms.addcols(makearrcoldesc("HALF", 0j, valuetype="complex"))
        ms.putcol("HALF", columns["MODEL_DATA"][:56], 0, 56)
    assert "HALF is empty for simulated (field 1" in refusal(
        *options("data.ms", TERMS, recipe="HALF")
    )
    assert len(solve("data.ms", TERMS, "input_ms.select_fields=[0]", recipe="HALF")[0]["G"]) == 1


def test_an_antenna_beyond_the_antenna_table_is_refused(world):
    columns = world.columns()
    columns["ANTENNA2"][5] = 8
    assert "ANTENNA2 8" in refusal(*options(world.write(columns=columns), TERMS))


def test_a_missing_storage_manager_is_named(real_ms):
    description = real_ms("lofar_3c48_dysco") / "table.dat"
    description.write_bytes(description.read_bytes().replace(b"DyscoStMan", b"OtherStMan"))
    message = refusal(f"input_ms.path={description.parent}")
    assert "otherstman" in message.lower() and "plug-in" in message


def test_overwrite_replaces_a_gain_store_and_nothing_else(world):
    path = world.write()
    solve(path, TERMS)
    assert "output.overwrite=true" in refusal(*options(path, TERMS, "output.overwrite=false"))
    assert "no column" in refusal(*options(path, TERMS, recipe="NONE"))
    assert list(solve(path, {"B": term("phase")})[0]) == ["B"]
    assert not list(Path().glob("gains.qc.*"))

    Path("gains.qc/B/plot.png").touch()
    assert "plot.png is no part of a gain store" in refusal(*options(path, TERMS))
    for other in (world.write("other.zarr"), world.write("other.ms"), "gains.qc/B/plot.png"):
        assert "no part of a gain store" in refusal(*options(path, TERMS, store=other))


@pytest.mark.parametrize("damage", ["missing", "cut short", "scrambled"])
def test_a_damaged_chunk_is_named_and_the_old_gains_survive(world, damage):
    path = world.write()
    before, _ = solve(path, TERMS)
    chunk = Path(path, "MAIN/MAIN_0/MODEL_DATA/1.0.0")
    contents = chunk.read_bytes()
    chunk.unlink()
    if damage != "missing":
        chunk.write_bytes(contents[:-9] if damage == "cut short" else contents[::-1])
    run = in_process(*options(path, TERMS))
    assert run.code == 1 and str(chunk) in run.err
    assert mpical.open_gains("gains.qc")["G"][0].identical(before["G"][0])

    shutil.rmtree("gains.qc")
    for unfinished in ("gains.qc", "gains.qc.partial", "gains.qc.partial/G"):
        with pytest.raises(mpical.DataError, match="has not finished"):
            mpical.open_gains(unfinished)
    chunk.write_bytes(contents)
    assert "did not finish" in refusal(*options(path, TERMS, "output.overwrite=false"))
    assert solve(path, TERMS)[0]["G"][0].identical(before["G"][0])
