"""Runs that are killed, stopped or starved of disk, and then go on."""

import errno
import os
import re
import shutil
from pathlib import Path

import pytest
from casacore.tables import table
from outcomes import BANDPASS, MORE, TERMS, assert_alike, outcome, spoilt
from running import in_process, launch, options, refusal, script

import mpical
from mpical.run.task import run_task

RESUME = "output.resume=true"


class Killed(BaseException):
    pass


def break_at(monkeypatch, arguments, number, fault=Killed):
    """Let only so many changes to files succeed. Return how many were tried, and the run."""
    tried = []

    def counted(original):
        def change(*arguments, **keywords):
            tried.append(arguments)
            if len(tried) > number:
                raise fault
            return original(*arguments, **keywords)

        return change

    with monkeypatch.context() as patch:
        for owner, method in [(os, "replace"), (os, "rename"), (os, "unlink"), (table, "putcol")]:
            patch.setattr(owner, method, counted(getattr(owner, method)))
        try:
            run = in_process(*arguments)
        except Killed:
            run = None
    return len(tried), run


def after_two_tasks(monkeypatch, arguments):
    def first_two(worker, task, *more):
        worker.background.settle()
        if task.number == 2:
            raise Killed
        return run_task(worker, task, *more)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr("mpical.run.task.run_task", first_two)
        in_process(*arguments)


def test_only_unfinished_tasks_are_done_again_on_any_number_of_ranks(job, name, monkeypatch):
    arguments, expected = job
    after_two_tasks(monkeypatch, arguments)
    with pytest.raises(mpical.DataError, match="has not finished"):
        mpical.open_gains("gains.qc")
    loading = options(name, TERMS, "G.load_from=gains.qc.partial/G", store="other.qc")
    assert "has not finished" in refusal(*loading)
    assert "Set output.resume=true" in refusal(*arguments, "output.overwrite=false")
    run = launch(*arguments, RESUME, "mpi.trace=trace.json", ranks=3)
    assert run.code == 0 and "2 of 4 tasks are done" in run.out, run.err
    assert set(re.findall(r"task \d", Path("trace.json").read_text())) == {"task 2", "task 3"}
    assert_alike(outcome(name), expected)
    assert "nothing to resume" in in_process(*arguments, RESUME).out
    assert_alike(outcome(name), expected)
    assert [own.name for own in Path().rglob(".mpical*")] == [".mpical-run.json"]


def test_other_options_or_inputs_are_refused(job, name, monkeypatch):
    arguments, _ = job
    after_two_tasks(monkeypatch, arguments)
    assert "G.freq_interval was 4, and is now 2" in refusal(*arguments, RESUME, "G.freq_interval=2")
    Path(name, ".mpical-staged").rename("away")
    assert "are gone" in refusal(*arguments, RESUME)
    Path("away").rename(Path(name, ".mpical-staged"))
    if name.endswith(".ms"):
        with table(name, readonly=False, ack=False) as ms:
            ms.putcell("FLAG", 0, ~ms.getcell("FLAG", 0))
    else:
        shutil.copy(Path(name, "MAIN/MAIN_0/FLAG/1.0.0"), Path(name, "MAIN/MAIN_0/FLAG/0.0.0"))
    assert "has changed" in refusal(*arguments, RESUME)


def test_a_changed_sky_model_is_refused(monkeypatch):
    from skies import CENTRE, Source, write_tigger

    sky = write_tigger("sky.lsm.html", [Source(*CENTRE)])
    arguments = options(spoilt("a.zarr", n_time=12), TERMS, *MORE, RESUME, recipe=sky)
    after_two_tasks(monkeypatch, arguments)
    write_tigger(sky, [Source(CENTRE[0] + 1e-6, CENTRE[1])])
    assert "has changed" in refusal(*arguments)
    write_tigger(sky, [Source(*CENTRE)])
    assert "2 of 4 tasks are done" in in_process(*arguments).out


def test_a_task_whose_files_a_failed_host_lost_is_done_again(job, name, monkeypatch):
    arguments, expected = job
    after_two_tasks(monkeypatch, arguments)
    Path("gains.qc.partial/G/G_0/gains/1.0.0.0.0").write_bytes(b"")
    assert "1 of 4 tasks are done" in in_process(*arguments, RESUME).out
    assert_alike(outcome(name), expected, tolerance=0)


def test_a_full_disk_is_named_and_the_job_can_go_on(job, name, monkeypatch):
    arguments, expected = job
    _, run = break_at(monkeypatch, arguments, 12, OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)))
    assert run.code == 1 and run.err.count("\n") == 1
    assert "No space left on device. Free some space, and go on with output.resume" in run.err
    assert in_process(*arguments, RESUME).code == 0
    assert_alike(outcome(name), expected, tolerance=0)


SIGNAL = """
import os, signal, time, mpical.run.task as task
run = task.start_solutions
def slow(*arguments):
    if os.environ["PMI_RANK"] == "1":
        os.kill(os.getpid(), signal.{})
    time.sleep(0.3)
    return run(*arguments)
task.start_solutions = slow
"""


@pytest.mark.parametrize("ranks, signal", [(2, "SIGTERM"), (7, "SIGUSR1")])
@pytest.mark.parametrize("name", ["data.ms"])
def test_a_signal_to_one_rank_stops_them_all_with_one_message(job, name, ranks, signal):
    arguments, expected = job
    each = ["sh", "-c", '"$0" "$@"; echo "exit $?"', *script(SIGNAL.format(signal))]
    run = launch(*arguments, ranks=ranks, program=each)
    assert re.findall(r"exit \d+", run.out) == ["exit 75"] * ranks
    assert run.err.count("\n") == 1 and "Stopped by a signal" in run.err
    assert in_process(*arguments, RESUME).code == 0
    assert_alike(outcome(name), expected)


def test_a_dead_rank_ends_a_job_whose_launcher_would_wait_for_ever():
    arguments = options(spoilt("a.zarr"), BANDPASS)
    hiding = ["sh", "-c", '"$0" "$@"; sleep 1000', *script(SIGNAL.format("SIGKILL"))]
    run = launch(*arguments, ranks=2, program=hiding)
    assert run.code != 0 and "Rank 1 has died" in run.err
