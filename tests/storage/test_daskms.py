"""dask-ms reads what we write, and writes what we read. `tools/test --zarr2` runs these."""

import subprocess
from pathlib import Path

import pytest
import zarr
from casacore.tables import table
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from planting import World
from running import BIN, in_process, solve, term
from tables import REAL, cells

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


def test_daskms_opens_a_split_set(world):
    assert in_process("split", world.write(), "out.zarr", "--average-time", 4).code == 0
    assert [dataset.DATA.shape for dataset in read("out.zarr")] == [(56, 16, 4)] * 2
    assert read("out.zarr::FIELD")[0].NAME.values.tolist() == ["simulated"]


def test_daskms_opens_our_measurement_set(world):
    (theirs,) = read(world.write())
    for column in ("DATA", "FLAG", "TIME", "UVW"):
        assert_array_equal(theirs[column], world.columns()[column])
    assert theirs.FIELD_ID == 0
    assert read("data.zarr::ANTENNA")[0].NAME.values[2] == "A002"


def daskms_convert(path, chunks="{row: 37}"):
    command = [BIN / "dask-ms", "convert", path, "-o", "theirs.zarr", "-f", "zarr"]
    # dask-ms cannot read a column of bytes.
    command += ["--chunks", chunks, "--exclude", "LOFAR_FULL_RES_FLAG"]
    subprocess.run(command, check=True, capture_output=True)


def assert_same_gains_when_converted(path, terms, *more, chunks="{row: 37}", **keywords):
    daskms_convert(path, chunks)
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


@pytest.mark.parametrize("name", REAL)
def test_daskms_opens_every_real_set_that_we_convert(real_ms, name):
    path = real_ms(name)
    assert in_process("convert", path, "ours.zarr").code == 0
    with table(str(path), ack=False) as ms:
        data, datasets = cells(ms, "DATA"), read("ours.zarr")
        for dataset in datasets:
            assert_array_equal(dataset.DATA, [data[row] for row in dataset.ROWID.values])
        assert sum(dataset.sizes["row"] for dataset in datasets) == ms.nrows()
        for subtable in (Path(link).name for link in ms.getsubtables()):
            assert subtable == "SORTED_TABLE" or read(f"ours.zarr::{subtable}")
        assert list(read("ours.zarr::ANTENNA")[0].NAME.values) == ms.ANTENNA.getcol("NAME")


@pytest.mark.parametrize("name", ["vlba_m87", "vla_2spw_tiny"])
def test_what_daskms_converts_goes_back_to_casacore(real_ms, name):
    daskms_convert(path := real_ms(name))
    assert in_process("convert", "theirs.zarr", "back.ms").code == 0
    for subtable, column in [("", "DATA"), ("", "DATA_DESC_ID"), ("SPECTRAL_WINDOW", "CHAN_FREQ")]:
        found, expected = (table(f"{root}/{subtable}", ack=False) for root in ("back.ms", path))
        assert_equal(cells(found, column), cells(expected, column))
