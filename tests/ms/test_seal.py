"""Staged files that are lost or changed replace nothing; and what a commit costs."""

import json
import os
import re
import signal
from pathlib import Path

import numpy as np
import pytest
import zarr
from casacore.tables import table
from numpy.testing import assert_array_equal
from outcomes import TERMS, assert_alike, outcome, spoilt
from planting import World, stored
from running import CORRECTED, in_process, launch, options, paused, refusal, script, solve, term

from mpical.storage import files

RESUME = "output.resume=true"
BEFORE_SEAL, BEFORE_COMMIT = "mpical.ms.commit:Commit.plan", "mpical.ms.commit:Commit.run"
IN_COMMIT = "mpical.ms.writer:Writer.take"


def flip_a_bit(path):
    contents = bytearray(path.read_bytes())
    contents[-9] ^= 1
    path.write_bytes(contents)


HARMS = {
    "emptied": lambda path: path.write_bytes(b""),
    "removed": Path.unlink,
    "flipped": flip_a_bit,
}


def staged_data(name):
    return sorted(Path(name, ".mpical-staged").glob("**/DATA/*"))


@pytest.mark.parametrize("harm", HARMS)
def test_a_live_run_replaces_nothing_with_a_damaged_file(job, name, harm):
    arguments, expected = job
    before = {column: stored(name, column) for column in ("DATA", "FLAG")}
    with paused(BEFORE_SEAL, *arguments) as run:
        HARMS[harm](victim := staged_data(name)[0])
    assert run.returncode == 1 and f"{victim} is not as it was written" in run.errors
    for column, values in before.items():
        assert_array_equal(stored(name, column), values)
    assert "3 of 4 tasks are done" in in_process(*arguments, RESUME).out
    assert_alike(outcome(name), expected, tolerance=0)


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("victim", ["DATA", "gains"])
def test_a_sealed_run_is_checked_again_when_resumed(job, name, harm, victim):
    arguments, expected = job
    with paused(BEFORE_COMMIT, *arguments) as run:
        os.kill(run.pid, signal.SIGKILL)
    gains = Path("gains.qc.partial/G/G_0/gains/1.0.0.0.0")
    HARMS[harm](staged_data(name)[-1] if victim == "DATA" else gains)
    assert "3 of 4 tasks are done" in in_process(*arguments, RESUME).out
    assert_alike(outcome(name), expected, tolerance=0)


def test_damage_after_an_input_was_replaced_stops_the_commit_until_it_is_mended(job, name):
    arguments, expected = job
    with paused(IN_COMMIT, *arguments, when="self.record().get('replacing')") as run:
        os.kill(run.pid, signal.SIGKILL)
    before, victim = stored(name, "DATA"), staged_data(name)[-1]
    flip_a_bit(victim)
    for more in (RESUME, "output.gain_directory=other.qc"):
        run = in_process(*arguments, more)
        assert run.code == 1 and "nothing more was replaced" in run.err, run.err
    assert_array_equal(stored(name, "DATA"), before)
    flip_a_bit(victim)
    assert in_process(*arguments, RESUME).code == 0
    assert_alike(outcome(name), expected, tolerance=0)


@pytest.mark.parametrize("name", ["data.ms"])
@pytest.mark.parametrize("harm", ["zeroed", "cut short", "header emptied", "column removed"])
def test_a_product_that_went_straight_into_a_table_is_checked_when_resumed(job, name, harm):
    arguments, expected = job
    with paused(BEFORE_SEAL, *arguments) as run:
        os.kill(run.pid, signal.SIGKILL)
    with table(name, readonly=False, ack=False) as ms:
        header = Path(name, f"table.f{ms.getdminfo('LEFT')['SEQNR']}")
        if harm == "zeroed":
            ms.putcell("LEFT", 3, np.zeros((16, 4), "c8"))
        if harm == "column removed":
            ms.removecols("LEFT")
    if harm in ("cut short", "header emptied"):
        (header if harm == "header emptied" else Path(f"{header}_TSM1")).write_bytes(b"")
    run = in_process(*arguments, RESUME)
    assert run.code == 0 and ("3 of 4 tasks are done" in run.out) == (harm == "zeroed"), run.err
    assert_alike(outcome(name), expected, tolerance=0)


def test_a_conversion_with_a_damaged_file_replaces_nothing():
    assert in_process("convert", spoilt("a.ms"), "a.zarr").code == 0
    before = files.listing(Path("a.zarr"))
    with paused(
        "mpical.storage.publish:Output.find_damage", "convert", "a.ms", "a.zarr", "--overwrite"
    ) as run:
        flip_a_bit(Path("a.zarr.partial/MAIN/MAIN_0/DATA/0.0.0"))
    assert run.returncode == 1 and "nothing was replaced" in run.errors
    assert files.listing(Path("a.zarr")) == before


