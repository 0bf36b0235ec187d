"""The flux-density standards: where they lie, their spectra on each scale, and their polarisation.

Perley & Butler 2017 (ApJS 230, 7), Scaife & Heald 2012 (MNRAS 423, L30), Reynolds 1994 (ATNF memo
AT/39.3/040), Partridge et al. 2016 (ApJ 821, 61), Perley & Butler 2013 (ApJS 206, 16), and Hugo &
Perley 2024 (SARAO memo SSA-0004E-001).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from mpical.arrays import Array
from mpical.sky.catalogue import Catalogue
from mpical.sky.coordinates import LIGHT_SPEED, Position, unit_vectors

ARCSEC = np.radians(1 / 3600)
MATCH_RAD = 60 * ARCSEC
"""How far a field's phase centre may lie from its standard."""
LEAST_POLARISED_HZ = 0.5e9
"""Below this, Faraday rotation within the sources leaves them unpolarised."""


class Spectrum(NamedTuple):
    """log₁₀(S / Jy) = Σ terms_k log₁₀ᵏ(ν / unit_hz), which holds within `range_hz`."""

    range_hz: tuple[float, float]
    unit_hz: float
    terms: tuple[float, ...]
    break_hz: float = np.inf
    terms_above: tuple[float, ...] = (0.0,)

    def flux_jy(self, freq_hz: Array) -> Array:
        x = np.log10(freq_hz / self.unit_hz)
        below, above = polyval(x, self.terms), polyval(x, self.terms_above)
        return 10 ** np.where(freq_hz < self.break_hz, below, above).clip(-30, 30)


class LinearPolarisation(NamedTuple):
    """p and χ, from a table at TABLE_HZ, or else by Hugo & Perley's formulas for 3C286."""

    range_hz: tuple[float, float]
    percent: tuple[float, ...] = ()
    degrees: tuple[float, ...] = ()

    def fraction(self, freq_hz: Array) -> Array:
        """Return (Q + iU) / I = p exp(2iχ), (n_chan,). Beyond the range, its ends are held."""
        freq_hz = freq_hz.clip(*self.range_hz)
        if self.percent:
            p = np.interp(freq_hz, TABLE_HZ, self.percent) / 100
            return p * np.exp(2j * np.radians(np.interp(freq_hz, TABLE_HZ, self.degrees)))
        square_m, x = (LIGHT_SPEED / freq_hz) ** 2, np.log10(freq_hz / 1e9)
        p = np.where(
            freq_hz < 1.1e9,
            0.029 - 0.172 * square_m - 0.067 * np.log10(square_m),
            0.080 - 0.053 * square_m - 0.015 * np.log10(square_m),
        )
        low_deg, high_deg = 29.53 + square_m * (4005.88 * x**3 - 39.38), 32.64 - 85.37 * square_m
        return p * np.exp(2j * np.radians(np.where(freq_hz < 1.7e9, low_deg, high_deg)))


class Standard(NamedTuple):
    name: str
    position: Position
    """In J2000."""
    longest_waves: float
    """The baseline, in wavelengths, on which it has lost about 5% of a point's amplitude."""
    spectra: dict[str, Spectrum]
    polarisations: dict[str, LinearPolarisation]
    """Both are by the name of the scale, in order of preference."""

    @property
    def is_polarised(self) -> bool:
        """Whether it is polarised by a known fraction and angle."""
        return bool(self.polarisations)

    def offset_rad(self, centre: Position) -> float:
        return float(np.linalg.norm(unit_vectors(*self.position) - unit_vectors(*centre)))


@dataclass(frozen=True)
class StandardSky(Catalogue):
    """A standard as a catalogue of one point, on a scale of flux and one of polarisation or ""."""

    standard: Standard
    scale: str
    polarisation_scale: str

    @property
    def stokes_present(self) -> tuple[int, ...]:
        return (0, 1, 2) if self.polarisation_scale else (0,)

    def stokes(self, freq_hz: Array, which: tuple[int, ...]) -> Array:
        i = self.standard.spectra[self.scale].flux_jy(freq_hz)
        known = self.standard.polarisations.get(self.polarisation_scale)
        linear = i * (known.fraction(freq_hz) if known else 0j)
        stokes = np.stack([i, linear.real, linear.imag, 0 * i])[list(which)]
        return stokes[None].repeat(len(self), axis=0)


def find_standard(position: Position) -> Standard | None:
    """Return the standard within MATCH_RAD of a J2000 position in radians, if there is one."""
    return next((item for item in STANDARDS if item.offset_rad(position) < MATCH_RAD), None)


