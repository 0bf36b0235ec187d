"""A tiny track of three fields and two windows, with intents and autocorrelations."""

import numpy as np
from planting import World

FIELDS = ["J1939-6342", "J0217+0144", "NGC 253"]
MODES = [
    "CALIBRATE_BANDPASS#ON_SOURCE,CALIBRATE_FLUX#ON_SOURCE",
    "CALIBRATE_PHASE#ON_SOURCE",
    "OBSERVE_TARGET#ON_SOURCE",
]
SCAN_FIELDS = np.array([0, 1, 2, 1])


def track(name, n_ant=5, n_time=4, n_chan=8, change=lambda columns, subtables: None):
    """Write a set whose data are noise about 10 Jy, and return its columns."""
    world = World(n_ant=n_ant, n_time=n_time, n_chan=n_chan, n_scan=4)
    observation = type(world.observation)(n_ant, 4, n_time, n_chan, n_window=2)
    p, q = np.triu_indices(n_ant)
    time, ddid, baseline = np.indices((len(world.times), 2, len(p))).reshape(3, -1)
    uvw, shape = np.array([observation.antenna_uvw(t) for t in world.times]), (len(time), n_chan, 4)
    field = SCAN_FIELDS[world.scans[time] - 1]
    ids = {"FIELD_ID": field, "STATE_ID": field, "SCAN_NUMBER": world.scans[time]}
    ids |= {"DATA_DESC_ID": ddid, "ANTENNA1": p[baseline], "ANTENNA2": q[baseline]}
    columns = {key: values.astype("i4") for key, values in ids.items()} | {
        "TIME": world.times[time],
        "INTERVAL": np.full(len(time), 8.0),
        "UVW": uvw[time, q[baseline]] - uvw[time, p[baseline]],
        "FLAG_ROW": world.rng.random(len(time)) < 0.02,
        "FLAG": world.rng.random(shape) < 0.02,
        "DATA": (world.normal(*shape) + np.array([10, 0, 0, 10])).astype("c8"),
        "WEIGHT_SPECTRUM": np.ones(shape, "f4"),
    }
    subtables = observation.subtables(FIELDS) | {"STATE": [{"OBS_MODE": np.array(MODES)}]}
    change(columns, subtables)
    world.write(name, columns, subtables)
    return columns
