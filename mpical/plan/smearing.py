"""Warns where smearing matters and is not predicted, or cannot be predicted well.

It is judged on a sample of rows, in the middle channel, against the apparent flux of all the sky
models that a baseline sees. `sky.smearing` has the equation.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array, ratio
from mpical.ms.base import MeasurementSet
from mpical.ms.forms import open_ms
from mpical.ms.rows import find_rows
from mpical.plan.types import Partition, Setup, grouped
from mpical.sky.catalogue import Catalogue
from mpical.sky.coordinates import LIGHT_SPEED, offsets, turn_uvw
from mpical.sky.smearing import earth_spin, read_durations
from mpical.storage.files import locate

NOTABLE_LOSS, NOTABLE_ERROR = 0.02, 0.01
"""The shares of the model's flux that may be lost to smearing, and be wrong if it is predicted."""
RESOLVED_OUT = 0.01
"""A baseline is taken to see at least this share of the flux."""
LIKELY_INTERVALS = (0.01, 1.5)
"""In steps from one integration to the next."""
N_WINDOWS, N_ROWS, N_SOURCES = 16, 32, 1000
"""The sample: fields and windows; rows, both the longest and of every length; and sources."""


class SkySample(NamedTuple):
    """`axes` is (n_source, 3, 3), as in `kernels.dft`. The others are (n_source,)."""

    direction: Array
    flux_jy: Array
    axes: Array
    is_pixel: Array
    faraday_rad: Array
    """|RM| λ², times the polarised fraction."""


def smearing_advice(setup: Setup, partitions: list[Partition]) -> Iterator[str]:
    """Yield one warning at most."""
    if setup.config.input_model.smearing is False or not setup.skies:
        return
    predicted = (partition for partition in partitions if setup.of(partition).skies)
    windows = grouped(predicted, lambda part: (part.keys["FIELD_ID"], part.spw))
    with open_ms(locate("input_ms.path", setup.config.input_ms.path)) as ms:
        found = [
            _judge(setup.of(scans[0]), scans, *_sample_uvw(setup.upsampled(ms), scans))
            for scans in spread_over(list(windows.values()), N_WINDOWS)
        ]
    excess, warning = max(found)
    if excess > 1:
        yield warning


def spread_over(items: list[Any], n: int) -> list[Any]:
    return [items[index] for index in np.unique(np.linspace(0, len(items) - 1, n).astype(int))]


def sample_rows(ms: MeasurementSet, scans: list[Partition]) -> Iterator[Array]:
    """Yield the (n_row,) rows of an integration at the start, the middle and the end."""
    times = [(scan, n) for scan in spread_over(scans, 3) for n in range(len(scan.integrations))]
    for scan, time in spread_over(times, 3):
        yield find_rows(ms, scan.keys, scan.integrations[time : time + 1])[0]


def _sample_uvw(ms: MeasurementSet, scans: list[Partition]) -> tuple[Array, Array]:
    """Return (n_row, 3) UVW in metres, and (n_row,) seconds."""
    uvws, durations = [], []
    for rows in sample_rows(ms, scans):
        uvws.append(np.nan_to_num(ms.read("UVW", rows), posinf=0, neginf=0).astype(float))
        durations.append(read_durations(ms, rows))
    uvw = np.concatenate(uvws)
    order = np.argsort(np.linalg.norm(uvw, axis=1)).tolist()
    chosen = order[-N_ROWS:] + spread_over(order, N_ROWS)
    return uvw[chosen], np.concatenate(durations)[chosen]


def _sample_sky(setup: Setup, field: int, freq_hz: float) -> SkySample:
    """Draw sources in proportion to their apparent flux. Each stands for its share of it."""
    parts, n_drawn = [], 20 + N_SOURCES // len(setup.skies)
    for number, direction in enumerate(setup.directions):
        for _, sky in direction.skies:
            if isinstance(sky, Catalogue):
                flux_jy = abs(sky.stokes(np.array([freq_hz]), (0,))[:, 0, 0])
                if setup.beam:
                    lmn = offsets(sky.vectors, setup.pointings[field])
                    flux_jy *= setup.beam.power(lmn[:, 0] + 1j * lmn[:, 1], freq_hz)
            else:
                flux_jy = sky.brightness / len(sky.bands_hz)
            share_jy = flux_jy.sum() / n_drawn + 1e-30
            n_shares = np.diff(np.rint(flux_jy.cumsum() / share_jy), prepend=0)
            is_drawn = n_shares > 0
            drawn, zeros = sky[is_drawn], np.zeros(is_drawn.sum())
            if isinstance(drawn, Catalogue):
                i, q, u, _ = drawn.table["stokes"].T
                rm = abs(drawn.table["rm"] * ratio(np.hypot(q, u), abs(i)))
                traits = drawn.axes(setup.centres[field]), zeros, rm * (LIGHT_SPEED / freq_hz) ** 2
            else:
                lmn = offsets(drawn.vectors, setup.centres[field])
                traits = np.stack([lmn, 0 * lmn, 0 * lmn], axis=1), zeros + 1, zeros
            parts.append((zeros + number, n_shares[is_drawn] * share_jy, *traits))
    return SkySample(*map(np.concatenate, zip(*parts, strict=True)))


