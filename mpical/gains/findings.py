"""Counts how far loaded gains lie from the stored solutions, and says so at the end of a run.

The counts add over tasks. Some keys end with a detail after a colon: an antenna, or a distance.
"""

from collections import Counter
from collections.abc import Callable

import numpy as np

from mpical.arrays import Array
from mpical.config.schema import TermOptions
from mpical.gains.format import Reason
from mpical.gains.read import StoredWindow
from mpical.gains.transfer import Transferred

HOUR_S, DAY_S = 3600.0, 86400.0
FAR_CYCLES, BANDPASS_SOLUTIONS = 3.0, 8
"""A term with no more solutions across the band than this is taken to follow changes in time. Such
gains are far at this many calibrator cycles, or an hour if that is longer. Any are far at a day."""
BEYOND_WIDTHS, BETWEEN_WIDTHS, FAR_SHARE_OF_BAND = 0.75, 1.5, 0.05
"""Far in frequency, in widths of a solution: beyond the ends; or between, if also this share."""
AXES = {"time": "time", "freq": "frequency"}


def count_transfer(
    done: Transferred,
    window: StoredWindow,
    drifts: bool,
    has_slopes: bool,
    antennas: list[str],
    has_data: Callable[[], Array],
) -> Counter[str]:
    """Count the gains of one subtask, with the stored antennas and directions that it uses.

    drifts     : whether the gain type holds the antennas' phases or amplitudes
    has_slopes : whether its parameters hold beyond the channels that they were found from
    has_data   : returns (n_time, n_freq, n_ant) where any data are unflagged; it reads them
    """
    is_good = np.broadcast_to(done.reasons == 0, done.quantities.shape[:-1])
    counts = Counter({"loaded": is_good.size})
    for reason in (Reason.NO_SIGNAL, Reason.TOO_FAR):
        if (is_flagged := done.reasons == reason).any():
            by_antenna = np.broadcast_to(is_flagged, is_good.shape).sum(axis=(0, 1, 3, 4))
            for name, n in zip(antennas, by_antenna.tolist(), strict=True):
                counts[f"{reason.words}:{name}"] += n
    far_s = DAY_S
    if drifts and len(window.freq_hz) <= BANDPASS_SOLUTIONS:
        far_s = min(DAY_S, max(HOUR_S, FAR_CYCLES * window.cycle_s))
    width_hz = np.inf if has_slopes else window.spacing_hz
    far_hz, band_hz = BEYOND_WIDTHS * width_hz, window.band_hz[1] - window.band_hz[0]
    gap_hz = max(BETWEEN_WIDTHS * width_hz, FAR_SHARE_OF_BAND * band_hz)
    for axis, (distance, is_beyond), limit in (
        ("time", done.in_time, far_s),
        ("freq", done.in_freq, np.where(done.in_freq.is_beyond, far_hz, gap_hz)),
    ):
        for word, where in (("bridged", ~is_beyond), ("extrapolated", is_beyond)):
            if (where := where & (distance > 0)).any():
                counts[f"{word} {axis}"] = int(np.count_nonzero(where & is_good))
        is_far = distance > limit
        if is_far.any() and (is_far & is_good).any():
            is_far = is_far & is_good & has_data()[..., None, None]
            furthest = np.broadcast_to(distance, is_far.shape)[is_far].max(initial=0)
            counts[f"far {axis}:{furthest:.3g}"] = int(is_far.sum())
    return +counts


def transfer_findings(
    name: str, options: TermOptions, counts: Counter[str]
) -> tuple[list[str], list[str]]:
    """Return lines for the log, and warnings, from one term's counts over the whole run."""

    def details(key: str) -> list[str]:
        return [full.partition(":")[2] for full in counts if full.startswith(f"{key}:")]

    def share(key: str) -> str:
        n = sum(n for full, n in counts.items() if full.partition(":")[0] == key)
        return f"{100 * n / counts['loaded']:.3g}%"

    parts = [
        f"{share(f'{word} {axis}')} {word} in {AXES[axis]}"
        for axis in AXES
        for word in ("bridged", "extrapolated")
        if counts[f"{word} {axis}"]
    ]
    if details(key := Reason.TOO_FAR.words):
        parts.append(f"{share(key)} flagged as too far from a solution")
    lines = [f"Of the gains that {name} loaded: {', '.join(parts)}."] if parts else []
    warnings = []
    if silent := details(key := Reason.NO_SIGNAL.words):
        warnings.append(
            f"{name} loaded solutions in which {', '.join(sorted(silent))} had no signal. Those "
            f"are not bridged, so {share(key)} of its gains are flagged. If the antennas worked "
            "on these data, load gains from a time when they did."
        )
    for axis, words in AXES.items():
        if details(key := f"far {axis}") and getattr(options, f"max_gap_{axis}") is None:
            furthest = max(map(float, details(key)))
            distance = f"{furthest / HOUR_S:.3g} h" if axis == "time" else f"{furthest / 1e6:g} MHz"
            warnings.append(
                f"{share(key)} of the gains that {name} loaded are far in {words} from any "
                f"solution, by up to {distance}, and may be wrong. Solve nearer to those data, or "
                f"set {name}.max_gap_{axis} to flag what lies beyond it."
            )
    return lines, warnings
