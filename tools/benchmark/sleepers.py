"""Runs the scheduler on tasks that only sleep. Rank 1 takes three times as long over each.

Usage: mpirun -n N python sleepers.py TASKS_PER_RANK [HOST,HOST,...]
With hosts, each task is bound to the host that it starts on.
"""

import json
import sys
import time
from types import SimpleNamespace

from mpical.plan.placement import Assignment
from mpical.run.mpi import World
from mpical.run.schedule import Schedule, WorkQueues

TASK_S, SLOWER = 0.1, 3

world, n_each = World(), int(sys.argv[1])
hosts = sys.argv[2].split(",") if sys.argv[2:] else ["host"] * world.size
placement = [
    [
        Assignment(SimpleNamespace(number=number), (rank,), 1e6, is_bound=len(set(hosts)) > 1)
        for number in range(rank * n_each, (rank + 1) * n_each)
    ]
    for rank in range(world.size)
]
done = [[] for _ in placement]


def work(assignment, _following):
    time.sleep(TASK_S * (SLOWER if world.rank == 1 else 1))
    return world.rank, assignment.task.number


def on_task_done(result):
    rank, number = result
    done[rank].append(number)


world.comm.Barrier()
started = time.monotonic()
work_queues = None if world.rank else WorkQueues(placement, hosts, prefers_same_host=True)
schedule = Schedule(world, placement[world.rank], work_queues, on_task_done)
schedule.run(work, lambda: None)
if world.rank == 0:
    ideal_s = TASK_S * n_each * world.size / (world.size - 1 + 1 / SLOWER)
    print(json.dumps({"seconds": time.monotonic() - started, "ideal": ideal_s, "done": done}))
