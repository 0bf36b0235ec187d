"""What ranks tell rank 0 of their work."""

from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import msgspec
import numpy as np

from mpical.arrays import Array
from mpical.solve.stats import SolverStats


@dataclass
class TaskRecord:
    """What came of a task, or of a part of one."""

    number: int
    counts: Array = field(default_factory=lambda: np.zeros(4, np.int64))
    """Samples that were usable, flagged, empty and invalid."""
    tallies: list[SolverStats] = field(default_factory=list)
    has_settled: bool = True
    changes_flags: bool = False
    lost: Counter[str] = field(default_factory=Counter)
    """Samples that came unflagged and should not stay so, by cause."""

    def add(self, part: "TaskRecord") -> None:
        self.counts = self.counts + part.counts
        self.tallies = [
            a + b for a, b in zip_longest(self.tallies, part.tallies, fillvalue=SolverStats())
        ]
        self.has_settled &= part.has_settled
        self.changes_flags |= part.changes_flags
        self.lost += part.lost

    def as_json(self) -> dict[str, Any]:
        return msgspec.to_builtins(self, enc_hook=lambda value: value.tolist())

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "TaskRecord":
        tallies = [
            SolverStats(**own | {"reasons": np.array(own["reasons"])}) for own in saved["tallies"]
        ]
        counts, lost = np.array(saved["counts"]), Counter(saved["lost"])
        return replace(cls(**saved), counts=counts, tallies=tallies, lost=lost)
