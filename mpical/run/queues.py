"""Rank 0's copy of each rank's queue of tasks, from which it finds work for idle ranks."""

import time
from collections import deque

import numpy as np

from mpical.plan.placement import Assignment, Placement, total_cost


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
