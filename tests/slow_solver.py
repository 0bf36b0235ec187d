"""The documented equations, on raw visibilities and in float64, sharing no code with mpical.

Each objective is minimised by Levenberg-Marquardt with a numerical Jacobian, from the identity.
"""

from functools import reduce

import numpy as np
from planting import EYE, dagger, hands

LIGHT_SPEED = 299_792_458.0

START = {
    "complex": [1, 0, 0, 1, 0, 0, 0, 0],
    "diag_complex": [1, 1, 0, 0],
    "leakage": [0] * 4,
    "amplitude": [1, 1],
    "phase": [0] * 2,
    "delay": [0] * 2,
    "delay_and_offset": [0] * 4,
    "delay_and_tec": [0] * 4,
    "tec_and_offset": [0] * 4,
    "delay_tec_and_offset": [0] * 6,
    "rotation": [0],
    "rotation_measure": [0],
    "crosshand_phase": [0],
    "crosshand_phase_null_v": [0],
}
"""The parameters of the identity, for each type that `gain_of` knows."""


def matrix(a, b, c, d):
    """Return [[a, b], [c, d]], on the last two axes."""
    elements = np.stack(np.broadcast_arrays(a, b, c, d), axis=-1)
    return elements.reshape(*elements.shape[:-1], 2, 2)


def phase_of(kind, params, freq):
    """Return φ (..., 2) in radians. Here a delay is in nanoseconds, and T in gigahertz."""
    nu, low, high = freq[:, None, None, None] / 1e9, freq.min() / 1e9, freq.max() / 1e9
    nu_c, mean_term = (low + high) / 2, np.log(low / high) / (high - low)
    a, b, c = params[..., 0:2], params[..., 2:4], params[..., 4:6]
    match kind:
        case "phase":
            return a
        case "delay":
            return 2 * np.pi * a * (nu - nu_c)
        case "delay_and_offset":
            return a + 2 * np.pi * b * (nu - nu_c)
        case "delay_and_tec":
            return 2 * np.pi * a * (1 / nu + mean_term) + 2 * np.pi * b * (nu - nu_c)
        case "tec_and_offset":
            return a + 2 * np.pi * b / nu
        case "delay_tec_and_offset":
            return a + 2 * np.pi * b / nu + 2 * np.pi * c * nu
    raise KeyError(kind)


def gain_of(kind, params, freq):
    """Return (n_time, n_chan, n_ant, n_dir, 2, 2) from parameters on those first four axes."""
    p = np.moveaxis(params, -1, 0)
    match kind:
        case "complex":
            return matrix(*(p[:4] + 1j * p[4:]))
        case "diag_complex":
            return matrix(p[0] + 1j * p[2], 0, 0, p[1] + 1j * p[3])
        case "leakage":
            return matrix(1, p[0] + 1j * p[2], p[1] + 1j * p[3], 1)
        case "amplitude":
            return matrix(p[0], 0, 0, p[1])
        case "rotation" | "rotation_measure":
            wavelength = LIGHT_SPEED / freq[:, None, None]
            angle = p[0] if kind == "rotation" else p[0] * wavelength**2
            return matrix(np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle))
        case "crosshand_phase" | "crosshand_phase_null_v":
            return matrix(np.exp(1j * p[0]), 0, 0, 1)
    return hands(np.exp(1j * phase_of(kind, params, freq)))


def fitted_correlations(gain, outer):
    """Return a 2×2 mask. A diagonal term fits the parallel hands, unless an outer one mixes."""
    is_mixed = any((term * (1 - EYE)).any() for term in (*outer, gain))
    return np.ones((2, 2)) if is_mixed else EYE


def interval_index(world, options):
    """Return the solution interval of each integration, and of each channel."""
    time = np.arange(world.n_time) // (options["time_interval"] or world.n_time)
    return time, np.arange(world.n_chan) // (options["freq_interval"] or world.n_chan)


def minimise(residual, params, unknowns, time, chan, n_steps=60):
    """Minimise Σ |residual(params)|² in each solution interval, in place.

    params   : (n_time_interval, n_freq_interval, ...), of which `unknowns` index the other axes
    residual : returns (n_time, n_baseline, n_chan, ...)
    """
    for step in range(n_steps):
        now, slopes = residual(params), []
        for unknown in unknowns:  # Intervals are independent, so all can be nudged at once.
            nudged = params.copy()
            nudged[:, :, *unknown] += 1e-7
            slopes.append((now - residual(nudged)) / 1e-7)
        slopes, largest = np.array(slopes), 0
        for t, f in np.ndindex(params.shape[:2]):
            jacobian = slopes[:, time == t][:, :, :, chan == f].reshape(len(unknowns), -1)
            normal = (jacobian.conj() @ jacobian.T).real
            damping = (0.3**step + 1e-6) * np.diag(np.diag(normal))
            right = (jacobian.conj() @ now[time == t][:, :, chan == f].ravel()).real
            change = np.linalg.solve(normal + damping, right)
            params[t, f][tuple(np.transpose(unknowns))] += change
            largest = max(largest, np.linalg.norm(change @ jacobian))
        if largest < 1e-5:  # In units of the noise. A step that the data cannot see counts for 0.
            break
    return params


