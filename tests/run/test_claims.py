"""Jobs that meet: one writes, and the other is refused and told by whom."""

import contextlib
import json
import os
import random
import re
import shlex
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from outcomes import MORE, TERMS, assert_alike, outcome, spoilt
from planting import World, stored
from power_cuts import Disk, lay_down
from running import CORRECTED, in_process, launch, options, paused, refusal, script

import mpical
from mpical.storage import claim
from mpical.storage.claim import Claims

RESUME = "output.resume=true"
IN_TASKS, IN_COMMIT = "mpical.run.task:run_task", "mpical.ms.writer:Writer.take"
ELSEWHERE = "import socket\nsocket.gethostname = lambda: 'node7'"
GATE = """
import os, time, mpical.run.process
mpical.run.process.quieten_libraries()
from mpical.kernels import cache
cache.load_kernels(cache.choose_cache(), cache.MODULES)
import mpi4py.MPI, mpical.run.task, mpical.report.run, mpical.ms.casa_writer
print("ready", flush=True)
time.sleep(max(0, float(input()) - time.time()))
"""


def two_windows(name):
    world = World(seed=3, n_time=6)
    columns = world.observe(world.plant("diag_complex")).columns()
    columns["DATA"][5, 2] = np.nan
    subtables = type(world.observation)(n_ant=8, n_chan=16, n_window=2).subtables()
    windows = [columns | {"DATA_DESC_ID": columns["DATA_DESC_ID"] + ddid} for ddid in (0, 1)]
    return world.write(name, windows, subtables)


def race(jobs, offsets_s):
    """Start jobs at some moments after all have loaded. Return their statuses and errors."""
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    processes = [subprocess.Popen([*script(GATE), *job], text=True, **pipes) for job in jobs]
    assert all(process.stdout.readline() == "ready\n" for process in processes)
    start = time.time() + 0.05
    for process, offset_s in zip(processes, offsets_s, strict=True):
        print(start + offset_s, file=process.stdin, flush=True)
    errors = [process.communicate(timeout=200)[1] for process in processes]
    return [process.returncode for process in processes], errors, time.time() - start


def test_of_two_jobs_that_race_each_has_the_result_of_a_lone_run_or_is_refused(name):
    path, writing = two_windows(name), [*CORRECTED, "output.flags=true", "input_ms.time_chunk=2"]
    jobs = [
        options(path, TERMS, *writing, f"input_ms.select_ddids=[{ddid}]", store=f"{ddid}.qc")
        for ddid in (0, 1)
    ]
    start, expected, columns = Disk().image("nothing"), [], ["CORRECTED_DATA", "FLAG"]

    def result(ddid):
        found = outcome(path, f"{ddid}.qc", columns)
        return found | {column: np.split(found[column], 2)[ddid] for column in columns}

    for ddid, job in enumerate(jobs):
        lay_down(start)
        codes, _, run_s = race([job], [0])
        assert codes == [0]
        expected.append(result(ddid))
    n_pairs, n_refused = int(os.environ.get("MPICAL_RACES", 4)), 0
    for seed in range(n_pairs):
        lay_down(start)
        chance, pair = random.Random(seed), [0, 1] if seed % 2 else [0, 0]
        offset_s = run_s * (seed + chance.random()) / n_pairs if seed > 1 else 0
        codes, errors, _ = race([jobs[ddid] for ddid in pair], [0, offset_s])
        assert 0 in codes, (seed, errors)
        for ddid, code, error in zip(pair, codes, errors, strict=True):
            if code == 0:
                assert_alike(result(ddid), expected[ddid], tolerance=0)
            else:
                assert re.fullmatch(r"mpical: error: Another run .* process \d+ on .*\n", error)
                n_refused += 1
        assert not [*Path().rglob("*mpical-claim*"), *Path().rglob(".mpical-staged")]
    assert n_refused >= 2, "the jobs never met"
    print(f"{n_refused} of {n_pairs} pairs met")


