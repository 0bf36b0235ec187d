import re
import threading
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from bands import Bands
from outcomes import BANDPASS, CHAINS, WRITING, assert_alike, outcome, spoilt
from planting import stored
from running import CORRECTED, in_process, launch, options, refusal, script, solve, term

import mpical
from mpical.config.values import parse_size
from mpical.ms.forms import open_ms
from mpical.plan.memory import MemoryPlan, Strategy
from mpical.run.limits import Resident, memory_limits, share_out
from mpical.storage import files
from mpical.storage.background import BackgroundWriter

GB = 1 << 30


@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.parametrize("shuffles", [False, True])
def test_holding_next_to_nothing_changes_no_result(chain, shuffles, name, monkeypatch):
    terms, more = CHAINS[chain]
    arguments = options(spoilt(name, shuffles), terms, *WRITING, *more, epochs=2)
    roomy, expected = in_process(*arguments), outcome(name)
    monkeypatch.setattr(
        "mpical.run.task.plan_memory", lambda *_: MemoryPlan(Strategy.DISK, 9e4, True)
    )
    for constant, value in {
        "ms.rows.TIME_RANGE_ROWS": 10 if shuffles else 100,
        "data.reader.BLOCK_BYTES": 60_000,
        "solve.solution.GAIN_SLAB_CELLS": 50,
        "solve.accumulate.GAIN_SLAB_CELLS": 300,
        "apply.spill.SPILL_SLAB_BYTES": 30_000,
        "apply.mad.MAD_BYTES": 20_000,
        "ms.writer.WRITE_SLAB_BYTES": 9000,
        "ms.zarr_writer.WRITE_SLAB_BYTES": 5000,
    }.items():
        monkeypatch.setattr(f"mpical.{constant}", value)
    spoilt(name, shuffles)
    tight = in_process(*arguments)
    assert_alike(outcome(name), expected)
    for line in ("Cross-correlations.*", "Visibilities newly flagged.*"):
        assert re.search(line, tight.out)[0] == re.search(line, roomy.out)[0]


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Its samples take 200 MB."""
    path = tmp_path_factory.mktemp("large") / "data.zarr"
    shape = ["--antennas", 32, "--times", 40, "--channels", 128, "--scans", 1]
    assert in_process("simulate", path, "--scene", "calibrator", *shape).code == 0
    return path


@pytest.mark.parametrize(
    "terms, more",
    [
        (BANDPASS, ["solver.robust=1", "mad_flags.enable=1"]),
        ({"K": term("delay", 1), **BANDPASS}, ["output.products=[residual]", "output.columns=[A]"]),
        ({"K": term("delay", 1), **BANDPASS}, ["solver.until_converged=1", "solver.max_epochs=4"]),
    ],
)
def test_a_small_budget_is_refused_with_the_least_and_that_is_kept_to(large, terms, more):
    arguments = options(large, terms, *more, iterations=3, epochs=2)
    message = refusal(*arguments, "mpi.memory_limit=100MB")
    least = int(re.search(r"is 100 MB, and the least that would do is (\d+) MB", message)[1])
    assert "the least that would do" in refusal(*arguments, f"mpi.memory_limit={least - 11}MB")
    run = launch(*arguments, f"mpi.memory_limit={least}MB")
    assert run.code == 0 and "will be read again" in run.out, run.err
    assert int(re.search(r"Peak memory: (\d+) MB", run.out)[1]) <= least


def test_visibilities_that_fit_no_rank_are_shared_by_a_team_and_read_once(large):
    terms, more = {"K": term("delay", 1), **BANDPASS}, ["input_ms.time_chunk=20", "solver.robust=1"]
    arguments = options(large, terms, *more, iterations=3, epochs=2)
    plans = {
        limit: in_process("plan", *arguments, f"mpi.memory_limit={limit}MB", "--ranks", 2).out
        for limit in range(300, 700, 10)
    }
    shared = [limit for limit, plan in plans.items() if "Teams of up to 2 share 2 tasks" in plan]
    assert "read again" in plans[shared[0] - 10] and "read again" not in plans[shared[-1] + 10]
    run = launch(*arguments, f"mpi.memory_limit={shared[-1]}MB", ranks=2)
    assert run.code == 0 and "Teams" in run.out and "read again" not in run.out, run.out + run.err
    assert int(re.search(r"Peak memory: (\d+) MB", run.out)[1]) <= shared[-1]
    alone, _ = solve(large, terms, *more, iterations=3, epochs=2, store="alone.qc")
    for name, (found,) in mpical.open_gains("gains.qc").items():
        np.testing.assert_allclose(found.gains, alone[name][0].gains, atol=1e-5)


@pytest.mark.parametrize(
    "base_mb, more, is_shared",
    [
        (170, [], False),
        (30, [], True),
        (30, ["mad_flags.enable=true"], False),
        (30, CORRECTED, False),
        (30, ["J.freq_interval=1"], False),
        (30, ["K.smooth_time=40s"], False),
    ],
)
def test_visibilities_that_outweigh_the_program_are_shared_by_a_pair(
    large, base_mb, more, is_shared, monkeypatch
):
    monkeypatch.setattr("mpical.plan.teams.BASE_BYTES", base_mb << 20)
    terms = {"K": term("delay", 1), "J": term("complex", 0, 32)}
    arguments = options(large, terms, "input_ms.time_chunk=20", *more)
    assert (
        "Teams of up to 2 share 2" in in_process("plan", *arguments, "--ranks", 2).out
    ) == is_shared


@pytest.mark.parametrize(
    "text, n_bytes",
    [("500MB", 5e8), ("0.5 gb", 5e8), ("2GiB", 2 * GB), ("4G", 4 * GB), ("1e3M", 1000 << 20)],
)
def test_sizes_are_read_as_people_write_them(text, n_bytes):
    assert parse_size("limit", text) == n_bytes


@pytest.mark.parametrize("text", ["500", "-1GB", "lots", "1 PB"])
def test_a_size_without_known_units_is_refused(text):
    assert "such as 500MB" in refusal(
        *options(spoilt("a.zarr"), BANDPASS, f"mpi.memory_limit={text}")
    )


@pytest.mark.parametrize(
    "line, folder, name",
    [
        ("0::/job/step", "", "memory.max"),
        ("4:cpu,memory:/job/step", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_any_cgroup_above_the_process_counts(line, folder, name, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "30")
    for path, text in {
        "cgroup": line,
        f"./{folder}/job/{name}": GB,
        f"./{folder}/job/step/{name}": "max",
    }.items():
        files.write(Path(path), f"{text}\n".encode())
    limits = memory_limits(Path(), Path())
    assert limits.pop("machine") > 0 and limits == {"SLURM": 3000 << 20, "cgroup job": GB}


def test_a_limit_is_shared_among_the_busy_ranks_that_it_covers():
    def share(hosts, limits, is_busy):
        return share_out(hosts, limits, [Resident(30, 10)] * 4, is_busy)

    machine = [{"machine": 1000}] * 4
    assert share("aaaa", machine, [True] * 4) == 890 // 4 + 10
    assert share("aabb", machine, [True] * 4) == 890 // 2 + 10
    assert share("aaaa", machine, [True, False, False, False]) == 900 - 3 * 20
    assert share("aaaa", [{"machine": 1000, f"task {n}": 200} for n in range(4)], [True] * 4) == 180


def test_slurms_limit_is_the_default(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1000")
    assert "a limit of 944 MB" in solve(spoilt("a.zarr"), BANDPASS)[1]
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert "Run fewer ranks" in refusal(*options("a.zarr", BANDPASS))


def test_the_next_tasks_rows_are_asked_for_before_this_one_is_solved(name, monkeypatch):
    from mpical.run import task

    events, run = [], task.solve_chain
    monkeypatch.setattr(files, "expect", lambda path, first, last: events.append((path.name, last)))
    monkeypatch.setattr(task, "solve_chain", lambda *given: (events.append(None), run(*given))[1])
    solve(spoilt(name, n_scan=2, n_time=25), BANDPASS)
    early = events[: events.index(None)]
    assert ("27.0.0", 1) in early if name == "data.zarr" else max(last for _, last in early) == 1


def test_writing_goes_on_behind_the_caller_but_only_so_far():
    background, may_end, order = BackgroundWriter(), threading.Event(), []
    background.submit(lambda: may_end.wait() and {"a": 1}, 10 << 20)
    background.then(order.append)
    order.append("went on")
    threading.Timer(0.05, may_end.set).start()
    background.submit(dict, 10 << 20)
    assert may_end.is_set()
    background.submit(lambda: np.zeros(1).reshape(2), 0)
    with pytest.raises(ValueError):
        background.then(order.append)
        background.settle()
    background.abandon()
    assert order == ["went on", {"a": 1}], "a task whose write failed is not marked as done"


@pytest.mark.parametrize("shuffles", [False, True])
@pytest.mark.parametrize("freq_chunk", [0, 4])
def test_data_that_fit_are_read_once_for_all_chunks_and_products(
    name, shuffles, freq_chunk, monkeypatch
):
    path, rows_read = spoilt(name, shuffles), defaultdict(list)
    form = type(open_ms(Path(path)))
    read = form.read

    def counting(self, column, rows, chans=None):
        rows_read[column] += rows.tolist()
        return read(self, column, rows, chans)

    monkeypatch.setattr(form, "read", counting)
    monkeypatch.setattr("mpical.data.reader.BLOCK_BYTES", 60_000)
    solve(path, BANDPASS, *CORRECTED, f"input_ms.freq_chunk={freq_chunk}")
    assert sorted(rows_read["DATA"]) == list(range(len(stored(path, "TIME"))))


NOTING_READS = """
import os
from mpical.ms.zarr import ZarrSet
read = ZarrSet.read
def noting(self, column, rows, chans=None):
    if column == "DATA" and chans:
        with open(f"read-{os.getpid()}", "a") as file:
            print(*rows, file=file)
    return read(self, column, rows, chans)
