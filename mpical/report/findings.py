"""What a run has found to be wrong. The terminal, the report and `Result` all show these."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpical.arrays import Array, ratio
from mpical.config.schema import Config
from mpical.gains.format import Reason
from mpical.plan.types import Partition, Setup
from mpical.report.survey import standing_out
from mpical.report.text import count, listed, percent, utc
from mpical.solve.stats import SNR_EDGES, SolverStats

NEARLY_ALL, LARGE_LOSS = 0.9, 0.1
BIASED = 0.01
"""The noise power, over the signal's, that raises an amplitude by a quarter of a percent."""
LOW_SNR, GOOD_SNR = 5, 10
"""Noise raises |g|² by 2 / SNR²: by 8% and 2%."""
POOR_FIT, NEIGHBOURS = 1.2, 3
"""An interval is named if, by 8σ, its χ² is over this many times that of so many on each side."""


class TermFindings:
    """Judges one term, from its stats in each chunk."""

    def __init__(self, setup: Setup, index: int, chunks: list[tuple[Partition, SolverStats]]):
        self.setup, self.index, self.chunks = setup, index, chunks
        self.term = chunks[0][0].terms[index]
        self.name, self.total = self.term.name, sum((stats for _, stats in chunks), SolverStats())
        self.by_field: dict[str, SolverStats] = defaultdict(SolverStats)
        for partition, stats in chunks:
            self.by_field[field_label(partition)] += stats
        self.in_use = setup.has_rows & setup.row_filter.antennas

    def warnings(self) -> Iterator[str]:
        yield from self._convergence()
        yield from self._poor_fits()
        yield from self._no_signal()
        yield from self._graph()
        yield from self._no_model()
        yield from self._low_snr()
        yield from self._reference()
        total = self.total
        if self.term.options.type == "amplitude" and total.chi2_after > BIASED * total.signal > 0:
            yield (
                f"{self.name} is fitted to moduli, and noise raises those: expect its gains to be "
                f"{total.chi2_after / total.signal / 4:.1%} too high, or more. Average the data "
                "first, or solve the type diag_complex."
            )
        n_gains, n_flagged = (self.of_antennas(x)[self.in_use].sum() for x in ("gains", "flagged"))
        if n_flagged - total.reasons[Reason.NO_MODEL] > NEARLY_ALL * n_gains:
            causes = ", ".join(self.flagged_shares())
            yield (
                f"{'ALL' if n_flagged == n_gains else 'NEARLY ALL'} GAINS OF {self.name} ARE "
                f"FLAGGED ({causes}). Check the flags, weights and model, and the selection."
            )

    def flagged_shares(self) -> dict[str, float]:
        """Return the share of the gains that is flagged, by cause."""
        counts, n_gains = self.total.reasons, self.total.reasons.sum()
        return {why.words: float(counts[why] / n_gains) for why in Reason if why and counts[why]}

    def bad_antennas(self) -> Iterator[tuple[int, str]]:
        """Yield each antenna in use that stands out from the others, and how."""
        n_solutions = self.of_antennas("solutions")
        flagged = ratio(self.of_antennas("flagged"), self.of_antennas("gains"))
        chi2 = ratio(self.of_antennas("chi2"), n_solutions)
        amplitude = np.exp(ratio(self.of_antennas("log amplitude"), n_solutions))
        for ant, fault in standing_out(flagged, chi2, amplitude):
            cause = "no signal" if self.of_antennas("no signal")[ant] else "flagged"
            if self.in_use[ant]:
                yield ant, f"{self.name}: {fault or f'{percent(flagged[ant])} {cause}'}"

    def of_antennas(self, name: str) -> Array:
        return self.total.of_antennas(name, self.setup.n_ant)

    def names(self, which: Array) -> str:
        """List the antennas that an (n_ant,) mask picks."""
        return listed([antenna_label(self.setup, ant) for ant in np.flatnonzero(which)])

    def _fields_with(self, reason: Reason) -> str:
        return listed([field for field, stats in self.by_field.items() if stats.reasons[reason]])

    def _convergence(self) -> Iterator[str]:
        least = self.setup.config.solver.convergence_fraction
        solved = [stats for _, stats in self.chunks if any(stats.iterations)]
        if n_short := sum(stats.n_converged < least * stats.n_intervals for stats in solved):
            yield (
                f"{self.name} did not converge in {n_short} of "
                f"{count(len(self.chunks), 'chunk')}. Raise its entry in solver.iter_recipe, or "
                "lengthen its intervals if the signal is weak."
            )

    def _poor_fits(self) -> Iterator[str]:
        by_window = defaultdict(list)
        for partition, stats in self.chunks:
            by_window[field_label(partition), partition.spw].extend(stats.interval_fits)
        found = [
            (excess, f"{field} at {utc(time_s)} and {hz / 1e6:.1f} MHz ({excess:.1f} times)")
            for (field, _), fits in by_window.items()
            for time_s, hz, excess in _outliers(np.reshape(fits, (-1, 4)))
        ]
        if found:
            yield (
                f"{self.name} has a much higher χ² in {count(len(found), 'interval')} than in "
                f"those around: {listed([words for _, words in sorted(found)[::-1]], 4)}. Its "
                "gains there may be wrong. Look for interference, and otherwise lengthen the "
                "intervals, or join directions that lie close together."
            )

    def _no_signal(self) -> Iterator[str]:
        n_dead, n_gains = self.of_antennas("no signal"), self.of_antennas("gains")
        if n_dead.any() and self.term.is_solved:
            shares = [
                f"{antenna_label(self.setup, ant)} ({percent(n_dead[ant], n_gains[ant])})"
                for ant in np.flatnonzero(n_dead)
            ]
            config = self.setup.config
            are_flagged = config.output.flags and config.solver.propagate_flags
            advice = (
                "So are their data. Lengthen" if are_flagged else "Flag the data too, or lengthen"
            )
            yield (
                f"{self.name} found no signal on {listed(shares)}, in "
                f"{self._fields_with(Reason.NO_SIGNAL)}. Those gains are flagged, here and where "
                f"they are loaded. {advice} the intervals if they are only weak."
            )
        # An antenna may be too weak to judge in any one interval, and not in all together.
        is_silent = np.zeros(len(n_dead), bool)
        for hand in (0, 1):
            excess, n_data = self.of_antennas(f"excess {hand}"), self.of_antennas(f"data {hand}")
            noise = self.of_antennas(f"noise {hand}")
            if (has_data := n_data > 0).any():
                expected = np.median(excess[has_data] / n_data[has_data]) * n_data
                would_show = expected > 10 * np.sqrt(2 * noise) + noise
                is_silent |= would_show & (excess < 0.02 * expected)
        if is_silent.any():
            yield (
                f"{self.name} found almost no signal on {self.names(is_silent)}, but could not "
                "flag each such gain. They are only noise: flag those antennas in the data."
            )

    def _graph(self) -> Iterator[str]:
        total, n_gains = self.total, self.total.reasons.sum()
        if not self.term.is_solved:
            return
        if n := total.reasons[Reason.NOT_JOINED]:
            yield (
                f"{percent(n, n_gains)} of {self.name}'s gains are flagged, because "
                f"{self.names(self.of_antennas('not joined') > 0)} are not joined to the rest of "
                f"the array by any baseline, in {self._fields_with(Reason.NOT_JOINED)}. Check the "
                "flags and input_ms.select_uv_range, or lengthen the intervals."
            )
        n_open = {
            field: stats.reasons[Reason.OPEN_AMPLITUDE] + stats.n_open_amplitudes
            for field, stats in self.by_field.items()
        }
        if n := sum(n_open.values()):
            done = "They fit these data, but may be wrong on other baselines"
            yield (
                f"The baselines close no triangle, and so cannot fix the amplitudes, for "
                f"{percent(n, n_gains)} of {self.name}'s gains, in "
                f"{listed([field for field in n_open if n_open[field]])}. "
                f"{done if total.n_open_amplitudes else 'They are flagged'}. Check the flags and "
                "input_ms.select_uv_range, lengthen the intervals, or solve for phases alone."
            )

    def _no_model(self) -> Iterator[str]:
        lacking: dict[str, set[int]] = {}
        for partition, stats in self.chunks:
            if stats.reasons[Reason.NO_MODEL] and self.term.is_solved:
                lacking.setdefault(field_label(partition), set()).add(partition.spw)
        spws = {partition.spw for partition, _ in self.chunks}
        where = [
            field if some == spws else f"{field} (window {listed(list(map(str, sorted(some))))})"
            for field, some in lacking.items()
        ]
        if where:
            needs = "polarised " if self.term.gain_type.fits_cross_hands else ""
            yield (
                f"{self.name} has no model for {listed(where)}, or for some scans there. Those "
                f"data are left unflagged, and {self.name} does not correct them. Give them a "
                f"{needs}model in input_model.recipe, or leave them out with "
                "input_ms.select_fields."
            )

    def _low_snr(self) -> Iterator[str]:
        for field, stats in self.by_field.items():
            histograms = np.atleast_2d(stats.snr_counts)
            medians = {d: _median_snr(c) for d, c in enumerate(histograms) if c.any()}
            weak = [direction for direction, snr in medians.items() if snr < LOW_SNR]
            if not weak:
                continue
            snr, which = min(medians.values()), listed(list(map(str, weak)))
            where = f"{field}, direction {which}" if self.term.n_dir > 1 else field
            if snr < SNR_EDGES[0]:
                yield (
                    f"{self.name} has a median signal-to-noise ratio below 1 in {where}. Its gains "
                    "are noise, and would put a ghost of the model into the data. Check that the "
                    "model is that of this field, or make the intervals over 100 times as large."
                )
            else:
                yield (
                    f"{self.name} has a median signal-to-noise ratio of {snr:.1f} in {where}, "
                    "which biases amplitudes and scatters phases. "
                    f"{self._interval_that_would_do(field, snr)}"
                )

    def _interval_that_would_do(self, field: str, snr: float) -> str:
        """The ratio grows as the root of the data. Take longer intervals first, then wider ones."""
        partition = next(part for part, _ in self.chunks if field_label(part) == field)
        grid, name = partition.terms[self.index].grid, self.name
        n_time, n_chan = int(grid.time.lengths.max()), int(grid.freq.lengths.max())
        needed = n_time * n_chan * (GOOD_SNR / snr) ** 2
        times = int(min(np.ceil(needed / n_chan), np.diff(partition.time_chunks).max()))
        chans = int(min(np.ceil(needed / times), np.diff(partition.freq_chunks).max()))
        options = [f"{name}.time_interval={times}"] if times > n_time else []
        options += [f"{name}.freq_interval={chans}"] if chans > n_chan else []
        reached = snr * np.sqrt(times * max(chans, n_chan) / (n_time * n_chan))
        if reached >= LOW_SNR:
            return f"{' and '.join(options)} would give about {reached:.0f}."
        return (
            f"An interval needs {(GOOD_SNR / snr) ** 2:.0f} times the data, which is more than a "
            "chunk: lengthen the chunks, or join scans with input_ms.group_by."
        )

    def _reference(self) -> Iterator[str]:
        setup, n_used = self.setup, self.of_antennas("reference")
        named = [a for a in setup.references[: setup.n_named_references] if setup.has_rows[a]]
        used = [antenna for antenna in setup.references if n_used[antenna]]
        if not used or (len(used) == 1 and (used[0] in named or not named)):
            return
        first = used[0] if used[0] in named or not named else named[0]
        others = (n_used > 0) & (np.arange(len(n_used)) != first)
        jump = ""
        if len(used) > 1 and (setup.config.output.products or setup.config.output.split_path):
            jump = (
                "The cross-hand phase jumps there in this run's products, but not where the "
                "gains are loaded. "
            )
        yield (
            f"The reference antenna, {first} ({setup.antennas[first].strip()}), has no {self.name} "
            f"solution in {int(n_used[others].sum()):,} of {count(int(n_used.sum()), 'interval')}, "
            f"where {self.names(others)} stood in. {jump}Choose a "
            "solver.reference_antenna that always has data."
        )


