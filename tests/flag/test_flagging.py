"""`mpical flag` adds the flags that were asked for, and no others."""

import importlib.util
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from planting import stored
from running import in_process, launch, paused, refusal
from tracks import track

from mpical.config.load import load_config
from mpical.config.steps import FlagOptions
from mpical.flag.plan import plan_flagging
from mpical.ms.feeds import to_earth

needs_aoflagger = pytest.mark.skipif(
    not importlib.util.find_spec("aoflagger"), reason="aoflagger is not installed"
)


def flag(*arguments):
    run = in_process("flag", *arguments)
    assert run.code == 0, run.err
    return run.out


def with_rows(flags, flag_row):
    return flags | flag_row[:, None, None]


def flagged(name):
    return with_rows(stored(name, "FLAG"), stored(name, "FLAG_ROW"))


def test_a_selection_is_flagged_and_can_be_restored(name):
    columns = track(name)
    log = flag(name, "--select-antennas=A001", "--select-corr=XX", "input_ms.select_channels=1:2~3")
    rows = ((columns["ANTENNA1"] == 1) | (columns["ANTENNA2"] == 1)) & ~columns["FLAG_ROW"]
    expected = columns["FLAG"].copy()
    expected[rows & (columns["DATA_DESC_ID"] == 1), 2:4, 0] = True
    assert (stored(name, "FLAG") == expected).all()
    assert (stored(name, "FLAG_ROW") == columns["FLAG_ROW"]).all()
    assert re.search(rf"selection +{(expected ^ columns['FLAG']).sum()} ", log)
    assert in_process(*re.search(r"mpical (restore .*)", log)[1].split()).code == 0
    assert (stored(name, "FLAG") == columns["FLAG"]).all()


@pytest.mark.parametrize(("start", "n_early"), [("2", 2), ("10s", 1)])
def test_causes_keep_within_the_selection_and_are_counted_once(name, start, n_early):
    columns = track(name)
    arguments = name, "--autocorrelations", "--scan-start", start, "--select-times", "!04:26:40"
    log, before = flag(*arguments), with_rows(columns["FLAG"], columns["FLAG_ROW"])
    index = np.unique(columns["TIME"], return_inverse=True)[1]
    is_auto = (columns["ANTENNA1"] == columns["ANTENNA2"]) & (index > 0)
    is_early = (index % 4 < n_early) & (index > 0) & ~is_auto
    assert (flagged(name) == with_rows(before, is_auto | is_early)).all()
    assert (stored(name, "FLAG_ROW") == columns["FLAG_ROW"] | is_auto | is_early).all()
    assert re.search(rf"autocorrelations +{(~before[is_auto]).sum():,} ", log)
    assert re.search(rf"start of scans +{(~before[is_early]).sum():,} ", log)
    assert "restore" not in flag(*arguments) and len(list(Path("backups.qc").glob("*.qc"))) == 1


def test_only_the_dish_behind_is_shadowed():
    def crowd(columns, subtables):
        source = to_earth(columns["TIME"][:1])[0] @ [np.cos(0.5), np.sin(0.5), -1] / np.sqrt(2)
        across = np.cross(source, [0, 0, 1]) * np.sqrt(2)
        positions = subtables["ANTENNA"][0]["POSITION"]
        positions[1] = positions[0] + 30 * source + 11 * across  # The dishes are 13.5 m wide.
        positions[3] = positions[2] + 30 * source + 16 * across

    columns = track("data.zarr", change=crowd)
    flag("data.zarr", "--shadowing")
    expected = with_rows(columns["FLAG"], columns["FLAG_ROW"] | (columns["ANTENNA1"] == 0))
    assert (flagged("data.zarr") == expected).all()


