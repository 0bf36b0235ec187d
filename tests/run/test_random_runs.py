"""Random chains and options on ragged data. Each run is refused in one line, or is sound."""

import os
from pathlib import Path

import numpy as np
import pytest
from planting import World, stored, take_rows
from running import in_process, options, term

import mpical
from mpical.terms.registry import BUILT_IN


def random_arguments(rng, path, world):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    terms = {}
    for name in "ABC"[: rng.integers(1, 4)]:
        kind = pick(*(name for name in BUILT_IN if name != "pointing"))
        is_sloped = BUILT_IN[kind]().per_channel
        own = term(kind, pick(0, 1, 2, "20s"), pick(0, 5) if is_sloped else pick(0, 1, 3))
        if "crosshand" in kind or rng.random() < 0.1:
            own["solve_per"] = "array"
        extras = {"direction_dependent": True, "smooth_freq": "200MHz", "smooth_time": "30s"}
        extras |= {"min_snr": 3, "min_baselines": 2, "pinned_directions": []}
        terms[name] = own | {key: value for key, value in extras.items() if rng.random() < 0.2}
    more = [
        *("solver.robust=1", "solver.until_converged=1", "mad_flags.enable=1"),
        *("input_model.apply_p_jones=1", "output.apply_p_jones_inv=1", "output.net_gains=[A]"),
        *("output.compute_baseline_corrections=1", "input_ms.select_uv_range=[0,2000]"),
        *("input_ms.time_chunk=2", "input_ms.freq_chunk=7", "input_ms.select_corr=[0,3]"),
        *("input_ms.group_by=[FIELD_ID,DATA_DESC_ID]", "input_ms.select_channels=[1~6,8]"),
    ]
    more = [own for own in more if rng.random() < 0.2] + ["output.flags=1", "solver.max_epochs=4"]
    more += ["output.products=[corrected_residual,corrected_weight]", "output.columns=[R,W]"]
    recipe = pick(world.recipe, world.recipe, None)
    return options(path, terms, *more, iterations=pick(0, 3, 20), epochs=pick(1, 3), recipe=recipe)


@pytest.mark.parametrize("seed", range(int(os.environ.get("MPICAL_RANDOM_RUNS", 60))))
def test_a_random_run_gives_finite_results_and_clears_no_flag(seed):
    rng = np.random.default_rng(seed)
    n_ant, n_dir, polarised = rng.integers(2, 7), rng.integers(1, 4), 0.3 * rng.integers(2)
    world = World(seed, n_ant, n_time=3, n_chan=9, n_dir=n_dir, polarised=polarised, n_scan=2)
    gain = world.plant("complex", amplitude=10.0 ** rng.integers(-3, 3))
    world.observe(gain, snr=10.0 ** rng.integers(-1, 5), flagged=rng.choice([0, 0.3, 0.9]))
    world.flags[rng.integers(6)] = True
    world.data[rng.random(world.shape) < 0.02] = np.nan
    columns = world.columns()
    n_rows = len(columns["TIME"])
    columns = take_rows(columns, rng.permutation(n_rows)[: rng.integers(n_rows // 2, n_rows + 1)])
    columns["ANTENNA2"][0] = columns["ANTENNA1"][0]
    path = world.write("data.zarr" if seed % 2 else "data.ms", columns, chunk_rows=7)

    run = in_process(*random_arguments(rng, path, world))
    if run.code:
        assert run.err.count("\n") == 1 and not Path("logs.qc").exists()
        return
    for datasets in mpical.open_gains("gains.qc").values():
        assert all(np.isfinite(own).all() for dataset in datasets for own in dataset.values())
    assert np.isfinite(stored(path, "R")).all() and (stored(path, "W") >= 0).all()
    assert stored(path, "FLAG")[columns["FLAG"]].all()
