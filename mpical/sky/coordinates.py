"""Directions on the sky, as (..., 3) unit vectors. Angles are in radians."""

import numpy as np

from mpical.arrays import Array

LIGHT_SPEED = 299_792_458.0
Position = tuple[float, float]
"""Right ascension and declination in radians."""


def unit_vectors(ra: Array | float, dec: Array | float) -> Array:
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def position_of(vector: Array) -> Position:
    x, y, z = vector
    return float(np.arctan2(y, x) % (2 * np.pi)), float(np.arctan2(z, np.hypot(x, y)))


def frame(ra: Array | float, dec: Array | float) -> Array:
    """Return (..., 3, 3) rows that point east, north and outwards: the axes of l, m and n."""
    east = unit_vectors(ra + np.pi / 2, 0 * dec)
    return np.stack([east, unit_vectors(ra, dec + np.pi / 2), unit_vectors(ra, dec)], axis=-2)


def offsets(vectors: Array, centre: Position) -> Array:
    """Return (..., 3): l, m and n − 1. Beyond 90° from the centre, n is negative."""
    axes = frame(*centre)
    return (vectors - axes[2]) @ axes.T


def turn_uvw(uvw: Array, north_rad: float) -> Array:
    """Return (n_row, 3) with v to the north, given those whose v has a position angle."""
    cos, sin = np.cos(north_rad), np.sin(north_rad)
    return uvw @ np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
