"""How near a gain store comes to the gains planted in a simulated Measurement Set."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpical import jones
from mpical.arrays import Array
from mpical.config.schema import Config
from mpical.config.values import local_path, parse_recipe
from mpical.jones import DIAGONAL, FULL, Matrix
from mpical.plan.planner import make_plan, open_input
from mpical.plan.types import Partition
from mpical.simulate.make import observe, planted_path
from mpical.simulate.scenes import SCENES
from mpical.storage.zarr_groups import Group, group_path


class Score(NamedTuple):
    error: float
    """2 Σ w |fitted − noiseless visibility|² for each unknown. The best estimator gives 1."""
    relative_rms: float
    """The root of Σ w |fitted − noiseless|² over Σ w |noiseless|²."""
    n_unknowns: int


def score(config: Config, gains_of: Callable[[Partition], list[Matrix]] | None = None) -> Score:
    """Judge the store that a run of this configuration wrote, whichever program made the run.

    gains_of : gives the fitted gains, as `_net_gains` does, if they are in no gain store
    """
    plan, chi2, signal = make_plan(config), 0.0, 0.0
    with open_input(config) as ms, np.load(planted_path(ms.path)) as planted:
        scene = SCENES[str(planted["scene"])]
        true_recipe = parse_recipe(scene.recipe)
        given = config.input_model.recipe
        recipe = true_recipe if scene.patch_size or isinstance(given, dict) else parse_recipe(given)
        joined = [window for partition in plan.partitions for window in partition.windows]
        windows = [replace(view, integrations=data.integrations) for view, data in joined]
        for part in windows or plan.partitions:
            truth = planted[f"scan{part.keys['SCAN_NUMBER']}_ddid{part.keys['DATA_DESC_ID']}"]
            fitted = gains_of(part) if gains_of else _net_gains(config, part, plan.setup.n_dir)
            sky = scene.skies[part.field_name](np.random.default_rng(int(planted["seed"])))
            for time, integration in enumerate(part.integrations):
                rows = np.arange(integration["first_row"], integration["last_row"] + 1)
                pair = ms.read("ANTENNA1", rows), ms.read("ANTENNA2", rows)
                uvw = np.vstack([np.zeros(3), ms.read("UVW", rows)[pair[0] == 0]])
                columns = {
                    name: dict.fromkeys(DIAGONAL, sky.predict(uvw, part.freq_hz, sources)[pair])
                    if scene.patch_size
                    else _matrix(ms.read(name, rows).transpose(2, 0, 1))
                    for name, sources in scene.sources.items()
                }
                true_gains = [_matrix(gain[:, time]) for gain in truth]
                noiseless = observe(true_recipe, columns, true_gains, *pair)
                now = [{element: value[time] for element, value in gain.items()} for gain in fitted]
                predicted = observe(recipe, columns, now, *pair)
                weights = ms.read("WEIGHT", rows)[:, None] * ~ms.read("FLAG", rows)
                for element in part.elements:
                    weight, true = weights[..., FULL.index(element)], noiseless.get(element, 0j)
                    residual = predicted.get(element, 0j) - true
                    chi2 += (weight * jones.power(residual)).sum(dtype=float)
                    signal += (weight * jones.power(true)).sum(dtype=float)
        n_unknowns = int(planted["n_unknowns"])
    return Score(2 * chi2 / n_unknowns, float(np.sqrt(chi2 / signal)), n_unknowns)


def _matrix(values: Array) -> Matrix:
    """Take the correlations along the first axis, and drop those that are all 0."""
    elements = jones.CORR_ELEMENTS[len(values)]
    return {e: np.ascontiguousarray(v) for e, v in zip(elements, values, strict=True) if v.any()}


def _net_gains(config: Config, partition: Partition, n_dir: int) -> list[Matrix]:
    """Return, for each direction, the product of the terms as (n_time, n_ant, n_chan)."""
    store = local_path("output.gain_directory", config.output.gain_directory)
    terms = []
    for term in partition.terms:
        gains = Group(group_path(store / term.name, partition.number))["gains"].read()
        gains = gains.astype(np.complex64)[term.grid.time.index][:, term.grid.freq_cells.index]
        terms.append([_matrix(values) for values in gains.transpose(3, 4, 0, 2, 1)])
    return [jones.product(*(term[d % len(term)] for term in terms)) for d in range(n_dir)]
