"""Each type's gain, from parameters named as in the store, written out from the definitions."""

import numpy as np
from planting import EYE, hands

C = 299_792_458.0


def rotation(angle):
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack([np.stack([cos, -sin], -1), np.stack([sin, cos], -1)], -2)


def gain_from(kind, params, freq):
    """params is (time, chan, antenna, direction, param_name); freq is the whole window."""
    nu, low, high = freq[:, None, None, None], freq.min(), freq.max()
    centred = nu - (low + high) / 2
    if kind.startswith("rotation"):
        return rotation((params * ((C / nu) ** 2 if kind == "rotation_measure" else 1))[..., 0])
    if kind.startswith("crosshand"):
        return hands(np.exp(1j * params * [1, 0]))
    p = np.moveaxis(params.reshape(*params.shape[:-1], 2, -1), -1, 0)
    if kind == "amplitude":
        return hands(p[0] + 0j)
    phase = {
        "phase": lambda: p[0],
        "delay": lambda: 2 * np.pi * p[0] * centred,
        "delay_and_offset": lambda: p[0] + 2 * np.pi * p[1] * centred,
        "delay_and_tec": lambda: (
            2 * np.pi * (p[0] * (1 / nu + np.log(low / high) / (high - low)) + p[1] * centred)
        ),
        "tec_and_offset": lambda: p[0] + 2 * np.pi * p[1] / nu,
        "delay_tec_and_offset": lambda: p[0] + 2 * np.pi * (p[1] / nu + p[2] * nu),
    }[kind]()
    return hands(np.exp(1j * phase))


def plant(world, kind, times=0, chans=0, *, delay_turns=2.0, tec_turns=1.0, angle=np.pi, n_dir=1):
    """Return random parameters (None if the type stores none) and their gains."""
    if kind in ("complex", "diag_complex"):
        return None, world.plant(kind, times, chans, phase=angle, n_dir=n_dir)
    if kind == "leakage":
        return None, EYE + 0.1 * world.draw(times, chans, 2, 2, n_dir=n_dir) * (1 - EYE)
    delay, tec = delay_turns / np.ptp(world.freq), tec_turns / np.ptp(1 / world.freq)
    limits = {
        "amplitude": [0.4] * 2,
        "phase": [angle] * 2,
        "delay": [delay] * 2,
        "delay_and_offset": [angle, delay] * 2,
        "delay_and_tec": [tec, delay] * 2,
        "tec_and_offset": [angle, tec] * 2,
        "delay_tec_and_offset": [angle, tec, delay] * 2,
        "rotation": [angle],
        "rotation_measure": [2 * np.pi * tec_turns / np.ptp((C / world.freq) ** 2)],
        "crosshand_phase": [angle],
        "crosshand_phase_null_v": [angle / 2.1],
    }[kind]
    params = world.uniform(1, times, chans, len(limits), n_dir=n_dir) * limits + (
        kind == "amplitude"
    )
    if kind.startswith("crosshand"):
        params[:] = params[:, :, :1]
    elif len(limits) > 1 and kind != "amplitude":
        params[:, :, 0] = 0
    return params, gain_from(kind, params, world.freq)