def loss_warnings(
    n_unflagged: Counter[str], lost: dict[str, Counter[str]], config: Config
) -> Iterator[str]:
    """Both are by field: the visibilities that came unflagged, and those of them lost by cause."""
    output = config.output
    for field, causes in lost.items():
        if causes.total() > LARGE_LOSS * n_unflagged[field] > 0:
            whole = max(n_unflagged[field], causes.total())
            shares = ", ".join(f"{percent(n, whole)} {cause}" for cause, n in causes.most_common())
            has_all_flags = config.solver.propagate_flags or not causes["flagged gains"]
            is_flagged = (output.flags or output.split_path) and has_all_flags
            state = "newly flagged" if is_flagged else "bad, and not all flagged"
            undo = ", and `mpical restore` undoes it" if is_flagged and output.flags else ""
            yield (
                f"{percent(causes.total(), whole)} of the data of {field} are {state}: {shares}. "
                f"`mpical report` shows where{undo}."
            )


def antenna_label(setup: Setup, antenna: Any) -> str:
    return setup.antennas[antenna].strip() or f"#{antenna}"


def field_label(partition: Partition) -> str:
    return partition.field_name.strip() or f"field {partition.keys['FIELD_ID']}"


def _outliers(fits: Array) -> Array:
    """Return the (n, 3) seconds, hertz and excess of those of `interval_fits` that stand out.

    χ² must exceed the median of its neighbours' both in time and in frequency, so that neither a
    noisy part of the band nor a noisy spell counts.
    """
    if len(fits) < 2:
        return np.empty((0, 3))
    time, freq = (np.unique(x, return_inverse=True)[1] + NEIGHBOURS for x in fits.T[:2])
    chi2 = np.full((time.max() + NEIGHBOURS + 1, freq.max() + NEIGHBOURS + 1), np.inf)
    chi2[time, freq] = fits[:, 2]
    steps = np.setdiff1d(np.arange(-NEIGHBOURS, NEIGHBOURS + 1), 0)[:, None]
    usual = np.zeros(len(fits))
    for around in (chi2[time + steps, freq], chi2[time, freq + steps]):
        median = np.sort(around, axis=0)[np.isfinite(around).sum(axis=0) // 2, np.arange(len(fits))]
        usual = np.maximum(usual, np.where(np.isfinite(median), median, 0))
    excess = ratio(fits[:, 2], usual)
    return np.column_stack([fits[:, :2], excess])[excess > POOR_FIT + 8 / np.sqrt(fits[:, 3])]


def _median_snr(counts: Array) -> float:
    """From a histogram between SNR_EDGES. Below them it is 0, and above them infinite."""
    middles = [0, *np.sqrt(SNR_EDGES[1:] * SNR_EDGES[:-1]), np.inf]
    return float(middles[np.searchsorted(counts.cumsum(), counts.sum() / 2)])
