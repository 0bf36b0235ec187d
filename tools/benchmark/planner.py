"""Plans a very large set for 4,096 ranks on 64 hosts.

Usage: python planner.py CONFIG VISIBILITIES CHANNELS INTEGRATIONS_PER_SCAN
In a real run, all ranks read the index columns and send rank 0 a summary of each integration. Here
that summary is made up, and the set is hollow: its arrays have a fill value, and so need no chunks.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from mpical.config.load import load_config
from mpical.ms.create import write_zarr
from mpical.ms.metadata import INTEGRATION
from mpical.plan.memory import fit_budget
from mpical.plan.placement import assign_tasks
from mpical.plan.planner import make_plan
from mpical.report.plan import overview
from mpical.simulate.observation import INTEGRATION_S, Observation
from mpical.storage.zarr_groups import Group, write_json

file, n_vis, n_chan, n_time = sys.argv[1], float(sys.argv[2]), *map(int, sys.argv[3:])
observation = Observation(n_ant=64, n_chan=n_chan)
n_rows = len(observation.baselines[0])
summary = np.zeros(n_time * int(np.ceil(n_vis / (n_time * n_rows * n_chan))), INTEGRATION)
number = np.arange(len(summary))
summary["SCAN_NUMBER"], summary["TIME"] = number // n_time, number * INTEGRATION_S
summary["INTERVAL"], summary["n_rows"] = INTEGRATION_S, n_rows
summary["first_row"] = summary["appearance"] = number * n_rows
summary["last_row"] = summary["first_row"] + n_rows - 1

with tempfile.TemporaryDirectory() as folder:
    cell, path = np.zeros((1, n_chan, 4), "c8"), Path(folder, "hollow.zarr")
    row = {"DATA": cell, "MODEL_DATA": cell, "WEIGHT_SPECTRUM": cell.real, "FLAG": cell != 0}
    row |= dict.fromkeys(["FIELD_ID", "DATA_DESC_ID", "SCAN_NUMBER", "TIME"], np.zeros(1))
    row |= dict.fromkeys(["ANTENNA1", "ANTENNA2", "FLAG_ROW"], np.zeros(1, int))
    write_zarr(path, observation.subtables(), [row], 1)
    group = Group(path / "MAIN/MAIN_0")
    for array in (group[name] for name in group.names()):
        layout = array.metadata | {"fill_value": [0, 0] if array.dtype.kind == "c" else 0}
        layout["shape"][0], layout["chunks"][0] = len(summary) * n_rows, n_rows
        write_json(array.path / ".zarray", layout)
        (array.path / array.row_key(0)).unlink()
    plan = make_plan(
        load_config([file, f"input_ms.path={path}"]), lambda *_: [(summary, np.ones(64, bool))]
    )
    placement = assign_tasks(
        plan.setup, plan.tasks, [f"host{rank // 64}" for rank in range(4096)], {}
    )
    print(overview(plan, placement, fit_budget(plan, placement, 4 * 10**9, 0)))
