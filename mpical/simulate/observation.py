"""A simulated telescope: its antennas, times, channels, and the subtables that describe them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpical.arrays import Array
from mpical.ms.create import Columns, Subtables

START_S = 5.2e9
INTEGRATION_S = 8.0
BAND_HZ = (0.9e9, 1.6e9)
LATITUDE, LONGITUDE = np.radians([-30.7, 21.4])
DECLINATION = np.radians(-45.0)
RIGHT_ASCENSION = 0.5
EARTH_RADIUS_M, ARRAY_RADIUS_M = 6.3731e6, 1500.0
SIDEREAL_RATE = 7.292115e-5


@dataclass(frozen=True)
class Observation:
    n_ant: int = 16
    n_scan: int = 2
    n_time: int = 16
    """Integrations in each scan."""
    n_chan: int = 64
    """Channels in each window."""
    n_window: int = 1
    circular: bool = False
    row_weights: bool = False
    noise: float = 1.0
    flagged: float = 0.1
    seed: int = 0
    scan_gap_s: float = 120.0

    @cached_property
    def baselines(self) -> tuple[Array, ...]:
        """The (n_baseline,) antennas p and q, with p < q."""
        return tuple(ant.astype(np.int32) for ant in np.triu_indices(self.n_ant, 1))

    def freq_hz(self, window: int) -> Array:
        """Return (n_chan,). The windows share the band equally."""
        return np.linspace(*BAND_HZ, self.n_window * self.n_chan).reshape(self.n_window, -1)[window]

    def time_s(self, scan: int) -> Array:
        """Return the (n_time,) middles of the integrations, in MJD seconds."""
        first = START_S + scan * (self.n_time * INTEGRATION_S + self.scan_gap_s)
        return first + INTEGRATION_S * np.arange(self.n_time)

    @cached_property
    def offsets_m(self) -> Array:
        """(n_ant, 3) from the array's centre: to the local meridian, the east, and the pole."""
        east, north = np.random.default_rng(self.seed).normal(0, ARRAY_RADIUS_M, (2, self.n_ant))
        return np.stack([-np.sin(LATITUDE) * north, east, np.cos(LATITUDE) * north], axis=1)

    def antenna_uvw(self, time_s: float) -> Array:
        """Return (n_ant, 3) metres, for a source that is near the meridian at the start."""
        hour_angle = (time_s - START_S) * SIDEREAL_RATE
        x, y, z = self.offsets_m.T
        towards = np.cos(hour_angle) * x - np.sin(hour_angle) * y
        sin, cos = np.sin(DECLINATION), np.cos(DECLINATION)
        u = np.sin(hour_angle) * x + np.cos(hour_angle) * y
        return np.stack([u, cos * z - sin * towards, cos * towards + sin * z], axis=1)

    def subtables(self, fields: Sequence[str] = ("simulated",)) -> Subtables:
        n_ant, n_window = self.n_ant, self.n_window
        centre = EARTH_RADIUS_M * np.array([np.cos(LATITUDE), 0, np.sin(LATITUDE)])
        x, y, z = (centre + self.offsets_m).T
        equatorial = (x + 1j * y) * np.exp(1j * LONGITUDE)
        names = np.array([f"A{ant:03d}" for ant in range(n_ant)])
        direction = np.array([[[RIGHT_ASCENSION, DECLINATION]]] * len(fields))
        hands = ["R", "L"] if self.circular else ["X", "Y"]
        antenna = {
            "NAME": names,
            "STATION": names,
            "POSITION": np.stack([equatorial.real, equatorial.imag, z], axis=1),
            "DISH_DIAMETER": np.full(n_ant, 13.5),
            "MOUNT": np.full(n_ant, "ALT-AZ"),
        }
        feeds = [
            {
                "ANTENNA_ID": _ints(ant),
                "SPECTRAL_WINDOW_ID": _ints(-1),
                "NUM_RECEPTORS": _ints(2),
                "POLARIZATION_TYPE": np.array([hands]),
                "RECEPTOR_ANGLE": np.zeros((1, 2)),
                "BEAM_OFFSET": np.zeros((1, 2, 2)),
                "POL_RESPONSE": np.eye(2, dtype=np.complex64)[None],
            }
            for ant in range(n_ant)
        ]
        polarisation = {
            "NUM_CORR": _ints(4),
            "CORR_TYPE": _ints(np.arange(4) + (5 if self.circular else 9)),
            "CORR_PRODUCT": _ints([[0, 0], [0, 1], [1, 0], [1, 1]]),
        }
        description = {
            "SPECTRAL_WINDOW_ID": np.arange(n_window, dtype=np.int32),
            "POLARIZATION_ID": np.zeros(n_window, np.int32),
        }
        field = dict.fromkeys(["PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"], direction)
        field |= {"NAME": np.array(list(fields)), "SOURCE_ID": np.arange(len(fields), dtype="i4")}
        span = np.array([[START_S, self.time_s(self.n_scan - 1)[-1]]])
        return {
            "ANTENNA": [antenna],
            "FEED": feeds,
            "FIELD": [field],
            "SPECTRAL_WINDOW": [self._window(window) for window in range(n_window)],
            "POLARIZATION": [polarisation],
            "DATA_DESCRIPTION": [description],
            "OBSERVATION": [{"TELESCOPE_NAME": np.array(["MeerKAT"]), "TIME_RANGE": span}],
        }

    def _window(self, window: int) -> dict[str, Array]:
        freq_hz = self.freq_hz(window)[None]
        width_hz = np.full(freq_hz.shape, np.ptp(BAND_HZ) / max(1, self.n_window * self.n_chan - 1))
        return dict.fromkeys(["CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"], width_hz) | {
            "CHAN_FREQ": freq_hz,
            "NUM_CHAN": _ints(self.n_chan),
            "REF_FREQUENCY": freq_hz[:, 0],
            "TOTAL_BANDWIDTH": width_hz.sum(axis=1),
            "MEAS_FREQ_REF": _ints(5),  # Topocentric.
        }

    def row_columns(
        self,
        time_s: Array,
        baselines: tuple[Array, ...],
        ids: dict[str, int],
        uvw: Array,
        sigma: Array,
        cubes: Columns,
    ) -> Columns:
        """Return the main table's columns for (n_time,) integrations of (n_baseline,) baselines.

        uvw   : (n_time, n_baseline, 3) metres
        sigma : (n_baseline, 4) Jy of noise in each of the real and imaginary parts
        cubes : (n_time, n_baseline, n_chan, 4) each; WEIGHT_SPECTRUM is added to them
        """
        (ant1, ant2), n_rows = baselines, len(time_s) * len(sigma)
        weight = 1 / (2 * sigma**2) if self.noise else np.ones_like(sigma)
        if not self.row_weights:
            cubes["WEIGHT_SPECTRUM"] = np.broadcast_to(weight[:, None], cubes["DATA"].shape)
        ids = ids | dict.fromkeys(
            ["ARRAY_ID", "OBSERVATION_ID", "PROCESSOR_ID", "FEED1", "FEED2"], 0
        )
        return {
            **dict.fromkeys(["TIME", "TIME_CENTROID"], time_s.repeat(len(ant1))),
            **dict.fromkeys(["INTERVAL", "EXPOSURE"], np.full(n_rows, INTEGRATION_S)),
            **{name: np.full(n_rows, value, np.int32) for name, value in ids.items()},
            "ANTENNA1": np.tile(ant1, len(time_s)),
            "ANTENNA2": np.tile(ant2, len(time_s)),
            "UVW": uvw.reshape(n_rows, 3),
            "FLAG_ROW": np.zeros(n_rows, bool),
            "WEIGHT": np.tile(weight, (len(time_s), 1)),
            "SIGMA": np.tile(weight**-0.5, (len(time_s), 1)),
            **{name: cube.reshape(n_rows, *cube.shape[2:]) for name, cube in cubes.items()},
        }


def _ints(value: object) -> Array:
    """Return a column of one row."""
    return np.array([value], np.int32)