ZarrSet.read = noting
import mpical.plan.placement, mpical.plan.types
mpical.plan.placement.TEAM_SUM_BYTES_PER_COST = 1e9
mpical.plan.types.SHARE_VIS = 100
"""


@pytest.mark.parametrize(
    "kind, ranks", [("in order", 3), ("shuffled", 3), ("windows", 1), ("windows", 2)]
)
def test_teams_and_joined_windows_read_their_data_once_for_products(kind, ranks):
    if kind == "windows":
        world = Bands(n_scan=1, n_time=6)
        world.observe(world.plant("diag_complex"))
        path = world.lose_rows().save("a.zarr")
    else:
        path = spoilt("a.zarr", kind == "shuffled", n_scan=1)
    terms = {"G": term("diag_complex", combine_windows=kind == "windows")}
    run = launch(*options(path, terms, *CORRECTED), ranks=ranks, program=script(NOTING_READS))
    assert run.code == 0 and ("Teams" in run.out) == (ranks > 1), run.out + run.err
    by_rank = [file.read_text().split() for file in Path().glob("read-*")]
    assert len(by_rank) == ranks
    assert sorted(int(row) for rows in by_rank for row in rows) == list(
        range(len(stored(path, "TIME")))
    )
    read = world.read if kind == "windows" else stored
    found = read(path, "CORRECTED_DATA")
    solve(path, terms, *CORRECTED, store="alone.qc")
    np.testing.assert_allclose(found, read(path, "CORRECTED_DATA"), atol=1e-4)
