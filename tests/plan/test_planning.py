import itertools

import numpy as np
import pytest
from running import overrides

from mpical.config.load import load_config
from mpical.config.values import Length
from mpical.ms.metadata import INTEGRATION, Metadata, SpectralWindow
from mpical.plan import intervals
from mpical.plan.memory import layout_of
from mpical.plan.partitions import make_partitions
from mpical.plan.placement import assign_tasks, imbalance
from mpical.plan.strategy import subtasks
from mpical.plan.tasks import cut_tasks
from mpical.plan.teams import _given_to_teams
from mpical.plan.types import Setup


def random_plan(seed):
    rng = np.random.default_rng(seed)
    n_time, n_chan = rng.integers(1, 60), rng.integers(1, 40)
    integrations = np.zeros(n_time, INTEGRATION)
    integrations["TIME"] = np.cumsum(rng.uniform(1, 30, n_time))
    integrations["INTERVAL"] = rng.choice([1.0, 2.0, 8.0], n_time)
    integrations["SCAN_NUMBER"] = np.cumsum(rng.random(n_time) < 0.1)
    integrations["n_rows"] = rng.integers(1, 200_000, n_time)
    integrations["last_row"] = np.cumsum(integrations["n_rows"]) - 1
    integrations["first_row"] = integrations["last_row"] - integrations["n_rows"] + 1
    window = SpectralWindow(0, 1e9 + 1e6 * np.arange(n_chan), np.full(n_chan, 1e6), ("XX", "YY"))

    def lengths(kind):
        times, chans = ["0", "1", "2", "7", "5s", "40s"], ["0", "1", "4", "9", "3MHz"]
        return {f"time_{kind}": rng.choice(times), f"freq_{kind}": rng.choice(chans)}

    keys = ["FIELD_ID", "DATA_DESC_ID", "SCAN_NUMBER"][: rng.integers(2, 4)]
    config = load_config(
        overrides(
            input_ms={**lengths("chunk"), "group_by": keys},
            solver={"terms": ["G", "K"]},
            G={**lengths("interval"), "respect_scan_boundaries": bool(rng.integers(2))},
            K={**lengths("interval"), "type": "delay"},
        )
    )
    setup = Setup(config, ["a", "b"], [0], [])
    partitions = make_partitions(
        setup, Metadata(setup.antennas, ["f"], {0: window}, integrations), integrations
    )
    return setup, partitions, cut_tasks(setup, partitions)


@pytest.mark.parametrize("seed", range(60))
def test_work_covers_each_sample_once_and_cuts_no_interval(seed):
    setup, partitions, tasks = random_plan(seed)
    covered = [np.zeros((len(part.integrations), len(part.chans)), int) for part in partitions]
    for subtask in (subtask for task in tasks for subtask in subtasks(setup, task)):
        part = subtask.partition
        covered[part.number][subtask.times, subtask.chans] += 1
        for term in part.terms:
            assert {subtask.times.start, subtask.times.stop} <= set(term.grid.time.edges)
            assert {subtask.chans.start, subtask.chans.stop} <= set(term.grid.freq.edges)
        assert part.time_chunks[subtask.chunk[0]] <= subtask.times.start
        assert part.time_chunks[subtask.chunk[0] + 1] >= subtask.times.stop
    assert all((counts == 1).all() for counts in covered)


@pytest.mark.parametrize("seed", range(90))
def test_every_task_is_placed_once_and_teams_never_wait_for_one_another(seed):
    setup, partitions, tasks = random_plan(seed)
    rng = np.random.default_rng(seed)
    setup.config.mpi.locality = locality = ["storage", "partition", "none"][seed % 3]
    hosts = [f"host{n}" for n in rng.integers(3, size=rng.integers(1, 20))]
    pinned = {len(partitions) - 1: hosts[0]} if seed % 2 else {}
    placement = assign_tasks(setup, tasks, hosts, pinned)
    teams = {order.task: order.team for orders in placement for order in orders}
    assert teams.keys() == set(tasks)
    ranks_of = {task: [] for task in tasks}
    for rank, orders in enumerate(placement):
        for order in orders:
            ranks_of[order.task].append(rank)
    for task, team in teams.items():
        assert sorted(team) == ranks_of[task]
        if task.partition.number in pinned:
            assert {hosts[rank] for rank in team} == {hosts[0]}
        shares = task.shares(len(team))
        assert all(share.start <= share.stop and share.step == 1 for share in shares)
        starts, stops = [share.start for share in shares], [share.stop for share in shares]
        assert [*starts, task.integrations["n_rows"].sum()] == [0, *stops]
    for orders in placement:  # Each team lies within those before it, so its members come together.
        assert all(set(a.team) >= set(b.team) for a, b in itertools.pairwise(orders))
    for partition in partitions if locality == "partition" else ():
        used = {
            hosts[r] for task, team in teams.items() if task.partition is partition for r in team
        }
        assert len(used) == 1


