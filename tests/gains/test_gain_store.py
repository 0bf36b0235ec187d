import json
from pathlib import Path

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from planting import World
from running import solve, term

import mpical

GAIN_AXES = ["gain_time", "gain_freq", "antenna", "direction", "correlation"]
PARAM_AXES = ["param_time", "param_freq", "antenna", "direction", "param_name"]


@pytest.fixture
def world():
    world = World(n_ant=5, n_time=7, n_chan=10, n_dir=2)
    path = world.observe(world.plant("delay")).write()
    terms = {"K": term("delay", 2, 4), "dE": term("complex", 0, 3, direction_dependent=True)}
    solve(path, terms, "input_ms.time_chunk=5", "input_ms.freq_chunk=6", recipe=world.recipe)
    return world


def test_the_store_has_quarticals_layout(world):
    delays = zarr.open_consolidated("gains.qc/K/K_0", mode="r")
    assert (
        dict(delays.attrs).items()
        >= {
            **{"FIELD_ID": 0, "DATA_DESC_ID": 0, "SCAN_NUMBER": 1, "FIELD_NAME": "simulated"},
            **{"NAME": "K", "TYPE": "delay", "GAIN_AXES": GAIN_AXES, "PARAM_AXES": PARAM_AXES},
            "GAIN_SPEC": [[3, 1], [6, 4], [5], [1], [4]],
            "PARAM_SPEC": [[3, 1], [2, 1], [5], [1], [2]],
        }.items()
    )
    for name, dtype, dims in [
        ("gains", "c16", GAIN_AXES),
        ("gain_flags", "i1", GAIN_AXES[:4]),
        ("params", "f8", PARAM_AXES),
        ("param_flags", "i1", PARAM_AXES[:4]),
        ("jhj", "f8", PARAM_AXES),
        ("conv_iter", "i8", ["time_chunk", "freq_chunk"]),
        ("conv_perc", "f8", ["time_chunk", "freq_chunk"]),
        ("direction", "i4", ["direction"]),
    ]:
        assert (delays[name].dtype, delays[name].attrs["_ARRAY_DIMENSIONS"]) == (
            np.dtype(dtype),
            dims,
        )
    assert_array_equal(delays["gain_freq"][:], world.freq)
    assert_allclose(delays["param_freq"][:], [part.mean() for part in np.split(world.freq, [4, 6])])
    assert_array_equal(delays["gain_time"][:] - world.times[0], [4, 20, 32, 44])
    assert zarr.open_group("gains.qc/dE/dE_0", mode="r")["jhj"].shape == (2, 4, 5, 2, 4)


def test_an_array_has_no_file_for_its_attributes_and_its_axes_are_still_found(world):
    group = Path("gains.qc/dE/dE_0")
    assert list(group.rglob(".zattrs")) == [group / ".zattrs"]
    theirs = zarr.open_consolidated(group, mode="r")["gains"].attrs["_ARRAY_DIMENSIONS"]
    assert mpical.open_gains("gains.qc")["dE"][0].gains.dims == tuple(theirs)
    assert zarr.open_array(group / "gains", mode="r").ndim == len(theirs) == 5


def test_open_gains_reads_a_store_or_a_term_as_zarr_does(world):
    store = mpical.open_gains("gains.qc")
    assert list(store) == ["K", "dE"] and list(mpical.open_gains("gains.qc/dE/")) == ["dE"]
    for name, array in zarr.open_group("gains.qc/K/K_0", mode="r").arrays():
        assert_array_equal(store["K"][0][name], array[:])
    assert store["dE"][0].gains.sel(antenna="A002", correlation="XY").shape == (2, 4, 2)
    for wrong in ("nothing", "data.zarr"):
        with pytest.raises(mpical.DataError):
            mpical.open_gains(wrong)


def test_a_store_from_a_later_format_is_refused(world):
    attrs = json.loads(Path("gains.qc/.zattrs").read_text())
    assert attrs["mpical"]["format_version"] == 1
    attrs["mpical"]["format_version"] = 2
    Path("gains.qc/.zattrs").write_text(json.dumps(attrs))
    with pytest.raises(mpical.DataError, match="Upgrade"):
        mpical.open_gains("gains.qc")
