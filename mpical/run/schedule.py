"""Work stealing: runs a rank's assignments, and then some that other ranks have not started.

Rank 0 is the go-between, and works like any other: a thread that mostly sleeps answers messages.
A message is a name and arguments: ("done", ...) calls `_on_done(...)`. A theft goes
idle (thief to 0), release (0 to victim), released (victim to 0), work (0 to thief).
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from mpical.errors import Stopped
from mpical.parallel import check_stop, stopping
from mpical.plan.placement import Assignment, Placement, total_cost
from mpical.plan.types import Task
from mpical.run.mpi import World, poll

ROOT_LISTEN_S, LISTEN_S = 0.01, 0.02
Work = Callable[[Assignment, Task | None], Any]


class WorkQueues:
    """A rank is taken to be working on the first assignment of its queue. Arrays are (n_rank,)."""

    def __init__(self, placement: Placement, hosts: list[str], prefers_same_host: bool) -> None:
        self.queues = [deque(assignments) for assignments in placement]
        self.host_index = np.unique(hosts, return_inverse=True)[1]
        self.prefers_same_host = prefers_same_host
        self.may_take = list(map(bool, placement))  # A rank that began idle was given no memory.
        self.cost_left = np.array(list(map(total_cost, placement)), float)
        self.spent_s, self.cost_done, self.first_cost = np.zeros((3, len(placement)))
        self.started_s = np.full(len(placement), time.monotonic())
        self.can_give, self.is_bound = np.zeros((2, len(placement)), bool)
        for rank in range(len(placement)):
            self._review(rank)

    def finish(self, rank: int, number: int) -> None:
        now, queue = time.monotonic(), self.queues[rank]
        if queue and queue[0].task.number == number:
            cost = queue.popleft().cost
            self.cost_left[rank] -= cost
            self.cost_done[rank] += cost
            self.spent_s[rank] += now - self.started_s[rank]
        self.started_s[rank] = now
        self._review(rank)

    def assign(self, rank: int, assignments: list[Assignment]) -> None:
        """Give a new queue to a rank that has finished its last."""
        self.queues[rank], self.cost_left[rank] = deque(assignments), total_cost(assignments)
        self.started_s[rank] = time.monotonic()
        self._review(rank)

    def take_for(self, thief: int) -> tuple[int, list[Assignment]]:
        """Return a rank, and a run from the end of its queue that the thief would finish sooner."""
        # A pace is seconds for each unit of cost. A current task that overruns shows a slower one.
        elapsed_s = time.monotonic() - self.started_s
        mean_pace = self.spent_s.sum() / max(1, self.cost_done.sum())
        past_pace = np.where(self.cost_done > 0, self.spent_s / self.cost_done.clip(1), mean_pace)
        pace = np.maximum(past_pace, elapsed_s / self.first_cost.clip(1))
        left_s = self.cost_left * pace - elapsed_s
        is_near = self.host_index == self.host_index[thief]
        is_allowed = self.can_give & (is_near | ~self.is_bound) & self.may_take[thief]
        for candidates in (is_allowed & is_near & self.prefers_same_host, is_allowed):
            victim, taken, cost = int(np.where(candidates, left_s, -1).argmax()), [], 0.0
            while candidates[victim] and self.can_give[victim]:
                last = self.queues[victim][-1]
                thief_s = (cost + last.cost) * past_pace[thief]
                is_sooner = thief_s < left_s[victim] - cost * pace[victim]
                if not is_sooner or (last.is_bound and not is_near[victim]):
                    break
                taken.append(self.queues[victim].pop()._replace(team=(thief,)))
                cost += last.cost
                self.cost_left[victim] -= last.cost
                self._review(victim)
            if taken:
                return victim, taken[::-1]
        return thief, []

    def _review(self, rank: int) -> None:
        queue = self.queues[rank]
        self.can_give[rank] = len(queue) > 1 and len(queue[-1].team) == 1
        self.is_bound[rank] = bool(queue) and queue[-1].is_bound
        self.first_cost[rank] = queue[0].cost if queue else np.inf


class Schedule:
    def __init__(
        self,
        world: World,
        assignments: list[Assignment],
        work_queues: WorkQueues | None,
        on_task_done: Callable[[Any], None],
    ) -> None:
        """Only rank 0 has work queues. There, `on_task_done` is given the result of each task."""
        self.world, self.queue, self.on_task_done = world, deque(assignments), on_task_done
        self._work_queues, self._lock = work_queues or WorkQueues([], [], False), threading.RLock()
        self._is_answered = self._is_over = False
        self._working = set(range(world.size if work_queues else 0))
        self._halted: set[int] = set()
        self._offers: dict[int, list[Assignment]] = {}

    def run(self, work: Work, leave: Callable[[], None]) -> None:
        """Collective. `work` is also told the task that should come next, and returns any result.

        If the run is asked to stop, every rank learns of it, calls `leave`, and returns.
        """
        is_over = threading.Event()
        listener = threading.Thread(target=self._listen, args=[is_over], daemon=True)
        if self.world.size > 1 and self.world.allows_threads:
            listener.start()
        try:
            try:
                while self._run_queue(work):
                    pass
            except Stopped:
                self._send(0, "halt_all")
                leave()
                while self._ask_for_more():
                    self.queue.clear()
            poll(lambda: self._serve() and not self._working)
        finally:  # After an error too, since what it would tell is about to be closed.
            is_over.set()
            if listener.is_alive():
                listener.join()

    def _run_queue(self, work: Work) -> bool:
        """Empty this rank's queue, and return whether it was then given more."""
        while True:
            with self._lock:
                self._serve()
                if not self.queue:
                    break
                assignment = self.queue.popleft()
                following = self.queue[0].task if self.queue else None
            check_stop()
            result = work(assignment, following)
            self._send(0, "done", self.world.rank, assignment.task.number, result)
        return self._ask_for_more()

    def _ask_for_more(self) -> bool:
        self._is_answered = False
        self._send(0, "idle", self.world.rank)
        poll(lambda: self._serve() and self._is_answered)
        return not self._is_over

    def _listen(self, is_over: threading.Event) -> None:
        with self.world.failing_together():
            while not is_over.wait(LISTEN_S if self.world.rank else ROOT_LISTEN_S):
                self._serve()

    def _serve(self) -> bool:
        """Answer the messages that have come. Return whether all that this rank sent has gone."""
        with self._lock:
            for name, *arguments in self.world.messages():
                getattr(self, f"_on_{name}")(*arguments)
            return self.world.has_sent_all()

    def _send(self, rank: int, name: str, *arguments: Any) -> None:
        with self._lock:
            if rank == self.world.rank:
                getattr(self, f"_on_{name}")(*arguments)
            else:
                self.world.send(rank, (name, *arguments))

    def _on_work(self, assignments: list[Assignment]) -> None:
        self.queue.extend(assignments)
        self._is_over, self._is_answered = not assignments, True

    def _on_release(self, thief: int, numbers: set[int]) -> None:
        released = set()
        while self.queue and self.queue[-1].task.number in numbers:
            released.add(self.queue.pop().task.number)
        self._send(0, "released", thief, released)

    def _on_halt(self) -> None:
        stopping.set()

    # Only rank 0 receives the rest.

    def _on_done(self, rank: int, number: int, result: Any) -> None:
        self._work_queues.finish(rank, number)
        if result is not None:
            self.on_task_done(result)

    def _on_idle(self, thief: int) -> None:
        self._work_queues.assign(thief, [])
        victim, offered = (0, []) if stopping.is_set() else self._work_queues.take_for(thief)
        if offered:
            self._offers[thief] = offered
            self._send(victim, "release", thief, {offer.task.number for offer in offered})
        else:
            self._send(thief, "work", [])
            self._working.remove(thief)

    def _on_released(self, thief: int, numbers: set[int]) -> None:
        if stolen := [offer for offer in self._offers.pop(thief) if offer.task.number in numbers]:
            self._work_queues.assign(thief, stolen)
            self._send(thief, "work", stolen)
        else:  # The victim has started them meanwhile.
            self._on_idle(thief)

    def _on_halt_all(self) -> None:
        for rank in {0, *self._working} - self._halted:
            self._halted.add(rank)
            self._send(rank, "halt")
