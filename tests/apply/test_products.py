"""Products and flags, against NumPy on the stored gains, read back by casacore or zarr."""

import hashlib
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from casacore.tables import table
from formulas import rotation
from numpy.testing import assert_allclose, assert_array_equal
from planting import EYE, World, dagger, stored, take_rows
from running import ALL_PRODUCTS, CORRECTED, launch, options, refusal, solve, term

import mpical

TERMS = {
    "K": term("delay_and_offset", 1, 8),
    "G": term("complex", 4, 8),
    "dE": term("diag_complex", 4, 8, direction_dependent=True),
}


@pytest.fixture
def world():
    world = World(seed=1, n_dir=3, polarised=0.3)
    return world.observe(world.plant("complex", 4, 8, phase=0.5))


def untidy(world):
    """Return columns with autocorrelations, swapped antennas and no order."""
    columns = world.columns()
    n = len(columns["TIME"])
    columns = take_rows(columns, world.rng.permutation(np.append(np.arange(n), np.arange(0, n, 9))))
    extra = np.setdiff1d(
        np.arange(len(columns["TIME"])), np.unique(columns["UVW"], axis=0, return_index=True)[1]
    )
    columns["ANTENNA2"][extra] = columns["ANTENNA1"][extra]
    swap = world.rng.random(len(columns["TIME"])) < 0.3
    columns["ANTENNA1"][swap], columns["ANTENNA2"][swap] = (
        columns["ANTENNA2"][swap],
        columns["ANTENNA1"][swap],
    )
    for values in (own for own in columns.values() if own.ndim == 3):
        values[swap] = values[swap][..., [0, 2, 1, 3]].conj()
    return columns


def by_numpy(world, columns, gains, subtracted=None, turn=EYE, unturn=EYE):
    """Return every product as (row, chan, 4), given the net gains."""
    time = np.searchsorted(world.times, columns["TIME"])

    def ends(matrices):
        spread = np.broadcast_to(matrices, (*gains.shape[:3], world.n_dir, 2, 2))
        return [
            np.moveaxis(spread[time, :, columns[ant]], 2, 0) for ant in ("ANTENNA1", "ANTENNA2")
        ]

    def matrices(column):
        return columns[column].reshape(-1, world.n_chan, 2, 2)

    def through(pair, visibility, direction=0):
        return pair[0][direction] @ visibility @ dagger(pair[1][direction])

    net, inverse, off = ends(gains), ends(np.linalg.inv(gains)), ends(np.linalg.inv(unturn))
    models = [through(ends(turn), matrices(column)) for column in world.recipe.split(":")]
    data, weights = matrices("DATA"), matrices("WEIGHT_SPECTRUM")
    residual = data - sum(through(net, models[d], d) for d in subtracted or range(world.n_dir))
    products = {
        "residual": through(off, residual),
        "corrected_data": through(off, through(inverse, data)),
        "corrected_residual": through(off, through(inverse, residual)),
        "weight": weights,
        "corrected_weight": np.einsum(
            "rfca,rfdb,rfcd->rfab", abs(net[0][0]) ** 2, abs(net[1][0]) ** 2, weights
        ),
        "model_data": sum(models),
    }
    return {product: values.reshape(len(time), -1, 4) for product, values in products.items()}


def net_of(world, store, terms):
    return reduce(np.matmul, [world.solved(store[name]) for name in terms])


def assert_products(path, expected, corrs=slice(None)):
    for product, values in expected.items():
        written = stored(path, product.upper() + "_OUT")[..., corrs]
        assert_allclose(
            written,
            values[..., corrs],
            rtol=0,
            atol=1e-5 * max(abs(values).max(), abs(expected["model_data"]).max()),
            err_msg=product,
        )


