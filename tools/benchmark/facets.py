"""Many directions: how time grows with their number, and facet calibration beside DP3."""

import contextlib
import re
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import peers
from bench import WORKLOADS, Bench, Table

from mpical.arrays import Array
from mpical.config.load import load_config
from mpical.jones import DIAGONAL, Matrix
from mpical.ms.create import Subtables
from mpical.report.text import size
from mpical.simulate.observation import LATITUDE, Observation
from mpical.simulate.scenes import SCENES, Planter, PointSky, Scene
from mpical.simulate.score import score

CONFIG = Path(__file__).with_name("facets.yaml")
N_FACETS, N_CORE, FAST, SLOW = 40, 16, 4, 76
"""The last two are the integrations in an interval."""
CENTRE_HZ, CHANNEL_HZ = 144e6, 488281.25
DP3_STEPS = {0.02: "9.25MHz", 0.2: "3.13MHz"}
"""rapthor's step and DP3's default, each with the smooth_freq that lets as much noise through.

DP3 smooths after each partial step, so a shorter step smooths more. The widths were measured from
its response to a phase in one interval, for a smoothnessconstraint of 3 MHz.
"""


class Lofar(Observation):
    """Core stations within a kilometre or two, and remote ones 3 to 40 km out, at 144 MHz."""

    def freq_hz(self, window: int) -> Array:
        return CENTRE_HZ + CHANNEL_HZ * (np.arange(self.n_chan) - (self.n_chan - 1) / 2)

    @cached_property
    def offsets_m(self) -> Array:
        rng = np.random.default_rng(self.seed)
        radii = [*np.geomspace(150, 2000, N_CORE), *np.geomspace(3e3, 4e4, self.n_ant - N_CORE)]
        place = radii * np.exp(2j * np.pi * rng.random(self.n_ant))
        east, north = place.real, place.imag
        return np.stack([-np.sin(LATITUDE) * north, east, np.cos(LATITUDE) * north], axis=1)

    def subtables(self, *fields: list[str]) -> Subtables:
        tables = super().subtables(*fields)
        names = [f"{'CS' if ant < N_CORE else 'RS'}{ant:03d}" for ant in range(self.n_ant)]
        tables["ANTENNA"][0] |= dict.fromkeys(["NAME", "STATION"], np.array(names))
        widths = np.full((1, self.n_chan), CHANNEL_HZ)
        (window,) = tables["SPECTRAL_WINDOW"]
        window |= dict.fromkeys(["CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"], widths)
        window["TOTAL_BANDWIDTH"] = widths.sum(axis=1)
        return tables


OBSERVATION = Lofar(n_ant=28, n_scan=1, n_time=SLOW, n_chan=24, noise=1.3)


def _scattered(rng: np.random.Generator, n: int, radius_deg: float) -> Array:
    """Return (n,) l + i m, evenly over a disc."""
    return np.radians(radius_deg) * np.sqrt(rng.random(n)) * np.exp(2j * np.pi * rng.random(n))


def _facet_sky(rng: np.random.Generator) -> PointSky:
    """Patches of three points, with 5 down to 0.4 Jy in all."""
    lm = _scattered(rng, N_FACETS, 2.5).repeat(3) + _scattered(rng, 3 * N_FACETS, 0.05)
    flux_jy = np.outer(np.geomspace(5, 0.4, N_FACETS), [0.6, 0.3, 0.1]).ravel()
    return PointSky(np.column_stack([lm.real, lm.imag]), flux_jy, 0.0)


