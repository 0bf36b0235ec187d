"""Skies and planted gains. Gains are matrices of (n_time, n_ant, n_chan) arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpical import jones
from mpical.arrays import Array
from mpical.jones import DIAGONAL, FULL, Matrix
from mpical.simulate.observation import BAND_HZ, Observation
from mpical.sky.coordinates import LIGHT_SPEED


class PointSky(NamedTuple):
    """Unpolarised points: (n_source, 2) l and m, and (n_source,) Jy in the middle of the band."""

    lm: Array
    flux_jy: Array
    spectral_index: float
    is_known: bool = True
    """If not, MODEL_DATA holds 1 Jy at the centre."""

    def predict(self, uvw: Array, freq_hz: Array, sources: slice = slice(None)) -> Array:
        """Return (n_ant, n_ant, n_chan) visibilities in Jy, from (n_ant, 3) UVW in metres."""
        lm = self.lm[sources]
        lmn = np.column_stack([lm, np.sqrt(1 - (lm**2).sum(axis=1)) - 1])
        phase = 2 * np.pi / LIGHT_SPEED * np.multiply.outer(freq_hz, uvw @ lmn.T)
        flux = np.outer((freq_hz / np.mean(BAND_HZ)) ** self.spectral_index, self.flux_jy[sources])
        voltage = (np.sqrt(flux)[:, None] * np.exp(-1j * phase)).astype(np.complex64)
        return np.moveaxis(voltage @ voltage.conj().swapaxes(1, 2), 0, -1)


def field(rng: np.random.Generator) -> PointSky:
    lm = np.radians(0.7) * np.sqrt(rng.random(13)) * np.exp(2j * np.pi * rng.random(13))
    return PointSky(np.column_stack([lm.real, lm.imag]), np.geomspace(2, 0.1, 13), 0.0)


def patches(rng: np.random.Generator) -> PointSky:
    centres = np.radians(0.7) * np.sqrt(rng.random(10)) * np.exp(2j * np.pi * rng.random(10))
    lm = centres.repeat(5) + np.radians(0.02) * (rng.normal(size=(50, 2)) @ [1, 1j])
    flux_jy = np.outer(np.geomspace(2, 0.3, 10), [0.5, 0.2, 0.15, 0.1, 0.05]).ravel()
    return PointSky(np.column_stack([lm.real, lm.imag]), flux_jy, -0.7)


def calibrator(rng: np.random.Generator) -> PointSky:
    return PointSky(np.zeros((1, 2)), np.array([5.0]), -0.7)


def secondary(rng: np.random.Generator) -> PointSky:
    return PointSky(np.zeros((1, 2)), np.array([2.0]), -0.4, is_known=False)


class Planter:
    """Draws the gains of one scan and window, and counts the real numbers that data can measure."""

    def __init__(
        self, rng: np.random.Generator, observation: Observation, scan: int, window: int
    ) -> None:
        self.rng, self.observation, self.scan, self.window = rng, observation, scan, window
        self.freq_hz = observation.freq_hz(window)
        self.shape = (observation.n_time, observation.n_ant, observation.n_chan)
        self.n_unknowns = 0

    def delays(self, delay_s: float = 1e-10, phase: float = 0.3, per_scan: bool = False) -> Matrix:
        """exp(iθ + 2πiτ(ν − ν_c)) for each hand. `phase` and `delay_s` are the rms of θ and τ."""
        shape = (2, 1 if per_scan else self.shape[0], self.shape[1], 1)
        offset_hz = self.freq_hz - self.freq_hz.mean()
        angles = self.rng.normal(0, phase, shape)
        angles = angles + 2 * np.pi * self.rng.normal(0, delay_s, shape) * offset_hz
        if not per_scan:
            self.n_unknowns += 4 * self.shape[0] * (self.shape[1] - 1)
        return dict(zip(DIAGONAL, np.exp(1j * angles), strict=True))

    def scatter(self, cell: tuple[int, int], diagonal: float, off_diagonal: float = 0) -> Matrix:
        """The identity plus complex noise that is constant in cells of (integrations, channels)."""
        n_time, n_ant, n_chan = self.shape
        times, chans = np.arange(n_time) // cell[0], np.arange(n_chan) // cell[1]
        shape = (2, times[-1] + 1, n_ant, chans[-1] + 1)
        gain = {}
        for row, column in FULL if off_diagonal else DIAGONAL:
            real, imag = self.rng.normal(0, diagonal if row == column else off_diagonal, shape)
            gain[row, column] = ((row == column) + real + 1j * imag)[times][..., chans]
        # An unpolarised sky hides one phase for each hand, or else a whole unitary matrix.
        self.n_unknowns += int(shape[1] * shape[3]) * len(gain) * (2 * n_ant - 1)
        return gain

    def bandpass(self) -> Matrix:
        amplitudes = self.rng.uniform(0.7, 1.4, (2, 1, self.shape[1], 1))
        return jones.product(
            dict(zip(DIAGONAL, amplitudes, strict=True)),
            self.delays(5e-9, 2.0, per_scan=True),
            self.scatter((self.shape[0], 1), 0.05),
        )


def _peeling(planter: Planter) -> list[Matrix]:
    delays = planter.delays()
    return [delays, jones.product(delays, planter.scatter((16, 128), 0.15))]


def _track(planter: Planter) -> list[Matrix]:
    """One bandpass and a slow drift throughout; on the target, also the selfcal gains."""
    observation, n_ant = planter.observation, planter.shape[1]
    rng = np.random.default_rng([observation.seed, planter.window])
    bandpass = Planter(rng, observation, planter.scan, planter.window).bandpass()
    rates = rng.normal(0, 0.03, (2, 1, n_ant, 1)) + 1j * rng.normal(0, 1, (2, 1, n_ant, 1))
    hours = (observation.time_s(planter.scan) - observation.time_s(0)[0])[:, None, None] / 3600
    steady = jones.product(dict(zip(DIAGONAL, np.exp(rates * hours), strict=True)), bandpass)
    if TRACK[planter.scan % len(TRACK)] != "target":
        return [steady, steady]
    return [jones.product(steady, gain) for gain in _peeling(planter)]


TRACK = ("primary", "secondary", "target", "secondary", "target", "secondary")


@dataclass(frozen=True)
class Scene:
    meaning: str
    skies: dict[str, Callable[[np.random.Generator], PointSky]]
    """By the name of each field."""
    plant: Callable[[Planter], list[Matrix]]
    """Returns the net gain in each direction."""
    recipe: str = "MODEL_DATA"
    schedule: tuple[str, ...] = ("simulated",)
    """The field of each scan, over and over."""
    patch_size: int = 0
    """If set, the recipe names patches of so many sources, which go to catalogues, not columns."""

    @property
    def sources(self) -> dict[str, slice]:
        """Those of the sky that each name in the recipe stands for."""
        if size := self.patch_size:
            names = self.recipe.split(":")
            return {name: slice(d * size, (d + 1) * size) for d, name in enumerate(names)}
        columns = {"MODEL_DATA": slice(None), "PEEL": slice(1)}
        return {name: span for name, span in columns.items() if name in self.recipe}


SCENES = {
    "calibrator": Scene(
        "5 Jy at the centre; amplitude, delay, phase and bandpass for each scan",
        {"simulated": calibrator},
        lambda planter: [planter.bandpass()],
    ),
    "delays": Scene(
        "13 points; a delay and a phase for each integration",
        {"simulated": field},
        lambda planter: [planter.delays()],
    ),
    "selfcal": Scene(
        "as delays; the brightest point, in column PEEL, has its own gain for each 16 × 128",
        {"simulated": field},
        _peeling,
        "MODEL_DATA~PEEL:PEEL",
    ),
    "jones": Scene(
        "13 points; a full Jones matrix for each 4 × 32",
        {"simulated": field},
        lambda planter: [planter.scatter((4, 32), 0.15, 0.05)],
    ),
    "polarised": Scene(
        "delays times jones",
        {"simulated": field},
        lambda planter: [jones.product(planter.delays(), planter.scatter((4, 32), 0.15, 0.05))],
    ),
    "directions": Scene(
        "10 patches of 5 points, listed in OUT.sky.*; each has a gain for each 8 × 64",
        {"simulated": patches},
        lambda planter: [planter.scatter((8, 64), 0.15) for _ in range(10)],
        ":".join(f"patch{d}" for d in range(10)),
        patch_size=5,
    ),
    "track": Scene(
        "six scans: a primary, a 2 Jy secondary modelled as 1 Jy, and the selfcal field as target",
        {"primary": calibrator, "secondary": secondary, "target": field},
        _track,
        "MODEL_DATA~PEEL:PEEL",
        TRACK,
    ),
}
