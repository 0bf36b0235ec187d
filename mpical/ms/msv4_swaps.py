"""Finds the rows that xarray-ms has filed under swapped antennas.

It puts a row with ANTENNA1 > ANTENNA2 under the baseline the other way round, and changes nothing
in it. Only UVW tells, by pointing the other way. Telescopes differ in the sign that they give to
all of theirs, so the commoner sign is taken to be that of the rows which were not swapped.
"""

from typing import NamedTuple

import numpy as np

from mpical.arrays import Array, ratio
from mpical.ms.feeds import to_earth
from mpical.ms.fields import DAY_S

ALIGNED = 0.9
"""The cosine between two vectors that are taken for one."""


class FiledRows(NamedTuple):
    """Some rows, as they are filed."""

    time_s: Array
    centres: Array
    """(n_time,) MJDs in seconds, and (n_time, 2) radians in J2000."""
    time: Array
    """(n_row,) indices into those."""
    vectors_m: Array
    uvw_m: Array
    """(n_row, 3): position 2 less position 1, in the Earth's frame and as it is stored."""

    def cosines(self, late_s: float) -> Array:
        """Return (n_row,): 1 where the two agree, -1 where opposite, and 0 for no length."""
        ra, dec = self.centres.T
        east = np.stack([-np.sin(ra), np.cos(ra), 0 * ra], axis=1)
        out = np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=1)
        axes = to_earth(self.time_s + late_s) @ np.stack([east, np.cross(out, east), out], axis=2)
        along = np.einsum("ri,rij,rj->r", self.vectors_m, axes[self.time], self.uvw_m)
        return ratio(along, np.maximum(*((v**2).sum(axis=1) for v in (self.vectors_m, self.uvw_m))))


class Swaps(NamedTuple):
    sign: int = 0
    """Of the rows that were not swapped; or 0 if UVW does not follow the antennas' positions."""
    late_s: float = 0.0
    """Simulators may keep no true sidereal time."""
    share: float = 0.0

    @classmethod
    def learn(cls, samples: list[FiledRows]) -> "Swaps":
        if not any(sample.vectors_m.any() for sample in samples):
            return cls()

        def cosines(late_s: float) -> Array:
            return np.hstack([s.cosines(late_s)[s.vectors_m.any(axis=1)] for s in samples])

        tried_s = [0.0] if abs(cosines(0)).mean() > 0.99 else np.arange(0, DAY_S, 1200).tolist()
        found = cosines(late_s := max(tried_s, key=lambda late_s: abs(cosines(late_s)).mean()))
        if np.mean(abs(found) > ALIGNED) < ALIGNED:
            return cls()
        sign = 1 if found.sum() >= 0 else -1
        return cls(sign, late_s, float(np.mean(sign * found < -ALIGNED)))

    def among(self, baselines: FiledRows) -> Array:
        """Return which of (n_row,) rows were swapped."""
        return self.sign * baselines.cosines(self.late_s) < -ALIGNED
