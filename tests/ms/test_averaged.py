"""Baseline-dependent averaged data."""

import numpy as np
import pytest
import zarr
from casacore.tables import table
from numpy.testing import assert_allclose, assert_array_equal
from planting import World, dagger, stored
from running import launch, options, overrides, refusal, solve, term
from skies import random_sources, visibilities, write_tigger

import mpical

FACTORS = [(4, [8, 8]), (1, [1] * 16), (2, [2] * 8), (3, [3, 3, 2, 4, 4])]
"""For each window: the integrations in a row, and the channels in each of its own."""

BDA = "input_ms.is_bda=true"


class Averaged(World):
    """Baseline b is in window b mod 4. The last row of a baseline may be shorter."""

    def __init__(self, factors=FACTORS, **sizes):
        super().__init__(**{"n_ant": 7, "n_time": 8, "polarised": 0.2} | sizes)
        self.factors = factors
        self.models[:] = self.models[:, :1, :, :1]

    def average(self, values, join=np.mean):
        """Return each window's rows of (time, baseline, ...) values, by time and baseline."""
        windows = []
        for ddid, (n, widths) in enumerate(self.factors):
            rows = values[:, ddid :: len(self.factors)]
            rows = np.concatenate([join(rows[t : t + n], axis=0) for t in range(0, self.n_time, n)])
            if rows.ndim > 2:
                parts = np.split(rows, np.cumsum(widths)[:-1], axis=1)
                rows = np.stack([join(part, axis=1) for part in parts], axis=1)
            windows.append(rows)
        return windows

    def save(self, name):
        groups, subtables = [{} for _ in self.factors], self.observation.subtables()
        joins = {"INTERVAL": np.sum, "WEIGHT": np.sum, "WEIGHT_SPECTRUM": np.sum, "FLAG": np.any}
        for column, values in self.columns().items():
            by_time = values.reshape(*self.shape[:2], *values.shape[1:])
            for group, averaged in zip(
                groups, self.average(by_time, joins.get(column, np.mean)), strict=True
            ):
                group[column] = averaged.astype(values.dtype)
        (window,), subtables["SPECTRAL_WINDOW"] = subtables["SPECTRAL_WINDOW"], []
        for ddid, (_, widths) in enumerate(self.factors):
            groups[ddid]["DATA_DESC_ID"][:] = ddid
            freq = [[part.mean() for part in np.split(self.freq, np.cumsum(widths)[:-1])]]
            columns = {
                "CHAN_FREQ": np.array(freq),
                "CHAN_WIDTH": window["CHAN_WIDTH"][:, :1] * [widths],
            }
            subtables["SPECTRAL_WINDOW"].append(columns)
        ids = np.arange(len(groups), dtype="i4")
        subtables["DATA_DESCRIPTION"] = [{"SPECTRAL_WINDOW_ID": ids, "POLARIZATION_ID": 0 * ids}]
        self.groups, self.subtables = groups, subtables
        return self.write(name, groups, subtables, chunk_rows=7 if self.n_ant < 10 else 500)


def by_window(path, column):
    if path.endswith(".zarr"):
        return [
            zarr.open_consolidated(f"{path}/MAIN/MAIN_{ddid}", mode="r")[column][:]
            for ddid in range(4)
        ]
    with table(path, ack=False) as ms:
        return [ms.query(f"DATA_DESC_ID=={ddid}").getcol(column) for ddid in range(4)]