def interfere(columns, _):
    columns["CORRECTED_DATA"] = data = columns["DATA"].copy()
    data[:, 20] += 30
    data[columns["TIME"] == columns["TIME"].max(), :, 0] += 30
    data[::7, 7, 3] = np.nan
    columns["FLAG"][:] = columns["FLAG"][..., :1]
    columns["FLAG"][columns["ANTENNA1"] == 1, :, 1:3] = True


@needs_aoflagger
def test_interference_is_found_alike_on_any_ranks(name):
    columns = track(name, n_ant=4, n_time=16, n_chan=48, change=interfere)
    shutil.copytree(name, f"other{name}")
    search = "--interference", "--column=CORRECTED_DATA", "--select-scans=4", "--select-ddids=1"
    flag(name, *search)
    after, before = flagged(name), with_rows(columns["FLAG"], columns["FLAG_ROW"])
    rows = (columns["SCAN_NUMBER"] == 4) & (columns["DATA_DESC_ID"] == 1)
    rows &= columns["ANTENNA1"] != columns["ANTENNA2"]
    is_bad = (columns["CORRECTED_DATA"] != columns["DATA"]).any(axis=2)
    assert after[rows][is_bad[rows]].all() and after[before].all()
    assert after[rows][~is_bad[rows] & ~before[rows, :, 0], 0].mean() < 0.05
    assert (after[~rows] == before[~rows]).all()
    run = launch("flag", f"other{name}", *search, "mpi.memory_limit=300MB", ranks=3)
    assert run.code == 0, run.err
    assert (flagged(f"other{name}") == after).all()


@needs_aoflagger
def test_baselines_are_shared_out_to_fit_the_memory():
    track("data.zarr", n_ant=12, n_time=8, n_chan=128)
    message = refusal("flag", "data.zarr", "--interference", "mpi.memory_limit=1MB")
    needed = re.search(r"needs (\d+) MB", message)
    config = load_config(["input_ms.path=data.zarr", f"mpi.memory_limit={needed[1]}MB"])
    assert plan_flagging(config, FlagOptions(interference=True)).batches[0].n_shares >= 3


@needs_aoflagger
def test_a_strategy_of_ones_own_is_used_and_clears_nothing():
    columns = track("data.zarr")
    search = "data.zarr", "--interference", "--strategy=own.lua"
    assert "no strategy at own.lua" in refusal("flag", *search)
    for text in ("function (", "function execute(input) input:nothing() end"):
        Path("own.lua").write_text(text)
        assert "cannot run own.lua" in refusal("flag", *search)
    Path("own.lua").write_text("function execute(input) input:clear_mask() end")
    assert "holds no visibilities" in refusal("flag", *search, "--column=WEIGHT_SPECTRUM")
    flag(*search)
    after = stored("data.zarr", "FLAG")
    assert after[columns["FLAG"]].all() and (after.any(2) == columns["FLAG"].any(2)).all()


def test_mistakes_get_one_message(monkeypatch):
    track("data.zarr")
    monkeypatch.setitem(sys.modules, "aoflagger", None)
    for arguments, said in {
        "": "all the data would be flagged",
        "--select-fields=": "is empty",
        "--scan-start=0 --select-fields=0": "nothing to flag",
        "--scan-start=3Hz": "scan_start cannot be",
        "--column=DATA": "serves only to flag interference",
        "--interference": "pip install aoflagger",
        "--shadowing G.type=phase": "no use for G.type",
    }.items():
        assert said in refusal("flag", "data.zarr", *arguments.split())


def test_a_killed_run_changes_nothing_and_can_be_run_again():
    columns, arguments = track("data.ms"), ("data.ms", "--select-scans=2")
    with paused("mpical.ms.commit:Commit.seal", "flag", *arguments) as process:
        assert "Another run is writing" in refusal("flag", *arguments)
        process.kill()
    assert (stored("data.ms", "FLAG") == columns["FLAG"]).all()
    flag(*arguments)
    assert flagged("data.ms")[columns["SCAN_NUMBER"] == 2].all()
    assert not list(Path("data.ms").glob(".mpical*"))
