"""Runs a rank's orders, and then finds it more among those that others have not started.

Rank 0 is the go-between, and works like any other: a thread that mostly sleeps answers messages.
Each is the name of a method here and its arguments.
"""

import threading
from collections import deque
from collections.abc import Callable
from typing import Any

from mpical.errors import Stopped
from mpical.parallel import check_stop, stopping
from mpical.plan.placement import Assignment
from mpical.plan.types import Task
from mpical.run.mpi import World, poll
from mpical.run.queues import WorkQueues

ROOT_PAUSE_S, PAUSE_S = 0.01, 0.02


class Schedule:
    def __init__(
        self,
        world: World,
        orders: list[Assignment],
        ledger: WorkQueues | None,
        on_task_done: Callable[[Any], None],
    ) -> None:
        """Only rank 0 has a ledger. There, `on_task_done` is given the result of each task."""
        self.world, self.queue, self.on_task_done = world, deque(orders), on_task_done
        self._ledger, self._lock = ledger, threading.RLock()
        self._is_answered = self._is_over = False
        self._working = set(range(world.size if ledger else 0))
        self._halted: set[int] = set()
        self._offers: dict[int, list[Assignment]] = {}

    def run(
        self, work: Callable[[Assignment, Task | None], Any], leave: Callable[[], None]
    ) -> None:
        """Collective. `work` is also told the task that should come next, and returns any result.

        If the run is asked to stop, every rank learns of it, calls `leave`, and returns.
        """
        is_over = threading.Event()
        listener = threading.Thread(target=self._listen, args=[is_over], daemon=True)
        if self.world.size > 1 and self.world.allows_threads:
            listener.start()
        try:
            self._work_all(work, leave)
        finally:  # After an error too, since what it would tell is about to be closed.
            is_over.set()
            if listener.is_alive():
                listener.join()

    def _work_all(
        self, work: Callable[[Assignment, Task | None], Any], leave: Callable[[], None]
    ) -> None:
        try:
            while self._work_off(work):
                pass
        except Stopped:
            self._send(0, "halt_all")
            leave()
            while self._ask_for_more():
                self.queue.clear()
        poll(lambda: self._serve() and not self._working)

    def _work_off(self, work: Callable[[Assignment, Task | None], Any]) -> bool:
        while True:
            with self._lock:
                self._serve()
                if not self.queue:
                    break
                order, following = self.queue.popleft(), self.queue[0].task if self.queue else None
            check_stop()
            self._send(0, "done", self.world.rank, order.task.number, work(order, following))
        return self._ask_for_more()

    def _ask_for_more(self) -> bool:
        self._is_answered = False
        self._send(0, "dry", self.world.rank)
        poll(lambda: self._serve() and self._is_answered)
        return not self._is_over

    def _listen(self, is_over: threading.Event) -> None:
        with self.world.failing_together():
            while not is_over.wait(PAUSE_S if self.world.rank else ROOT_PAUSE_S):
                self._serve()

    def _serve(self) -> bool:
        """Return whether all that this rank has sent has gone."""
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

    def _on_work(self, orders: list[Assignment]) -> None:
        self.queue.extend(orders)
        self._is_over, self._is_answered = not orders, True

    def _on_release(self, thief: int, numbers: set[int]) -> None:
        released = set()
        while self.queue and self.queue[-1].task.number in numbers:
            released.add(self.queue.pop().task.number)
        self._send(0, "released", thief, released)

    def _on_halt(self) -> None:
        stopping.set()

    # The rest is heard by rank 0 alone.

    def _on_done(self, rank: int, number: int, result: Any) -> None:
        assert self._ledger
        self._ledger.finish(rank, number)
        if result is not None:
            self.on_task_done(result)

    def _on_dry(self, thief: int) -> None:
        assert self._ledger
        self._ledger.assign(thief, [])
        victim, orders = (0, []) if stopping.is_set() else self._ledger.take_for(thief)
        if orders:
            self._offers[thief] = orders
            self._send(victim, "release", thief, {order.task.number for order in orders})
        else:
            self._send(thief, "work", [])
            self._working.remove(thief)

    def _on_released(self, thief: int, numbers: set[int]) -> None:
        assert self._ledger
        if orders := [own for own in self._offers.pop(thief) if own.task.number in numbers]:
            self._ledger.assign(thief, orders)
            self._send(thief, "work", orders)
        else:
            self._on_dry(thief)

    def _on_halt_all(self) -> None:
        for rank in {0, *self._working} - self._halted:
            self._halted.add(rank)
            self._send(rank, "halt")
