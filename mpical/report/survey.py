"""Passes once over a stored term, and finds what stands out in it."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mpical.arrays import Array, ratio
from mpical.gains.format import Reason
from mpical.gains.read import by_window
from mpical.report.text import percent
from mpical.storage.zarr_groups import Group

MORE_FLAGGED, NOISIER, LOUDER = 0.25, 2.0, 2.0
"""How far from the median antenna one is named: in its share flagged, and times in χ² and gain."""


class Survey:
    def __init__(self, name: str, groups: list[Group]) -> None:
        self.name, self.groups, self.type = name, groups, groups[0].attrs["TYPE"]
        self.sources = by_window(groups)
        self.antennas = [own.strip() or f"#{at}" for at, own in enumerate(self.sources[0].antennas)]
        n_ant, n_dir = self.sources[0].is_ever_solved.shape[1:]
        self.directions = self.sources[0].direction_names or [str(at) for at in range(n_dir)]
        self.reasons = np.zeros((n_ant, len(Reason)), int)
        """Each antenna's gains, by Reason."""
        self.flagged_in_time: list[Array] = []
        self.flagged_in_freq: list[Array] = []
        """For each window, the (n, n_ant) share that is flagged."""
        self.has_reasons = "gain_flag_reasons" in groups[0]
        power = np.zeros(n_ant)
        for source in self.sources:
            in_time, in_freq = [], np.zeros((len(source.freq_hz), n_ant))
            for rows in source.slabs():
                flags = source.read("gain_flags", rows) != 0
                reasons = source.read("gain_flag_reasons", rows) if self.has_reasons else flags
                self.reasons += np.transpose([(reasons == own).sum((0, 1, 3)) for own in Reason])
                in_time.append(flags.mean(axis=(1, 3)))
                in_freq += flags.mean(axis=3).sum(axis=0)
                squares = (abs(source.read("gains", rows)) ** 2).sum(axis=-1)
                is_good = ~flags & (squares > 0) & np.isfinite(squares)
                power += np.log(squares, out=np.zeros(flags.shape), where=is_good).sum((0, 1, 3))
            self.flagged_in_time.append(np.concatenate(in_time))
            self.flagged_in_freq.append(in_freq / len(source.time_s))
        self.flagged = 1 - ratio(self.reasons[:, Reason.NONE], self.reasons.sum(axis=1))
        n_hands = min(2, len(self.sources[0].names))
        self.amplitude = np.sqrt(np.exp(ratio(power, self.reasons[:, Reason.NONE])) / n_hands)
        """Each antenna's geometric mean."""

    @cached_property
    def chi2(self) -> Array:
        """Each antenna's mean, or 0 if it has none."""
        total, n = np.zeros((2, len(self.antennas)))
        prefix = "param" if "params" in self.groups[0] else "gain"
        for source in by_window(self.groups, prefix) if "chi2" in self.groups[0] else []:
            for rows in source.slabs():
                chi2 = np.nan_to_num(source.read("chi2", rows))
                total, n = total + chi2.sum(axis=(0, 1)), n + (chi2 > 0).sum(axis=(0, 1))
        return ratio(total, n)

    def causes(self, antennas: int | slice = slice(None)) -> str:
        counts = self.reasons[antennas].reshape(-1, len(Reason)).sum(axis=0)
        words = [own.words for own in Reason if own and counts[own] and self.has_reasons]
        share = percent(counts.sum() - counts[Reason.NONE], counts.sum())
        return share + (f" ({', '.join(words)})" if words else "")

    def bad_antennas(self) -> Iterator[tuple[str, str]]:
        """Yield a name, and what is wrong."""
        is_alive = self.flagged < 1
        if not is_alive.any():
            yield "Every antenna", f"flagged: {self.causes()}"
            return
        flagged, chi2, amplitude = (
            np.median(own[is_alive]) for own in (self.flagged, self.chi2, self.amplitude)
        )
        for at, name in enumerate(self.antennas):
            if not is_alive[at] or self.flagged[at] > flagged + MORE_FLAGGED:
                yield name, f"flagged: {self.causes(at)}"
            if is_alive[at] and self.chi2[at] > NOISIER * chi2 > 0:
                yield name, f"chi2 is {self.chi2[at] / chi2:.3g} times the median antenna's"
            if (
                is_alive[at]
                and not 1 / LOUDER < (louder := self.amplitude[at] / amplitude) < LOUDER
            ):
                yield name, f"amplitude is {louder:.3g} times the median antenna's"

    def unconverged(self, least: float) -> Iterator[tuple[Group, tuple[int, int], float]]:
        """Yield each chunk in which under a share of the solutions converged, and its share."""
        for group in filter(lambda own: "conv_perc" in own, self.groups):
            shares = group["conv_perc"].read()
            for time, freq in np.argwhere((shares < least) & (group["conv_iter"].read() > 0)):
                yield group, (int(time), int(freq)), float(shares[time, freq])
