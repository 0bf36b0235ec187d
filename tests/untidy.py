"""Small observations of a calibrator and a target, with troubles planted in them. Plain NumPy.

Gains are (window, time, antenna, chan, hand), and visibilities
(window, time, baseline, chan, 2, 2). Masks broadcast to the visibilities.
"""

from pathlib import Path

import numpy as np
from planting import EYE, stored
from running import term

from mpical.ms.create import write_casacore, write_zarr
from mpical.simulate.observation import Observation

N_SCAN, N_TIME, INTEGRATION_S, SLEW_S = 5, 4, 8.0, 40.0
CYCLE_S = 2 * (N_TIME * INTEGRATION_S + SLEW_S)
"""From one scan of the calibrator to the next. Those are scans 0, 2 and 4."""
DRIFT = 0.02 + 0.3j
"""The most that the logarithm of a gain changes in a cycle."""
WIDTH_HZ = 4e6
CROSS = ~EYE.astype(bool)

BUILT_IN = ["gap in a scan", "overlapping windows", "weak calibrator"]
"""Troubles that shape the observation. The others are methods, which spoil it in this order."""
SPOILERS = [
    "dead antenna",
    "dead hand",
    "reference flagged",
    "hand flagged",
    "cross hands flagged",
    "two halves",
    "no short baselines",
    "scans begin flagged",
    "scattered flags",
    "edges flagged",
    "channel flagged",
    "not a number",
    "jittered times",
    "no model",
    "antennas reordered",
    "antennas padded",
    "window split off",
]
TROUBLES = [*BUILT_IN, *SPOILERS]


