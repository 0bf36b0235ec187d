"""Interpolates series of solutions along one axis, which is time or frequency.

Values are (n_point, ..., n_quantity), and the Reason of each is (n_point, ...). A point that is
NOT_IN_STORE is bridged. Any other reason spreads as far as the next good solution on each side.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array, ratio, runs
from mpical.gains.format import Reason

UNEVEN = 2.5
"""A step this many times longer than the next is a gap, which a spline crosses as a line."""

Step = Callable[[Array, Array], Array]
"""Returns the change from some (..., n_quantity) values to others."""


class Points(NamedTuple):
    """Solution intervals along an axis, in seconds or hertz."""

    centres: Array
    spans: Array
    """(n_point, 2): the lowest and the highest integration or channel of each."""
    shifts: Array | None = None
    """(n_point, ...): from the centre to where the weight of each series' data lies."""


class Interpolated(NamedTuple):
    """Each array broadcasts to (n_wanted, ...), and the values have a last axis of quantities."""

    values: Array
    reasons: Array
    distance: Array
    """From the span of the nearest solution."""
    is_beyond: Array
    """Whether all the solutions lie on one side."""
    nearest: Array


def wrapped(angles: Array) -> Array:
    return angles - 2 * np.pi * np.rint(angles / (2 * np.pi))


def along(
    known: Points,
    values: Array,
    reasons: Array,
    wanted: Points,
    step: Step,
    method: str = "2dlinear",
    max_gap: float = np.inf,
    is_relative: Array | None = None,
) -> Interpolated:
    """Interpolate to the wanted centres. Beyond the last solution, that one is held.

    is_relative : which quantities are relative to a reference antenna, for values whose axes end
                  with (antenna, direction, hand, quantity)
    """
    column = (-1, *[1] * (reasons.ndim - 1))
    new_x, dates = wanted.centres.reshape(column), known.centres.reshape(column)
    dates = dates if known.shifts is None else dates + known.shifts
    is_uniform = (reasons == reasons[:1]).all()
    is_known = np.ones(len(reasons), bool).reshape(column)
    is_known = is_known if is_uniform else reasons != Reason.NOT_IN_STORE
    before, after, is_beyond = _brackets(is_known, *_places(known, dates, wanted))

    low_gap, high_gap = (
        np.maximum(known.spans[index, 0] - new_x, new_x - known.spans[index, 1]).clip(0)
        for index in (before, after)
    )
    nearest, distance = np.where(low_gap <= high_gap, before, after), np.minimum(low_gap, high_gap)
    found = reasons[:1] if is_uniform else np.maximum(take(reasons, before), take(reasons, after))
    if not is_uniform and (is_nearest := (found > 0) & (distance == 0)).any():
        # The data that a solution was found from keep it, whatever became of its neighbours.
        before, after = np.where(is_nearest, nearest, before), np.where(is_nearest, nearest, after)
        found = np.where(is_nearest, take(reasons, nearest), found)
    if max_gap < np.inf:
        found = np.where((found == 0) & (distance > max_gap), np.int8(Reason.TOO_FAR), found)
    if method == "nearest" or (before == after).all():
        return Interpolated(take(values, nearest), found, distance, is_beyond, nearest)

    low, start = take(values, before), take(dates, before)
    change, length = step(low, take(values, after)), take(dates, after) - start
    share = ratio(new_x - start, length).clip(0, 1)[..., None]
    result = low + share * change
    if is_relative is not None and known.shifts is not None and known.shifts.shape[-3] > 1:
        # An antenna with a date of its own was measured against the array as that was then.
        # So it lacks the drift of the array's mean against the reference, since the array's date.
        shift = new_x - (1 - share[..., 0]) * known.centres[before]
        shift = shift - share[..., 0] * known.centres[after]
        counts = np.broadcast_to((found == 0) & (length > 0), result.shape[:-1])[..., None]
        rate = _mean_of_antennas(change * ratio(np.ones(1), length)[..., None], counts)
        lag = shift[..., None] - _mean_of_antennas(shift[..., None], counts)
        result += is_relative * rate * lag * (counts & (before + 1 == after)[..., None])
    if method == "2dspline" and len(values) > 2:
        first, last = _bends(known.centres, dates, values, reasons, step)
        bend = (2 - share) * take(first, before) + (1 + share) * take(last, before)
        result -= share * (1 - share) * bend * (before + 1 == after)[..., None]
    return Interpolated(result, found, distance, is_beyond, nearest)


