"""How work is shared, as the stages below `run` see it. Here, one process does it all."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from mpical.errors import Stopped


class Spread(Protocol):
    """Maps a function over items, perhaps on other ranks. So both must be fit to pickle.

    hosts : for each item, the host that should have it, if that is in the job
    """

    def __call__(
        self, function: Callable[[Any], Any], items: Sequence[Any], hosts: Sequence[str] = ()
    ) -> list[Any]: ...


FEW_ITEMS = 64

stopping = threading.Event()
"""Set once the run has been asked to stop."""


def check_stop() -> None:
    """Call wherever nothing is half written."""
    if stopping.is_set():
        raise Stopped("Stopped by a signal. To go on, run again with output.resume=true.")


def alone(
    function: Callable[[Any], Any], items: Sequence[Any], hosts: Sequence[str] = ()
) -> list[Any]:
    """A run may stop between two items. The first is always done."""
    results: list[Any] = []
    for item in items:
        if results:
            check_stop()
        results.append(function(item))
    return results


def if_many(
    spread: Spread, function: Callable[[Any], Any], items: Sequence[Any], hosts: Sequence[str] = ()
) -> list[Any]:
    """Spread items that are so light that a few are not worth sending."""
    return (alone if len(items) < FEW_ITEMS else spread)(function, items, hosts)


class Team:
    """The ranks that share a task. Each must make the same calls, in the same order."""

    rank, size = 0, 1

    def sum(self, values: Any) -> None:
        """Replace a contiguous array by its sum over the team."""

    def exchange(self, items: list[Any]) -> list[Any]:
        """Send one item to each member, and return one from each."""
        return items

    def gather(self, item: Any) -> list[Any]:
        """Return every member's item."""
        return [item]
