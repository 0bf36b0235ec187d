"""Split sets, beside those of CASA's mstransform, and as CASA and WSClean read them."""

import numpy as np
import programs
import pytest
from astropy.io import fits
from casacore.tables import table
from numpy.testing import assert_allclose, assert_array_equal
from planting import World, stored
from running import in_process, options, term

from mpical.simulate.observation import Observation

pytestmark = pytest.mark.peers

SUBTABLES = {
    "SPECTRAL_WINDOW": "CHAN_FREQ CHAN_WIDTH EFFECTIVE_BW RESOLUTION NUM_CHAN TOTAL_BANDWIDTH "
    "REF_FREQUENCY",
    "DATA_DESCRIPTION": "SPECTRAL_WINDOW_ID POLARIZATION_ID",
    "FIELD": "NAME PHASE_DIR",
    "ANTENNA": "NAME POSITION",
    "FEED": "ANTENNA_ID SPECTRAL_WINDOW_ID",
    "POLARIZATION": "CORR_TYPE",
}


def in_subtable(path, name, column):
    with table(f"{path}/{name}", ack=False) as opened:
        return opened.getcol(column)


def test_a_split_agrees_with_mstransform():
    world = World(n_ant=6, n_time=8, n_chan=16, n_scan=2)
    columns = world.observe(world.plant("diag_complex"), flagged=0.3).columns()
    # CASA weighs UVW by WEIGHT alone, which here is the mean of WEIGHT_SPECTRUM.
    columns["WEIGHT"][:] = 1000 * world.rng.uniform(0.5, 2, (len(columns["TIME"]), 1))
    columns["WEIGHT_SPECTRUM"][:] = columns["WEIGHT"][:, None]
    columns["FLAG"][[3, 5, 20, 35]] = columns["FLAG_ROW"][[3, 5, 20, 35]] = True
    columns |= {"TIME_CENTROID": columns["TIME"], "EXPOSURE": columns["INTERVAL"]}
    columns |= {"CORRECTED_DATA": 2 * columns["DATA"], "SIGMA": columns["WEIGHT"] ** -0.5}
    columns["FIELD_ID"][:] = columns["DATA_DESC_ID"][:] = 1
    subtables = Observation(n_ant=6, n_chan=16, n_window=2).subtables(["other", "target"])
    world.write("data.ms", columns, subtables)
    programs.casa(
        "mstransform('data.ms', 'casa.ms', datacolumn='corrected', field='target', spw='1:2~13', "
        "usewtspectrum=True, timeaverage=True, timebin='24s', chanaverage=True, chanbin=4)"
    )
    choice = "--column corrected --select-channels 2~13 --average-time 24s --average-freq 4"
    assert in_process("split", "data.ms", "ours.ms", *choice.split()).code == 0

    def pair(column):
        for path in ("ours.ms", "casa.ms"):
            order = np.lexsort([stored(path, key) for key in ("ANTENNA2", "ANTENNA1", "TIME")])
            yield stored(path, column)[order]

    for column in (
        "TIME",
        "INTERVAL",
        "EXPOSURE",
        "FIELD_ID",
        "DATA_DESC_ID",
        "SCAN_NUMBER",
        "FLAG",
    ):
        assert_array_equal(*pair(column), column)
    is_used, is_row_used = ~next(pair("FLAG")), ~next(pair("FLAG_ROW"))
    for column in ("DATA", "WEIGHT_SPECTRUM"):
        assert_allclose(*(values[is_used] for values in pair(column)), 1e-6, 1e-6, err_msg=column)
    for column, limit in (("UVW", 1e-4), ("TIME_CENTROID", 1e-4), ("WEIGHT", 1e-2)):
        assert_allclose(*(values[is_row_used] for values in pair(column)), 0, limit, err_msg=column)
    for name, names in SUBTABLES.items():
        for column in names.split():
            ours, theirs = (in_subtable(path, name, column) for path in ("ours.ms", "casa.ms"))
            assert ours == theirs if column == "NAME" else np.allclose(ours, theirs, 1e-12, 0), (
                column
            )


def test_casa_and_wsclean_find_planted_fluxes_in_a_streamed_set():
    world, pixel_rad = World(n_ant=12, n_time=24, n_chan=32), np.radians(2 / 3600)
    planted = {(0, 0): 2.0, (20, -12): 0.5}  # Jy, at pixels east and north.
    uvw = world.observe(world.plant("phase")).columns()["UVW"].reshape(*world.shape[:2], 1, 3)
    world.models[:] = 0
    for offset, flux in planted.items():
        phase = uvw[..., :2] @ (pixel_rad * np.array(offset)) * world.freq / 299792458.0
        world.models += flux * np.exp(2j * np.pi * phase)[..., None, None] * np.eye(2)
    world.observe(world.plant("diag_complex", amplitude=30.0)).write("raw.zarr")
    more = "output.split_path=out.ms", "output.average_time=2", "output.average_freq=2"
    assert in_process(*options("raw.zarr", {"G": term("diag_complex")}, *more)).code == 0

    programs.casa("listobs('out.ms'); casatasks.split('out.ms', 'again.ms', datacolumn='data')")
    assert_array_equal(stored("again.ms", "DATA"), stored("out.ms", "DATA"))
    imaging = (
        "-j 1 -size 128 128 -scale 2asec -weight natural -niter 300 -mgain 0.8 -threshold 0.001"
    )
    programs.run("wsclean", *imaging.split(), "-no-update-model-required", "out.ms")
    image = fits.getdata("wsclean-image.fits")[0, 0]
    found = [image[64 + north, 64 - east] for east, north in planted]
    print(f"WSClean finds {found} Jy")
    assert_allclose(found, list(planted.values()), 0.01)