def take(values: Array, index: Array) -> Array:
    """Pick from the first axis, by an (n, ...) index that may be the same for all series."""
    if index.size == len(index):
        return values[index.ravel()]
    return np.take_along_axis(values, index[(..., *[None] * (values.ndim - index.ndim))], axis=0)


def _mean_of_antennas(values: Array, counts: Array) -> Array:
    return ratio((values * counts).sum(axis=-4, keepdims=True), counts.sum(axis=-4, keepdims=True))


def _places(known: Points, dates: Array, wanted: Points) -> tuple[Array, Array]:
    """Return how many known points lie at or below each wanted one, and how many below it.

    An interval that is itself among the known ones has the same data, and so the same date.
    """
    column, x, new_x = (-1, *[1] * (dates.ndim - 1)), known.centres, wanted.centres
    n_below = np.searchsorted(x, new_x)
    ends = np.stack([n_below - 1, n_below]).clip(0, len(x) - 1)
    twin = np.where(new_x - x[ends[0]] < x[ends[1]] - new_x, *ends)
    is_twin = abs(x[twin] - new_x) <= 2 * np.spacing(new_x)
    is_inside = (known.spans[ends, 0] <= new_x) & (new_x <= known.spans[ends, 1])
    n_below = n_below.reshape(column)
    if known.shifts is not None:
        is_twin &= (known.spans[twin] == wanted.spans).all(axis=1)
        if is_inside[:, ~is_twin].any():
            is_below = dates[ends] < new_x.reshape(column)
            n_below = n_below + (is_below[1] & (n_below < len(x))) - (~is_below[0] & (n_below > 0))
    is_twin, twin = is_twin.reshape(column), twin.reshape(column)
    return np.where(is_twin, twin + 1, n_below), np.where(is_twin, twin, n_below)


def _brackets(is_known: Array, n_up_to: Array, n_below: Array) -> tuple[Array, Array, Array]:
    """Return the known point on each side, or the one twice, and where one side has none."""
    n = len(is_known)
    position = np.arange(n, dtype=np.int32).reshape(-1, *[1] * (is_known.ndim - 1))
    edge = np.ones((1, *is_known.shape[1:]), np.int32)
    last = np.maximum.accumulate(np.concatenate([-edge, np.where(is_known, position, -1)]))
    following = np.concatenate([np.where(is_known, position, n), n * edge])
    before, after = take(last, n_up_to), take(np.minimum.accumulate(following[::-1])[::-1], n_below)
    is_beyond = (before < 0) | (after == n)
    before, after = np.where(before < 0, after, before), np.where(after == n, before, after)
    return before.clip(0, n - 1), after.clip(0, n - 1), is_beyond


def _bends(x: Array, dates: Array, values: Array, reasons: Array, step: Step) -> Array:
    """Return h² y″/6 at the start and the end of the step h after each point: (2, *values.shape).

    A share s along a step, a cubic spline is the line less s (1 − s) [(2 − s) start + (1 + s) end].
    Each run of even steps has its own spline.
    """
    from scipy.interpolate import CubicSpline

    middles = np.arange(1, len(x)).reshape(-1, *[1] * (reasons.ndim - 1))
    before, after, _ = _brackets(reasons != Reason.NOT_IN_STORE, middles, middles)
    is_good = (take(reasons, before) == 0) & (take(reasons, after) == 0)
    h = np.diff(x).reshape(middles.shape)
    scale = ratio(h * is_good, take(dates, after) - take(dates, before))[..., None]
    rises = step(take(values, before), take(values, after)) * scale
    y = np.concatenate([0 * rises[:1], rises.cumsum(axis=0)])
    is_break = abs(np.diff(np.log(h.ravel()))) > np.log(UNEVEN)
    bends = np.zeros((2, *values.shape))
    for run in runs(np.flatnonzero(np.concatenate([[True], is_break, [True]]))):
        if len(knots := x[run.start : run.stop + 1] - x[run.start]) > 2:
            curvature = CubicSpline(knots, y[run.start : run.stop + 1])(knots, 2)
            bends[:, run] = np.stack([curvature[:-1], curvature[1:]]) * h[run, ..., None] ** 2 / 6
    return bends
