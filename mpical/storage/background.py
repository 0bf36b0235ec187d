"""Encodes and writes in other threads, while the caller goes on to the next block."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from mpical.storage.seal import Receipts, merged

QUEUED_BYTES = 16 << 20

Pending = Future[Receipts | None]


class BackgroundWriter:
    """Jobs start in order. A job's fault is raised by a later call, and by all that follow it."""

    def __init__(self, n_threads: int = 1) -> None:
        self._pool = ThreadPoolExecutor(n_threads)
        self._queued: deque[tuple[Pending, int]] = deque()
        self._unclaimed: list[Pending] = []

    def submit(
        self, job: Callable[[], Receipts | None], n_bytes: int, after: Pending | None = None
    ) -> Pending:
        """Waits while too much is queued. The job must not share its arrays with the caller."""

        def run() -> Receipts | None:
            if after:
                after.result()
            return job()

        while self._queued and (
            self._queued[0][0].done() or sum(n for _, n in self._queued) + n_bytes > QUEUED_BYTES
        ):
            self._queued.popleft()[0].result()
        self._queued.append((self._pool.submit(run), n_bytes))
        self._unclaimed.append(self._queued[-1][0])
        return self._unclaimed[-1]

    def then(self, job: Callable[[Receipts], None]) -> None:
        """Tell a job what was written since the previous such call, once all of that has been."""
        earlier = self._unclaimed[:]
        self.submit(lambda: job(_merged(earlier)), 0)
        self._unclaimed.clear()

    def abandon(self) -> None:
        """Finish the job in hand, and drop the rest."""
        self._pool.shutdown(cancel_futures=True)

    def settle(self) -> Receipts:
        """Wait for every job. Return what `then` would be told."""
        while self._queued:
            self._queued.popleft()[0].result()
        written, self._unclaimed = _merged(self._unclaimed), []
        return written


def _merged(jobs: list[Pending]) -> Receipts:
    return merged(job.result() or {} for job in jobs)