@pytest.mark.parametrize("ranks", [1, 4])
@pytest.mark.parametrize("is_tidy", [True, False])
def test_every_product_follows_its_formula(world, name, ranks, is_tidy):
    columns = world.columns() if is_tidy else untidy(world)
    more = [
        *ALL_PRODUCTS,
        "input_ms.time_chunk=4",
        "input_ms.freq_chunk=8",
        "output.subtract_directions=[0,2]",
    ]
    more += [
        "input_ms.select_uv_range=[300,0]",
        "output.net_gains=[[K,G],[dE,K]]",
        "output.flags=true",
    ]
    run = launch(
        *options(world.write(name, columns), TERMS, *more, recipe=world.recipe), ranks=ranks
    )
    assert run.code == 0, run.err
    store = mpical.open_gains("gains.qc")
    assert_products(name, by_numpy(world, columns, net_of(world, store, TERMS), [0, 2]))
    for column, values in columns.items():
        if values.ndim > 1:
            assert_array_equal(stored(name, column), values)
    assert not Path(name, ".mpical-staged").exists() and not Path("backups.qc").exists()

    for listed in (["K", "G"], ["dE", "K"]):
        (net,) = store["".join(listed) + "-net"]
        assert set(net.data_vars) == {"gains", "gain_flags"} and net.TYPE == "complex"
        assert net.GAIN_SPEC == [[4, 4], [8, 8], [8], [3], [4]]
        assert_array_equal(net.gain_time, world.times)
        assert_array_equal(net.gain_freq, world.freq)
        good = net.gain_flags.values == 0
        expected = np.broadcast_to(net_of(world, store, listed), (*good.shape, 2, 2))
        assert_allclose(world.solved([net])[good], expected[good], atol=1e-12)
        assert good.mean() > 0.99


def test_feed_angles_go_onto_the_model_and_come_off_the_output(name):
    world = World(seed=2, polarised=0.3)
    world.times = world.times[0] + 3000.0 * np.arange(8)
    world.observe(world.plant("phase"))
    angles = solve(world.write("angles.zarr"), {"P": {"type": "parallactic_angle"}})[0]["P"][
        0
    ].params
    turn, gain = (
        rotation(-angles.values[..., 0]).repeat(16, axis=1),
        world.plant("complex", phase=0.3),
    )
    columns = world.observe(gain, turn, snr=1e3).columns()
    more = [*ALL_PRODUCTS, "input_model.apply_p_jones=true", "output.apply_p_jones_inv=true"]
    for own in (term("complex"), term("complex", 1, 1)):
        store, _ = solve(world.write(f"{own['time_interval']}{name}"), {"G": own}, *more)
        path = f"{own['time_interval']}{name}"
        assert_products(path, by_numpy(world, columns, world.solved(store["G"]), None, turn, turn))
        error = abs(stored(path, "CORRECTED_DATA_OUT") - columns["MODEL_DATA"])[~columns["FLAG"]]
        assert np.median(error) < 0.005
    assert "cross-hands" in refusal(*options(path, {"G": own}, *more, "input_ms.select_corr=[0,3]"))


def test_what_is_not_selected_keeps_its_values_and_no_flag_is_cleared(name):
    world = World(seed=3, n_scan=2, n_time=4)
    columns, subtables = (
        world.observe(world.plant("diag_complex")).columns(),
        world.observation.subtables("ab"),
    )
    columns["FIELD_ID"] = columns["SCAN_NUMBER"] - 1
    columns["OLD"] = world.normal(*columns["DATA"].shape).astype("c8")
    columns["FLAG"] = world.rng.random(columns["FLAG"].shape) < 0.05
    columns["FLAG_ROW"][[3, 150]] = True
    columns["DATA"][160, 5, 0], columns["DATA"][161, 5, 1], columns["DATA"][4, 5, 0] = (
        np.nan,
        np.nan,
        np.nan,
    )
    path = world.write(
        name, [take_rows(columns, slice(112)), take_rows(columns, slice(112, None))], subtables
    )
    more = [
        "input_ms.select_fields=[1]",
        "input_ms.select_corr=[3,0]",
        "input_ms.select_channels=[2~9,12]",
    ]
    more += [
        "output.products=[corrected_data,corrected_data]",
        "output.columns=[OLD,NEW]",
        "output.flags=1",
    ]
    solve(path, {"G": term("diag_complex")}, *more, "input_ms.freq_chunk=5")

    selected = np.zeros(columns["FLAG"].shape, bool)
    selected[np.ix_(np.arange(112, 224), [*range(2, 10), 12], [0, 3])] = True
    old, new = stored(path, "OLD"), stored(path, "NEW")
    assert_array_equal(old[~selected], columns["OLD"][~selected])
    assert_array_equal(old[selected], new[selected])
    assert not new[~selected].any() and np.isfinite(new).all()
    is_bad = np.isnan(columns["DATA"]) | columns["FLAG_ROW"][:, None, None]
    assert_array_equal(stored(path, "FLAG"), columns["FLAG"] | (selected & is_bad))
    assert_array_equal(stored(path, "FLAG_ROW"), columns["FLAG_ROW"])
    good = selected & ~stored(path, "FLAG")
    assert abs(new - columns["MODEL_DATA"])[good].max() < 0.3


