"""How a term fared, in numbers that add over intervals and tasks."""

from dataclasses import dataclass, field

import numpy as np

from mpical.arrays import Array
from mpical.gains.reasons import Reason


@dataclass
class Tally:
    chi2_before: float = 0.0
    n_before: float = 0.0
    chi2_after: float = 0.0
    n_after: float = 0.0
    n_intervals: int = 0
    n_converged: int = 0
    n_other_reference: int = 0
    reasons: Array = field(default_factory=lambda: np.zeros(len(Reason), int))
    """Gain cells by Reason."""
    iterations: list[int] = field(default_factory=list)
    """For each turn, those of its slowest interval."""

    def __add__(self, other: "Tally") -> "Tally":
        total = Tally(**{name: value + getattr(other, name) for name, value in vars(self).items()})
        if self.iterations and other.iterations:
            total.iterations = list(map(max, self.iterations, other.iterations))
        return total

    @property
    def converged_fraction(self) -> float:
        return self.n_converged / max(1, self.n_intervals)