STEPS = """
import os, signal, mpical.ms.writer as writer, mpical.storage.seal as seal
seal.SHARE_BYTES, take = 1, writer.Writer.take
def told(self, step):
    take(self, step)
    print("step by", os.environ["PMI_RANK"], flush=True)
    if {stops}:
        os.kill(os.getpid(), signal.SIGUSR1)
writer.Writer.take = told
"""


@pytest.mark.parametrize("name", ["data.zarr"])
def test_all_ranks_commit(job, name):
    run = launch(*job[0], ranks=3, program=script(STEPS.format(stops=False)))
    counts = [run.out.count(f"step by {rank}") for rank in range(3)]
    assert run.code == 0 and min(counts) > sum(counts) / 5
    assert_alike(outcome(name), job[1])


def test_a_signal_stops_a_commit_between_two_steps(job, name):
    run = launch(*job[0], ranks=2, program=script(STEPS.format(stops=True)))
    assert run.code == 75 and 1 <= run.out.count("step by") <= 2, run.err
    assert "4 of 4 tasks are done" in in_process(*job[0], RESUME).out
    assert_alike(outcome(name), job[1])


def test_staging_takes_the_space_of_one_copy_with_frequency_chunks(name, monkeypatch):
    from mpical.ms.writer import Writer
    from mpical.storage import seal

    world = World(n_time=32, n_chan=64, n_ant=12)
    world.observe(world.plant("diag_complex")).write(name, chunk_rows=132)
    n_bytes, take, sizes = stored(name, "DATA").nbytes, Writer.take, []

    def measured(self, step):
        apply = self._apply
        self._apply = lambda step: (apply(step), sizes.append(bytes_on_disk()))
        take(self, step)
        del self._apply

    def bytes_on_disk():
        return sum(stamp.size for stamp in files.listing(Path(name)).values())

    before = bytes_on_disk()
    monkeypatch.setattr(seal, "SHARE_BYTES", n_bytes // 16)
    monkeypatch.setattr(Writer, "take", measured)
    writing = ["output.products=corrected_data", "input_ms.freq_chunk=8"]
    column = "output.columns=" + ("NEW" if name.endswith("zarr") else "DATA")
    solve(name, {"G": term("diag_complex", 0, 8)}, *writing, column)
    assert n_bytes < max(sizes) - before < 1.25 * n_bytes


def test_no_casacore_column_is_written_out_before_the_tasks():
    path = spoilt("a.ms")
    before = sum(file.stat().st_size for file in Path(path).glob("table.f*"))
    with paused("mpical.run.task:run_task", *options(path, TERMS, *CORRECTED)) as run:
        assert sum(file.stat().st_size for file in Path(path).glob("table.f*")) < before + 1000
    assert run.returncode == 0 and stored(path, "CORRECTED_DATA").any()


def test_a_column_that_is_made_again_with_another_type_is_described_anew():
    path = spoilt("a.zarr")
    solve(path, TERMS, "output.products=residual", "output.columns=X")
    files.remove_tree(Path(path, "MAIN/MAIN_0/X"))
    solve(path, TERMS, "output.products=weight", "output.columns=X")
    assert zarr.open_consolidated(f"{path}/MAIN/MAIN_0", mode="r")["X"].dtype == np.float32
    assert_array_equal(stored(path, "X"), stored(path, "WEIGHT_SPECTRUM"))


def test_a_commit_that_the_first_release_left_half_done_is_finished(name):
    """It kept no receipts: its record listed the arrays to move, and parts were simply listed."""
    from mpical.ms.staging import Part

    path, staging = spoilt(name), Path(name, ".mpical-staged")
    expected = stored(path, "DATA")
    expected[:50] = stored(path, "MODEL_DATA")[:50]
    if name.endswith(".ms"):
        Part(np.arange(50), expected[:50]).save(staging / "parts/DATA/0-49-0-0123abcd")
    else:
        chunk = Path(name, "MAIN/MAIN_0/MODEL_DATA/0.0.0").read_bytes()
        files.write(staging / "arrays/MAIN_0/DATA/0.0.0", chunk)
    job = {"owner": "/old/gains.qc", "columns": {"DATA": "<c8"}, "like": "DATA"}
    job |= {"inputs": ["DATA", "FLAG"], "sets_flag_row": False}
    sealed = [] if name.endswith(".ms") else ["MAIN_0/DATA"]
    (staging / "job.json").write_text(json.dumps({"job": job, "run": "1", "sealed": sealed}))
    assert re.search("DATA .* may be part old", refusal(*options(path, TERMS)))
    assert "has now been finished" in in_process(*options(path, TERMS, *CORRECTED)).err
    assert_array_equal(stored(path, "DATA"), expected)
