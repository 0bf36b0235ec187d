"""Ranks that share a task, and ranks that take one another's."""

import json
import re
import sys
from pathlib import Path

import pytest
from outcomes import BANDPASS, CHAINS, WRITING, assert_alike, outcome, spoilt
from running import in_process, launch, options, refusal, script, solve, term

SLEEPERS = Path(__file__).parents[2] / "tools/benchmark/sleepers.py"


@pytest.mark.parametrize(
    "chain, ranks, name, shuffles",
    [
        ("bandpass", 7, "a.zarr", False),
        ("sums", 2, "a.ms", True),
        ("samples", 4, "a.zarr", False),
        ("smooth", 2, "a.zarr", True),
        ("residuals", 3, "a.ms", False),
    ],
)
@pytest.mark.parametrize("cuts_integrations", [False, True])
def test_a_team_writes_what_one_rank_does(chain, ranks, name, shuffles, cuts_integrations):
    terms, more = CHAINS[chain]
    arguments = options(spoilt(name, shuffles), terms, *WRITING, *more, epochs=2)
    alone, expected = in_process(*arguments), outcome(name)
    spoilt(name, shuffles)
    ranks = 5 if cuts_integrations else ranks
    fine = "import mpical.plan.types as m; m.SHARE_VIS = 1" * cuts_integrations
    run = launch(*arguments, ranks=ranks, program=script(fine))
    assert run.code == 0 and f"Teams of up to {ranks} share 1 task" in run.out, run.err
    assert_alike(outcome(name), expected)
    for line in ("Cross-correlations.*", "Visibilities newly flagged.*"):
        assert re.search(line, run.out)[0] == re.search(line, alone.out)[0]


def test_a_team_deals_out_the_pieces_of_a_task_and_one_member_stores_them(monkeypatch):
    monkeypatch.setattr("mpical.plan.strategy.CACHE_BYTES", 1)
    arguments = options(spoilt("a.zarr"), {"K": term("delay", 2)}, *WRITING, "output.net_gains=[K]")
    assert in_process(*arguments).code == 0
    expected, small = outcome("a.zarr"), "import mpical.plan.strategy as r; r.CACHE_BYTES = 1"
    spoilt("a.zarr")
    run = launch(*arguments, ranks=3, program=script(small))
    assert "Teams of up to 3" in run.out, run.err
    assert_alike(outcome("a.zarr"), expected, tolerance=0)


def test_members_agree_although_only_one_meets_a_polarised_model():
    from planting import World

    world = World(polarised=0.3)
    world.models[:, :4] *= [[1, 0], [0, 1]]
    path, terms = world.observe(world.plant("complex")).write(), {"G": term("complex")}
    solve(path, terms, store="one.qc")
    assert "Teams of up to 2" in launch(*options(path, terms), ranks=2).out
    assert_alike(outcome(path, columns=[]), outcome(path, "one.qc", columns=[]))


def test_ranks_beyond_the_integrations_are_idle_and_the_log_says_so():
    run = launch(*options(spoilt("a.zarr", n_time=3), BANDPASS), ranks=4)
    assert run.code == 0 and "1 rank will be idle" in run.out


@pytest.mark.parametrize("threads", ["multiple", "single"])
def test_a_slow_rank_loses_the_end_of_its_run_and_no_task_is_done_twice(threads):
    run = launch(10, ranks=4, program=[sys.executable, SLEEPERS], MPI4PY_RC_THREAD_LEVEL=threads)
    done = json.loads(run.out)["done"]
    assert sorted(number for own in done for number in own) == list(range(40))
    assert done[1] == list(range(10, 10 + len(done[1]))) and len(done[1]) < 7
    assert len(done[0]) >= 10, "rank 0 works like any other"


def test_a_task_that_is_bound_to_its_host_is_not_taken_from_another():
    run = launch(10, "a,b,c,b", ranks=4, program=[sys.executable, SLEEPERS])
    done = json.loads(run.out)["done"]
    assert [len(done[0]), len(done[2])] == [10, 10] and len(done[3]) > 10


def test_the_trace_has_every_ranks_tasks_and_stages_without_overlap():
    path = spoilt("a.zarr", n_scan=2, n_time=2)
    assert launch(*options(path, BANDPASS, "mpi.trace=true"), ranks=2).code == 0
    (trace,) = Path("logs.qc").glob("*.trace.json")
    events = json.loads(trace.read_text())["traceEvents"]
    names = [own["args"]["name"] for own in events if own["name"] == "process_name"]
    assert [name[:6] for name in names] == ["rank 0", "rank 1"]
    spans = [own for own in events if own["ph"] == "X"]
    assert {"task 0", "task 1", "read", "solve", "write"} <= {own["name"] for own in spans}
    for tid in {own["tid"] for own in spans}:
        times = [t for s in spans if s["tid"] == tid for t in (s["ts"], s["ts"] + s["dur"])]
        assert times == sorted(times) and times[0] >= 0
    solve(path, BANDPASS, "mpi.trace=my traces/one.json")
    assert json.loads(Path("my traces/one.json").read_text())["traceEvents"]


@pytest.mark.parametrize(
    "option, message",
    [
        ("mpi.pins=[elsewhere:0]", "where no rank runs"),
        ("mpi.pins=[0]", "Write it like"),
        ("mpi.pins=[HERE:0~9]", "partitions are 0 to 0"),
        ("mpi.trace=a.zarr", "the name of a file"),
        ("mpi.locality=node", "Did you mean none?"),
    ],
)
def test_bad_placement_options_are_refused(option, message):
    import socket

    option = option.replace("HERE", socket.gethostname())
    assert message in refusal(*options(spoilt("a.zarr"), BANDPASS, option))


def test_a_plan_shows_hosts_teams_and_what_is_read_twice():
    def plan(*more):
        return in_process("plan", *options("a.zarr", BANDPASS, *more), "--ranks", 4).out

    spoilt("a.zarr", n_scan=4, n_time=25, n_ant=16, n_chan=128)
    shown = plan("mpi.pins=[one: 3, two:0~1, 2]")
    placed = set(re.findall(r"(?m)^\d +(one|two) +\d +\d +(\d)", shown))
    assert placed == {("one", "3"), ("two", "0"), ("two", "1"), ("two", "2")}
    assert "Of 129 MB in the input columns, about 0 B will be read twice" in plan()
    assert "about 129 MB will be read twice" in plan("input_ms.freq_chunk=64")