def test_a_second_writer_is_told_who_holds_the_claim(job, name):
    arguments, expected = job
    with paused(IN_TASKS, *arguments, SLURM_JOB_ID=4711) as first:
        holder = f"process {first.pid} on {socket.gethostname()}, in SLURM job 4711"
        for second in (
            arguments,
            [*arguments, RESUME],
            [*arguments, "output.gain_directory=other.qc"],
            [*arguments, "output.flags=false", "output.products=", "output.columns="],
            ["plan", *arguments],
            ["restore", "anything.bkp.qc", name, "FLAG"],
            ["unlock", "--discard", name],
        ):
            assert re.search(
                rf"{holder}, which claimed it \d+ s ago.*mpical unlock", refusal(*second)
            )
    assert first.returncode == 0
    assert_alike(outcome(name), expected, tolerance=0)


def test_a_reader_writes_nothing_during_a_commit_or_after_its_death(job, name):
    arguments, expected = job
    reading = options(name, TERMS, store="other.qc")

    def read():
        for command in (reading, ["plan", *reading], ["convert", name, "out"]):
            assert "may be part old and part new" in refusal(*command)
        assert "part old" in refusal("backup", name, "saved", "FLAG")
        assert "has not finished writing" in in_process("summary", name).out

    with paused(IN_COMMIT, *arguments, call=2) as writer:
        before = Disk().image("nothing", Path(name))
        read()
        os.kill(writer.pid, signal.SIGKILL)
    read()
    assert "was stopped as it put" in refusal("plan", *arguments)
    after = Disk().image("nothing", Path(name))
    assert {**after, claim.CLAIM: 0, "table.lock": 0} == {**before, claim.CLAIM: 0, "table.lock": 0}
    assert in_process(*arguments, RESUME).code == 0
    assert_alike(outcome(name), expected, tolerance=0)


def test_a_reader_whose_data_change_under_it_keeps_no_gains(job, name):
    with paused(IN_TASKS, *options(name, TERMS, store="other.qc")) as reader:
        assert in_process(*job[0]).code == 0
    assert reader.returncode == 1 and "changed while this run read them" in reader.errors
    assert not Path("other.qc").exists()


def test_a_commit_that_another_writer_finished_is_complete_when_resumed(job, name):
    arguments, expected = job
    with paused(IN_COMMIT, *arguments, call=2) as first:
        os.kill(first.pid, signal.SIGKILL)
    solving = [*arguments, "output.flags=false", "output.products=", "output.columns="]
    assert "Resume that first" in in_process(*solving).err
    assert "are whole" in in_process("unlock", "--discard", name).err
    other = options(name, TERMS, *CORRECTED, store="other.qc")
    assert "has now been finished" in in_process(*other).err
    assert in_process(*other).code == 0
    run = in_process(*arguments, RESUME)
    assert run.code == 0 and f"The job is complete: process {os.getpid()}" in run.out
    assert "had a NaN" in run.out, "its warnings were never shown"
    assert_alike(outcome(name), expected, tolerance=0)
    assert "nothing to resume" in in_process(*arguments, RESUME).out


def test_a_complete_job_over_its_own_input_is_never_told_to_start_again(job, name):
    assert in_process(*job[0]).code == 0
    assert in_process("restore", *Path("backups.qc").glob("*.qc"), name, "FLAG").code == 0
    assert "would apply gains twice" in refusal(*job[0], RESUME)


@pytest.mark.parametrize("name", ["data.zarr"])
def test_a_claim_from_another_host_stands_until_it_is_cleared(job, name):
    arguments, expected = job
    with paused(IN_TASKS, *arguments, call=2, before=ELSEWHERE) as first:
        os.kill(first.pid, signal.SIGKILL)
    for file in Path().rglob(f"*{claim.CLAIM}/*"):
        os.utime(file, (time.time() - 3 * 86400,) * 2)
    message = refusal(*arguments, RESUME)
    assert "on node7" in message and "lives 3 days ago" in message
    assert in_process(*shlex.split(re.search("`(.*)`", message)[1])[1:]).out.count("Cleared") == 2
    assert "1 of 4 tasks are done" in in_process(*arguments, RESUME).out
    assert_alike(outcome(name), expected, tolerance=0)


