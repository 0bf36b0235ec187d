"""The flux standards, beside those of CASA's setjy."""

import numpy as np
import programs
import pytest
from calibrators import PLACES, Calibrators
from planting import stored
from skies import predicted

pytestmark = pytest.mark.peers

THREE_C = [name for name in PLACES if name.startswith("3C")]
SCALES = {
    "Perley-Butler 2017": (THREE_C, 0.2e9, 45e9),
    "Scaife-Heald 2012": ([name for name in THREE_C if name not in ("3C123", "3C138")], 30e6, 3e8),
    "Stevens-Reynolds 2016": (["1934-638"], 0.41e9, 45e9),
}


@pytest.mark.parametrize("scale", SCALES)
def test_standards_agree_with_setjys(scale):
    names, *ends = SCALES[scale]
    world = Calibrators(names, np.geomspace(*ends, 32), n_time=1, n_ant=3)
    del world.main["MODEL_DATA"]
    path = world.save("data.ms")
    programs.casa(f"setjy({path!r}, standard={scale!r}, usescratch=True)")
    ours, _ = predicted(path, "standard", f"input_model.standard={scale}")
    misses = abs(stored(path, "MODEL_DATA")[..., 0] / ours[..., 0, 0] - 1)
    for field, name in enumerate(names):
        is_valid = world.freq < (4e9 if name == "3C380" else np.inf)
        worst = misses[world.field == field][:, is_valid].max()
        print(f"{name} differs by at most {worst:.1e}")
        assert worst < 1e-4
