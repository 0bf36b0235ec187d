"""A stored term as other formats need it: matrices, at points of which the nearest is right."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.errors import ConfigError
from mpical.gains.read import StoredWindow
from mpical.storage.zarr_groups import Group


class ExportAxis(NamedTuple):
    """The solutions along time or frequency, in any order."""

    centres: Array
    spans: Array
    """(n, 2): the lowest and the highest sample of each."""

    @classmethod
    def of(cls, source: StoredWindow, name: str) -> "ExportAxis":
        """QuartiCal's stores have no spans, so there each solution is a point."""
        group, rows = Group(source.groups[0]), np.arange(len(source.time_s))
        centres = source.time_s if name == "time" else source.freq_hz
        if (array := f"gain_{name}_span") not in group:
            return cls(centres, np.column_stack([centres, centres]))
        return cls(centres, source.read(array, rows) if name == "time" else group[array].read())

    @classmethod
    def joined(cls, axes: list["ExportAxis"]) -> "ExportAxis":
        return cls(*map(np.concatenate, zip(*axes, strict=True)))

    def overlaps(self) -> bool:
        spans = self.spans[np.argsort(self.centres)]
        return bool((spans[1:, 0] <= spans[:-1, 1]).any())

    def points(self) -> Array:
        """Return the centres, unless a sample lies nearer to another solution's: then the ends."""
        centres, spans = (own[np.argsort(self.centres)] for own in self)
        between = (centres[1:] + centres[:-1]) / 2
        margin = 1e-3 * (spans[1:, 0] - spans[:-1, 1])
        is_clear = (spans[:-1, 1] + margin < between) & (between < spans[1:, 0] - margin)
        return centres if is_clear.all() else np.unique(spans)

    def nearest(self, points: Array) -> Array:
        order = np.argsort(self.centres)
        spans = self.spans[order]
        return order[np.searchsorted((spans[1:, 0] + spans[:-1, 1]) / 2, points)]


def require_one_at_a_time(path: Path, source: StoredWindow) -> None:
    n_stored = sum(Group(own)["gain_time"].shape[0] for own in source.groups)
    if n_stored > len(source.time_s) or ExportAxis.of(source, "time").overlaps():
        raise ConfigError(
            f"{path} has solutions that overlap in time, which neither format can tell apart. "
            "Export one field at a time, with --field."
        )


def entries(source: StoredWindow) -> list[int]:
    """Return the place of each stored correlation among the four of a matrix."""
    return [2 * (name[0] in "YL") + (name[-1] in "YL") for name in source.names]


def is_full(source: StoredWindow) -> bool:
    return len(source.names) == 4 and any(
        source.read("gains", rows)[..., 1:3].any() for rows in source.slabs()
    )


def read_matrices(source: StoredWindow, rows: Array) -> tuple[Array, Array]:
    """Return gains, and which are flagged, each (n_time, n_freq, n_ant, n_dir, 4).

    A hand that was not solved is flagged. Whatever is flagged is as in the identity.
    """
    stored = source.read("gains", rows)
    gains, flags = (
        np.zeros((*stored.shape[:-1], 4), complex),
        np.zeros((*stored.shape[:-1], 4), bool),
    )
    gains[..., entries(source)] = stored
    flags[..., [hand for hand in (0, 3) if hand not in entries(source)]] = True
    flags[(source.read("gain_flags", rows) != 0) | ~np.isfinite(stored).all(axis=-1)] = True
    return np.where(flags, np.eye(2).ravel(), gains), flags
