"""A raw track, as a correlator gives it: calibrators and a target, with intents and with faults.

Each baseline has V = J_p B J_qᴴ + noise, where B is the sky's brightness and J = G D P: drifting
gains on a bandpass with delays, then leakage, then the rotation of the feed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpical import jones
from mpical.arrays import Array
from mpical.jones import DIAGONAL, FULL, Matrix
from mpical.ms.create import Columns, Subtables
from mpical.ms.feeds import Feeds, to_earth
from mpical.ms.forms import open_ms
from mpical.ms.metadata import read_metadata
from mpical.simulate.observation import BAND_HZ, INTEGRATION_S, START_S, Observation
from mpical.sky.coordinates import LIGHT_SPEED, frame

RISEN_S = START_S + 36_000
"""A time at which all four fields are above 25°."""
TARGET_SCAN = 6
"""A scan of the target is this many times as long as a calibrator's."""
TARGET_STOKES = np.array([1.0, 0.05, -0.04, 0.0])
"""I, Q, U and V in Jy at 1.25 GHz of the source at the target's centre."""
NEIGHBOUR_JY, NEIGHBOUR_LM = 0.3, np.radians([0.05, -0.1])
"""The target's other source, which is unpolarised. Both have a spectral index of −0.7."""
SECONDARY_STOKES = np.array([3.0, 0.04, 0.05, 0.0])
"""As TARGET_STOKES, with a spectral index of −0.4."""


class RawField(NamedTuple):
    name: str
    degrees: tuple[float, float]
    intents: tuple[str, ...]


FIELDS = (
    RawField("J1939-6342", (294.854279, -63.712675), ("CALIBRATE_BANDPASS", "CALIBRATE_FLUX")),
    RawField("3C286", (202.784542, 30.509167), ("CALIBRATE_POL_ANGLE",)),
    RawField("J1600-4800", (240.0, -48.0), ("CALIBRATE_AMPLI", "CALIBRATE_PHASE")),
    RawField("NGC0001", (243.0, -45.0), ("OBSERVE_TARGET",)),
)
PRIMARY, POLARISED, SECONDARY, TARGET = range(4)


def stokes_jy(field: int, freq_hz: Array) -> Array:
    """Return (4, n_chan): I, Q, U and V of the source at a field's centre."""
    if field in (SECONDARY, TARGET):
        stokes, index = (TARGET_STOKES, -0.7) if field == TARGET else (SECONDARY_STOKES, -0.4)
        return np.outer(stokes, (freq_hz / 1.25e9) ** index)
    x, square_m2 = np.log10(freq_hz / 1e9), (LIGHT_SPEED / freq_hz) ** 2
    if field == PRIMARY:  # Reynolds 1994.
        flux = 10 ** np.polyval([0.605334, -7.0977, 26.4908, -30.7667], x + 3)
        return np.outer([1, 0, 0, 0], flux)
    # Perley & Butler 2017, with the polarisation of Hugo & Perley 2024 below 1.7 GHz.
    flux = 10 ** np.polyval([0.0357, -0.1798, -0.4507, 1.2481], x)
    high = 0.080 - 0.053 * square_m2 - 0.015 * np.log10(square_m2)
    low = 0.029 - 0.172 * square_m2 - 0.067 * np.log10(square_m2)
    angle = np.radians(29.53 + square_m2 * (4005.88 * x**3 - 39.38))
    linear = flux * np.where(freq_hz < 1.1e9, low, high) * np.exp(2j * angle)
    return np.array([flux, linear.real, linear.imag, 0 * flux])


def brightness(stokes: Array, is_circular: bool) -> Matrix:
    i, q, u, v = stokes
    parallel, cross = (v, q + 1j * u) if is_circular else (q, u + 1j * v)
    return dict(zip(FULL, [i + parallel, cross, cross.conj(), i - parallel], strict=True))


def neighbour_jy(uvw: Array, freq_hz: Array) -> Array:
    """Return its (n_row, n_chan) visibilities, from (n_row, 3) UVW in metres."""
    lmn = np.append(NEIGHBOUR_LM, np.sqrt(1 - NEIGHBOUR_LM @ NEIGHBOUR_LM) - 1)
    phase = np.outer(uvw @ lmn, 2 * np.pi / LIGHT_SPEED * freq_hz).astype(np.float32)
    flux = (NEIGHBOUR_JY * (freq_hz / 1.25e9) ** -0.7).astype(np.float32)
    return flux * (np.cos(phase) + 1j * np.sin(phase))


