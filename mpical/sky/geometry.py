"""How some rows and channels of the data see the sky."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.jones import JonesIndex
from mpical.sky.beam import Beam
from mpical.sky.coordinates import Position

STOKES_TO_CORR: dict[str, dict[int, complex]] = {
    "I": {0: 1},
    "XX": {0: 1, 1: 1},
    "XY": {2: 1, 3: 1j},
    "YX": {2: 1, 3: -1j},
    "YY": {0: 1, 1: -1},
    "RR": {0: 1, 3: 1},
    "RL": {1: 1, 2: 1j},
    "LR": {1: 1, 2: -1j},
    "LL": {0: 1, 3: -1},
}
"""Each correlation as a sum of the Stokes parameters I, Q, U and V, which are 0 to 3."""


def hands_of(corr_names: tuple[str, ...]) -> str:
    return "RL" if corr_names[0][0] in "RL" else "XY"


def elements_of(corr_names: tuple[str, ...]) -> list[JonesIndex]:
    """Return where the selected correlations lie in the whole 2×2 matrix."""
    hands = hands_of(corr_names)
    return [(hands.index(name[0]), hands.index(name[1])) for name in corr_names]


def stokes_seen(present: tuple[int, ...], corr_names: tuple[str, ...]) -> tuple[int, ...]:
    """Return those of the Stokes parameters that some selected correlation holds."""
    return tuple(s for s in present if any(s in STOKES_TO_CORR[name] for name in corr_names))


def corr_factors(stokes: Sequence[int], corr_names: Sequence[str]) -> list[dict[int, complex]]:
    """Return each correlation as {index into `stokes`: factor}."""
    rows = [STOKES_TO_CORR[name] for name in corr_names]
    return [{index: row[s] for index, s in enumerate(stokes) if s in row} for row in rows]


@dataclass(frozen=True)
class FieldGeometry:
    centre: Position
    freq_hz: Array
    width_hz: Array
    corr_names: tuple[str, ...]
    beam: Beam | None
    parallactic: Callable[[Array], Array] | None
    """Gives (n_ant, n_time) parallactic angles in radians, for (n_time,) seconds."""
    receptor_angles: Array | None
    """(n_ant,) radians, if the model is to have the feed rotation."""
    chain_applies_p_jones: bool
    """Whether the chain applies the feed rotation, so that the prediction must leave it out."""
    pointing: Position
    """The centre of the beam, where `centre` is that of the fringes."""

    @property
    def has_jones(self) -> bool:
        """Whether each antenna sees each source through a matrix of its own."""
        rotates = self.receptor_angles is not None and not self.chain_applies_p_jones
        return rotates or bool(self.beam)

    def outputs(self, present: tuple[int, ...]) -> tuple[tuple[int, ...], list[dict[int, complex]]]:
        """Return which of a sky's Stokes parameters to predict, and their `corr_factors`."""
        stokes = stokes_seen(present, self.corr_names)
        return stokes, corr_factors(stokes, self.corr_names)


class AntennaTimes(NamedTuple):
    """Antennas at times. `antenna` and `time`, an index into time_s, are (n_antenna_time,)."""

    antenna: Array
    time: Array
    time_s: Array
    pairs: Array
    """(n_row, 2): the antenna-times p and q of each row."""


@dataclass(frozen=True)
class RowGeometry:
    """Rows, in which a source at l, m, n has the phasor exp(+2πi ν/c uvw · (l, m, n − 1))."""

    uvw: Array
    """(n_row, 3) metres. The others are (n_row,)."""
    ant1: Array
    ant2: Array
    time_s: Array
    uvw_change: Array | None = None
    """(n_row, 3) metres over each row's integration, if the prediction is to be smeared."""

    @cached_property
    def track(self) -> Array:
        """The `uvw` of `kernels.dft`."""
        return self.uvw if self.uvw_change is None else np.hstack([self.uvw, self.uvw_change])

    @cached_property
    def antenna_times(self) -> AntennaTimes:
        time_s, time = np.unique(self.time_s, return_inverse=True)
        antennas = np.stack([self.ant1, self.ant2], axis=1).astype(np.int64)
        n_ant = antennas.max() + 1
        keys, pairs = np.unique(time[:, None] * n_ant + antennas, return_inverse=True)
        return AntennaTimes(keys % n_ant, keys // n_ant, time_s, pairs.reshape(-1, 2))

    @cached_property
    def antenna_uvw(self) -> tuple[Array, float]:
        """Return (n_antenna_time, 3) metres whose p − q is each row's UVW, and the worst miss."""
        (p, q), time = self.antenna_times.pairs.T, self.antenna_times.time
        uvw, is_known = np.zeros((len(time), 3)), np.zeros(len(time), bool)
        while not is_known.all():
            links = np.flatnonzero(is_known[p] != is_known[q])
            if len(links) == 0:  # Put one more antenna of each time at the origin.
                rest = np.flatnonzero(~is_known)
                is_known[rest[np.unique(time[rest], return_index=True)[1]]] = True
                continue
            is_forward = is_known[q[links]]
            old, new = np.where(is_forward, [q[links], p[links]], [p[links], q[links]])
            uvw[new] = uvw[old] + self.uvw[links] * np.where(is_forward, 1, -1)[:, None]
            is_known[new] = True
        return uvw, float(np.linalg.norm(uvw[p] - uvw[q] - self.uvw, axis=1).max())