def _at(ra: str, dec: str) -> Position:
    hours, degrees = (polyval(1 / 60, [abs(float(n)) for n in x.split(":")]) for x in (ra, dec))
    return float(np.radians(15 * hours)), float(np.radians(degrees) * (-1 if "-" in dec else 1))


def _perley(*terms: float, ghz: tuple[float, float] = (0.05, 50)) -> dict[str, Spectrum]:
    return {"Perley-Butler-2017": Spectrum((ghz[0] * 1e9, ghz[1] * 1e9), 1e9, terms)}


def _scaife(flux_jy: float, *terms: float) -> dict[str, Spectrum]:
    return {"Scaife-Heald-2012": Spectrum((30e6, 300e6), 150e6, (np.log10(flux_jy), *terms))}


def _tabled(percent: str, degrees: str) -> dict[str, LinearPolarisation]:
    columns = (tuple(map(float, text.split())) for text in (percent, degrees))
    return {"Perley-Butler-2013": LinearPolarisation((1.05e9, 43.5e9), *columns)}


TABLE_HZ = 1e9 * np.array(
    [1.05, 1.45, 1.64, 1.95, 2.45, 2.95, 3.25, 4.5, 5.0, 6.5, 8.1, 12.8, 15.5, 22.4, 36.5, 43.5]
)
REYNOLDS = (-30.7667, 26.4908, -7.0977, 0.605334)

# fmt: off
STANDARDS = [
    Standard("3C48", _at("01:37:41.30", "33:09:35.1"), 70e3,
        _scaife(64.768, -0.387, -0.420, 0.181) | _perley(1.3253, -0.7553, -0.1914, 0.0498), {}),
    Standard("J0408-6545", _at("04:08:20.379", "-65:45:09.08"), 100e3,
        {"MeerKAT-2016": Spectrum((0.5e9, 3.5e9), 1e6, (-0.9790, 3.3662, -1.1216, 0.0861))}, {}),
    Standard("3C123", _at("04:37:04.38", "29:40:13.8"), 1e3,
        _perley(1.8017, -0.7884, -0.1035, -0.0248, 0.0090), {}),
    Standard("3C138", _at("05:21:09.90", "16:38:22.1"), 60e3,
        _perley(1.0088, -0.4981, -0.1552, -0.0102, 0.0223, ghz=(0.2, 50)),
        _tabled("5.6 7.5 8.4 9.0 10.4 10.7 10.0 10.0 10.4 9.8 10.4 8.4 7.4 6.7 6.6 6.5",
                "-14 -11 -10 -10   -9  -10  -10  -11  -11 -12  -10  -7  -9 -16 -24 -27")),
    Standard("3C147", _at("05:42:36.13", "49:51:07.2"), 65e3,
        _scaife(66.738, -0.022, -1.012, 0.549)
        | _perley(1.4516, -0.6961, -0.2007, 0.0640, -0.0464, 0.0289), {}),
    Standard("3C196", _at("08:13:36.06", "48:13:02.6"), 4e3,
        _scaife(83.084, -0.699, -0.110) | _perley(1.2872, -0.8530, -0.1534, -0.0200, 0.0201), {}),
    Standard("3C286", _at("13:31:08.29", "30:30:33.0"), 130e3,
        _scaife(27.477, -0.158, 0.032, -0.180) | _perley(1.2481, -0.4507, -0.1798, 0.0357),
        {"Hugo-Perley-2024": LinearPolarisation((0.54e9, 12e9))}
        | _tabled("8.6 9.5 9.9 10.1 10.5 10.8 10.9 11.3 11.4 11.6 11.9 11.9 12.2 12.6 13.1 13.2",
                  " 33  33  33   33   33   33   33   33   33   33   34   34   34   35   36   36")),
    Standard("3C295", _at("14:11:20.5", "52:12:10"), 5e3,
        _scaife(97.763, -0.582, -0.298, 0.583, -0.363)
        | _perley(1.4701, -0.7658, -0.2780, -0.0347, 0.0399), {}),
    Standard("3C380", _at("18:29:31.78", "48:44:46.2"), 4e3,
        _scaife(77.352, -0.767)
        | _perley(1.2320, -0.7909, 0.0947, 0.0976, -0.1794, -0.1566, ghz=(0.05, 4)), {}),
    Standard("J1939-6342", _at("19:39:25.027", "-63:42:45.63"), 500e3,
        {"Stevens-Reynolds-2016": Spectrum((408e6, 50e9), 1e6, REYNOLDS, 11.15e9, (5.887, -1.3763)),
         "Reynolds-1994": Spectrum((408e6, 8640e6), 1e6, REYNOLDS)}, {}),
]
# fmt: on
