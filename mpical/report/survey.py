"""Passes once over a stored term, and finds what stands out in it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpical.arrays import Array, ratio
from mpical.gains.format import Reason
from mpical.gains.read import StoredTerm
from mpical.report.text import percent

MORE_FLAGGED, NOISIER, LOUDER = 0.25, 2.0, 2.0
"""How far from the median antenna one is named: in its share flagged, and times in χ² and gain."""


@dataclass
class Survey:
    term: StoredTerm
    antennas: list[str]
    directions: list[str]
    reasons: Array
    """(n_ant, len(Reason)) counts of gains."""
    flagged_along: dict[str, list[Array]]
    """For `time` and `freq`, each window's (n_time, n_ant) or (n_freq, n_ant) share flagged."""
    amplitude: Array
    """(n_ant,) geometric means."""

    @property
    def flagged(self) -> Array:
        """(n_ant,) shares of the gains."""
        return 1 - ratio(self.reasons[:, Reason.NONE], self.reasons.sum(axis=1))

    @cached_property
    def chi2(self) -> Array:
        """(n_ant,) means, or 0 where there are none."""
        total, n = np.zeros((2, len(self.antennas)))
        if "chi2" in self.term:
            for window in self.term.solved_windows:
                for rows in window.slabs():
                    chi2 = np.nan_to_num(window.read("chi2", rows))
                    total, n = total + chi2.sum(axis=(0, 1)), n + (chi2 > 0).sum(axis=(0, 1))
        return ratio(total, n)

    def causes(self, antennas: int | slice = slice(None)) -> str:
        counts = self.reasons[antennas].reshape(-1, len(Reason)).sum(axis=0)
        share = percent(counts.sum() - counts[Reason.NONE], counts.sum())
        words = ", ".join(reason.words for reason in Reason if reason and counts[reason])
        return f"{share} ({words})" if words and "gain_flag_reasons" in self.term else share

    def bad_antennas(self) -> Iterator[tuple[str, str]]:
        """Yield a name, and what is wrong."""
        is_alive = self.flagged < 1
        if not is_alive.any():
            yield "Every antenna", f"flagged: {self.causes()}"
            return
        flagged, chi2, amplitude = (
            np.median(values[is_alive]) for values in (self.flagged, self.chi2, self.amplitude)
        )
        for ant, name in enumerate(self.antennas):
            if not is_alive[ant] or self.flagged[ant] > flagged + MORE_FLAGGED:
                yield name, f"flagged: {self.causes(ant)}"
            if not is_alive[ant]:
                continue
            if self.chi2[ant] > NOISIER * chi2 > 0:
                yield name, f"chi2 is {self.chi2[ant] / chi2:.3g} times the median antenna's"
            if not 1 / LOUDER < (louder := self.amplitude[ant] / amplitude) < LOUDER:
                yield name, f"amplitude is {louder:.3g} times the median antenna's"


def survey_term(term: StoredTerm) -> Survey:
    first = term.gain_windows[0]
    n_ant, has_reasons = len(first.antennas), "gain_flag_reasons" in term
    counts, log_power = np.zeros((n_ant, len(Reason)), int), np.zeros(n_ant)
    flagged_along: dict[str, list[Array]] = {"time": [], "freq": []}
    for window in term.gain_windows:
        in_time, in_freq = [], np.zeros((len(window.freq_hz), n_ant))
        for rows in window.slabs():
            flags = window.flags(rows)
            reasons = window.read("gain_flag_reasons", rows) if has_reasons else flags
            counts += np.transpose([(reasons == reason).sum((0, 1, 3)) for reason in Reason])
            in_time.append(flags.mean(axis=(1, 3)))
            in_freq += flags.mean(axis=3).sum(axis=0)
            power = (abs(window.values(rows)) ** 2).sum(axis=-1)
            is_good = ~flags & (power > 0) & np.isfinite(power)
            log_power += np.log(power, out=np.zeros(flags.shape), where=is_good).sum((0, 1, 3))
        flagged_along["time"].append(np.concatenate(in_time))
        flagged_along["freq"].append(in_freq / len(window.time_s))
    antennas = [name.strip() or f"#{ant}" for ant, name in enumerate(first.antennas)]
    directions = first.direction_names or list(map(str, range(first.n_dir)))
    n_hands = min(2, len(first.names))
    amplitude = np.sqrt(np.exp(ratio(log_power, counts[:, Reason.NONE])) / n_hands)
    return Survey(term, antennas, directions, counts, flagged_along, amplitude)
