"""The catalogue of the workload Predict, and how well a column predicts it."""

from pathlib import Path

import numpy as np

from mpical.ms.forms import open_ms
from mpical.simulate.make import write_catalogues
from mpical.simulate.observation import BAND_HZ
from mpical.simulate.scenes import PointSky
from mpical.sky.coordinates import LIGHT_SPEED

N_SOURCES, N_GAUSSIANS, N_JUDGED = 500, 100, 40


def crowded() -> tuple[PointSky, np.ndarray]:
    """Return the sources, and their major axes, minor axes and angles, (n_source, 3) radians."""
    rng = np.random.default_rng(0)
    radius = np.radians(1) * np.sqrt(rng.random(N_SOURCES))
    lm = radius * np.exp(2j * np.pi * rng.random(N_SOURCES))
    shapes = np.radians(
        rng.uniform([10 / 3600, 2 / 3600, 0], [30 / 3600, 10 / 3600, 180], (N_SOURCES, 3))
    )
    shapes[N_GAUSSIANS:] = 0
    flux_jy = rng.permutation(np.geomspace(1, 1e-3, N_SOURCES))
    return PointSky(np.column_stack([lm.real, lm.imag]), flux_jy, -0.7), shapes


def write_crowded(folder: Path) -> None:
    sky, shapes = crowded()
    write_catalogues(folder / "crowded", sky, ["all"] * N_SOURCES, shapes)


def prediction_error(path: Path, column: str) -> float:
    """Return the worst miss of a float64 sum, over the total flux, on rows throughout the data."""
    sky, shapes = crowded()
    with open_ms(path) as ms:
        rows = np.linspace(0, ms.n_rows - 1, N_JUDGED).astype(int)
        (freq_hz,), uvw = ms.subtable("SPECTRAL_WINDOW", "CHAN_FREQ"), ms.read("UVW", rows)
        found = ms.read(column, rows)[..., 0].copy()
    u, v, w = np.multiply.outer(uvw.T, freq_hz / LIGHT_SPEED)[..., None]
    (east, north), (major, minor, angle) = sky.lm.T, shapes.T
    phase = 2 * np.pi * (u * east + v * north + w * (np.sqrt(1 - east**2 - north**2) - 1))
    along, across = u * np.sin(angle) + v * np.cos(angle), u * np.cos(angle) - v * np.sin(angle)
    width = np.pi**2 * ((major * along) ** 2 + (minor * across) ** 2) / (4 * np.log(2))
    flux = np.outer((freq_hz / np.mean(BAND_HZ)) ** sky.spectral_index, sky.flux_jy)
    expected = (flux * np.exp(1j * phase - width)).sum(axis=-1)
    return float((abs(found - expected) / flux.sum(axis=1)).max())