@pytest.mark.parametrize("name", ["data.ms"])
def test_a_requeued_job_takes_over_at_once_and_no_other_step_does(job, name):
    arguments, expected = job
    with paused(IN_TASKS, *arguments, before=ELSEWHERE, SLURM_JOB_ID=7) as first:
        os.kill(first.pid, signal.SIGKILL)
    for job_id, n_restarts, code in ((7, 0, 1), (8, 1, 1), (7, 1, 0)):
        run = launch(*arguments, RESUME, SLURM_JOB_ID=job_id, SLURM_RESTART_COUNT=n_restarts)
        assert run.code == code, run.err
    assert_alike(outcome(name), expected, tolerance=0)


@pytest.mark.parametrize("place", [IN_TASKS, "mpical.ms.commit:Commit.run"])
def test_a_run_whose_claim_was_cleared_replaces_nothing(job, name, place):
    before = stored(name, "DATA")
    with paused(place, *job[0]) as first:
        assert in_process("unlock", name).code == 0
    assert first.returncode == 1 and "has lost its claim" in first.errors
    assert_array_equal(stored(name, "DATA"), before)


def test_what_a_dead_run_staged_waits_until_it_is_given_up(job, name):
    with paused(IN_TASKS, *job[0], call=2) as first:
        os.kill(first.pid, signal.SIGKILL)
    other = [*job[0], "output.gain_directory=other.qc"]
    command = shlex.split(re.search("give it up with `(.*)`", in_process(*other).err)[1])
    assert ("part old" in in_process(*command[1:]).out) == name.endswith(".ms")
    assert in_process(*other).code == 0
    assert_alike(outcome(name, "other.qc"), job[1], tolerance=0)


def test_a_claim_is_renewed_and_only_one_of_many_takes_over_from_the_dead(monkeypatch):
    monkeypatch.setattr(claim, "RENEWAL_S", 0.01)
    place, output = Path("a.claim"), Path("a")
    with Claims([output]) as claims:
        claims.take(place, output)
        os.utime(file := next(place.iterdir()), (0, 0))
        deadline = time.monotonic() + 30
        while file.stat().st_mtime == 0:
            assert time.monotonic() < deadline
        dead = json.loads(file.read_text()) | {"birth": "0"}
    for _ in range(20):
        place.mkdir()
        (place / dead["token"]).write_text(json.dumps(dead))
        with contextlib.ExitStack() as stack, ThreadPoolExecutor(8) as pool:
            rivals = [stack.enter_context(Claims([output])) for _ in range(8)]
            tries = [pool.submit(rival.take, place, output) for rival in rivals]
            faults = [type(one.exception()) for one in tries]
        assert sorted(map(str, faults)) == sorted(map(str, [type(None), *[mpical.DataError] * 7]))
        assert not [*Path().iterdir()]


def test_every_command_claims_its_output():
    path = spoilt("a.ms")
    assert in_process(*options(path, TERMS, *MORE[-1:])).code == 0
    for command in (
        ["convert", path, "out.zarr", "--overwrite"],
        ["export", "gains.qc/G", "G.h5", "--overwrite"],
        ["export", "gains.qc/G", "G.cal", "--overwrite"],
        ["backup", path, "saved", "FLAG", "--label", "x"],
        [
            "fluxscale",
            "gains.qc/G",
            "gains.qc/G",
            "scaled.qc",
            "--secondary-field=0",
            "--overwrite",
        ],
    ):
        with paused("mpical.storage.publish:Output.publish", *command) as first:
            assert f"process {first.pid} on" in refusal(*command)
        assert first.returncode == 0, first.errors


def test_a_set_that_is_being_written_is_not_replaced():
    path, source = spoilt("a.zarr"), spoilt("a.ms")
    with paused(IN_TASKS, *options(path, TERMS, *CORRECTED)) as first:
        assert "Another run" in refusal("convert", source, path, "--overwrite")
    assert first.returncode == 0
