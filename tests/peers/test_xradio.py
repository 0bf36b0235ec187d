"""Processing sets that xradio and xarray-ms have made, and what xradio makes of our products."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from casacore.tables import table, taql
from numpy.testing import assert_allclose, assert_array_equal
from outcomes import spoilt
from programs import ROOT, run
from running import in_process, launch, solve, term

from mpical.simulate.make import simulate_raw
from mpical.simulate.observation import Observation
from mpical.simulate.raw import TARGET_STOKES, RawTrack, score_target

pytestmark = pytest.mark.peers
PYTHON = ROOT / ".venv-xradio/bin/python"
WRITERS = {
    "xradio": """
from xradio.measurement_set import convert_msv2_to_processing_set as convert
convert(ms, out, with_pointing=False)
""",
    "xarray-ms": """
import xarray
xarray.open_datatree(ms, engine="xarray-ms:msv2", auto_corrs=True).to_zarr(out)
""",
}
READING = """
import sys, numpy as np
from xradio.measurement_set import open_processing_set
from xradio.schema.check import check_datatree
found, tree = {}, open_processing_set(sys.argv[1])
for name, node in tree.items():
    part = node.xr_ms.sel(data_group_name="corrected")
    group = part.attrs["data_groups"]["corrected"]
    is_row = np.isfinite(part.UVW.values[..., 0])
    for key in ("correlated_data", "weight", "flag"):
        found.setdefault(key, []).append(part[group[key]].values[is_row].ravel())
    if sys.argv[2] == "xradio":
        assert node.xr_ms.get_field_and_source_xds("corrected").field_name.size
if sys.argv[2] == "xradio":
    assert not any(word in str(check_datatree(tree)) for word in ("CORRECTED", "data_groups"))
np.savez("found.npz", **{key: np.concatenate(values) for key, values in found.items()})
"""
BOTH = ["vla_j1008_ka", "vla_2spw_tiny", "meerkat_cdfs_flagged"]
CASES = [("xradio", name) for name in (*BOTH, "lofar_3c48", "lofar_3c48_dysco", "vlba_m87")]
CASES += [("xarray-ms", name) for name in (*BOTH, "wsrt_3c343")]
COLUMNS = {"correlated_data": "CORRECTED_DATA", "weight": "WEIGHT_CORRECTED", "flag": "FLAG"}
WRITING = ["output.products=[corrected_data,corrected_weight]", "output.flags=true"]
WRITING += ["output.columns=[CORRECTED_DATA,WEIGHT_CORRECTED]"]


def convert(writer, ms, out="data.ps.zarr"):
    run(PYTHON, "-c", f"ms, out = {str(ms)!r}, {out!r}{WRITERS[writer]}")
    return out


def assert_same_gains(found, expected):
    """A processing set has only some of the antennas, and numbers only fields that have rows."""
    assert len(found) == len(expected)
    by_keys = {(d.DATA_DESC_ID, d.SCAN_NUMBER, d.FIELD_NAME): d for d in expected}
    for ours in found:
        theirs = by_keys[ours.DATA_DESC_ID, ours.SCAN_NUMBER, ours.FIELD_NAME]
        names = theirs.antenna.values.tolist()
        theirs = theirs.isel(antenna=[names.index(name) for name in ours.antenna.values])
        assert_array_equal(ours.gain_time, theirs.gain_time)
        assert_array_equal(ours.gain_flags, theirs.gain_flags)
        assert_allclose(
            ours.gains, theirs.gains, rtol=0, atol=1e-5 * abs(theirs.gains.values).max()
        )


@pytest.mark.parametrize("writer, name", CASES)
def test_a_real_set_gives_the_gains_of_casacore_and_xradio_reads_the_rest(real_ms, writer, name):
    path = convert(writer, ms := real_ms(name))
    with table(str(ms), ack=False) as opened:
        weights = "WEIGHT_SPECTRUM" if "WEIGHT_SPECTRUM" in opened.colnames() else "WEIGHT"
    terms, more = {"G": term("diag_complex", 1)}, [*WRITING, f"input_ms.weight_column={weights}"]
    (found, log), (expected, their_log) = (
        solve(form, terms, *more, recipe=None, store=f"{n}.qc") for n, form in enumerate([path, ms])
    )
    assert_same_gains(found["G"], expected["G"])
    assert log.count("WARNING") == their_log.count("WARNING")
    run(PYTHON, "-c", READING, path, writer)
    with taql(f"select from '{ms}' orderby DATA_DESC_ID, TIME, ANTENNA1, ANTENNA2") as rows:
        for key, values in dict(np.load("found.npz")).items():
            cells = np.concatenate([cell.ravel() for cell in rows.col(COLUMNS[key])[:]])
            largest = np.nanmax(abs(cells)) * (key != "flag")
            assert_allclose(values, cells, 1e-3, 1e-5 * largest, err_msg=key)


@pytest.mark.parametrize("writer", WRITERS)
def test_swapped_baselines_give_the_gains_of_casacore(writer):
    with table(spoilt("data.ms"), readonly=False, ack=False) as opened:
        with opened.query("ANTENNA1 = 2 and ANTENNA2 > 3") as rows:
            first, second = (rows.getcol(f"ANTENNA{end}") for end in "12")
            rows.putcol("ANTENNA1", second)
            rows.putcol("ANTENNA2", first)
            rows.putcol("UVW", -rows.getcol("UVW"))
            for column in ("DATA", "MODEL_DATA"):
                rows.putcol(column, rows.getcol(column)[..., [0, 2, 1, 3]].conj())
        with opened.query("ANTENNA1 != ANTENNA2") as rows:
            rows.copy("cross.ms", deep=True).close()
    forms, terms = [convert(writer, "cross.ms"), "cross.ms"], {"G": term("complex", 0, 4)}
    assert_same_gains(*(solve(f, terms, store=f"{f}.qc")[0]["G"] for f in forms))


def test_the_recipe_takes_xradios_set_from_calibrators_to_target():
    simulate_raw(Path("raw.ms"), RawTrack(Observation(10, 2, 6, 16, 2, noise=0.2)))
    path = convert("xradio", "raw.ms")
    assert in_process("config", "all.yaml", "--from", path, "--polarisation").code == 0
    done = launch("all.yaml", ranks=2)
    assert done.code == 0, done.err
    (target,) = Path("calibrated").glob("[!.]*")
    assert_allclose(score_target(target).stokes, TARGET_STOKES, atol=0.01)
    assert in_process("export", "gains/bandpass.qc/B", "B.cal").code == 0
    assert in_process("convert", path, "back.ms").code == 0
    shutil.rmtree(path)
    assert in_process("plan", f"input_ms.path={convert('xradio', 'back.ms')}").code == 0
