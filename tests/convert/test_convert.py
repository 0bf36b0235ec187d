"""casacore to zarr and back, judged by python-casacore and the zarr package."""

from pathlib import Path

import numpy as np
import pytest
import zarr
from casacore.tables import makearrcoldesc, makescacoldesc, maketabdesc, table
from numpy.testing import assert_allclose, assert_array_equal
from outcomes import BANDPASS, spoilt
from planting import stored
from running import CORRECTED, in_process, launch, refusal, script, solve, term
from tables import REAL, assert_same_tables

from mpical.convert import to_zarr
from mpical.ms.create import add_tiled_column


def convert(*arguments):
    run = in_process("convert", *arguments)
    assert run.code == 0, run.err
    return run.out


@pytest.mark.parametrize("name", REAL)
def test_a_real_set_survives_the_round_trip_and_gives_the_same_gains(real_ms, name):
    path = real_ms(name)
    convert(path, "a.zarr")
    convert("a.zarr", "back.ms")
    assert_same_tables("back.ms", path)
    terms, weights = {"G": term("diag_complex", 1)}, "input_ms.weight_column=WEIGHT"
    found, expected = (solve(ms, terms, weights, recipe=None)[0]["G"] for ms in ("a.zarr", path))
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.attrs == theirs.attrs
        assert_array_equal(ours.gain_flags, theirs.gain_flags)
        assert_allclose(
            ours.gains, theirs.gains, rtol=0, atol=1e-5 * abs(theirs.gains).max().item()
        )


SMALL_CHUNKS = "import mpical.convert.to_zarr as to_zarr\nto_zarr.MAIN_CHUNK_BYTES = 9000"


@pytest.mark.parametrize("shuffles", [False, True])
def test_many_ranks_keep_every_row_in_its_place(shuffles):
    spoilt("my däta.ms", shuffles, n_scan=2)
    with table("my däta.ms", readonly=False, ack=False) as ms:
        ms.addcols(maketabdesc([makescacoldesc("NOTE", ""), makearrcoldesc("WORDS", "", 1)]))
        ms.putcol("NOTE", [f"röw {n}" for n in range(ms.nrows())])
        ms.putcol("WORDS", np.full((ms.nrows(), 2), "a b"))
        ms.putkeyword("ODD", {"z": 1 + 2j, "nan": np.nan, "bits": np.eye(2, dtype=bool)})
    for paths in (["my däta.ms/", "my däta.zarr/"], ["my däta.zarr", "new folder/back.ms"]):
        run = launch("convert", *paths, ranks=3, program=script(SMALL_CHUNKS))
        assert run.code == 0 and run.out.count("Wrote") == 1, run.err
    assert_same_tables("new folder/back.ms", "my däta.ms")
    times, rows, data = (
        zarr.open_array(f"my däta.zarr/MAIN/MAIN_1/{column}", mode="r")[:]
        for column in ("TIME", "ROWID", "DATA")
    )
    assert (np.diff(times) >= 0).all()
    assert_array_equal(data, stored("my däta.ms", "DATA")[rows])


def test_chunks_are_whole_integrations_and_nearly_equal(monkeypatch):
    monkeypatch.setattr(to_zarr, "MAIN_CHUNK_BYTES", 512 * 28 * 6 + 1000)
    convert(spoilt("a.ms"), "a.zarr")
    assert zarr.open_array("a.zarr/MAIN/MAIN_0/DATA", mode="r").chunks == (5 * 28, 16, 4)


def test_products_written_to_zarr_come_back_to_their_own_rows():
    convert(spoilt("a.ms", shuffles=True), "a.zarr")
    for path in ("a.ms", "a.zarr"):
        solve(path, BANDPASS, *CORRECTED, "output.flags=true")
    convert("a.zarr", "b.ms")
    assert_allclose(stored("b.ms", "CORRECTED_DATA"), stored("a.ms", "CORRECTED_DATA"), atol=1e-4)
    assert_array_equal(stored("b.ms", "FLAG"), stored("a.ms", "FLAG"))


def test_a_zarr_set_of_other_origin_with_gaps_in_its_row_ids_keeps_its_order():
    ids = zarr.open_array(spoilt("a.zarr") + "/MAIN/MAIN_0/ROWID", mode="r+")
    ids[:] = ids[:][::-1] * 2
    convert("a.zarr", "a.ms")
    assert_array_equal(stored("a.ms", "DATA"), stored("a.zarr", "DATA"))
    with table("a.ms", ack=False) as ms:
        assert ms.getcolkeyword("TIME", "QuantumUnits") == ["s"] and "HISTORY" in ms.keywordnames()


def test_nothing_is_overwritten_unasked_and_nothing_but_a_set_when_asked():
    convert(spoilt("a.ms"), "a.zarr")
    Path("notes").mkdir()
    assert "Add --overwrite" in refusal("convert", "a.ms", "a.zarr")
    assert "will not replace" in refusal("convert", "a.ms", "notes", "--overwrite")
    assert "one in the other" in refusal("convert", "a.zarr", "a.zarr/in.ms", "--overwrite")
    assert "would become zarr" in refusal("convert", "a.ms", "b.MS")
    assert "Did you mean DATA" in refusal("convert", "a.ms", "b.zarr", "--exclude", "DAT")
    Path("a.ms/instrument.h5").touch()
    assert "instrument.h5" in convert("a.ms", "a.zarr", "--overwrite", "--exclude", "MODEL_DATA")
    assert not Path("a.zarr/MAIN/MAIN_0/MODEL_DATA").exists()


@pytest.mark.parametrize("filled", [0, 5])
def test_a_column_that_zarr_cannot_hold_is_refused_by_name(filled):
    with table(spoilt("a.ms"), readonly=False, ack=False) as ms:
        ms.addcols(maketabdesc(makearrcoldesc("ODD", 0.0, 1)))
        ms.putcell("ODD", filled, np.ones(3))
    assert "--exclude ODD" in refusal("convert", "a.ms", "a.zarr")
    convert("a.ms", "a.zarr", "--exclude", "ODD")


def test_tiled_cells_of_another_shape_are_refused_and_not_cut():
    with table(spoilt("a.ms"), readonly=False, ack=False) as ms:
        add_tiled_column(ms, "ODD", (300, 4), np.dtype("c8"))
        for row in range(ms.nrows()):
            ms.putcell("ODD", row, np.ones((300 if row == 9 else 2, 4), "c8"))
    assert "--exclude ODD" in refusal("convert", "a.ms", "a.zarr")


def test_a_killed_conversion_never_looks_finished(name):
    dying = "import os, mpical.storage.publish as p\np.Output.publish = lambda *_: os._exit(9)"
    assert launch("convert", spoilt(name), "out", program=script(dying)).code == 9
    assert sorted(map(str, Path().glob("[!.]*"))) == [name, "out.partial"]
    assert "did not finish" in refusal("convert", "out.partial", "again")
    assert "out.partial exists" in in_process("convert", name, "out").err
    convert(name, "out", "--overwrite")
