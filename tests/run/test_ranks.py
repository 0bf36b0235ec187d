"""Real processes, under a real mpirun."""

import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal
from planting import World, stored
from running import BIN, CORRECTED, in_process, launch, options, script, solve, term

import mpical

TERMS = {
    "K": term("delay_and_offset", 1),
    "G": term("complex", 2, 8),
    "B": term("diag_complex", 0, 1),
}
CHUNKS = ["input_ms.time_chunk=3", "input_ms.freq_chunk=16"]


@pytest.fixture
def world():
    world = World(seed=1, n_time=5, n_chan=24, n_scan=2)
    return world.observe(world.plant("delay_and_offset", 1), world.plant("complex", phase=0.3))


@pytest.mark.parametrize(
    "ranks, threads, name",
    [(None, 2, "a.zarr"), (2, 1, "a.ms"), (5, 1, "a.zarr"), (2, 2, "a.ms"), (10, 1, "a.zarr")],
)
def test_gains_do_not_depend_on_ranks_threads_or_form(world, ranks, threads, name):
    expected, _ = solve(world.write(), TERMS, *CHUNKS, store="one.qc")
    more = [*CHUNKS, f"mpi.threads={threads}"]
    run = launch(*options(world.write(name), TERMS, *more), ranks=ranks)
    assert run.code == 0, run.err
    assert f"with {threads} thread" in run.out
    for term_name, datasets in mpical.open_gains("gains.qc").items():
        for ours, theirs in zip(datasets, expected[term_name], strict=True):
            assert_allclose(ours.gains, theirs.gains, rtol=0, atol=1e-5)
            assert_array_equal(ours.gain_flags, theirs.gain_flags)
            assert_array_equal(ours.conv_iter, theirs.conv_iter)


def test_each_rank_reads_only_its_own_tasks(world):
    spy = """
import os, sys
log = open(f"opened-{os.environ['PMI_RANK']}", "w", buffering=1)
sys.addaudithook(lambda event, args: event == "open" and print(args[0], file=log))
"""
    assert (
        launch(*options(world.write(chunk_rows=140), TERMS), ranks=2, program=script(spy)).code == 0
    )
    for rank in "01":
        opened = Path(f"opened-{rank}").read_text()
        assert set(re.findall(r"MAIN_0/DATA/(\d)", opened)) == {rank}
        assert ("SPECTRAL_WINDOW" in opened) == (rank == "0")


@pytest.mark.parametrize("name", ["data.ms", "data.zarr"])
def test_a_run_imports_neither_dask_nor_other_slow_packages(world, name):
    watch = "import atexit, sys\natexit.register(lambda: print('imported', *sys.modules))"
    run = launch(*options(world.write(name), TERMS), program=script(watch))
    imported = set(run.out.splitlines()[-1].split())
    assert run.code == 0 and "numba" in imported
    assert not imported & {"dask", "daskms", "xarray", "pandas", "astropy", "matplotlib", "zarr"}


def test_a_users_mistake_is_reported_once_and_fails_every_rank(world):
    each = ["sh", "-c", '"$0" "$@"; echo "exit $?"', BIN / "mpical"]
    run = launch(*options(world.write(), TERMS, recipe="NONE"), ranks=3, program=each)
    assert run.out.split() == ["exit", "1"] * 3
    assert run.err.count("\n") == 1 and "no column NONE" in run.err


@pytest.mark.parametrize("rank", [0, 2])
def test_an_exception_on_any_rank_ends_them_all(world, rank):
    fault = f"""
import os, time, mpical.run.task
def work(*arguments):
    1 / (os.environ["PMI_RANK"] != "{rank}")
    time.sleep(1000)
mpical.run.task.run_task = work
"""
    run = launch(*options(world.write(), TERMS, *CHUNKS), ranks=3, program=script(fault))
    assert run.code != 0
    assert f"error on rank {rank}" in run.err and "ZeroDivisionError" in run.err
    assert not Path("gains.qc").exists()


def test_news_that_reaches_a_failing_rank_does_not_hide_its_error(world):
    fault = """
import os, time, mpical.errors, mpical.run.task, mpical.report.log as log
solve, close = mpical.run.task.run_task, log.Log.close
def work(*arguments):
    if os.environ["PMI_RANK"] == "0":
        raise mpical.errors.MpicalError("the cause")
    time.sleep(0.5)
    return solve(*arguments)
mpical.run.task.run_task = work
log.Log.close = lambda self: (close(self), time.sleep(3))
"""
    run = launch(*options(world.write(), TERMS, *CHUNKS), ranks=2, program=script(fault))
    assert run.code != 0
    assert "the cause" in run.err and run.err.count("mpical: error") == 1, run.err


def test_a_rank_reports_only_the_first_error_of_its_threads():
    program = """
import threading, mpical.run.mpi
world = mpical.run.mpi.World()
def fail():
    with world.failing_together():
        1 / 0
if world.rank == 0:
    threading.Thread(target=fail).start()
    fail()
world.wait()
"""
    run = launch(ranks=2, program=[sys.executable, "-c", program])
    assert run.code != 0 and run.err.count("mpical: error") == 1, run.err


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_a_launcher_of_another_mpi_is_refused_before_any_write(world, variable):
    run = launch(*options(world.write(), TERMS), **{variable: 4})
    assert run.code == 1 and "launcher started 4 copies" in run.err
    assert [path.name for path in Path().iterdir()] == ["data.zarr"]