@dataclass
class RawTrack:
    """`n_scan` counts the target's scans, and `n_time` the integrations in a calibrator's."""

    observation: Observation
    has_faults: bool = True
    """Interference, a dead dish, and a reference antenna that is flagged for two scans."""
    has_intents: bool = True

    def __post_init__(self) -> None:
        observation = self.observation
        self.schedule = [PRIMARY, POLARISED, SECONDARY, *[TARGET, SECONDARY] * observation.n_scan]
        self.schedule.append(PRIMARY)
        self.times, start = [], RISEN_S
        for field in self.schedule:
            n_time = observation.n_time * (TARGET_SCAN if field == TARGET else 1)
            self.times.append(start + INTEGRATION_S * np.arange(n_time))
            start += n_time * INTEGRATION_S + observation.scan_gap_s
        positions_m = observation.subtables()["ANTENNA"][0]["POSITION"]
        centres = [tuple(np.radians(field.degrees)) for field in FIELDS]
        self.feeds = Feeds(positions_m, ["ALT-AZ"] * observation.n_ant, centres, {})
        outwards = np.linalg.norm(positions_m - np.median(positions_m, axis=0), axis=1).argsort()
        self.reference, self.dead = int(outwards[0]), int(outwards[observation.n_ant // 2])

    def subtables(self) -> Subtables:
        tables = self.observation.subtables([field.name for field in FIELDS])
        for column in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):
            tables["FIELD"][0][column] = np.array(self.feeds.directions)[:, None]
        tables["OBSERVATION"][0]["TIME_RANGE"] = np.array([[RISEN_S, self.times[-1][-1]]])
        modes = [",".join(f"{intent}#ON_SOURCE" for intent in field.intents) for field in FIELDS]
        return tables | ({"STATE": [{"OBS_MODE": np.array(modes)}]} if self.has_intents else {})

    def partitions(self) -> Iterator[Columns]:
        """Yield the rows of each scan and window, in pieces as long as a calibrator's scan."""
        observation = self.observation
        for scan, window in product(range(len(self.schedule)), range(observation.n_window)):
            rng = np.random.default_rng([observation.seed, scan, window])
            for time_s in self.times[scan].reshape(-1, observation.n_time):
                yield self._rows(rng, scan, window, time_s)

    def _jones(self, field: int, window: int, time_s: float) -> Matrix:
        """Return G D P, with elements (n_ant, n_chan)."""
        observation, shape = self.observation, (2, self.observation.n_ant, 1)
        rng = np.random.default_rng([observation.seed, 1 << 20])
        freq_hz, hours = observation.freq_hz(window), (time_s - RISEN_S) / 3600

        def scatter(rms: float) -> Array:
            return rng.normal(0, rms, shape) + 1j * rng.normal(0, rms, shape)

        # The hands drift together, by 2% and 0.3 rad over hours, and apart by a tenth of a degree.
        swing = scatter(1)[0] * np.sin(hours + rng.uniform(0, 7, shape[1:]))
        drift = 0.02 * swing.real + 0.3j * swing.imag + scatter(0.002) * np.sin(hours)
        band = (freq_hz - np.mean(BAND_HZ)) / np.ptp(BAND_HZ)
        leakage = scatter(0.015) + scatter(0.01) * band
        rng = np.random.default_rng([observation.seed, 1 << 21, window])
        ripple = scatter(0.04) * np.sin(20 * band + rng.uniform(0, 7, shape))
        edges = 1 - 0.4 * np.linspace(-1, 1, len(freq_hz)) ** 8
        # Each hand has its own phase and delay, so the reference has a cross-hand phase and delay.
        phase = rng.uniform(0, 7, shape) + 2 * np.pi * rng.normal(0, 2e-9, shape) * freq_hz
        gains = rng.uniform(0.7, 1.4, shape) * edges * np.exp(drift + ripple + 1j * phase)
        angle = self.feeds.parallactic(field, np.array([time_s]))
        whole = jones.product(
            dict(zip(DIAGONAL, gains, strict=True)),
            {(0, 0): 1, (0, 1): leakage[0], (1, 0): leakage[1], (1, 1): 1},
            jones.feed_rotation(angle, observation.circular, lambda x: np.exp(1j * x)),
        )
        return {element: value.astype(np.complex64) for element, value in whole.items()}

    def _rows(self, rng: np.random.Generator, scan: int, window: int, time_s: Array) -> Columns:
        observation, field = self.observation, self.schedule[scan]
        ant1, ant2 = (ant.astype(np.int32) for ant in np.triu_indices(observation.n_ant))
        freq_hz = observation.freq_hz(window)
        shape = (len(time_s), len(ant1), len(freq_hz), 4)
        sensitivity = np.random.default_rng(observation.seed).uniform(0.85, 1.15, observation.n_ant)
        sigma = (observation.noise * sensitivity[ant1] * sensitivity[ant2]).astype(np.float32)
        data = rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
        data *= sigma[:, None, None]
        axes = frame(*self.feeds.directions[field])
        uvw = self.feeds.positions_m @ to_earth(time_s) @ axes.T
        uvw = uvw[:, ant2] - uvw[:, ant1]
        centre = brightness(stokes_jy(field, freq_hz), observation.circular)
        for time, now_s in enumerate(time_s):
            sky = {element: value.astype(np.complex64) for element, value in centre.items()}
            if field == TARGET:
                sky = jones.add([sky, dict.fromkeys(DIAGONAL, neighbour_jy(uvw[time], freq_hz))])
            gain = self._jones(field, window, now_s)
            if self.has_faults:
                for value in gain.values():
                    value[self.dead] = 0
            pair = ({e: value[ant] for e, value in gain.items()} for ant in (ant1, ant2))
            for element, value in jones.corrupt(next(pair), sky, next(pair)).items():
                data[time, ..., FULL.index(element)] += value
        data[:, ant1 == ant2, :, ::3] = 400  # The system's own noise power.

        flags = np.zeros(shape, bool)
        if self.has_faults:
            self._interfere(rng, data)
            if scan in (4, 5):
                flags[:, (ant1 == self.reference) | (ant2 == self.reference)] = True
        ids = {"FIELD_ID": field, "DATA_DESC_ID": window, "SCAN_NUMBER": scan + 1}
        ids["STATE_ID"] = field if self.has_intents else -1
        cubes, by_corr = {"DATA": data, "FLAG": flags}, sigma[:, None].repeat(4, axis=1)
        return observation.row_columns(time_s, (ant1, ant2), ids, uvw, by_corr, cubes)

    def _interfere(self, rng: np.random.Generator, data: Array) -> None:
        """Add bursts to (n_time, n_baseline, n_chan, 4), with another phase on each baseline.

        One channel in 32 has 50 Jy for a third of the time. A tenth of the baselines have 20 Jy
        across the band in one integration.
        """
        n_time, n_baseline, n_chan, _ = data.shape

        def phasors(*shape: int) -> Array:
            return np.exp(2j * np.pi * rng.random((*shape, 4)))

        for chan in range(n_chan // 3 % 32, n_chan, 32):
            times = np.flatnonzero(rng.random(n_time) < 1 / 3)
            data[times, :, chan] += 50 * phasors(len(times), n_baseline)
        hit = np.flatnonzero(rng.random(n_baseline) < 0.1)
        data[rng.integers(n_time), hit] += 20 * phasors(len(hit), n_chan)


class TargetScore(NamedTuple):
    stokes: Array
    """(4,): the fitted I, Q, U and V in Jy, to compare with TARGET_STOKES."""
    chi2: float
    """The mean of w |DATA − planted sky|² in the parallel hands."""
    unflagged: float
    """The share of the cross-correlations."""


def score_target(path: Path) -> TargetScore:
    """Fit the central source in a calibrated set of the target alone, with the set's weights."""
    sums, norms, chi2, n_used, n_all = np.zeros(4, complex), np.zeros(4), 0.0, 0, 0
    with open_ms(path) as ms:
        metadata = read_metadata(ms)
        for integration in metadata.integrations:
            window = metadata.windows[integration["DATA_DESC_ID"]]
            is_circular, freq_hz = window.correlations[0] == "RR", window.freq_hz
            rows = np.arange(integration["first_row"], integration["last_row"] + 1)
            rows = rows[ms.read("ANTENNA1", rows) != ms.read("ANTENNA2", rows)]
            rows = rows[ms.read("DATA_DESC_ID", rows) == integration["DATA_DESC_ID"]]
            weight = ms.read("WEIGHT_SPECTRUM", rows) * ~ms.read("FLAG", rows)
            data = ms.read("DATA", rows).copy()
            data[..., ::3] -= neighbour_jy(ms.read("UVW", rows), freq_hz)[..., None]
            spectrum = stokes_jy(TARGET, freq_hz)[0, :, None]
            sums += (weight * spectrum * data).sum(axis=(0, 1))
            norms += (weight * spectrum**2).sum(axis=(0, 1))
            true = spectrum * [*brightness(TARGET_STOKES, is_circular).values()]
            chi2 += (weight * jones.power(data - true))[..., ::3].sum()
            n_used += int(np.count_nonzero(weight[..., ::3]))
            n_all += data[..., ::3].size
    basis = [[*brightness(unit, is_circular).values()] for unit in np.eye(4)]
    stokes = np.linalg.solve(np.transpose(basis), sums / norms).real
    return TargetScore(stokes, chi2 / n_used, n_used / n_all)
