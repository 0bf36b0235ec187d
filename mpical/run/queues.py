"""Rank 0's account of what each rank has left, from which it finds work for those that run dry."""

import time
from collections import deque

import numpy as np

from mpical.plan.placement import Assignment, Placement


class WorkQueues:
    """A rank is taken to be working on the first order of its queue."""

    def __init__(self, placement: Placement, hosts: list[str], prefers_own_host: bool) -> None:
        self.queues = [deque(orders) for orders in placement]
        self.hosts, self.prefers_own_host = (
            np.unique(hosts, return_inverse=True)[1],
            prefers_own_host,
        )
        self.may_take = list(map(bool, placement))
        """A rank that began idle has no share of the memory."""
        self.left = np.array([sum(order.cost for order in orders) for orders in placement], float)
        self.spent, self.done, self.first_cost = np.zeros((3, len(placement)))
        self.since = np.full(len(placement), time.monotonic())
        self.can_give, self.is_bound = np.zeros((2, len(placement)), bool)
        for rank in range(len(placement)):
            self._review(rank)

    def finish(self, rank: int, number: int) -> None:
        now, queue = time.monotonic(), self.queues[rank]
        if queue and queue[0].task.number == number:
            cost = queue.popleft().cost
            self.left[rank] -= cost
            self.done[rank] += cost
            self.spent[rank] += now - self.since[rank]
        self.since[rank] = now
        self._review(rank)

    def assign(self, rank: int, orders: list[Assignment]) -> None:
        """Give a rank that is dry a new queue."""
        self.queues[rank], self.left[rank] = deque(orders), sum(order.cost for order in orders)
        self.since[rank] = time.monotonic()
        self._review(rank)

    def take_for(self, thief: int) -> tuple[int, list[Assignment]]:
        """Return a rank, and a run from the end of its queue that the thief would finish sooner."""
        elapsed, usual = time.monotonic() - self.since, self.spent.sum() / max(1, self.done.sum())
        pace = np.where(self.done > 0, self.spent / self.done.clip(1), usual)
        own_pace, pace = pace[thief], np.maximum(pace, elapsed / self.first_cost.clip(1))
        seconds, is_near = self.left * pace - elapsed, self.hosts == self.hosts[thief]
        is_allowed = self.can_give & (is_near | ~self.is_bound) & self.may_take[thief]
        for candidates in (is_allowed & is_near & self.prefers_own_host, is_allowed):
            victim, taken, cost = int(np.where(candidates, seconds, -1).argmax()), [], 0.0
            while candidates[victim] and self.can_give[victim]:
                last = self.queues[victim][-1]
                is_sooner = (cost + last.cost) * own_pace < seconds[victim] - cost * pace[victim]
                if not is_sooner or (last.is_bound and not is_near[victim]):
                    break
                taken.append(self.queues[victim].pop())
                cost += last.cost
                self.left[victim] -= last.cost
                self._review(victim)
            if taken:
                return victim, [order._replace(team=(thief,)) for order in reversed(taken)]
        return thief, []

    def _review(self, rank: int) -> None:
        queue = self.queues[rank]
        self.can_give[rank] = len(queue) > 1 and len(queue[-1].team) == 1
        self.is_bound[rank] = bool(queue) and queue[-1].is_bound
        self.first_cost[rank] = queue[0].cost if queue else np.inf