def draw_troubles(seed):
    """Return two to four. The first ten seeds have every one between them."""
    rng, n = np.random.default_rng([seed, 1]), len(TROUBLES)
    picked = {seed % n, (seed + n // 2 + seed // n) % n, *rng.integers(0, n, rng.integers(3))}
    return [TROUBLES[index] for index in sorted(picked)]


class Untidy:
    """Besides the data, it knows what may fairly become of each visibility of the target.

    touched : may be flagged
    excused : {pattern: mask} of those that may be wrong, if a warning matches the pattern
    needed  : patterns that a warning must match
    slack   : (window, 1, antenna, chan) fractional error of gains that had to be guessed
    """

    def __init__(self, seed, troubles):
        rng = self.rng = np.random.default_rng(seed)
        self.troubles, self.notes = troubles, []
        self.n_ant, self.n_chan = rng.integers(6, 10), rng.integers(8, 17)
        self.circular, self.suffix = rng.random() < 0.5, rng.choice([".ms", ".zarr"])
        self.reference = rng.choice([0, rng.integers(self.n_ant)])
        self.ant1, self.ant2 = (ant.astype("i4") for ant in np.triu_indices(self.n_ant, 1))
        self.scan = np.arange(N_SCAN).repeat(N_TIME)
        self.is_target = self.scan % 2 == 1
        self.time_s = np.arange(len(self.scan)) * INTEGRATION_S + self.scan * SLEW_S
        overlaps = "overlapping windows" in troubles
        starts = np.arange(2 if overlaps else rng.choice([1, 1, 2])) * (self.n_chan - 2 * overlaps)
        self.freq_hz = 1.2e9 + WIDTH_HZ * (starts[:, None] + np.arange(self.n_chan))
        self._choose_chain()
        self._plant_gains()
        self._observe()

        self.flags, self.touched = np.zeros((2, *self.data.shape), bool)
        self.slack = np.zeros((len(starts), 1, self.n_ant, self.n_chan))
        self.excused, self.needed, self.dead, self.lost_reference = {}, [], [], False
        self.jitter_s, self.fields_solved = np.zeros(self.data.shape[1:3]), [0]
        self.rows_of_antennas, self.n_rows_of_antennas = np.arange(self.n_ant), self.n_ant
        self.windows, self.chans, self.is_split = list(range(len(starts))), slice(None), False
        if "weak calibrator" in troubles:
            self.touched[:], self.excused["signal-to-noise"] = True, True
        for trouble in filter(troubles.__contains__, SPOILERS):
            getattr(self, trouble.replace(" ", "_"))()
        self.touched |= self.flags
        # A dead feed must be named, unless its data are of no use for another reason.
        if {"weak calibrator", "two halves", "no short baselines"}.isdisjoint(troubles):
            is_unused = (
                self.flags.any(axis=(-2, -1), keepdims=True)
                if self.chain == "complex"
                else self.flags
            )
            self.needed += [
                f"no signal on.*A{ant:03}" for ant, mask in self.dead if (mask & ~is_unused).any()
            ]
        if self.chain == "complex":  # It mixes the correlations.
            self.touched |= self.touched.any(axis=(-2, -1), keepdims=True)

    def __str__(self):
        shape = f"{self.n_ant} antennas, reference {self.reference}, {len(self.freq_hz)} window(s)"
        chain = f"{self.chain} with G every {self.terms['G']['time_interval']}"
        return "; ".join([chain, shape, ", ".join(self.troubles) or "clean", *self.notes])

    def _choose_chain(self):
        rng, chains = self.rng, ["G", "KGB", "KGB over all scans", "complex"]
        self.chain = str(rng.choice(chains[: 3 if "cross hands flagged" in self.troubles else 4]))
        times = str(rng.choice(["0", "0", "2", "16s"]))
        if "K" not in self.chain:
            self.terms = {"G": term("diag_complex" if self.chain == "G" else "complex", times, 1)}
            return
        steady = {"respect_scan_boundaries": self.chain == "KGB"}
        self.terms = {
            "K": term(str(rng.choice(["delay", "delay_and_offset"])), 0, 0, **steady),
            "G": term("diag_complex", times, 0),
            "B": term("diag_complex", 0, 1, **steady),
        }

    def _plant_gains(self):
        """Each window has its own electronics. The drift is steady, and the same in both hands."""

        def spread(limit, *shape):
            return self.rng.uniform(-1, 1, shape) * limit

        each = (len(self.freq_hz), 1, self.n_ant, 1, 2)
        x = np.linspace(-1, 1, self.n_chan)[:, None]
        phase = spread(np.pi, *each) + spread(np.pi, *each) * x + spread(0.3, *each) * x**2
        phase[:, :, self.reference, :, 1] = phase[:, :, self.reference, :, 0]
        size = spread(0.3, *each) + spread(0.1, *each) * x - (0.3 + spread(0.1, *each)) * x**2
        rate = spread(DRIFT.real, self.n_ant, 1, 1) + 1j * spread(DRIFT.imag, self.n_ant, 1, 1)
        drift = rate * (self.time_s / CYCLE_S)[:, None, None, None]
        if "gap in a scan" in self.troubles:
            self.time_s[: N_TIME // 2] -= 3600
            drift[: N_TIME // 2] += 1j * spread(np.pi, self.n_ant, 1, 1)
        self.log_gains = size + 1j * phase + drift

    def _observe(self):
        """The calibrator is resolved and unpolarised, and the target is strongly polarised."""
        rng, gains = self.rng, np.exp(self.log_gains)
        shape = (*gains.shape[:2], len(self.ant1), self.n_chan)

        def normal(*shape):
            return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)

        self.sigma = rng.uniform(0.002, 0.006)
        n_joined = 3 if "all scans" in self.chain else 1  # The solutions are then no stronger.
        flux = self.sigma / 2 / n_joined**0.5 if "weak calibrator" in self.troubles else 1
        stokes_i = rng.uniform(0.8, 1.2, shape) * np.exp(2j * np.pi * rng.random(shape))
        self.sky = stokes_i[..., None, None] * EYE
        self.sky[:, ~self.is_target] *= flux
        self.model = self.sky * ~self.is_target[:, None, None, None, None]
        self.sky[:, self.is_target] += 0.3 * normal(*self.sky[:, self.is_target].shape)
        self.net = gains[:, :, self.ant1, :, :, None] * gains[:, :, self.ant2, :, None, :].conj()
        self.noise = self.sigma * normal(*self.sky.shape)
        self.data = self.net * self.sky + self.noise

    # Masks.

    def during(self, scans=(0, 2, 4)):
        return np.isin(self.scan, scans)[:, None, None, None, None]

    def baselines(self, is_picked):
        return is_picked[:, None, None, None]

    def feeds(self, antenna, hands=(0, 1)):
        """Return the correlations in which some hands of an antenna take part."""
        is_picked = np.isin([0, 1], hands)
        first, second = (self.baselines(ant == antenna) for ant in (self.ant1, self.ant2))
        return first & is_picked[:, None] | second & is_picked

    def channels(self, chans):
        return np.isin(np.arange(self.n_chan), chans)[:, None, None]

    def _any_antenna(self):
        return self.reference if self.rng.random() < 0.3 else self.rng.integers(self.n_ant)

    def _miss_a_scan(self, antenna):
        """Its gain is unknown for a cycle, in which it and the array's mean can drift apart."""
        self.slack[:, :, antenna] += 2 * abs(DRIFT)

    def _halves(self):
        """Return (n_baseline,) masks: between two halves, and within that without the reference."""
        is_far = self.rng.permutation(self.n_ant) < self.n_ant // 2
        is_far ^= is_far[self.reference]
        self.notes.append(f"far half {np.flatnonzero(is_far).tolist()}")
        return is_far[self.ant1] != is_far[self.ant2], is_far[self.ant1] & is_far[self.ant2]

    def _excuse(self, pattern, mask):
        self.excused[pattern] = self.excused.get(pattern, False) | mask

    # The troubles.

    def dead_antenna(self, hands=(0, 1)):
        """It gives only noise, and nothing says so. No warning excuses its data."""
        antenna, is_throughout = self._any_antenna(), self.rng.random() < 0.6
        scans = range(N_SCAN) if is_throughout else [self.rng.choice([0, 2, 4])]
        self.notes.append(f"hands {list(hands)} of {antenna} dead in scans {list(map(int, scans))}")
        self.data = np.where(self.feeds(antenna, hands) & self.during(scans), self.noise, self.data)
        neighbours = np.add.outer(scans, [-1, 0, 1])
        self.touched |= self.feeds(antenna, hands) & self.during(neighbours)
        self.lost_reference |= is_throughout and antenna == self.reference
        self.dead.append((antenna, self.feeds(antenna, hands) & self.during(scans) & ~CROSS))

    def dead_hand(self):
        self.dead_antenna([int(self.rng.integers(2))])

    def reference_flagged(self):
        scan = self.rng.choice([0, 2, 4])
        self.notes.append(f"reference flagged in scan {scan}")
        self.flags |= self.feeds(self.reference) & self.during([scan])
        self._miss_a_scan(self.reference)

    def hand_flagged(self):
        antenna, hand = self._any_antenna(), self.rng.integers(2)
        self.notes.append(f"hand {hand} of {antenna} flagged")
        self.flags |= self.feeds(antenna, [hand])
        self.lost_reference |= antenna == self.reference

    def cross_hands_flagged(self):
        self.flags |= CROSS & self.during(range(0, N_SCAN, self.rng.integers(1, 3)))

    def two_halves(self):
        """The far half has its own phase, and its own phase between the hands."""
        between, within_far = map(self.baselines, self._halves())
        self.flags |= between & self.during()
        self.touched[:] = True
        self._excuse("not joined", between | within_far & (CROSS | (self.chain == "complex")))
        # A half that loses an antenna may be left with one baseline.
        loses_baselines = not {"scattered flags", "not a number"}.isdisjoint(self.troubles)
        self._excuse("amplitudes", self._loses_antennas() or loses_baselines)
        self._excuse("not joined", self._loses_antennas())

    def no_short_baselines(self):
        """Only baselines between two halves are left: one half may grow as the other shrinks."""
        between = self.baselines(self._halves()[0])
        self.flags |= ~between & self.during()
        self.touched[:] = True
        self._excuse("amplitudes", ~between | CROSS | (self.chain == "complex"))

    def _loses_antennas(self):
        losses = {"dead antenna", "dead hand", "reference flagged", "hand flagged"}
        return bool(losses.union(["no short baselines"]).intersection(self.troubles))

    def scans_begin_flagged(self):
        is_early = np.arange(len(self.scan)) % N_TIME < self.rng.integers(2, N_TIME)
        self.flags |= is_early[:, None, None, None, None] & self.during()

    def scattered_flags(self):
        self.flags |= self.rng.random((*self.data.shape[:-2], 1, 1)) < 0.05

    def edges_flagged(self):
        """On the calibrator, so that the bandpass is unknown where the target has data."""
        n_low, n_high = self.rng.integers(1, 3, 2)
        edges = self.channels([*range(n_low), *range(self.n_chan - n_high, self.n_chan)])
        self.flags |= edges & self.during()
        self.touched |= edges
        self._excuse("far in frequency", edges)

    def channel_flagged(self):
        """On the calibrator. The bandpass may depart from the line between its neighbours."""
        chan = self.rng.integers(3, self.n_chan - 3)
        self.flags |= self.channels([chan]) & self.during()
        bend = np.diff(self.log_gains[:, :1, :, chan - 1 : chan + 2], 2, axis=3)
        self.slack[..., chan] += abs(bend).max(axis=(3, 4))

    def not_a_number(self):
        is_spoilt = self.rng.random(self.data.shape) < 0.005
        self.data[is_spoilt] = self.rng.choice([np.nan, np.inf], is_spoilt.sum())
        self.touched |= is_spoilt

    def jittered_times(self):
        limit_s = self.rng.choice([0.005, INTEGRATION_S / 5])
        self.jitter_s = self.rng.uniform(-limit_s, limit_s, self.jitter_s.shape)

    def no_model(self):
        """The target is selected for the solve too, where its MODEL_DATA is 0."""
        self.fields_solved = []
        self.needed.append("no model.*target|target.*no model")

    def antennas_reordered(self):
        self.rows_of_antennas, self.is_split = self.rng.permutation(self.n_ant), True

    def antennas_padded(self):
        self.n_rows_of_antennas, self.is_split = self.n_ant + 4, True
        used = np.sort(self.rng.permutation(self.n_rows_of_antennas)[: self.n_ant])
        self.rows_of_antennas = used[self.rows_of_antennas]

    def window_split_off(self):
        """The last window, without its edge channels, becomes the target's window 0."""
        self.windows, self.chans, self.is_split = self.windows[-1:], slice(1, -1), True

    # The Measurement Sets.

    def write(self, folder):
        """Return the set to solve on, and the one that holds the target, which may be the same."""
        whole = Path(folder, f"whole{self.suffix}")
        everything = range(len(self.freq_hz)), slice(None), np.arange(self.n_ant), self.n_ant
        self._write(whole, range(N_SCAN), *everything)
        if not self.is_split:
            return whole, whole
        split = Path(folder, f"target{self.suffix}")
        antennas = self.rows_of_antennas, self.n_rows_of_antennas
        self._write(split, [1, 3], self.windows, self.chans, *antennas)
        return whole, split

    def _write(self, path, scans, windows, chans, rows, n_rows):
        freq_hz = self.freq_hz[windows][:, chans]
        layout = Observation(
            n_rows, n_chan=freq_hz.shape[1], n_window=len(freq_hz), circular=self.circular
        )
        subtables = layout.subtables(["calibrator", "target"])
        for window, channels_hz in zip(subtables["SPECTRAL_WINDOW"], freq_hz, strict=True):
            window["CHAN_FREQ"], window["CHAN_WIDTH"][:] = channels_hz[None], WIDTH_HZ
        antenna = subtables["ANTENNA"][0]
        names, blanks = np.full(n_rows, "", "U4"), np.setdiff1d(range(n_rows), rows)
        names[rows], names[blanks[:1]] = antenna["NAME"][: self.n_ant], "A001"  # Before it moved.
        antenna["NAME"], antenna["POSITION"][blanks[1:]] = names, 0

        groups, uvw = [], layout.antenna_uvw(5.2e9)
        for scan in scans:
            now = self.scan == scan
            ant1, ant2 = (np.tile(rows[ant], N_TIME).astype("i4") for ant in (self.ant1, self.ant2))
            for ddid, window in enumerate(windows):
                cubes = {"DATA": self.data, "MODEL_DATA": self.model, "FLAG": self.flags}
                cubes = {
                    k: v[window, now][:, :, chans].reshape(len(ant1), -1, 4)
                    for k, v in cubes.items()
                }
                keys = {"SCAN_NUMBER": scan + 1, "FIELD_ID": scan % 2, "DATA_DESC_ID": ddid}
                groups.append(
                    {k: v if k == "FLAG" else v.astype("c8") for k, v in cubes.items()}
                    | {k: np.full(len(ant1), v, "i4") for k, v in keys.items()}
                    | {
                        "TIME": (5.2e9 + self.time_s[now, None] + self.jitter_s[now]).ravel(),
                        "INTERVAL": np.full(len(ant1), INTEGRATION_S),
                        "ANTENNA1": ant1,
                        "ANTENNA2": ant2,
                        "UVW": uvw[ant2] - uvw[ant1],
                        "FLAG_ROW": np.zeros(len(ant1), bool),
                        "WEIGHT": np.full((len(ant1), 4), self.sigma**-2, "f4"),
                    }
                )
        if self.suffix == ".ms":
            write_casacore(path, subtables, groups)
        else:
            write_zarr(path, subtables, groups, 100)

    def of_target(self, values):
        """Return the part of some visibilities, or of a mask, that `read` returns."""
        whole = np.broadcast_to(values, self.data.shape)
        return whole[self.windows][:, self.is_target][:, :, :, self.chans]

    def read(self, path, column):
        shape = self.of_target(True).shape
        scans = stored(path, column).reshape(-1, shape[0], N_TIME, *shape[2:])
        return (scans if self.is_split else scans[1::2]).swapaxes(0, 1).reshape(shape)