@pytest.mark.parametrize(
    "weights", [["input_ms.weight_column=WEIGHT_SPECTRUM"], ["input_ms.weight_column="]]
)
def test_windows_are_solved_together_and_products_return_to_their_rows(monkeypatch, name, weights):
    monkeypatch.setattr("mpical.data.reader.BLOCK_BYTES", 7000)
    monkeypatch.setattr("mpical.ms.bda.WRITE_SLAB_BYTES", 3000)
    world = Averaged()
    gain = world.plant("diag_complex", 0, 8)
    gain[:, :, :, 0, 1, 1] = gain[:, :, :, 0, 0, 0]
    world.observe(gain, snr=1e7, flagged=0.005)
    path = world.save(name)
    products = ["output.products=[corrected_data,residual,weight]", "output.columns=[FIXED,LEFT,W]"]
    store, _ = solve(
        path, {"G": term("diag_complex", 0, 8)}, BDA, *weights, *products, iterations=200
    )
    (dataset,) = store["G"]
    assert_allclose(dataset.gain_freq, world.freq.reshape(2, 8).mean(axis=1))
    assert_allclose(world.predict(world.solved([dataset])), world.noiseless, atol=2e-5)
    n_copies = world.average(np.ones((*world.shape, 4)), np.sum)
    columns = (by_window(path, column) for column in ("FIXED", "LEFT", "W"))
    for group, n, fixed, left, weight in zip(world.groups, n_copies, *columns, strict=True):
        assert_allclose(fixed, group["MODEL_DATA"], atol=2e-5)
        assert abs(left).max() < 2e-5
        assert_allclose(weight, group["WEIGHT_SPECTRUM"] if weights[0][-1] != "=" else n, rtol=1e-5)


@pytest.mark.parametrize("ranks", [1, 3])
def test_gains_finer_than_a_row_are_averaged_and_any_flagged_copy_flags_it(name, ranks):
    world = Averaged(n_time=24, n_chan=16)
    world.observe(world.plant("phase", 2, 4, phase=0.3), flagged=0)
    world.flags[:2, [5, 10, 14, 17]] = True  # Antenna 6 keeps only its two longest rows.
    path = world.save(name)
    more = [BDA, "output.products=[corrected_data]", "output.columns=[FIXED]", "output.flags=true"]
    run = launch(*options(path, {"G": term("phase", 2, 4, min_baselines=4)}, *more), ranks=ranks)
    assert run.code == 0, run.err
    (dataset,) = mpical.open_gains("gains.qc")["G"]
    assert_allclose(dataset.gain_time, world.times.reshape(-1, 2).mean(axis=1), rtol=0, atol=1e-5)

    inverse = np.linalg.inv(world.solved([dataset])[:, :, :, 0]).swapaxes(1, 2)
    lost = dataset.gain_flags.values[..., 0].repeat(2, 0).repeat(4, 1).swapaxes(1, 2) > 0
    is_lost = (lost[:, world.ant1] | lost[:, world.ant2])[..., None].repeat(4, -1)
    factors = inverse[:, world.ant1] @ np.ones((2, 2)) @ dagger(inverse[:, world.ant2])
    expected = world.average(factors.reshape(*world.shape, 4)), world.average(is_lost, np.any)
    found = by_window(path, "FIXED"), by_window(path, "FLAG")
    for group, factor, newly, fixed, flags in zip(world.groups, *expected, *found, strict=True):
        assert_allclose(fixed, factor * group["DATA"], atol=1e-5)
        assert_array_equal(flags, group["FLAG"] | newly)
    assert sum(flags.sum() for flags in found[1]) > sum(g["FLAG"].sum() for g in world.groups)


def test_work_is_cut_only_between_stored_rows(monkeypatch):
    world = Averaged(n_time=24)
    path = world.observe(world.plant("phase", 1, 0, phase=0.3)).save("data.zarr")
    arguments = path, {"G": term("phase", 1)}, BDA, "output.products=[corrected_data]"
    solve(*arguments, "output.columns=[WHOLE]")
    monkeypatch.setattr("mpical.plan.tasks.TASK_VIS", (1, 1))
    assert "2 tasks" in solve(*arguments, "output.columns=[CUT]")[1]
    for whole, cut in zip(by_window(path, "WHOLE"), by_window(path, "CUT"), strict=True):
        assert_allclose(cut, whole, atol=1e-5)


def test_a_sky_model_is_averaged_over_each_stored_channel_as_the_data_were():
    world = Averaged(n_time=4)
    path = world.observe(world.plant("phase")).save("data.zarr")
    sources = random_sources(world.rng, 3, radius_deg=0.02)
    more = [BDA, "output.products=[model_data]", "output.columns=[SKY]"]
    solve(path, {"G": term("phase")}, *more, recipe=write_tigger("sky.lsm.html", sources))
    for group, (_, widths), found in zip(
        world.groups, FACTORS, by_window(path, "SKY"), strict=True
    ):
        fine = visibilities(sources, group["UVW"], world.freq).reshape(-1, 16, 4)
        assert_allclose(
            found, np.add.reduceat(fine, np.cumsum([0, *widths[:-1]]), 1) / np.c_[widths], atol=3e-5
        )