def _judge(
    setup: Setup, scans: list[Partition], uvw: Array, duration_s: Array
) -> tuple[float, str]:
    """Return how many times a window's error exceeds what is allowed, and the warning."""
    first, smears = scans[0], setup.config.input_model.smearing
    field, time_s = first.keys["FIELD_ID"], first.integrations["TIME"]
    freq_hz, width_hz = first.freq_hz[len(first.freq_hz) // 2], np.nan_to_num(first.width_hz).max()
    sky = _sample_sky(setup, field, freq_hz)
    if not len(sky.flux_jy):
        return 0, ""
    uvw = turn_uvw(uvw, setup.uvw_north_rad.get(field, 0.0))
    rotation = np.outer(duration_s, earth_spin(setup.centres[field], time_s[0]))
    waves, (lmn, along, across) = uvw * freq_hz / LIGHT_SPEED, sky.axes.transpose(1, 2, 0)
    # From here on, arrays are (n_row, n_source).
    seen_jy = sky.flux_jy * np.exp(-((waves @ along) ** 2) - (waves @ across) ** 2)
    shares = seen_jy / seen_jy.sum(axis=1, keepdims=True).clip(RESOLVED_OUT * sky.flux_jy.sum())
    change, fraction = np.cross(rotation, waves), width_hz / freq_hz
    in_channel = np.sinc(waves @ lmn * fraction)
    error = 1 - np.sinc(change @ lmn) * in_channel
    if smears:
        step_s, least_s = np.median(np.diff(time_s)) if time_s[1:].size else 0, duration_s.min()
        low, high = np.multiply(LIKELY_INTERVALS, step_s or least_s)
        if not (low < least_s <= high and width_hz):
            return np.inf, (
                f"input_model.smearing needs the true INTERVAL and CHAN_WIDTH. In {first.label} "
                f"they are {least_s:g} s and {width_hz:g} Hz, and integrations are {step_s:g} s "
                "apart. Correct them."
            )
        # What D leaves out: the curve of the track, and the changes across a channel of the fringe
        # rate, the amplitude and the angle of polarisation.
        curve_rad = np.pi / 12 * abs(np.cross(rotation, change) @ lmn * in_channel)
        error = curve_rad + fraction * (np.sqrt((1 - in_channel).clip(max=1)) / 4 + sky.faraday_rad)
        error = error.clip(max=1) * (1 - sky.is_pixel)
    errors = shares * error
    row = errors.sum(axis=1).argmax()
    source, total = errors[row].argmax(), errors[row].sum()
    distance_deg = np.degrees(2 * np.arcsin(min(1, np.linalg.norm(lmn[:, source]) / 2)))
    culprit = (
        f"a source of {setup.directions[int(sky.direction[source])].name}, {distance_deg:.2g}° "
        f"from the centre of field {field} ({first.field_name})"
    )
    where = (
        f"over {duration_s[row]:.3g} s and {width_hz / 1e3:,.0f} kHz, on baselines of "
        f"{np.linalg.norm(uvw[row]) / 1e3:.3g} km"
    )
    if smears:
        return total / NOTABLE_ERROR, (
            f"input_model.smearing may be wrong by {total:.0%} of the model's flux {where}, above "
            f"all for {culprit}. Use data that are averaged less."
        )
    return total / NOTABLE_LOSS, (
        f"Smearing takes {min(total, 1):.0%} of the model's flux {where}, and "
        f"{min(error[row, source], 1):.0%} from {culprit}. Set input_model.smearing=true to "
        "predict that, or false if the data are not smeared."
    )
