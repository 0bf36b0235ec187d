"""Observations of `planting` whose channels are stored in several spectral windows."""

import shutil
from copy import copy

import numpy as np
import zarr
from casacore.tables import table
from planting import World, take_rows

MHZ = 1e6
TIDY = [(1000 + 2 * np.arange(first, first + 8)) * MHZ for first in (0, 8, 16)]
UNTIDY = [
    (1090 - 2 * np.arange(7)) * MHZ,  # The highest comes first, and descends.
    (1000 + 2 * np.arange(12)) * MHZ,
    (1018.02 + 2 * np.arange(5)) * MHZ,  # It overlaps the one before, and a gap follows.
]
FOUR = [9, 10, 11, 12]


class Bands(World):
    """Its channels are those of the windows, in order of frequency. Arrays are as a World's."""

    def __init__(self, windows=UNTIDY, **shape):
        super().__init__(n_chan=sum(map(len, windows)), **shape)
        self.windows, self.chans, self.freq = windows, {}, np.empty(0)
        for ddid in np.argsort([window.mean() for window in windows]).tolist():
            self.chans[ddid] = len(self.freq) + windows[ddid].argsort().argsort()
            self.freq = np.append(self.freq, np.sort(windows[ddid]))
        self.present = np.ones((len(windows), *self.shape[:2]), bool)
        self.corr_types = [FOUR] * len(windows)

    def plant_apart(self, kind, times=0):
        """Return gains with an interval for each window, and delays about its own middle."""
        gains = np.zeros((self.n_time, self.n_chan, self.n_ant, 1, 2, 2), complex)
        for chans in self.chans.values():
            window = copy(self)
            window.freq, window.n_chan = self.freq[chans], len(chans)
            gains[:, chans] = window.plant(kind, times, turns=0.4)
        return gains

    def lose_rows(self):
        """Each window loses some rows; one loses an integration, another the last of its scans."""
        self.present &= self.rng.random(self.present.shape) > 0.05
        self.present[1, 2] = self.present[0, self.scans > max(1, self.scans[-1] - 1)] = False
        for ddid, chans in self.chans.items():
            self.flags[..., chans] |= ~self.present[ddid, ..., None]
        return self

    def save(self, name, change=lambda ddid, columns: None, shuffles=False):
        """A casacore set has the windows in turn at each time; a zarr set, a group for each."""
        whole, groups = self.columns() | {"INDEX": np.arange(self.present[0].size)}, []
        whole |= {"SIGMA": whole["WEIGHT"] ** -0.5, "TIME_CENTROID": whole["TIME"]}
        for ddid, types in enumerate(self.corr_types):
            columns, corrs = take_rows(whole, self.present[ddid].ravel()), np.subtract(types, 9)
            for column, values in columns.items():
                values = values[:, self.chans[ddid]] if values.ndim == 3 else values
                columns[column] = values[..., corrs] if values.shape[1:][-1:] == (4,) else values
            columns["DATA_DESC_ID"] += ddid
            change(ddid, columns)
            order = self.rng.permutation if shuffles else np.arange
            groups.append(take_rows(columns, order(len(columns["TIME"]))))
        if name.endswith(".ms") and not shuffles:
            groups = [
                take_rows(group, is_now)
                for time in self.times
                for group in groups
                if (is_now := abs(group["TIME"] - time) < 4).any()
            ]
        self.stored_rows = [(group["DATA_DESC_ID"][0], group.pop("INDEX")) for group in groups]
        shutil.rmtree(name, ignore_errors=True)
        return self.write(name, groups, self.subtables())

    def subtables(self):
        subtables, n = self.observation.subtables(), len(self.windows)
        widths = [np.gradient(window)[None] for window in self.windows]
        subtables["SPECTRAL_WINDOW"] = [
            subtables["SPECTRAL_WINDOW"][0]
            | {"CHAN_FREQ": window[None], "CHAN_WIDTH": width, "REF_FREQUENCY": window[:1]}
            | {"NUM_CHAN": np.int32([len(window)]), "TOTAL_BANDWIDTH": abs(width).sum(axis=1)}
            | dict.fromkeys(["EFFECTIVE_BW", "RESOLUTION"], abs(width))
            for window, width in zip(self.windows, widths, strict=True)
        ]
        subtables["POLARIZATION"] = [
            {
                "NUM_CORR": np.int32([len(types)]),
                "CORR_TYPE": np.int32([types]),
                "CORR_PRODUCT": np.int32([[divmod(code - 9, 2) for code in types]]),
            }
            for types in self.corr_types
        ]
        ids = np.arange(n, dtype="i4")
        subtables["DATA_DESCRIPTION"] = [{"SPECTRAL_WINDOW_ID": ids, "POLARIZATION_ID": ids}]
        return subtables

    def read(self, name, column):
        """Return a column as (time, baseline, chan, 2, 2), with 0 where there is no row."""
        whole, first = np.zeros((self.present[0].size, self.n_chan, 4), complex), 0
        for number, (ddid, rows) in enumerate(self.stored_rows):
            if name.endswith(".ms"):
                with table(name, ack=False) as ms:
                    values = ms.getcol(column, first, len(rows))
            else:
                values = zarr.open_consolidated(f"{name}/MAIN/MAIN_{number}", mode="r")[column][:]
            whole[np.ix_(rows, self.chans[ddid], np.subtract(self.corr_types[ddid], 9))] = values
            first += len(rows)
        return whole.reshape(*self.shape, 2, 2)

    def solved(self, datasets):
        """Return a term's stored gains at every time and channel, by the spans that it states."""
        n_dir = datasets[0].sizes["direction"]
        whole = np.zeros((self.n_time, self.n_chan, self.n_ant, n_dir, 4), complex)
        for dataset in datasets:
            chans = self.chans[dataset.attrs["DATA_DESC_ID"]]
            (times, time), (own, freq) = (
                np.nonzero((spans[:, 0] - 1 <= x[:, None]) & (x[:, None] <= spans[:, 1] + 1))
                for x, spans in [
                    (self.times, dataset.gain_time_span.values),
                    (self.freq[chans], dataset.gain_freq_span.values),
                ]
            )
            whole[np.ix_(times, chans[own])] = dataset.gains.values[np.ix_(time, freq)]
        return whole.reshape(*whole.shape[:-1], 2, 2)
