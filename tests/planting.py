"""Small observations with planted gains, in plain NumPy that shares no formula with mpical.

Gains are (time, chan, antenna, direction, 2, 2), and visibilities (time, baseline, chan, 2, 2).
"""

from functools import reduce
from pathlib import Path

import numpy as np
import zarr
from casacore.tables import table

from mpical.ms.create import write_casacore, write_zarr
from mpical.simulate.observation import Observation

EYE = np.eye(2)


def dagger(matrices):
    return matrices.conj().swapaxes(-1, -2)


def multiply(left, right):
    """As @, which is several times slower on matrices this small."""
    product = np.empty(np.broadcast_shapes(left.shape, right.shape), complex)
    for i, j in np.ndindex(2, 2):
        product[..., i, j] = left[..., i, 0] * right[..., 0, j] + left[..., i, 1] * right[..., 1, j]
    return product


def hands(values):
    """Return diagonal matrices from (..., 2) values."""
    return values[..., None] * EYE


class World:
    def __init__(self, seed=0, n_ant=8, n_time=8, n_chan=16, n_dir=1, polarised=0.0, n_scan=1):
        self.rng = np.random.default_rng(seed)
        self.observation = Observation(n_ant=n_ant, n_time=n_time, n_chan=n_chan, n_scan=n_scan)
        self.n_ant, self.n_time, self.n_chan, self.n_dir = n_ant, n_time * n_scan, n_chan, n_dir
        self.times = np.concatenate([self.observation.time_s(scan) for scan in range(n_scan)])
        self.scans = np.repeat(np.arange(n_scan) + 1, n_time)
        self.freq = self.observation.freq_hz(0)
        self.ant1, self.ant2 = self.observation.baselines
        self.shape = (self.n_time, len(self.ant1), n_chan)
        stokes_i = np.exp(2j * np.pi * self.rng.random((n_dir, *self.shape, 1, 1)))
        stokes_i *= self.rng.uniform(0.7, 1.3, stokes_i.shape)
        self.models = stokes_i * EYE + polarised * self.normal(n_dir, *self.shape, 2, 2)
        self.flags = np.zeros(self.shape, bool)

    def normal(self, *shape):
        return self.rng.normal(size=shape) + 1j * self.rng.normal(size=shape)

    def draw(self, times, chans, *tail, sample=None, n_dir=1):
        """Return values that are constant in each interval, at every time and channel."""
        time, chan = (
            np.arange(self.n_time) // (times or 10**9),
            np.arange(self.n_chan) // (chans or 10**9),
        )
        values = (sample or self.normal)(time[-1] + 1, chan[-1] + 1, self.n_ant, n_dir, *tail)
        return values[time][:, chan]

    def uniform(self, limit, times, chans, *tail, n_dir=1):
        def sample(*shape):
            return self.rng.uniform(-limit, limit, shape)

        return self.draw(times, chans, *tail, sample=sample, n_dir=n_dir)

    def plant(self, kind, times=0, chans=0, *, phase=np.pi, amplitude=1.0, turns=2.0, n_dir=1):
        """Return gains of a type, in which antenna 0 has the same phase in both hands."""
        angle = self.uniform(phase, times, chans, 2, n_dir=n_dir)
        delay = self.uniform(turns / np.ptp(self.freq), times, chans, 2, n_dir=n_dir)
        angle[:, :, 0, :, 1], delay[:, :, 0, :, 1] = angle[:, :, 0, :, 0], delay[:, :, 0, :, 0]
        slope = 2 * np.pi * delay * (self.freq - self.freq.mean())[:, None, None, None]
        size = amplitude * (1 + self.uniform(0.3, times, chans, 2, n_dir=n_dir))
        leaks = 0.07 * self.draw(times, chans, 2, 2, n_dir=n_dir) * (1 - EYE)
        return {
            "phase": hands(np.exp(1j * angle)),
            "delay": hands(np.exp(1j * slope)),
            "delay_and_offset": hands(np.exp(1j * (angle + slope))),
            "diag_complex": hands(size * np.exp(1j * angle)),
            "complex": hands(size * np.exp(1j * angle)) @ (EYE + leaks),
        }[kind]

    def predict(self, *gains):
        net = np.moveaxis(reduce(multiply, gains), (3, 0, 2, 1), (0, 1, 2, 3))
        factors = net[:, :, self.ant1], self.models, dagger(net)[:, :, self.ant2]
        return reduce(multiply, factors).sum(axis=0)

    def observe(self, *gains, snr=30.0, flagged=0.1):
        """Set the data. Each correlation and baseline has its own noise, with weights to match."""
        self.noiseless = self.predict(*gains)
        level = np.sqrt(np.mean(abs(self.noiseless[..., 0, 0]) ** 2)) / snr
        sigma = level * self.rng.uniform(0.6, 1.4, (1, len(self.ant1), 1, 2, 2))
        self.data = self.noiseless + sigma * self.normal(*self.noiseless.shape)
        self.weights = np.broadcast_to(1 / (2 * sigma**2), self.data.shape).copy()
        self.flags = self.rng.random(self.shape) < flagged
        return self

    @property
    def recipe(self):
        return ":".join(["MODEL_DATA", *(f"MODEL_{d}" for d in range(1, self.n_dir))])

    def columns(self):
        def cube(values, dtype):
            return values.reshape(-1, self.n_chan, 4).astype(dtype)

        n_baseline = len(self.ant1)
        n_row = self.n_time * n_baseline
        uvw = np.array([self.observation.antenna_uvw(time) for time in self.times])
        weights = cube(self.weights, "f4")
        return {
            "TIME": self.times.repeat(n_baseline),
            "INTERVAL": np.full(n_row, 8.0),
            "SCAN_NUMBER": self.scans.repeat(n_baseline).astype("i4"),
            **{
                key: np.zeros(n_row, "i4") for key in ("FIELD_ID", "DATA_DESC_ID", "FEED1", "FEED2")
            },
            "ANTENNA1": np.tile(self.ant1, self.n_time),
            "ANTENNA2": np.tile(self.ant2, self.n_time),
            "UVW": (uvw[:, self.ant2] - uvw[:, self.ant1]).reshape(-1, 3),
            "FLAG_ROW": np.zeros(n_row, bool),
            "DATA": cube(self.data, "c8"),
            "FLAG": cube(self.flags.repeat(4), bool),
            "WEIGHT_SPECTRUM": weights,
            "WEIGHT": weights[:, 0].copy(),
            **{n: cube(m, "c8") for n, m in zip(self.recipe.split(":"), self.models, strict=True)},
        }

    def write(self, name="data.zarr", columns=None, subtables=None, chunk_rows=50):
        """`columns` may be a list: rows that differ in shape, or that are separate groups."""
        columns = columns or self.columns()
        groups = columns if isinstance(columns, list) else [columns]
        subtables = subtables or self.observation.subtables()
        if name.endswith(".zarr"):
            write_zarr(Path(name), subtables, groups, chunk_rows)
        else:
            write_casacore(Path(name), subtables, groups)
        return name

    def solved(self, datasets):
        """Return a term's stored gains at every time and channel. Its intervals must be regular."""
        gains = np.concatenate([dataset.gains.values for dataset in datasets])
        gains = gains.repeat(self.n_time // len(gains), 0).repeat(self.n_chan // gains.shape[1], 1)
        return gains.reshape(*gains.shape[:-1], 2, 2) if gains.shape[-1] == 4 else hands(gains)

    def error(self, store, terms, n_unknowns, correlations=1):
        """Return the error of the fitted visibilities, in units of the noise limit."""
        assert n_unknowns >= 2000, "too few unknowns: the limit itself would scatter by over 3%"
        misfit = self.predict(*(self.solved(store[name]) for name in terms)) - self.noiseless
        weights = self.weights * ~self.flags[..., None, None] * correlations
        return 2 * (weights * abs(misfit) ** 2).sum() / n_unknowns


def stored(path, column, groups=None):
    """Return a whole column, read by python-casacore or by zarr."""
    if str(path).endswith("ms"):
        with table(str(path), ack=False) as ms:
            return ms.getcol(column)
    numbers = groups or sorted(int(own.name[5:]) for own in Path(path, "MAIN").glob("MAIN_*"))
    opened = (zarr.open_consolidated(f"{path}/MAIN/MAIN_{n}", mode="r") for n in numbers)
    return np.concatenate([group[column][:] for group in opened])


def take_rows(columns, rows):
    return {name: values[rows] for name, values in columns.items()}