@pytest.mark.parametrize("products", [[], CORRECTED], ids=["flags alone", "with products"])
@pytest.mark.parametrize("propagate", [True, False])
def test_flagged_gains_reach_flag_and_flag_row(world, name, products, propagate):
    columns = untidy(world)
    is_weak = (columns["TIME"] < world.times[4]) & (
        (columns["ANTENNA1"] == 3) | (columns["ANTENNA2"] == 3)
    )
    columns["DATA"][is_weak] = 1e-3 * world.normal(is_weak.sum(), 16, 4)
    columns["WEIGHT_SPECTRUM"][is_weak] = 1e-6
    columns["DATA"][is_weak & (columns["ANTENNA1"] != columns["ANTENNA2"])] *= 1e3
    auto = np.flatnonzero((columns["ANTENNA1"] == columns["ANTENNA2"]) & ~is_weak)[0]
    columns["DATA"][auto, 2] = np.inf
    more = [
        "output.flags=true",
        f"solver.propagate_flags={propagate}",
        "input_ms.freq_chunk=8",
        *products,
    ]
    store, log = solve(
        world.write(name, columns),
        {"G": term("complex", 4, min_snr=20)},
        *more,
        recipe=world.recipe,
    )
    assert np.argwhere(store["G"][0].gain_flags.values)[:, ::2].tolist() == [[0, 3], [0, 3]]
    expected = columns["FLAG"] | (is_weak & propagate)[:, None, None]
    expected[auto, 2] = True
    assert_array_equal(stored(name, "FLAG"), expected)
    assert_array_equal(stored(name, "FLAG_ROW"), is_weak & propagate)
    assert ("not flagged because solver.propagate_flags" in log) == (
        bool(products) and not propagate
    )


def test_baseline_corrections_follow_their_formula_and_divide_corrected_data(name):
    world = World(seed=4, polarised=0.3)
    world.observe(world.plant("complex", phase=0.3))
    world.data *= 1 + 0.1 * world.normal(1, *world.data.shape[1:])
    world.flags[:4, 5, 3] = True
    columns = untidy(world)
    more = [
        "output.compute_baseline_corrections=1",
        "output.apply_baseline_corrections=1",
        *ALL_PRODUCTS,
    ]
    store, _ = solve(
        world.write(name, columns),
        {"G": term("complex", 2)},
        *more,
        "input_ms.time_chunk=4",
        "input_ms.freq_chunk=6",
        "G.freq_interval=2",
    )
    fitted, weights = (
        world.predict(world.solved(store["G"])),
        world.weights * ~world.flags[..., None, None],
    )
    top, bottom = (
        (weights * fitted.conj() * own).reshape(2, 4, 28, 16, 4).sum(axis=1)
        for own in (world.data, fitted)
    )
    (dataset,) = store["BLCORR"]
    is_cross = (dataset.antenna1 != dataset.antenna2).values
    assert_array_equal(dataset.antenna2[is_cross], world.ant2)
    assert_allclose(
        dataset.bl_correction[:, is_cross],
        np.divide(top, bottom, out=np.ones_like(top), where=bottom != 0),
        rtol=2e-4,
    )
    assert (dataset.bl_correction[:, ~is_cross] == 1).all()

    expected = by_numpy(world, columns, world.solved(store["G"]))
    square = np.zeros((2, 8, 8, 16, 4), complex)
    square[:, dataset.antenna2, dataset.antenna1] = dataset.bl_correction.values[
        ..., [0, 2, 1, 3]
    ].conj()
    square[:, dataset.antenna1, dataset.antenna2] = dataset.bl_correction
    expected["corrected_data"] /= square[
        (columns["TIME"] >= world.times[4]) * 1, columns["ANTENNA1"], columns["ANTENNA2"]
    ]
    assert_products(name, expected)


