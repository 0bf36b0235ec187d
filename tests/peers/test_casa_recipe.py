"""The standard recipe, beside the same steps in CASA."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from casacore import tables
from programs import OFFLINE, ROOT, measures, run
from running import in_process

from mpical.simulate.make import simulate_raw
from mpical.simulate.observation import Observation
from mpical.simulate.raw import TARGET_STOKES, RawTrack, score_target

pytestmark = pytest.mark.peers


@pytest.mark.parametrize("is_circular", [False, True])
def test_the_calibrated_target_is_casas_within_the_noise(is_circular, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools/benchmark")
    from recipes import casa_command

    n_window = 1 + is_circular
    observation = Observation(10, 2, 6, 32 // n_window, n_window, is_circular, noise=0.2)
    simulate_raw(Path("ours.ms"), RawTrack(observation, has_faults=False))
    shutil.copytree("ours.ms", "obs.ms")
    writing = "config all.yaml --from ours.ms --polarisation --no-aoflagger"
    assert in_process(*writing.split()).code == 0
    assert in_process("all.yaml", "output.report=").code == 0
    site = Path("casasite.py").resolve()
    site.write_text(f"measurespath = {measures()!r}\n{OFFLINE}")
    run(*casa_command(Path(), is_full=True), CASASITECONFIG=str(site))

    def read(path):
        order = "DATA_DESC_ID, TIME, ANTENNA1, ANTENNA2"
        with tables.taql(f"select from '{path}' where ANTENNA1 != ANTENNA2 orderby {order}") as t:
            return t.getcol("DATA"), t.getcol("WEIGHT_SPECTRUM") * ~t.getcol("FLAG")

    (ours, weight), (theirs, their_weight) = map(read, ["calibrated/NGC0001.ms", "casa.ms"])
    is_shared = (weight > 0) & (their_weight > 0)
    scores = [score_target(Path(path)) for path in ("calibrated/NGC0001.ms", "casa.ms")]
    difference = np.sqrt((weight * abs(ours - theirs) ** 2)[is_shared].mean())
    assert is_shared.mean() > 0.8
    assert difference < 0.2  # In units of each visibility's noise.
    print(difference, [score.stokes - TARGET_STOKES for score in scores])
    assert (abs(scores[0].stokes - TARGET_STOKES) < [0.01, 0.003, 0.003, 0.003]).all()
    # CASA puts the reference antenna's leakage at 0, and we the mean. Its Q and U are further off.
    assert (abs(scores[0].stokes - scores[1].stokes) < [0.003, 0.006, 0.006, 0.006]).all()
