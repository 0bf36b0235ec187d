"""Random chains and options on ragged data. No run may be refused, and nearly all must solve."""

import os

import numpy as np
import pytest
from planting import World, stored, take_rows
from running import in_process, options, term

import mpical
from mpical.terms.registry import BUILT_IN

KNOWN = ("parallactic_angle", "feed_flip")
CROSS_HANDS = ("crosshand_phase", "crosshand_phase_null_v")
NEED_FOUR = (*CROSS_HANDS, "feed_flip", "leakage", "rotation", "rotation_measure")
BATCH = 20


def random_arguments(rng, path, world):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    terms = {}
    for name in "ABC"[: rng.integers(1, 4)]:
        left_out = ("pointing", *(KNOWN if name == "A" else ()))
        kind = pick(*(name for name in BUILT_IN if name not in left_out))
        is_sloped = BUILT_IN[kind]().per_channel
        own = term(kind, pick(0, 1, 2, "20s"), pick(0, 5) if is_sloped else pick(0, 1, 3))
        if kind in CROSS_HANDS or (kind in ("amplitude", "rotation") and rng.random() < 0.3):
            own["solve_per"] = "array"
        extras = {"direction_dependent": True, "smooth_freq": "200MHz", "smooth_time": "30s"}
        extras |= {"min_snr": 3, "min_baselines": 2, "pinned_directions": []}
        if kind in (*KNOWN, "crosshand_phase_null_v") or (name == "A" and world.n_dir == 1):
            del extras["direction_dependent"]
        terms[name] = own | {key: value for key, value in extras.items() if rng.random() < 0.2}
    more = [
        *("solver.robust=1", "solver.until_converged=1", "mad_flags.enable=1"),
        *("input_model.apply_p_jones=1", "output.apply_p_jones_inv=1", "output.net_gains=[A]"),
        *("output.compute_baseline_corrections=1", "input_ms.select_uv_range=[0,2000]"),
        *("input_ms.time_chunk=2", "input_ms.freq_chunk=7", "input_ms.select_corr=[0,3]"),
        *("input_ms.group_by=[FIELD_ID,DATA_DESC_ID]", "input_ms.select_channels=[1~6,8]"),
    ]
    more = [own for own in more if rng.random() < 0.2] + ["output.flags=1", "solver.max_epochs=4"]
    if "output.apply_p_jones_inv=1" in more or any(t["type"] in NEED_FOUR for t in terms.values()):
        more = [option for option in more if "select_corr" not in option]
    more += ["output.products=[corrected_residual,corrected_weight]", "output.columns=[R,W]"]
    recipe = pick(world.recipe, world.recipe, None)
    epochs = pick(1, 3)
    iterations = [pick(3, 20), *(pick(0, 3, 20) for _ in range(len(terms) * epochs - 1))]
    return options(path, terms, *more, f"solver.iter_recipe={iterations}", recipe=recipe)


@pytest.mark.parametrize("first", range(0, int(os.environ.get("MPICAL_RANDOM_RUNS", 60)), BATCH))
def test_random_runs_give_finite_results_and_clear_no_flag(first, monkeypatch, tmp_path):
    n_solved = 0
    for seed in range(first, first + BATCH):
        (tmp_path / str(seed)).mkdir()
        monkeypatch.chdir(tmp_path / str(seed))
        n_solved += has_solved(seed)
    # With few antennas, little signal or most data flagged, a run may rightly flag every gain.
    assert n_solved >= 0.8 * BATCH


def has_solved(seed):
    rng = np.random.default_rng(seed)
    n_ant, n_dir, polarised = rng.integers(3, 7), rng.integers(1, 4), 0.3 * rng.integers(2)
    world = World(seed, n_ant, n_time=3, n_chan=9, n_dir=n_dir, polarised=polarised, n_scan=2)
    gain = world.plant("complex", amplitude=10.0 ** rng.integers(-3, 3))
    world.observe(gain, snr=10.0 ** rng.integers(-1, 5), flagged=rng.choice([0, 0.3, 0.8]))
    world.flags[rng.integers(6)] = True
    world.data[rng.random(world.shape) < 0.02] = np.nan
    columns = world.columns()
    n_rows = len(columns["TIME"])
    columns = take_rows(columns, rng.permutation(n_rows)[: rng.integers(n_rows // 2, n_rows + 1)])
    columns["ANTENNA2"][0] = columns["ANTENNA1"][0]
    path = world.write("data.zarr" if seed % 2 else "data.ms", columns, chunk_rows=7)

    run = in_process(*random_arguments(rng, path, world))
    assert run.code == 0, (seed, run.err)
    for datasets in mpical.open_gains("gains.qc").values():
        assert all(np.isfinite(own).all() for dataset in datasets for own in dataset.values())
    assert np.isfinite(stored(path, "R")).all() and (stored(path, "W") >= 0).all()
    assert stored(path, "FLAG")[columns["FLAG"]].all()
    first_term = mpical.open_gains("gains.qc")["A"]
    return any(part.conv_iter.any() and not part.gain_flags.all() for part in first_term)
