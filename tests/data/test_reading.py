"""Untidy data must give the gains that tidy data give, from both forms of Measurement Set."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from planting import World, take_rows
from running import CORRECTED, options, refusal, solve, term

TERMS = {"K": term("delay_and_offset", 2), "J": term("complex", 4, 8)}
DIAGONAL = {"G": term("diag_complex", 2, 4)}
CUBES = ("DATA", "MODEL_DATA", "WEIGHT_SPECTRUM", "FLAG")


@pytest.fixture
def world():
    world = World(seed=1, polarised=0.3)
    return world.observe(
        world.plant("delay_and_offset", 2), world.plant("complex", 4, 8, phase=0.3)
    )


def gains(path, *more, terms=TERMS, **keywords):
    store, _ = solve(
        path, terms, "solver.convergence_criteria=1e-8", *more, iterations=200, **keywords
    )
    return [np.concatenate([own.gains.values for own in store[name]]) for name in terms]


def assert_same(actual, expected):
    for ours, theirs in zip(actual, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-5)


def test_shuffled_swapped_and_missing_rows_and_autocorrelations(world, name):
    columns = world.columns()
    missing = world.rng.random(len(columns["TIME"])) < 0.1
    expected = gains(world.write("tidy.zarr", columns | {"FLAG_ROW": missing}))

    swap = world.rng.random(len(missing)) < 0.5
    columns["ANTENNA1"][swap], columns["ANTENNA2"][swap] = (
        columns["ANTENNA2"][swap],
        columns["ANTENNA1"][swap],
    )
    for cube in CUBES:
        columns[cube][swap] = columns[cube][swap][..., [0, 2, 1, 3]].conj()
    autos = take_rows(columns, np.arange(0, len(missing), 5))
    autos |= {"ANTENNA2": autos["ANTENNA1"], "DATA": autos["DATA"] + 100}
    columns = {
        key: np.concatenate([values[~missing], autos[key]]) for key, values in columns.items()
    }
    shuffled = take_rows(columns, world.rng.permutation(len(columns["TIME"])))
    assert_same(gains(world.write(name, shuffled), "input_ms.time_chunk=4"), expected)


def test_correlations_in_another_order_and_circular_feeds(world, name):
    expected = gains(world.write("tidy.zarr"))
    order, columns, subtables = [3, 0, 2, 1], world.columns(), world.observation.subtables()
    columns |= {cube: columns[cube][..., order] for cube in CUBES}
    subtables["POLARIZATION"][0]["CORR_TYPE"] = np.array([[5, 6, 7, 8]], "i4")[:, order]
    assert_same(gains(world.write(name, columns, subtables)), expected)
    store, _ = solve(name, TERMS, "input_ms.select_corr=[0]")
    assert list(store["K"][0].param_name) == ["phase_offset_LL", "delay_LL"]


@pytest.mark.parametrize("kind", ["diag_complex", "delay_and_offset"])
@pytest.mark.parametrize("corrs", [[0, 3], [0], [3]])
def test_fewer_correlations_stored_or_selected(world, name, corrs, kind):
    terms, columns, subtables = {"G": term(kind, 2)}, world.columns(), world.observation.subtables()
    expected = [gains(world.write("tidy.zarr"), terms=terms)[0][..., corrs]]
    columns["FLAG"][..., 1], columns["DATA"][..., 2] = True, np.nan
    assert_same(
        gains(world.write("4" + name, columns), f"input_ms.select_corr={corrs}", terms=terms),
        expected,
    )
    columns |= {cube: columns[cube][..., corrs] for cube in (*CUBES, "WEIGHT")}
    setup = subtables["POLARIZATION"][0]
    setup |= {key: setup[key][:, corrs] for key in ("CORR_TYPE", "CORR_PRODUCT")}
    assert_same(gains(world.write(name, columns, subtables), terms=terms), expected)


def test_descending_channels_keep_their_order(world, name):
    expected = gains(world.write("tidy.zarr"))
    columns, subtables = world.columns(), world.observation.subtables()
    columns |= {cube: columns[cube][:, ::-1] for cube in CUBES}
    window = subtables["SPECTRAL_WINDOW"][0]
    window |= {"CHAN_FREQ": window["CHAN_FREQ"][:, ::-1], "CHAN_WIDTH": -window["CHAN_WIDTH"]}
    path = world.write(name, columns, subtables)
    assert_same(gains(path, "J.freq_interval=370MHz"), [own[:, ::-1] for own in expected])
    assert_array_equal(solve(path, TERMS)[0]["K"][0].gain_freq, world.freq[::-1])


def test_windows_of_unequal_size_out_of_order_and_interleaved(name):
    worlds = [World(seed=n_chan, n_chan=n_chan) for n_chan in (4, 12)]
    columns = [own.observe(own.plant("diag_complex", 2, 4)).columns() for own in worlds]
    columns[0]["DATA_DESC_ID"][:] = 1
    subtables = worlds[0].observation.subtables()
    subtables["SPECTRAL_WINDOW"] += worlds[1].observation.subtables()["SPECTRAL_WINDOW"]
    subtables["DATA_DESCRIPTION"] = [
        {"SPECTRAL_WINDOW_ID": np.array([1, 0], "i4"), "POLARIZATION_ID": np.zeros(2, "i4")}
    ]
    groups = [take_rows(own, slice(at, at + 14)) for at in range(0, 224, 14) for own in columns]
    path = worlds[0].write(name, groups, subtables)
    datasets = solve(path, DIAGONAL)[0]["G"]
    assert [dataset.DATA_DESC_ID for dataset in datasets] == [1, 0]
    for dataset, own in zip(datasets, worlds, strict=True):
        assert_same([dataset.gains], gains(own.write(f"{own.n_chan}.zarr"), terms=DIAGONAL))
    (selected,) = solve(path, DIAGONAL, "input_ms.select_ddids=[0]")[0]["G"]
    assert_array_equal(selected.gains, datasets[1].gains)


def test_fields_that_share_times_are_solved_apart_and_can_be_selected(world, name):
    expected = gains(world.write("tidy.zarr"))
    columns, subtables = world.columns(), world.observation.subtables()
    subtables["FIELD"] = [take_rows(subtables["FIELD"][0], [0, 0]) | {"NAME": np.array(["a", "b"])}]
    columns = take_rows(columns, np.arange(len(columns["TIME"])).repeat(2))
    columns["FIELD_ID"][1::2], columns["DATA"][0::2] = 1, 7
    path = world.write(name, columns, subtables)
    assert [dataset.FIELD_NAME for dataset in solve(path, TERMS)[0]["J"]] == ["a", "b"]
    assert_same(gains(path, "input_ms.select_fields=[1]"), expected)


@pytest.mark.parametrize("terms", [TERMS, DIAGONAL], ids=["kept", "streamed"])
def test_invalid_samples_are_left_out_and_counted(world, name, terms):
    columns = world.columns()
    faults = [("DATA", np.nan), ("DATA", np.inf), ("DATA", 1e25), ("MODEL_DATA", np.nan)]
    faults += [("WEIGHT_SPECTRUM", value) for value in (np.nan, np.inf, -1)]
    faults = [(*fault, corr) for fault in faults for corr in (0, 1)]
    faults += [("DATA", 0, 3), ("WEIGHT_SPECTRUM", 0, 0), ("FLAG", True, 2)]
    places = world.rng.permutation(np.argwhere(~columns["FLAG"][..., 0]))[: len(faults)]
    flags = columns["FLAG"].copy()
    corrs = [corr for *_, corr in faults] if terms is DIAGONAL else slice(None)
    flags[*places.T, corrs] = True
    expected = gains(world.write("tidy.zarr", columns | {"FLAG": flags}), terms=terms)
    columns["DATA"][columns["FLAG"]] = np.nan
    for place, (column, value, corr) in zip(places, faults, strict=True):
        columns[column][*place, corr] = value
    assert_same(gains(world.write(name, columns), terms=terms), expected)
    log = solve(name, terms)[1]
    assert "2 with no weight or a value of 0, 14 invalid" in log
    assert "WARNING: 14 unflagged visibilities" in log


@pytest.mark.parametrize("column", ["WEIGHT", "SIGMA", "SIGMA_SPECTRUM", None])
def test_weights_or_sigmas_by_row_or_channel(world, name, column):
    world.weights[:, 0] = 0
    if column is None:
        world.weights[:] = 1
    expected, columns = gains(world.write("tidy.zarr")), world.columns()
    weights = columns.pop("WEIGHT_SPECTRUM")
    columns["SIGMA_SPECTRUM"] = np.divide(1, np.sqrt(weights), out=0 * weights, where=weights > 0)
    columns["SIGMA"] = columns["SIGMA_SPECTRUM"][:, 0]
    option = "weight_column" if column == "WEIGHT" else "sigma_column"
    more = ["input_ms.weight_column=", f"input_ms.{option}={column or ''}"]
    assert_same(gains(world.write(name, columns), *more), expected)


def test_recipes_add_subtract_and_sum_directions_and_columns_may_have_any_name(world, name):
    expected, columns = gains(world.write("tidy.zarr")), world.columns()
    part = world.normal(*columns["DATA"].shape)
    columns |= {
        "A": part.astype("c8"),
        "B": part + columns["MODEL_DATA"],
        "VIS": columns.pop("DATA"),
    }
    path = world.write(name, columns)
    for recipe in ("B~A", "~A + B", "MODEL_DATA~A:A"):
        assert_same(gains(path, "input_ms.data_column=VIS", recipe=recipe), expected)
    assert (
        "no term is direction_dependent"
        in solve(path, TERMS, "input_ms.data_column=VIS", recipe="A:B")[1]
    )


def test_no_recipe_is_the_unit_model(name):
    world = World(seed=2)
    world.models[:] = np.eye(2)
    path = world.observe(world.plant("complex", phase=0.3)).write(name)
    assert_same(gains(path, recipe=None), gains(path))


def test_a_model_that_is_polarised_only_in_later_rows(world, monkeypatch):
    world.models[:, :3] *= np.eye(2)
    path, terms = world.write(), {"J": term("complex")}
    expected = gains(path, terms=terms)
    monkeypatch.setattr("mpical.data.reader.BLOCK_BYTES", 10_000)
    assert_same(gains(path, terms=terms), expected)


def test_a_uv_range_is_like_flagging_the_other_rows(world, name):
    columns = world.columns()
    length = np.hypot(*columns["UVW"].T[:2])
    shortest, longest = np.quantile(length, [0.12, 0.9])
    outside = (length <= shortest) | (length >= longest)
    expected = gains(world.write("tidy.zarr", columns | {"FLAG_ROW": outside}))
    assert_same(
        gains(world.write(name), f"input_ms.select_uv_range=[{shortest},{longest}]"), expected
    )
    assert "No row" in refusal(*options(name, TERMS, "input_ms.select_uv_range=[1e9,0]"))


def test_selected_channels_are_those_solved(world, name):
    world.observe(world.plant("diag_complex", 0, 1))
    terms, path = {"B": term("diag_complex", 0, 1)}, world.write(name)
    (whole,) = gains(path, terms=terms)
    for text, chans in (("[3~9]", np.arange(3, 10)), ("[12~13, 2, 5~6]", [2, 5, 6, 12, 13])):
        more = [f"input_ms.select_channels={text}", "input_ms.freq_chunk=3"]
        assert_same(gains(path, *more, terms=terms), [whole[:, chans]])


def test_intervals_use_real_times_and_stop_at_scans_unless_told_otherwise(name):
    world = World(seed=3, n_time=5, n_scan=2)
    world.times += world.rng.uniform(-1, 1, 10)
    path = world.observe(world.plant("phase")).write(name)

    def assert_intervals(edges, *more):
        datasets = solve(path, {"G": term("phase", "24s")}, *more)[0]["G"]
        expected = [times.mean() for times in np.split(world.times, edges)]
        assert_allclose(
            np.concatenate([own.gain_time for own in datasets]), expected, rtol=0, atol=1e-5
        )
        return datasets

    joined = "input_ms.group_by=[FIELD_ID,DATA_DESC_ID]"
    assert len(assert_intervals([3, 5, 8])) == 2
    assert len(assert_intervals([3, 5, 8], joined)) == 1
    across = joined, "G.respect_scan_boundaries=false"
    assert_intervals([3, 6, 9], *across, "G.time_interval=3")
    assert_intervals([3, 5, 8], *across)  # The pause between the scans counts in a duration.
    assert_intervals([], *across, "G.time_interval=1h")
    (dataset,) = assert_intervals([3, 4, 5, 8], joined, "input_ms.time_chunk=4")
    assert dataset.GAIN_SPEC == [[2, 2, 1], [1], [8], [1], [4]]
    assert "longer than any chunk" in solve(path, {"G": term("phase", 6)})[1]


@pytest.mark.parametrize("terms", [TERMS, DIAGONAL], ids=["kept", "streamed"])
def test_cutting_the_work_finer_changes_nothing(world, terms, monkeypatch):
    expected = gains(world.write(), terms=terms)
    monkeypatch.setattr("mpical.data.reader.BLOCK_BYTES", 10_000)
    monkeypatch.setattr("mpical.plan.strategy.CACHE_BYTES", 1)
    assert_same(gains("data.zarr", terms=terms), expected)
    monkeypatch.setattr("mpical.plan.tasks.TASK_VIS", (1, 1))
    assert_same(gains("data.zarr", terms=terms), expected)


def test_the_model_is_not_fetched_again_for_corrected_data(world, monkeypatch):
    fetched = Counter()
    monkeypatch.setattr("mpical.plan.memory._keeping_columns", lambda *given: given[-1])
    monkeypatch.setattr("mpical.data.reader.AHEAD_BYTES", 1)
    monkeypatch.setattr(
        "mpical.ms.zarr.ZarrSet.expect", lambda _, column, rows: fetched.update([column])
    )
    monkeypatch.setattr("mpical.data.reader.BLOCK_BYTES", 10_000)
    solve(world.write(), DIAGONAL, *CORRECTED)
    assert fetched["DATA"] == 2 * fetched["MODEL_DATA"] > 0
