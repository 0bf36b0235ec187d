"""A multi-MS and a saved selection are written, resumed, summarised and converted like any set."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from casacore.tables import table, taql
from numpy.testing import assert_array_equal
from outcomes import COLUMNS, MORE, TERMS, assert_alike, outcome, spoilt
from planting import stored
from running import in_process, launch, options, paused, refusal, script
from tables import make_multi_ms

RESUME = "output.resume=true"


def select(parent, name="selection.ms", columns=""):
    taql(f"select {columns} from {parent} where ANTENNA1 != 2 giving {name}").close()
    return name


KINDS = {
    "multi-MS": lambda: make_multi_ms("a.ms", "a.mms", 3),
    "selection": lambda: select("a.ms"),
    "selection of a multi-MS": lambda: select(make_multi_ms("a.ms", "a.mms", 3)),
}


@pytest.fixture(params=KINDS)
def layered(request):
    """A set that is not one plain table, and what a job writes to a plain copy of it."""
    spoilt("a.ms", n_time=12)
    path = KINDS[request.param]()
    with table(path, ack=False) as ms:
        ms.copy("plain.ms", deep=True, valuecopy=True).close()
    assert in_process(*options("plain.ms", TERMS, *MORE, store="plain.qc")).code == 0
    shutil.rmtree("backups.qc")
    return path, outcome("plain.ms", "plain.qc")


@pytest.mark.parametrize("more", [[], ["input_ms.freq_chunk=0", "mpi.locality=none"]])
def test_flags_and_products_reach_the_tables_behind_it(layered, more):
    path, expected = layered
    parent = "a.mms" if Path("a.mms").exists() else "a.ms"
    before = {column: stored(parent, column) for column in ("DATA", "FLAG")}
    run = launch(*options(path, TERMS, *MORE, *more), ranks=3 if more else None)
    assert run.code == 0, run.err
    assert_alike(outcome(path), expected)
    chosen = (
        np.ones(len(before["DATA"]), bool) if path == parent else stored(parent, "ANTENNA1") != 2
    )
    for column in COLUMNS:
        assert_array_equal(stored(parent, column)[chosen], stored(path, column))
    assert_array_equal(stored(parent, "DATA")[~chosen], before["DATA"][~chosen])
    assert not stored(parent, "LEFT")[~chosen].any()
    assert in_process("restore", *Path("backups.qc").glob("*.qc"), path, "FLAG").code == 0
    assert_array_equal(stored(parent, "FLAG"), before["FLAG"])
    assert [file.name for file in Path().rglob(".mpical*")] == [".mpical-run.json"] * 2


@pytest.mark.parametrize(
    "function, call",
    [
        ("mpical.ms.casa_writer:add_tiled_column", 2),
        ("mpical.ms.casa_writer:save_headers", 3),
        ("mpical.run.task:run_task", 3),
        ("mpical.ms.writer:Writer.take", 2),
    ],
)
def test_a_killed_job_is_resumed_and_guards_the_tables_meanwhile(layered, function, call):
    path, expected = layered
    arguments, behind = (
        options(path, TERMS, *MORE),
        min(Path().glob("a.*ms*.ms"), default="a.ms"),
    )
    with paused(function, *arguments, call=call) as run:
        rival = options(behind, TERMS, "output.flags=true", store="other.qc")
        assert f"process {run.pid}" in refusal(*rival)
        os.kill(run.pid, signal.SIGKILL)
    assert f"was stopped while it wrote to {Path(path).resolve()}" in in_process(*rival).err
    run = in_process(*arguments, RESUME)
    assert run.code == 0, run.err
    assert_alike(outcome(path), expected, tolerance=0)


def test_it_is_summarised_and_converted(layered):
    path, _ = layered
    assert in_process(*options(path, TERMS, *MORE)).code == 0
    summaries = [
        in_process("summary", one).out.partition("Fields")[2] for one in (path, "plain.ms")
    ]
    assert summaries[0] == summaries[1] != ""
    assert launch("convert", path, "a.zarr", ranks=2).code == 0
    assert in_process("convert", "a.zarr", "back.ms").code == 0
    for column in (*COLUMNS, "TIME", "UVW"):
        assert_array_equal(stored("back.ms", column), stored(path, column))
    assert in_process("export", "gains.qc/G", "G.cal").code == 0


MEETING = """
import os, pathlib, time, mpical.ms.casa_writer as casa
write = casa.CasaWriter._write
def together(self, *arguments):
    pathlib.Path("writing-" + os.environ["PMI_RANK"]).touch()
    deadline = time.monotonic() + 60
    while len([*pathlib.Path().glob("writing-*")]) < 2:
        assert time.monotonic() < deadline, "the other rank could not write meanwhile"
    write(self, *arguments)
casa.CasaWriter._write = together
"""


@pytest.mark.parametrize("column", ["NEW", "DATA"])
def test_ranks_write_to_different_parts_at_the_same_time(column):
    path = make_multi_ms(spoilt("a.ms", n_time=12), "a.mms", 2)
    writing = ["output.products=residual", f"output.columns={column}", "input_ms.time_chunk=6"]
    run = launch(*options(path, TERMS, *writing), ranks=2, program=script(MEETING))
    assert run.code == 0, run.err


def test_a_column_that_a_selection_has_renamed_is_the_one_written():
    others = "TIME,INTERVAL,ANTENNA1,ANTENNA2,FIELD_ID,DATA_DESC_ID,SCAN_NUMBER,UVW,FLAG,FLAG_ROW"
    path = select(spoilt("a.ms"), columns=f"MODEL_DATA as DATA,WEIGHT_SPECTRUM,{others}")
    before = stored("a.ms", "DATA")
    run = in_process(
        *options(path, TERMS, "output.products=residual", "output.columns=DATA", recipe=None)
    )
    assert run.code == 0, run.err
    assert_array_equal(stored("a.ms", "DATA"), before)
