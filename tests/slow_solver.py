"""The equations, on raw samples and in float64: Levenberg-Marquardt with a numerical Jacobian."""

import numpy as np
from planting import EYE, hands

START = {
    "complex": [1, 0, 0, 1, 0, 0, 0, 0],
    "diag_complex": [1, 1, 0, 0],
    "phase": [0, 0],
    "delay": [0, 0],
    "delay_and_offset": [0, 0, 0, 0],
}


def gain_of(kind, p, freq):
    """Return (time, chan, antenna, direction, 2, 2) from parameters on those first four axes."""
    band = ((freq - (freq[0] + freq[-1]) / 2) / np.ptp(freq))[:, None, None, None]
    match kind:
        case "complex":
            return (p[..., :4] + 1j * p[..., 4:]).reshape(*p.shape[:-1], 2, 2)
        case "diag_complex":
            return hands(p[..., :2] + 1j * p[..., 2:])
        case "phase":
            return hands(np.exp(1j * p))
        case "delay":
            return hands(np.exp(1j * p * band))
    return hands(np.exp(1j * (p[..., :2] + p[..., 2:] * band)))


def solve_term(world, outer, options, inner, n_steps=40):
    """Return the gains of one term that minimise χ², with lists of outer and inner gains held."""
    kind = options["type"]
    time = np.arange(world.n_time) // (options["time_interval"] or world.n_time)
    chan = np.arange(world.n_chan) // (options["freq_interval"] or world.n_chan)
    n_dir = world.n_dir if options.get("direction_dependent") else 1
    pinned = options.get("pinned_directions", [0]) if n_dir > 1 else []
    free = [d for d in range(n_dir) if d not in pinned]
    is_diagonal = kind != "complex" and not any((gain * (1 - EYE)).any() for gain in outer)
    root_weight = np.sqrt(
        world.weights * ~world.flags[..., None, None] * (EYE if is_diagonal else 1)
    )

    def gains(params):
        return gain_of(kind, params[time][:, chan], world.freq)

    def residual(params):
        return root_weight * (world.data - world.predict(*outer, gains(params), *inner))

    params = np.tile(
        np.array(START[kind], float), (time[-1] + 1, chan[-1] + 1, world.n_ant, n_dir, 1)
    )
    unknowns = [
        (a, d, k) for a in range(world.n_ant) for d in free for k in range(len(START[kind]))
    ]
    for step in range(n_steps):
        now, slopes = residual(params), []
        for unknown in unknowns:  # Intervals are independent, so all can be nudged at once.
            nudged = params.copy()
            nudged[:, :, *unknown] += 1e-7
            slopes.append((now - residual(nudged)) / 1e-7)
        largest = 0
        for t, f in np.ndindex(params.shape[:2]):
            jacobian = np.array(slopes)[:, time == t][:, :, :, chan == f].reshape(len(unknowns), -1)
            normal = (jacobian.conj() @ jacobian.T).real
            damping = (0.3**step + 1e-6) * np.diag(np.diag(normal))
            right = (jacobian.conj() @ now[time == t][:, :, chan == f].ravel()).real
            change = np.linalg.solve(normal + damping, right)
            params[t, f][tuple(np.transpose(unknowns))] += change
            largest = max(largest, abs(change).max())
        if largest < 1e-6:
            break
    return gains(params)
