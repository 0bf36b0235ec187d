"""dask-ms reads what we write, and writes what we read. `tools/test --zarr2` runs these."""

import subprocess

import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from planting import World
from running import BIN, solve, term

pytestmark = pytest.mark.skipif(
    zarr.__version__ >= "3", reason="dask-ms's zarr backend needs zarr 2"
)
TERMS = {"K": term("delay_and_offset", 2), "G": term("complex", 3, 5)}


@pytest.fixture
def world():
    world = World(n_time=7, n_scan=2)
    return world.observe(world.plant("delay_and_offset"))


def read(url):
    from daskms import xds_from_storage_table

    return [dataset.compute() for dataset in xds_from_storage_table(url)]


def test_daskms_opens_our_gain_store(world):
    store, _ = solve(world.write(), TERMS, "input_ms.time_chunk=4", "input_ms.freq_chunk=7")
    for name in TERMS:
        for theirs, ours in zip(read(f"gains.qc::{name}"), store[name], strict=True):
            assert theirs.equals(ours)
            assert theirs.attrs["GAIN_SPEC"] == ours.GAIN_SPEC


def test_daskms_opens_our_measurement_set(world):
    (theirs,) = read(world.write())
    for column in ("DATA", "FLAG", "TIME", "UVW"):
        assert_array_equal(theirs[column], world.columns()[column])
    assert theirs.FIELD_ID == 0
    assert read("data.zarr::ANTENNA")[0].NAME.values[2] == "A002"


def assert_same_gains_when_converted(path, terms, *more, chunks="{row: 37}", **keywords):
    command = [
        BIN / "dask-ms",
        "convert",
        path,
        "-o",
        "theirs.zarr",
        "-f",
        "zarr",
        "--chunks",
        chunks,
    ]
    command += ["--exclude", "LOFAR_FULL_RES_FLAG"]  # dask-ms cannot read a column of bytes.
    subprocess.run(command, check=True, capture_output=True)
    converted, original = (
        solve(form, terms, *more, **keywords)[0] for form in ("theirs.zarr", path)
    )
    for ours, expected in zip(converted["G"], original["G"], strict=True):
        assert ours.attrs == expected.attrs
        assert_allclose(
            ours.gains, expected.gains, rtol=0, atol=1e-5 * abs(expected.gains.values).max()
        )


def test_we_read_what_daskms_converts(world):
    assert_same_gains_when_converted(world.write("data.ms"), TERMS, chunks="{row: 37, chan: 5}")


@pytest.mark.parametrize("name", ["lofar_3c48", "vlba_m87", "wsrt_3c343", "vla_2spw_tiny"])
def test_we_read_real_data_that_daskms_converts(real_ms, name):
    terms, weights = {"G": term("diag_complex", 1)}, "input_ms.weight_column=WEIGHT"
    assert_same_gains_when_converted(real_ms(name), terms, weights, recipe=None)
