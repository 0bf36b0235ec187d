"""How a run went, as `mpical.calibrate` returns it."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class TermResult:
    type: str
    iterations: int
    """Those of the slowest interval, added over the term's updates."""
    converged: float | None
    """The share of intervals that converged. None if the term was not solved."""
    chi2_before: float | None
    chi2_after: float | None
    """The mean of w·|residual|², before the term's first update and after its last."""
    flagged: dict[str, float]
    """The share of the gains that is flagged, by cause."""


@dataclass(frozen=True)
class Result:
    gain_directory: str | None
    """For `mpical.open_gains`. None if nothing was written."""
    terms: dict[str, TermResult] = field(default_factory=dict)
    samples: dict[str, int] = field(default_factory=dict)
    """Cross-correlation visibilities that were used, flagged, empty and invalid."""
    lost: dict[str, int] = field(default_factory=dict)
    """Visibilities that came unflagged and should not stay so, by cause."""
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0.0
    peak_bytes: int = 0
    """Of the rank that took the most memory."""
    steps: dict[str, "Result"] = field(default_factory=dict)
    """For a configuration with steps, each that ran, by name. The warnings are then those of all,
    and the gains, terms and counts those of the last calibration."""
