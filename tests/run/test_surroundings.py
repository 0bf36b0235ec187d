"""Folders, shells and limits as pipelines and clusters have them."""

import errno
import io
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from outcomes import TERMS, assert_alike, outcome, spoilt
from planting import World
from running import BIN, CORRECTED, in_process, launch, options, refusal, term

import mpical
from mpical.storage.zarr_array import ZarrArray, describe_array
from mpical.storage.zarr_groups import Group, consolidated, write_json


def limited(limit):
    return ["bash", "-c", f'ulimit {limit}; exec "$0" "$@"', BIN / "mpical"]


def test_the_log_may_lie_in_the_gain_store():
    arguments = options(spoilt("a.zarr"), TERMS, "output.log_directory=gains.qc", "mpi.trace=1")
    assert in_process(*arguments, "output.overwrite=false").code == 0
    assert "exists" in refusal(*arguments, "output.overwrite=false")
    assert in_process(*arguments).code == 0
    assert "nothing to resume" in in_process(*arguments, "output.resume=true").out
    logs = list(Path("gains.qc").glob("*.log.qc"))
    assert len(logs) == 2 and all("Finished in" in log.read_text() for log in logs)
    assert list(mpical.open_gains("gains.qc")) == ["G"]


def test_fluxscale_overwrites_when_asked_and_its_store_can_be_exported():
    assert in_process(*options(spoilt("a.ms"), TERMS)).code == 0
    scaling = ["fluxscale", "gains.qc/G", "gains.qc/G", "scaled.qc", "--secondary-field", "0"]
    assert in_process(*scaling).code == 0
    assert "Add --overwrite" in refusal(*scaling)
    assert in_process(*scaling, "--overwrite").code == 0
    assert "one in the other" in refusal(*scaling[:3], "gains.qc", *scaling[4:], "--overwrite")
    assert in_process("export", "scaled.qc/G", "G.cal").code == 0


def test_a_shell_from_srun_is_one_process():
    step = {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 0, "SLURM_PTY_PORT": 4000}
    step |= {"PMI_SIZE": 4, "PMI_RANK": 0, "PMI_FD": 99}
    arguments = options(spoilt("a.zarr"), TERMS)
    assert "on 1 rank" in launch(*arguments, **step).out
    assert launch("backup", "a.zarr", "saved", "FLAG", **step).code == 0
    assert "on 2 ranks" in launch(*arguments, ranks=2, SLURM_PTY_PORT=4000).out


def test_many_frequency_chunks_need_few_open_files():
    world = World(n_ant=4, n_time=2, n_chan=256)
    path = world.observe(world.plant("diag_complex")).write()
    arguments = options(path, {"G": term("diag_complex")}, *CORRECTED, "output.flags=true")
    shutil.copytree(path, "whole.zarr")
    assert in_process(*arguments, "input_ms.path=whole.zarr").code == 0
    expected = outcome("whole.zarr", columns=["CORRECTED_DATA"])
    group = Group(Path(path, "MAIN/MAIN_0"))
    for column in ("DATA", "MODEL_DATA", "WEIGHT_SPECTRUM", "FLAG"):
        values = group[column].read()
        metadata = describe_array(values.shape, (len(values), 1, 4), values.dtype)
        write_json(group.path / column / ".zarray", metadata)
        ZarrArray(group.path / column, metadata).write(values)
    write_json(group.path / ".zmetadata", consolidated(Group(group.path)))
    run = launch(*arguments, program=limited("-n 256"))
    assert run.code == 0, run.err
    assert_alike(outcome(path, columns=["CORRECTED_DATA"]), expected, tolerance=0)


@pytest.mark.parametrize("number", ["EMFILE", "EDQUOT", "EACCES", "EIO"])
@pytest.mark.parametrize("ending", ["DATA/0.0.0", "DATA/.zarray"])
def test_a_system_error_is_not_called_damage(number, ending, monkeypatch):
    code = getattr(errno, number)

    def failing(original):
        def opening(path, *arguments, **keywords):
            if str(path).endswith(f"/{ending}"):
                raise OSError(code, os.strerror(code), str(path))
            return original(path, *arguments, **keywords)

        return opening

    arguments = options(spoilt("a.zarr"), TERMS)
    for module in (os, io):
        monkeypatch.setattr(module, "open", failing(module.open))
    run = in_process(*arguments)
    assert run.code == 1 and os.strerror(code) in run.err and "Restore" not in run.err, run.err


@pytest.mark.parametrize("column", ["DATA", "NEW"])
def test_a_limit_on_the_size_of_files_is_named_and_the_job_can_go_on(name, column):
    world = World(n_ant=16, n_time=16, n_chan=256)
    path = world.observe(world.plant("diag_complex"), snr=100).write(name, chunk_rows=2000)
    writing = ["output.products=corrected_data", f"output.columns={column}", "output.resume=true"]
    arguments = options(path, {"G": term("diag_complex")}, *writing)
    run = launch(*arguments, program=limited("-f 9000"))
    assert run.code == 1 and "File too large. Raise the limit" in run.err, run.err
    assert in_process(*arguments).code == 0
    model = world.columns()["MODEL_DATA"]
    assert np.abs(outcome(path, columns=[column])[column] - model).max() < 0.2


def test_plan_is_refused_wherever_a_run_is(name):
    arguments = options(spoilt(name), TERMS, *CORRECTED)
    assert in_process(*arguments).code == 0
    Path("file").touch()
    for more in (
        ["output.overwrite=false"],
        ["output.gain_directory=logs.qc/..", "output.log_directory=a"],
        [f"output.gain_directory={name}"],
        ["output.log_directory=file/logs"],
        ["output.flags=true", "output.backup_directory=file/old"],
        ["output.resume=true", "output.overwrite=false", "G.freq_interval=2"],
    ):
        assert refusal("plan", *arguments, *more) == refusal(*arguments, *more)
    Path(name).chmod(0o555)
    assert "read-only" in refusal("plan", *arguments)