def _facet_gains(planter: Planter) -> list[Matrix]:
    """TEC that wanders by 0.7 rad rms about the core's; and beam errors of 5%, with a slope."""
    (n_time, n_ant, n_chan), rng = planter.shape, planter.rng
    tec = rng.normal(0, 0.7, (N_FACETS, n_time // FAST, n_ant, 1))
    for time in range(1, tec.shape[1]):
        tec[:, time] = 0.9 * tec[:, time - 1] + np.sqrt(1 - 0.9**2) * tec[:, time]
    tec[:, :, :N_CORE] = 0
    fast = np.exp(1j * tec * CENTRE_HZ / planter.freq_hz).repeat(FAST, axis=1)
    level, slope = rng.normal(0, 0.05, (2, N_FACETS, 2, n_time // SLOW, n_ant, 1, 2)) @ [1, 1j]
    slow = (1 + level + slope * np.linspace(-0.5, 0.5, n_chan)).repeat(SLOW, axis=2)
    # Those of the intervals, before they are smoothed. Slow phases of remote stations add only one.
    n_fast, n_slow = n_time // FAST * (n_ant - N_CORE), n_time // SLOW * (3 * n_ant + N_CORE - 2)
    planter.n_unknowns += N_FACETS * (n_chan // 2) * (n_fast + n_slow)
    return [dict(zip(DIAGONAL, f * s, strict=True)) for f, s in zip(fast, slow, strict=True)]


def _equal_sky(n_dir: int, rng: np.random.Generator) -> PointSky:
    lm = _scattered(rng, n_dir, 0.7)
    return PointSky(np.column_stack([lm.real, lm.imag]), np.ones(n_dir), -0.7)


def _equal_gains(n_dir: int, planter: Planter) -> list[Matrix]:
    return [planter.scatter((4, 16), 0.15) for _ in range(n_dir)]


def _patches(n_dir: int) -> str:
    return ":".join(f"patch{direction:02d}" for direction in range(n_dir))


def directions(bench: Bench) -> Table:
    """DD until it converges, on 1 to 40 equal sources, in intervals of 4 × 16."""
    options = {}
    for n in (1, 10, 20, 40):
        sky, plant = {"simulated": partial(_equal_sky, n)}, partial(_equal_gains, n)
        SCENES[f"equal{n}"] = Scene("", sky, plant, _patches(n), patch_size=1)
        path = bench.data(f"equal{n}.zarr", Observation(48, 1, 16, 128))
        options[n] = [str(WORKLOADS["DD"]), f"input_ms.path={path}", "input_ms.time_chunk=0"]
        options[n] += [f"input_model.recipe={path}.sky.lsm.html@dE", "input_model.smearing=false"]
        options[n] += ["dE.time_interval=4", "dE.freq_interval=16", "solver.iter_recipe=[100]"]
        options[n] += ["solver.until_converged=true"]
        options[n] += [f"output.gain_directory={path.with_suffix('.qc')}"]
    costs = bench.race({n: [*bench.mpirun(), "mpical", *some] for n, some in options.items()})
    beyond = {n: cost.seconds - costs[1].seconds for n, cost in costs.items()}
    header = ["Directions", "Seconds", "Beyond one, over 10's", "Memory", "Iterations"]
    return [*header, "Converged", "Error"], [
        [
            n,
            f"{cost.seconds:.2f}",
            f"{beyond[n] / beyond[10]:.1f}",
            size(cost.peak_bytes),
            *re.findall(r"dE +diag_complex +(\d+) +(\S+)", cost.output)[0],
            f"{score(load_config(options[n])).error:.3f}",
        ]
        for n, cost in costs.items()
    ]


def facets(bench: Bench) -> Table:
    """Fast phases and slow gains in 40 directions, as rapthor sets them, beside DP3."""
    SCENES["facets"] = Scene(
        "", {"simulated": _facet_sky}, _facet_gains, _patches(N_FACETS), patch_size=3
    )
    path, rows = bench.data("facets.ms", OBSERVATION), []
    core = OBSERVATION.subtables()["ANTENNA"][0]["NAME"][:N_CORE]
    for step, width in DP3_STEPS.items():
        options = [str(CONFIG), f"fast.smooth_freq={width}", f"slow.smooth_freq={width}"]
        config = load_config(options)
        (ours,) = bench.race({"mpical": [*bench.mpirun(), "mpical", *options]}).values()
        runs = [(f"mpical, smooth_freq={width}", ours, None)]
        if not bench.arguments.no_peers:
            bench.install("dp3")
            command = peers.dp3_facets(config, path, bench.arguments.ranks, core, step)
            runs.append((f"DP3, stepsize={step}", bench.measure(command, "DP3"), peers.dp3_gains))
        for name, cost, gains_of in runs:
            with contextlib.chdir(bench.folder):
                error = f"{score(config, gains_of).error:.3f}"
            times = f"{cost.seconds / ours.seconds:.1f}"
            rows.append([name, f"{cost.seconds:.2f}", size(cost.peak_bytes), error, times])
    return ["Program", "Seconds", "Memory", "Error", "Time / mpical's"], rows
