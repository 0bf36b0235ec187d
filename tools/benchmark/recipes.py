"""The whole first-generation recipe, from a raw casacore set, beside the same steps in CASA."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
from bench import ROOT, Bench, Table, typical
from numpy.polynomial.polynomial import polyfit

from mpical.report.text import percent, size
from mpical.simulate import raw
from mpical.simulate.make import simulate_raw
from mpical.simulate.observation import BAND_HZ, Observation
from mpical.storage.files import listing

TRACK = Observation(n_ant=64, n_scan=2, n_time=8, n_chan=256, noise=0.3)
"""3.7 GB, of which two thirds are the target's."""


def recipe(bench: Bench) -> Table:
    """From a raw set to a calibrated target, without AOFlagger, beside CASA."""
    return _race(bench, is_full=False)


def stokes(bench: Bench) -> Table:
    """As recipe, with polarisation."""
    return _race(bench, is_full=True)


def casa_command(folder: Path, is_full: bool) -> list[object]:
    """Return the command that takes obs.ms to casa.ms, in a folder."""
    command = ["env", "HOME=.", ROOT / ".venv-casa/bin/python"]
    command += [Path(__file__).with_name("casa_recipe.py"), "obs.ms", "casa.ms"]
    if not is_full:
        return command
    ratio = np.linspace(*BAND_HZ, 64) / 1.25e9
    i, q, u, _ = raw.stokes_jy(raw.POLARISED, ratio * 1.25e9)
    level, *indices = polyfit(np.log10(ratio), np.log10(i), 3).tolist()
    model = {"fluxdensity": [10**level, 0, 0, 0], "spix": indices, "reffreq": "1.25GHz"}
    model["polindex"] = polyfit(ratio - 1, np.hypot(q, u) / i, 4).tolist()
    model["polangle"] = polyfit(ratio - 1, np.arctan2(u, q) / 2, 4).tolist()
    (folder / "3C286.json").write_text(json.dumps(model))
    return [*command, "3C286.json"]


def _race(bench: Bench, is_full: bool) -> Table:
    """Each run has a fresh copy of the set. The first of mpical's only warms the caches."""
    original, folder = bench.folder / "raw.ms", bench.folder / "recipe"
    if not original.exists():
        shutil.rmtree(unfinished := bench.folder / "raw-unfinished.ms", ignore_errors=True)
        simulate_raw(unfinished, raw.RawTrack(TRACK))
        unfinished.rename(original)

    def once(name: str, *overrides: str):
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(original, folder / "obs.ms")
        os.sync()
        if name == "CASA":
            return bench.measure(casa_command(folder, is_full), name, folder)
        writing = ["mpical", "config", "all.yaml", "--from", "obs.ms", "--no-aoflagger"]
        first = bench.measure(writing + ["--polarisation"] * is_full, folder=folder)
        second = bench.measure([*bench.mpirun(), "mpical", "all.yaml", *overrides], folder=folder)
        return second._replace(seconds=first.seconds + second.seconds)

    once("mpical")
    ours, found = folder / "calibrated" / f"{raw.FIELDS[raw.TARGET].name}.ms", {}
    for name, *overrides in (["mpical"], ["mpical, no report", "output.report="]):
        costs = [once(name, *overrides) for _ in range(bench.arguments.repeats)]
        found[name] = typical(costs), raw.score_target(ours)
        (bench.folder / f"recipe-{len(found)}.log").write_text(costs[-1].output)
    if not bench.arguments.no_peers:
        bench.install("casa")
        found["CASA"] = once("CASA"), raw.score_target(folder / "casa.ms")
    n_bytes = sum(stamp.size for stamp in listing(original).values())
    for path in [folder] if bench.arguments.keep else [folder, original]:
        shutil.rmtree(path)
    header = [f"Program, on {size(n_bytes)}", "Seconds", "Memory", "Time / mpical's"]
    return [*header, "I, Q, U, V less planted (mJy)", "chi2", "Unflagged"], [
        [
            name,
            f"{cost.seconds:.1f}",
            size(cost.peak_bytes),
            f"{cost.seconds / found['mpical'][0].seconds:.1f}",
            ", ".join(
                f"{x:+.1f}" for x in 1e3 * (score.stokes - raw.TARGET_STOKES)[: 1 + 3 * is_full]
            ),
            f"{score.chi2:.3f}",
            percent(score.unflagged),
        ]
        for name, (cost, score) in found.items()
    ]