def test_a_command_for_one_process_is_not_run_many_times_over(world):
    run = launch("backup", world.write(), "saved", "FLAG", ranks=2)
    assert run.code == 1 and run.err.count("uses one process") == 1 and not Path("saved").exists()
    assert launch("plan", *options("data.zarr", TERMS), ranks=2).out.count("partitions") == 1


def test_one_process_in_a_larger_slurm_allocation_may_run(world):
    assert launch(*options(world.write(), TERMS), SLURM_NTASKS=64, SLURM_PROCID=0).code == 0


def test_debugging_gives_a_traceback_that_pdb_can_enter(world):
    arguments = options(world.write(), TERMS, "mpi.debug=true", recipe="NONE")
    pdb = [sys.executable, "-m", "pdb", "-c", "continue", "-c", "p column", "-m", "mpical"]
    run = launch(*arguments, program=pdb)
    assert "Traceback" in run.err and "'NONE'" in run.out


def test_one_task_runs_alone_without_numba_and_writes_nothing():
    world = World(n_ant=4, n_time=2, n_chan=4, n_scan=2)
    path = world.observe(world.plant("complex")).write()
    terms = {"K": term("delay"), "G": term("complex", 1, 2)}
    arguments = options(path, terms, "mpi.only_task=1", iterations=3)
    runs = [launch(*arguments, NUMBA_DISABLE_JIT=1), in_process(*arguments)]
    assert runs[0].code == 0 and "Solved 1 of 1" in runs[0].out, runs[0].err
    slow, fast = (
        [float(n) for n in re.search(r" G  +complex +\S+ +\S+ +(\S+) +(\S+)", r.out).groups()]
        for r in runs
    )
    assert slow == pytest.approx(fast, rel=1e-3)
    assert [path.name for path in Path().iterdir()] == ["data.zarr"]


def test_a_plan_is_printed_without_running(world):
    run = in_process("plan", *options(world.write(), TERMS, *CHUNKS), "--ranks", 64)
    assert "8 chunks and 8 tasks" in run.out and "ranks will be idle" in run.out
    assert "field 0, ddid 0, scan 2, integrations 3~4, channels 16~23" in run.out
    assert [path.name for path in Path().iterdir()] == ["data.zarr"]


def test_the_log_is_plain_timed_lines_and_a_terminal_gets_a_bar(world):
    arguments = options(world.write(), TERMS, "dask.threads=6", "solver.threads=2")
    quiet = launch(*arguments, "output.log_to_terminal=false", "output.log_directory=here", ranks=2)
    (log,) = (path.read_text() for path in Path("here").glob("*.log.qc"))
    assert quiet.out == ""
    assert all(re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d", line) for line in log.splitlines())
    for expected in (
        "with 2 threads",
        "dask section is ignored",
        "iter_recipe: [50, 50, 50]",
        "Peak memory",
    ):
        assert expected in log
    assert "\x1b" not in launch(*arguments, ranks=2).out

    ours, theirs = pty.openpty()
    command = [BIN / "mpirun", "-n", "2", BIN / "mpical", *arguments]
    environment = os.environ | {"TERM": "xterm"}
    subprocess.run(
        command, stdin=subprocess.DEVNULL, stdout=theirs, env=environment, check=True, timeout=300
    )
    assert "━" in os.read(ours, 1 << 16).decode(errors="ignore")


def test_compiled_kernels_go_to_the_first_folder_that_can_be_written(tmp_path):
    Path("file").touch()
    where = "import mpical.kernels.cache as c; print(c.choose_cache())"
    places = {"NUMBA_CACHE_DIR": "file/a", "XDG_CACHE_HOME": "file/b", "TMPDIR": tmp_path}
    run = launch(program=[sys.executable, "-c", where], **places)
    assert Path(run.out.strip()).parent == tmp_path / f"mpical-{os.getuid()}"


def test_a_late_rank_does_not_open_a_table_that_another_is_writing(world):
    """casacore empties a column's header as it flushes. Here it stays so for a whole task."""
    delays = """
import os, pathlib, mpical.run.task, mpical.ms.casa_writer as writing
from mpical.run.mpi import poll
solve, write = mpical.run.task.run_task, writing.CasaWriter._write
emptied, solved = pathlib.Path("emptied"), pathlib.Path("solved")
def late(*arguments):
    poll(emptied.exists)
    record = solve(*arguments)
    solved.touch()
    return record
def slow(self, ms, column, part):
    header = self.path / f"table.f{ms.getdminfo(column)['SEQNR']}"
    contents = header.read_bytes()
    header.write_bytes(b"")
    emptied.touch()
    poll(solved.exists)
    header.write_bytes(contents)
    write(self, ms, column, part)
if os.environ["PMI_RANK"] == "1":
    mpical.run.task.run_task = late
else:
    writing.CasaWriter._write = slow
"""
    arguments = options(world.write("data.ms"), TERMS, *CHUNKS, *CORRECTED)
    run = launch(*arguments, ranks=2, program=script(delays))
    assert run.code == 0, run.err
    found = stored("data.ms", "CORRECTED_DATA")
    assert in_process(*arguments).code == 0
    assert_allclose(found, stored("data.ms", "CORRECTED_DATA"), atol=1e-5)
