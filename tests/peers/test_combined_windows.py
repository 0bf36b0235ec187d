"""`combine_windows` against CASA's combine='spw'."""

import shutil

import numpy as np
import programs
import pytest
from bands import MHZ, Bands
from casacore.tables import table
from numpy.testing import assert_allclose
from running import CORRECTED, in_process, solve, term

pytestmark = pytest.mark.peers

WINDOWS = [(first + 2 * np.arange(16)) * MHZ for first in (1000, 1032, 1080)]


def gaincal(arguments, column, n_ant):
    """Return a column of the one window that CASA writes, as (n_time, n_ant, 2)."""
    common = "vis='a.ms', caltable='theirs.cal', combine='spw', refant='0', minsnr=0"
    programs.casa(f"gaincal({common}, {arguments})")
    with table("theirs.cal", ack=False) as solutions:
        assert not solutions.getcol("FLAG").any()
        order = np.lexsort([solutions.getcol(key) for key in ("ANTENNA1", "TIME")])
        return solutions.getcol(column)[order].reshape(-1, n_ant, 2)


def test_gains_agree_with_gaincal_far_within_their_errors():
    world = Bands([WINDOWS[0], WINDOWS[1][:9], WINDOWS[2][::-1]])
    world.observe(world.plant("diag_complex", 1), snr=2)
    store, _ = solve(world.save("a.ms"), {"G": term("diag_complex", 1, combine_windows=True)})
    theirs = gaincal("gaintype='G', solint='int'", "CPARAM", world.n_ant)
    for dataset in store["G"]:
        ours, errors = (dataset[name].values[:, 0, :, 0, ::3] for name in ("gains", "gain_errors"))
        assert (abs(ours - theirs) < 0.1 * errors).all()


def test_delays_agree_with_gaincals_multi_band_delays():
    world = Bands(WINDOWS)
    world.observe(world.plant("delay_and_offset", turns=5), snr=30)
    store, _ = solve(world.save("a.ms"), {"K": term("delay_and_offset", combine_windows=True)})
    theirs_ns = gaincal("gaintype='K', solint='inf'", "FPARAM", world.n_ant)
    for dataset in store["K"]:
        ours_ns = 1e9 * dataset.params.values[:, 0, :, 0, 1::2]
        # CASA uses only the baselines to the reference antenna, and the peak of an FFT.
        assert_allclose(ours_ns, theirs_ns, atol=0.1)


@pytest.mark.parametrize("kind", ["delay", "delay_and_offset"])
def test_casa_applies_a_joined_delay_in_each_window(kind):
    world = Bands(WINDOWS)
    shutil.copytree(world.observe(world.plant(kind), flagged=0).save("a.ms"), "b.ms")
    solve("a.ms", {"K": term(kind, combine_windows=True)}, *CORRECTED)
    assert in_process("export", "gains.qc/K", "ours.cal").code == 0
    programs.casa("applycal(vis='b.ms', gaintable='ours.cal', interp='nearest,nearest')")
    assert_allclose(*(world.read(path, "CORRECTED_DATA") for path in ("a.ms", "b.ms")), atol=1e-4)
