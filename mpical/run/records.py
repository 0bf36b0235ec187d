"""What ranks tell rank 0 of their work."""

import resource
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from mpical.arrays import Array
from mpical.solve.tally import Tally

Item = TypeVar("Item")


class TaskRecord(NamedTuple):
    number: int
    counts: Array
    """Samples that were usable, flagged, empty and invalid."""
    tallies: list[Tally]
    has_settled: bool
    changes_flags: bool
    lost: Counter[str]
    """Samples that came unflagged and should not stay so, by cause."""


class RankRecord(NamedTuple):
    seconds: dict[str, float]
    peak_bytes: int


class Stopwatch:
    """Charges time to the innermost stage that is open."""

    def __init__(self, started: float) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._open, self._since = "start-up", started

    def switch(self, name: str) -> str:
        now = time.monotonic()
        self.seconds[self._open] += now - self._since
        closed, self._open, self._since = self._open, name, now
        return closed

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        outer = self.switch(name)
        yield
        self.switch(outer)

    def timed(self, name: str, items: Iterable[Item]) -> Iterator[Item]:
        """Charge the making of each item to a stage, but not its use."""
        outer = self.switch(name)
        for item in items:
            self.switch(outer)
            yield item
            self.switch(name)
        self.switch(outer)

    def record(self) -> RankRecord:
        self.switch(self._open)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return RankRecord(dict(self.seconds), peak * (1 if sys.platform == "darwin" else 1024))