def test_errors_count_each_stored_sample_once():
    world = Averaged(n_ant=24, n_time=96, factors=[(2, [2] * 8), (1, [1] * 16), (4, [4] * 4)])
    gain = world.plant("phase", 4, 4)
    path = world.observe(gain, flagged=0).save("data.zarr")
    (dataset,) = solve(path, {"G": term("phase", 4, 4)}, BDA)[0]["G"]
    misses = np.angle(world.solved([dataset]) * (gain * gain[:, :, :1].conj()).conj())[
        :, :, 1:, 0, 0, 0
    ]
    assert 0.85 < np.sqrt((dataset.param_errors[:, :, 1:, 0, 0] ** 2).mean()) / misses.std() < 1.15
    assert 0.9 < dataset.chi2.mean() < 1.1


def test_cuts_through_averaged_samples_are_refused():
    world = Averaged()
    arguments = options(world.observe(world.plant("phase")).save("data.zarr"), {"G": {}}, BDA)
    for option in ("time_chunk=2", "freq_chunk=4", "select_channels=[1]"):
        assert "would cut through averaged visibilities" in refusal(
            *arguments, f"input_ms.{option}"
        )


def test_real_lofar_windows_are_fitted_together_as_well_as_stefcal_fits_them(real_ms):
    path = str(real_ms("lofar_3c48_bda"))
    inputs = {"path": path, "weight_column": "WEIGHT_SPECTRUM", "is_bda": True}
    output = {"products": ["residual"], "columns": ["LEFT"], "flags": False}
    run = launch(*overrides(input_ms=inputs, output=output, G=term("diag_complex")), ranks=2)
    assert run.code == 0, run.err
    assert len(mpical.open_gains("gains.qc")["G"]) == 1
    is_used = ~stored(path, "FLAG_ROW") & (stored(path, "ANTENNA1") != stored(path, "ANTENNA2"))
    with table(path, ack=False) as ms:
        rows = [ms[int(row)] for row in np.flatnonzero(is_used)]
    left, total = (
        sum(
            (row["WEIGHT_SPECTRUM"] * ~row["FLAG"] * abs(row[c]) ** 2)[:, [0, 3]].sum()
            for row in rows
        )
        for c in ("LEFT", "DATA")
    )
    print(f"left {left / total:.5f}")
    assert 0.9 * 0.0644 < left / total < 1.02 * 0.0644


@pytest.mark.parametrize("more", [[], ["solver.robust=1", "input_ms.select_ddids=[0,1,3]"]])
def test_outliers_and_invalid_visibilities_are_flagged_in_their_own_rows(name, more):
    world = Averaged(n_time=24)
    world.observe(world.plant("phase"), flagged=0)
    world.data[5, 0, 3] += 1000
    world.data[7, 3, 9] = np.nan
    path = world.save(name)
    limits = ["mad_flags.enable=1", "mad_flags.threshold_bl=0", "output.flags=true"]
    solve(
        path, {"G": term("phase")}, BDA, *limits, *more, "mad_flags.threshold_global=100", epochs=2
    )
    flagged = [np.argwhere(flags.all(axis=2)).tolist() for flags in by_window(path, "FLAG")]
    assert flagged == [[[6, 0]], [], [], [[10, 3]]]


def test_sigmas_are_shared_among_the_copies_as_weights_are():
    world = Averaged()
    world.observe(world.plant("phase")).save("first.zarr")
    for group in world.groups:
        group["NOISE"] = group["WEIGHT_SPECTRUM"] ** -0.5
    path = world.write("data.zarr", world.groups, world.subtables)
    more = ["input_ms.weight_column=", "input_ms.sigma_column=NOISE", "output.products=[weight]"]
    solve(path, {"G": term("phase")}, BDA, *more, "output.columns=[W]")
    for group, found in zip(world.groups, by_window(path, "W"), strict=True):
        assert_allclose(found, group["WEIGHT_SPECTRUM"], rtol=1e-5)