def test_a_new_column_is_tiled_and_readable_in_every_window(real_ms):
    for name in ("lofar_3c48_bda", "wsrt_3c343"):
        path = real_ms(name)
        solve(
            path,
            {"G": term("diag_complex")},
            *CORRECTED[:1],
            "output.columns=[NEW]",
            "input_ms.select_ddids=[0]",
            "input_ms.weight_column=WEIGHT",
            recipe=None,
        )
        with table(str(path), ack=False) as ms:
            assert ms.getdminfo("NEW")["TYPE"] == "TiledShapeStMan"
            for row in range(ms.nrows()):
                assert ms.getcell("NEW", row).shape == ms.getcell("DATA", row).shape
                assert ms.getcell("NEW", row).any() <= (ms.getcell("DATA_DESC_ID", row) == 0)


def checksums(path):
    sums = {}
    with table(str(path), ack=False) as ms:
        for column in ms.colnames():
            cells = [
                ms.getcell(column, row)
                for row in range(ms.nrows())
                if ms.iscelldefined(column, row)
            ]
            sums[column] = hashlib.sha256(np.array(cells).tobytes()).hexdigest()
    return sums


def test_corrected_lofar_data_are_read_back_and_nothing_else_changes(real_ms):
    from daskms import xds_from_ms

    path = real_ms("lofar_3c48")
    before = checksums(path)
    arguments = options(
        path, {"G": term("diag_complex", 1)}, *CORRECTED, "input_ms.time_chunk=2", recipe=None
    )
    assert launch(*arguments, ranks=2).code == 0
    after = checksums(path)
    assert [column for column in before if before[column] != after[column]] == ["CORRECTED_DATA"]
    corrected = stored(path, "CORRECTED_DATA")
    is_used = (
        ~stored(path, "FLAG")
        & (stored(path, "ANTENNA1") != stored(path, "ANTENNA2"))[:, None, None]
    )
    assert np.median(corrected[..., ::3][is_used[..., ::3]].real) == pytest.approx(1, abs=0.05)
    (dataset,) = xds_from_ms(str(path), columns=["CORRECTED_DATA"])
    assert_array_equal(dataset.CORRECTED_DATA, corrected[dataset.ROWID])


@pytest.mark.parametrize(
    "file, recipe", [("polkat_2GC_phase", "MODEL_DATA"), ("polkat_3GC_peel", "MODEL_DATA:MODEL_1")]
)
def test_a_pipelines_files_run_unchanged(real_data, monkeypatch, name, file, recipe):
    Path("work").mkdir()
    monkeypatch.chdir("work")
    world = World(seed=5, n_dir=recipe.count(":") + 1, n_chan=64)
    world.observe(world.plant("delay_and_offset", 1, phase=0.3, turns=0.1), snr=100)
    arguments = [f"input_ms.path={world.write(name)}", f"input_model.recipe={recipe}"]
    run = launch(real_data / f"configs/{file}.yaml", *arguments, ranks=2)
    assert run.code == 0, run.err
    columns = world.columns()
    assert np.median(abs(stored(name, "CORRECTED_DATA") - columns["MODEL_DATA"])[..., ::3]) < 0.1
