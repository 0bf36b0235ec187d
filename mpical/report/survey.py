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
        measures = self.flagged, self.chi2, self.amplitude
        if (self.flagged == 1).all():
            yield "Every antenna", f"flagged: {self.causes()}"
        for ant, fault in standing_out(*measures):
            if self.antennas[ant][0] != "#" or self.flagged[ant] < 1:  # Not a blank that pads.
                yield self.antennas[ant], fault or f"flagged: {self.causes(ant)}"


def standing_out(flagged: Array, chi2: Array, amplitude: Array) -> Iterator[tuple[int, str]]:
    """Yield antennas whose (n_ant,) measures are far from the others', and how; "" for flags."""
    if not (is_alive := flagged < 1).any():
        return
    usual_flagged, usual_chi2, usual = (np.median(x[is_alive]) for x in (flagged, chi2, amplitude))
    for ant in range(len(flagged)):
        if not is_alive[ant] or flagged[ant] > usual_flagged + MORE_FLAGGED:
            yield ant, ""
        if is_alive[ant] and chi2[ant] > NOISIER * usual_chi2 > 0:
            yield ant, f"chi2 is {chi2[ant] / usual_chi2:.3g} times the median antenna's"
        if is_alive[ant] and not 1 / LOUDER < (louder := amplitude[ant] / usual) < LOUDER:
            yield ant, f"amplitude is {louder:.3g} times the median antenna's"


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
