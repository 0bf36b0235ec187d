"""Smearing: the loss of amplitude as a fringe is averaged over an integration and a channel.

A source at s = (l, m, n − 1) has the phase 2π uvw·s ν/c. If that is linear in time and frequency,
the mean of the fringe is its value at the middle times

    D = sinc(Δuvw·s ν/c) sinc(uvw·s Δν/c),    sinc x = sin(πx) / πx,

where Δν is the channel's width, and Δuvw the baseline's change over the integration (Smirnov 2011,
A&A 527, A106). `kernels.dft` applies D to each source. An image is averaged over sub-samples.
"""

import numpy as np
from numpy.polynomial.legendre import leggauss

from mpical.arrays import Array
from mpical.ms.base import RowSource
from mpical.ms.bda import UpsampledSet
from mpical.ms.feeds import to_earth
from mpical.ms.rows import read_in_any_order
from mpical.sky.coordinates import Position, frame

EARTH_RAD_PER_S = 7.292115e-5


def earth_spin(centre: Position, time_s: float) -> Array:
    """Return Ω, (3,) rad/s along u, v and w, about the pole of a date. d(uvw)/dt is Ω × uvw."""
    return EARTH_RAD_PER_S * frame(*centre) @ to_earth(np.array([time_s]))[0, 2]


def read_durations(ms: RowSource, rows: Array) -> Array:
    """Return (n_row,) seconds: each row's INTERVAL as it is stored, or 0 if that is no length."""
    if isinstance(ms, UpsampledSet):
        stored, copy = np.unique(rows // ms.averaging.max_copies, return_inverse=True)
        return read_durations(ms.stored, stored)[copy]
    return np.nan_to_num(read_in_any_order(ms, "INTERVAL", rows), posinf=0).clip(min=0)


def n_subsamples(cycles: Array) -> Array:
    """Return how many `subsamples` average a fringe of so many cycles to 0.3% of its amplitude."""
    return np.ceil(np.pi / 2 * cycles + 1.7 * np.cbrt(cycles) + 0.45).astype(int)


def subsamples(n: int) -> tuple[Array, Array]:
    """Return (n,) Gauss-Legendre nodes between −½ and ½, and (n,) weights whose sum is 1."""
    nodes, weights = leggauss(n)
    return nodes / 2, weights / 2
