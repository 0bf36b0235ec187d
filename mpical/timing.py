"""Where a rank's time goes: the stages of the summary, and the spans of a trace."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

MOST_SPANS = 200_000
"""A trace leaves out a rank's stages beyond these, and keeps its tasks."""


class Span(NamedTuple):
    """In seconds since 1970, by the host's clock."""

    name: str
    start: float
    stop: float


class RankRecord(NamedTuple):
    seconds: dict[str, float]
    peak_bytes: int
    tasks: list[Span]
    stages: list[Span]


class Stopwatch:
    """Charges time to the innermost stage that is open."""

    def __init__(self, started: float, traces: bool = False) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.tasks: list[Span] = []
        self.stages: list[Span] = []
        self._open, self._since, self._traces = "start-up", started, traces
        self._unix_s = time.time() - time.monotonic()  # Of the monotonic clock's zero.

    def switch(self, name: str) -> str:
        now = time.monotonic()
        self.seconds[self._open] += now - self._since
        if self._traces and len(self.stages) < MOST_SPANS:
            self.stages.append(Span(self._open, self._unix_s + self._since, self._unix_s + now))
        closed, self._open, self._since = self._open, name, now
        return closed

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        outer = self.switch(name)
        yield
        self.switch(outer)

    @contextmanager
    def task(self, name: str) -> Iterator[None]:
        self.switch("other")
        start = self._since
        yield
        self.switch("waiting")
        self.tasks.append(Span(name, self._unix_s + start, self._unix_s + self._since))

    def record(self, peak_bytes: int) -> RankRecord:
        self.switch(self._open)
        return RankRecord(dict(self.seconds), peak_bytes, self.tasks, self.stages)
