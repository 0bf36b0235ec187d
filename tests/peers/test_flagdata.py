"""`mpical flag` against CASA's flagdata, on a VLA observation."""

import shutil

import programs
import pytest
from casacore.tables import table
from planting import stored
from running import in_process

pytestmark = pytest.mark.peers

CASES = {
    "--shadowing": "mode='shadow'",
    "--scan-start=25s": "mode='quack', quackinterval=25.0",
    "--select-antennas=name:1,name:4&name:7,name:9": "antenna='1,4&7,9'",
    "--select-antennas=!name:2,name:3": "antenna='!2,3'",
    "--select-times=03:22:10~03:22:40": "timerange='03:22:10~03:22:40'",
    "--select-channels=0:4~20;60 --select-corr=RL": "spw='0:4~20;60', correlation='RL'",
    "--select-channels=*:36306~36309MHz": "spw='*:36306~36309MHz'",
    "--select-uv-range=20~60klambda": "uvrange='20~60klambda'",
    "--select-uv-range=>0.3km --select-fields=J10*": "uvrange='>0.3km', field='J10*'",
}


def test_the_same_values_are_flagged(real_ms):
    original = real_ms("vla_j1008_ka")
    with table(f"{original}/ANTENNA", readonly=False, ack=False) as antennas:
        antennas.putcol("DISH_DIAMETER", 1.6 * antennas.getcol("DISH_DIAMETER"))  # For shadows.
    calls = []
    for number, (ours, theirs) in enumerate(CASES.items()):
        for owner in ("ours", "theirs"):
            shutil.copytree(original, f"{owner}{number}.ms")
        assert in_process("flag", f"ours{number}.ms", *ours.split()).code == 0
        calls.append(f"flagdata('theirs{number}.ms', {theirs}, flagbackup=False)")
    programs.casa("; casatasks.".join(calls))
    differing = {}
    for number, case in enumerate(CASES):
        ours, theirs = (stored(f"{owner}{number}.ms", "FLAG") for owner in ("ours", "theirs"))
        if not (0 < theirs.mean() < 1 and (ours == theirs).all()):
            differing[case] = ours.mean(), theirs.mean()
    assert not differing
