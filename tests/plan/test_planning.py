import itertools

import numpy as np
import pytest
from running import overrides

from mpical.config.load import load_config
from mpical.config.values import Length
from mpical.ms.metadata import INTEGRATION, Metadata, Window
from mpical.plan import grid
from mpical.plan.model import Setup
from mpical.plan.partitions import make_partitions
from mpical.plan.reduction import pieces
from mpical.plan.tasks import cost, cut_tasks, place, shared_chunks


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
    window = Window(0, 1e9 + 1e6 * np.arange(n_chan), np.full(n_chan, 1e6), ("XX", "YY"))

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
    setup = Setup(config, ["a", "b"], 0, [])
    partitions = make_partitions(
        setup, Metadata(setup.antennas, ["f"], {0: window}, integrations), integrations
    )
    return setup, partitions, cut_tasks(setup, partitions)


@pytest.mark.parametrize("seed", range(60))
def test_work_covers_each_sample_once_and_cuts_no_interval(seed):
    setup, partitions, tasks = random_plan(seed)
    covered = [np.zeros((len(part.integrations), len(part.chans)), int) for part in partitions]
    for piece in (piece for task in tasks for piece in pieces(setup, task)):
        part = piece.partition
        covered[part.number][piece.times, piece.chans] += 1
        for term in part.terms:
            assert {piece.times.start, piece.times.stop} <= set(term.time_edges)
            assert {piece.chans.start, piece.chans.stop} <= set(term.freq_edges)
        assert part.time_chunks[piece.chunk[0]] <= piece.times.start
        assert part.time_chunks[piece.chunk[0] + 1] >= piece.times.stop
    assert all((counts == 1).all() for counts in covered)


@pytest.mark.parametrize("seed", range(60))
def test_no_run_of_neighbouring_tasks_would_balance_the_ranks_better(seed):
    tasks, n_ranks = random_plan(seed)[2][:12], seed % 5 + 1
    placement = place(tasks, n_ranks)
    assert [task for own in placement for task in own] == tasks
    assert len(placement) == n_ranks and sum(map(bool, placement)) == min(n_ranks, len(tasks))
    costs = [cost(task) for task in tasks]
    best = min(
        max(sum(costs[a:b]) for a, b in itertools.pairwise([0, *cuts, len(costs)]))
        for cuts in itertools.combinations_with_replacement(range(len(costs) + 1), n_ranks - 1)
    )
    assert max(sum(map(cost, own)) for own in placement) == best


def test_only_a_storage_chunk_that_two_ranks_touch_counts_as_shared():
    tasks = next(t for seed in range(99) if len(t := random_plan(seed)[2]) > 1 and t[1].rows.start)
    placement, border, end = [tasks[:1], tasks[1:]], tasks[1].rows.start, tasks[-1].rows.stop
    assert shared_chunks(placement, np.array([0, border, end])) == 0
    assert shared_chunks(placement, np.array([0, border + 1, end])) == 1


def test_lengths_with_units_follow_quarticals_rules():
    widths, whole = np.array([4.0, 4, 2, 8, 2, 2, 2, 2]), np.array([0, 8])
    assert grid.intervals(widths, Length(8, True), whole).tolist() == [0, 2, 4, 8]
    assert grid.freq_chunks(widths, Length(8, True)).tolist() == [0, 3, 5, 8]
    assert grid.time_chunks(widths, Length(8, True)).tolist() == [0, 3, 4, 8]
    assert grid.intervals(widths, Length(3, False), np.array([0, 4, 8])).tolist() == [0, 3, 4, 7, 8]
    assert grid.intervals(np.full(20, 0.1), Length(1, True), np.array([0, 20])).tolist() == [
        0,
        10,
        20,
    ]
