"""How a term fared, in numbers that add over intervals and tasks."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from mpical.arrays import Array
from mpical.gains.format import Reason

CONVERGED, STILL_MOVING = 1e-3, 1e-2
"""Limits on `chi2_change_over_noise`: for an epoch that ends until_converged, and for a warning."""
SNR_EDGES = np.geomspace(1, 10, 21)


@dataclass
class SolverStats:
    """A journal stores these fields by name."""

    chi2_before: float = 0.0
    n_before: float = 0.0
    chi2_after: float = 0.0
    n_after: float = 0.0
    """χ² and the number of data in it, before the first update and after the latest."""
    signal: float = 0.0
    """Σ w |fitted visibility|²."""
    chi2_change: float = 0.0
    """In the latest update."""
    n_unknowns: int = 0
    n_intervals: int = 0
    n_converged: int = 0
    n_open_amplitudes: int = 0
    """Unflagged gains whose baselines close no loop of odd length; see `solve.graph`."""
    reasons: Array = field(default_factory=lambda: np.zeros(len(Reason), int))
    """The number of gains that are flagged for each Reason."""
    iterations: list[int] = field(default_factory=list)
    """For each update, those of its slowest interval."""
    snr_counts: Array = field(default_factory=lambda: np.zeros((), np.int32))
    """(n_dir, len(SNR_EDGES) + 1): a histogram of the unflagged gains' signal-to-noise ratios."""
    by_antenna: Array = field(default_factory=lambda: np.zeros((), np.float32))
    """(len(BY_ANTENNA), n_ant) sums; see `solve.judge` and `Solution.final_stats`."""
    transfer: Counter[str] = field(default_factory=Counter)
    """What became of loaded gains; see `gains.findings`."""
    interval_fits: list[list[float]] = field(default_factory=list)
    """With several directions, each interval: seconds, hertz, reduced χ², degrees of freedom."""

    BY_ANTENNA: ClassVar[tuple[str, ...]] = (
        *("gains", "flagged", "no signal", "not joined"),
        *("solutions", "reference", "chi2", "log amplitude"),
        *(f"{name} {hand}" for name in ("excess", "data", "noise") for hand in (0, 1)),
    )

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "SolverStats":
        """Fields that an older release did not write keep their defaults."""
        stats = cls()
        for name in saved.keys() & vars(stats):
            kind = type(default := getattr(stats, name))
            setattr(
                stats, name, (np.array if isinstance(default, np.ndarray) else kind)(saved[name])
            )
        stats.reasons = np.pad(stats.reasons, (0, len(Reason) - len(stats.reasons)))
        return stats

    def set_antennas(self, name: str, values: Array) -> None:
        if not self.by_antenna.ndim:
            self.by_antenna = np.zeros((len(self.BY_ANTENNA), len(values)), np.float32)
        self.by_antenna[self.BY_ANTENNA.index(name)] = values

    def of_antennas(self, name: str, n_ant: int) -> Array:
        """Return one of BY_ANTENNA, as (n_ant,)."""
        sums = np.broadcast_to(self.by_antenna, (len(self.BY_ANTENNA), n_ant))
        return sums[self.BY_ANTENNA.index(name)].astype(float)

    def __add__(self, other: "SolverStats") -> "SolverStats":
        total = SolverStats(**{name: vars(self)[name] + vars(other)[name] for name in vars(self)})
        if self.iterations and other.iterations:
            total.iterations = list(map(max, self.iterations, other.iterations))
        return total

    def chi2_change_over_noise(self, criteria: float) -> float:
        """Return the change of χ² in units of the noise limit, which is σ²/2 for each unknown."""
        limit = self.chi2_after / max(1, self.n_after) / 2 * self.n_unknowns
        # Without noise there is no such limit, and steps are judged as those of iterations are.
        limit = max(limit, 1e4 * max(criteria, 1e-7) ** 2 * self.signal)
        return self.chi2_change / limit if limit else 0.0

    @property
    def converged_fraction(self) -> float:
        return self.n_converged / max(1, self.n_intervals)
