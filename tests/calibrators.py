"""Observations of calibrators, one in each scan."""

import numpy as np
from astropy.coordinates import SkyCoord
from planting import World

PLACES = {
    "3C48": "01h37m41.299s +33d09m35.13s",
    "J0408-6545": "04h08m20.38s -65d45m09.1s",
    "3C123": "04h37m04.375s +29d40m13.82s",
    "3C138": "05h21m09.886s +16d38m22.05s",
    "3C147": "05h42m36.138s +49d51m07.23s",
    "3C196": "08h13m36.033s +48d13m02.56s",
    "3C286": "13h31m08.288s +30d30m32.96s",
    "3C295": "14h11m20.519s +52d12m09.97s",
    "3C380": "18h29m31.781s +48d44m46.16s",
    "1934-638": "19h39m25.026s -63d42m45.63s",
}
ELSEWHERE = (0.5, -np.pi / 4)


def place(name):
    if name not in PLACES:
        return ELSEWHERE
    found = SkyCoord(PLACES[name])
    return found.ra.rad, found.dec.rad


def reynolds(freq):
    y = np.log10(freq / 1e6)
    return 10 ** (-30.7667 + 26.4908 * y - 7.0977 * y**2 + 0.605334 * y**3)


class Calibrators(World):
    """Its `subtables` and `main` columns may be changed before it is saved."""

    def __init__(self, names, freq=None, circular=False, n_time=2, n_ant=6, n_window=1):
        freq = np.linspace(1.1e9, 1.6e9, 8) if freq is None else np.array(freq, float)
        n_chan = len(freq) // n_window
        super().__init__(n_ant=n_ant, n_time=n_time, n_chan=n_chan, n_scan=len(names))
        self.observe(np.ones((self.n_time, n_chan, n_ant, 1, 1, 1)) * np.eye(2), flagged=0)
        self.freq, self.main = freq, self.columns()
        self.field = self.main["FIELD_ID"] = self.main["SCAN_NUMBER"] - 1
        self.main["UVW"] /= 10
        self.subtables = subtables = self.observation.subtables(names)
        subtables["POLARIZATION"][0]["CORR_TYPE"] -= 4 * circular
        subtables["SPECTRAL_WINDOW"] = [
            subtables["SPECTRAL_WINDOW"][0]
            | {"CHAN_FREQ": own[None], "CHAN_WIDTH": np.full((1, n_chan), 1e5)}
            for own in freq.reshape(n_window, -1)
        ]
        ids = np.arange(n_window, dtype="i4")
        subtables["DATA_DESCRIPTION"] = [{"SPECTRAL_WINDOW_ID": ids, "POLARIZATION_ID": 0 * ids}]
        self.point(list(map(place, names)))

    def point(self, positions):
        columns = ["PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"]
        self.subtables["FIELD"][0] |= dict.fromkeys(columns, np.array(positions)[:, None])

    def save(self, name="data.zarr"):
        """Each window takes its channels of any column that has them all."""
        groups = []
        for ddid, chans in enumerate(np.arange(len(self.freq)).reshape(-1, self.n_chan)):
            whole = {k: v for k, v in self.main.items() if v.shape[1:] == (len(self.freq), 4)}
            own = {key: values[:, chans] for key, values in whole.items()}
            groups.append(self.main | own | {"DATA_DESC_ID": 0 * self.field + ddid})
        return self.write(name, groups, self.subtables)