def solve_term(world, outer, options, inner, leaders=None):
    """Return the gains that minimise one term's objective, with outer and inner gains fixed.

    leaders : (n_ant,) the antenna whose parameters each one uses
    """
    kind, (time, chan) = options["type"], interval_index(world, options)
    n_dir = world.n_dir if options.get("direction_dependent") else 1
    pinned = options.get("pinned_directions", [0]) if n_dir > 1 else []
    if leaders is None:
        leaders = np.arange(world.n_ant) * (options.get("solve_per") != "array")
    sets = np.unique(leaders, return_inverse=True)[1]
    n_ant = sets.max() + 1
    start = np.tile(np.array(START[kind], float), (time[-1] + 1, chan[-1] + 1, n_ant, n_dir, 1))
    unknowns = [index for index in np.ndindex(start.shape[2:]) if index[1] not in pinned]

    def gains(params):
        return gain_of(kind, params[time][:, chan][:, :, sets], world.freq)

    fitted = 1 if kind == "crosshand_phase" else fitted_correlations(gains(start + 1), outer)
    root_weight = np.sqrt(world.weights * ~world.flags[..., None, None] * fitted)

    def residual(params):
        chain = [*outer, gains(params), *inner]
        if kind == "crosshand_phase_null_v":
            inverse = np.linalg.inv(reduce(np.matmul, chain))[:, :, :, 0].swapaxes(1, 2)
            corrected = inverse[:, world.ant1] @ world.data @ dagger(inverse[:, world.ant2])
            return (corrected[..., 0, 1] - corrected[..., 1, 0]) * ~world.flags
        if kind == "amplitude":
            return root_weight * (abs(world.data) - abs(world.predict(*chain)))
        return root_weight * (world.data - world.predict(*chain))

    return gains(minimise(residual, start, unknowns, time, chan))


def solve_jointly(world, chain):
    """Return the gains of all the terms at their joint minimum, and which data are fitted."""
    shapes, indices = [], [interval_index(world, options) for options in chain]
    for options, (time, chan) in zip(chain, indices, strict=True):
        n_free = world.n_dir - 1 if options.get("direction_dependent") else 1
        shapes.append(
            (time[-1] + 1, chan[-1] + 1, world.n_ant, n_free, len(START[options["type"]]))
        )
    edges = np.cumsum([np.prod(shape) for shape in shapes])

    def gains(vector):
        for options, (time, chan), shape, part in zip(
            chain, indices, shapes, np.split(vector, edges[:-1]), strict=True
        ):
            n_pinned = int(options.get("direction_dependent", False))
            params = np.pad(part.reshape(shape), [(0, 0)] * 3 + [(n_pinned, 0), (0, 0)])
            yield gain_of(
                options["type"], (params + START[options["type"]])[time][:, chan], world.freq
            )

    *outer, last = gains(np.ones(edges[-1]))
    seen = ~world.flags[..., None, None] * fitted_correlations(last, outer)

    def residual(params):
        return np.sqrt(world.weights * seen) * (world.data - world.predict(*gains(params[0, 0])))

    whole = np.zeros(world.n_time, int), np.zeros(world.n_chan, int)
    unknowns = [(index,) for index in range(edges[-1])]
    return list(
        gains(minimise(residual, np.zeros((1, 1, edges[-1])), unknowns, *whole)[0, 0])
    ), seen


def solve_pointing(world, options, predict, sets):
    """Return the offsets Δl + iΔm (n_time, n_ant), in radians, that minimise χ².

    `predict` takes such offsets to visibilities. An interval must span the band. `sets` numbers
    the (n_ant,) offset that each antenna uses.
    """
    time, chan = interval_index(world, options)
    root_weight = np.sqrt(world.weights * ~world.flags[..., None, None])

    def offsets(params_deg):
        return np.radians(params_deg[time, 0][:, sets]) @ [1, 1j]

    def residual(params_deg):
        return root_weight * (world.data - predict(offsets(params_deg)))

    start = np.zeros((time[-1] + 1, 1, max(sets) + 1, 2))
    return offsets(minimise(residual, start, list(np.ndindex(start.shape[2:])), time, chan))