@pytest.mark.parametrize("seed", range(30))
def test_teams_for_memory_do_every_task_once_and_never_wait_for_ever(seed):
    (setup, _, tasks), rng = random_plan(seed), np.random.default_rng(seed)
    n_ranks, size = rng.integers(4, 20), rng.integers(2, 5)
    teams = [tuple(team) for team in np.array_split(range(n_ranks), n_ranks // size)]
    large = {layout_of(task) for task in tasks if rng.random() < 0.5}
    queues = _given_to_teams(assign_tasks(setup, tasks, ["a"] * n_ranks, {}), teams, large)
    done = []
    while any(queues):
        firsts = [queue[0] if queue else None for queue in queues]
        ready = next(a for a in firsts if a and all(firsts[rank] == a for rank in a.team))
        assert len(ready.team) > 1 or layout_of(ready.task) not in large
        queues = [queue[rank in ready.team :] for rank, queue in enumerate(queues)]
        done.append(ready.task.number)
    assert sorted(done) == list(range(len(tasks)))


@pytest.mark.parametrize("seed", range(30))
def test_each_rank_and_each_host_takes_a_run_of_the_stored_data(seed):
    setup, _, tasks = random_plan(seed)
    hosts = ["a", "b"] * (seed % 4 + 1)
    placement = assign_tasks(setup, tasks, hosts, {})
    in_turn = [own for host in "ab" for own, at in zip(placement, hosts, strict=True) if at == host]
    starts = [order.task.rows.start for own in in_turn for order in own if len(order.team) == 1]
    assert starts == sorted(starts)


@pytest.mark.parametrize(
    "n_scans, n_ranks", [(8, 64), (239, 64), (1, 16), (3, 4), (33, 32), (9, 200)]
)
def test_teams_even_out_what_whole_intervals_cannot(n_scans, n_ranks):
    integrations = np.zeros(64 * n_scans, INTEGRATION)
    integrations["TIME"] = integrations["first_row"] = np.arange(64 * n_scans) * 2016
    integrations["last_row"] = integrations["first_row"] + 2015
    integrations["n_rows"], integrations["SCAN_NUMBER"] = 2016, np.arange(64 * n_scans) // 64
    window = SpectralWindow(0, 1e9 + 1e6 * np.arange(256), np.full(256, 1e6), ("XX", "YY"))
    setup = Setup(load_config(["G.type=phase", "G.time_interval=0"]), ["a"] * 64, [0], [])
    metadata = Metadata(setup.antennas, ["f"], {0: window}, integrations)
    tasks = cut_tasks(setup, make_partitions(setup, metadata, integrations))
    placement = assign_tasks(setup, tasks, [f"host{rank // 25}" for rank in range(n_ranks)], {})
    assert len(tasks) == n_scans and all(placement) and imbalance(placement) < 0.05


def test_lengths_with_units_follow_quarticals_rules():
    widths, whole = np.array([4.0, 4, 2, 8, 2, 2, 2, 2]), np.array([0, 8])
    assert intervals.solution_intervals(widths, Length(8, True), whole).edges.tolist() == [
        0,
        2,
        4,
        8,
    ]
    assert intervals.freq_chunks(widths, Length(8, True)).tolist() == [0, 3, 5, 8]
    assert intervals.time_chunks(np.full(8, 3.0), Length(8, True)).tolist() == [0, 3, 6, 8]
    assert intervals.solution_intervals(
        widths, Length(3, False), np.array([0, 4, 8])
    ).edges.tolist() == [0, 3, 4, 7, 8]
    tenths = intervals.solution_intervals(np.full(20, 0.1), Length(1, True), np.array([0, 20]))
    assert tenths.edges.tolist() == [0, 10, 20]


def test_without_locality_tasks_are_dealt_out_and_not_kept_in_runs():
    setup, _, tasks = next(own for own in map(random_plan, range(30)) if len(own[2]) > 20)
    setup.config.mpi.locality = "none"
    first, second = (
        [order.task.rows.start for order in own]
        for own in assign_tasks(setup, tasks, ["a"] * 2, {})
    )
    assert min(first) < max(second) and min(second) < max(first)
