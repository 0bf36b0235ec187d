"""`mpical config --from`, and its recipe run unedited on raw tracks."""

import importlib.util
import re
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import yaml
from casacore import tables
from numpy.testing import assert_allclose
from running import in_process, launch, refusal

from mpical.ms.forms import open_ms
from mpical.simulate.make import simulate_raw
from mpical.simulate.observation import Observation
from mpical.simulate.raw import TARGET_STOKES, RawTrack, score_target
from mpical.storage import files

LINEAR = Observation(n_ant=10, n_scan=2, n_time=6, n_chan=32, noise=0.2)
CIRCULAR = replace(LINEAR, n_chan=16, n_window=2, circular=True, row_weights=True)
TINY = Observation(n_ant=4, n_scan=2, n_time=1, n_chan=4)
CONFIG = ("config", "all.yaml", "--from")


def data_version(name):
    with open_ms(Path(name)) as ms:
        return [files.version(path) for path in ms.column_paths(["DATA"])]


def check_target(path, n_stokes=4):
    score = score_target(Path(path))
    assert abs(score.stokes[0] - TARGET_STOKES[0]) < 0.01
    assert_allclose(score.stokes[1:n_stokes], TARGET_STOKES[1:n_stokes], atol=0.003)
    # One dish of ten is dead, and another is away for half the time: 72% could be left.
    assert score.unflagged > 0.65
    assert n_stokes == 1 or abs(score.chi2 - 1) < 0.05


def test_the_demo_finds_the_planted_target_on_two_ranks():
    run = launch("demo", "a folder", ranks=2)
    assert run.code == 0, run.err
    check_target("a folder/calibrated/NGC0001.ms")
    page = Path("a folder/report.html").read_text()
    assert all(f"<h2>{name}</h2>" in page for name in ("flags", "bandpass", "fluxscale", "targets"))


def test_circular_feeds_in_several_windows_are_calibrated_and_the_raw_data_stay():
    simulate_raw(Path("obs.zarr"), RawTrack(CIRCULAR), as_zarr=True)
    before = data_version("obs.zarr")
    assert in_process(*CONFIG, "obs.zarr", "--polarisation", "--no-aoflagger").code == 0
    run = in_process("all.yaml", "output.report=")
    assert run.code == 0, run.err
    check_target("calibrated/NGC0001.zarr")
    assert data_version("obs.zarr") == before


@pytest.mark.skipif(not importlib.util.find_spec("aoflagger"), reason="needs aoflagger")
def test_the_recipe_takes_aoflagger_if_it_is_there():
    # In fewer channels, the target's own fringes are narrower than AOFlagger's smoothing.
    simulate_raw(Path("obs.ms"), RawTrack(replace(LINEAR, n_time=3, n_chan=128)))
    assert in_process(*CONFIG, "obs.ms", "--polarisation").code == 0
    assert yaml.safe_load(Path("all.yaml").read_text())["steps"][-1]["flag"]["interference"]
    assert in_process("all.yaml", "output.report=").code == 0
    check_target("calibrated/NGC0001.ms")


def test_a_clean_track_without_intents_is_guessed_and_gives_no_warning():
    simulate_raw(Path("obs.ms"), RawTrack(LINEAR, has_faults=False, has_intents=False))
    out = in_process(*CONFIG, "obs.ms", "--no-aoflagger").out
    assert re.findall(r": (\S+), GUESSED", out) == ["J1939-6342", "J1600-4800", "NGC0001"]
    run = in_process("all.yaml", "output.report=")
    assert run.code == 0 and "WARNING" not in run.out, run.out + run.err
    check_target("calibrated/NGC0001.ms", n_stokes=1)


@pytest.mark.parametrize(
    "change",
    [
        "update obs.ms set SCAN_NUMBER=0, STATE_ID=-1",
        "update obs.ms/ANTENNA set DISH_DIAMETER=0",
        "update obs.ms/STATE set OBS_MODE='CALIBRATE_AMPLI' where rownumber()==2",
        "update obs.ms/FIELD set NAME=['PKS 1934-638', 'no', '1600', 'M 31/a: #2'][rownumber()]",
    ],
)
def test_other_observatories_labels_give_a_secondary_and_a_plan_with_no_warning(change):
    simulate_raw(Path("obs.ms"), RawTrack(TINY))
    tables.taql(change)
    assert re.search(r"Secondary \(gains\): J?1600", in_process(*CONFIG, "obs.ms").out)
    run = in_process("plan", "all.yaml")
    assert run.code == 0 and "WARNING" not in run.out, run.out + run.err


def test_named_fields_override_the_intents():
    simulate_raw(Path("obs.ms"), RawTrack(TINY))
    named = ["--primary", "3C286", "--secondary", "J1939*", "--target", "2,NGC0001"]
    assert in_process(*CONFIG, "obs.ms", *named).code == 0
    steps = {step["name"]: step for step in yaml.safe_load(Path("all.yaml").read_text())["steps"]}
    assert steps["fluxscale"]["fluxscale"]["primary_field"] == "3C286"
    assert steps["targets"]["input_ms"]["select_fields"] == ["J1600-4800", "NGC0001"]
    assert in_process("plan", "all.yaml").code == 0


def test_an_observation_that_lacks_a_calibrator_is_refused():
    simulate_raw(Path("obs.ms"), RawTrack(TINY))
    assert "NGC0001 lies at no standard" in refusal(*CONFIG, "obs.ms", "--primary", "3")
    assert "--target has NGC001, but" in refusal(*CONFIG, "obs.ms", "--target", "NGC001")
    assert "Add --from" in refusal("config", "all.yaml", "--polarisation")
    for fields, options, message in (
        ("0,2,3", ["--polarisation"], "no field of known polarisation"),
        ("1,2,3", ["--polarisation"], "known to be unpolarised"),
        ("2,3", [], "no flux calibrator"),
        ("0,2", [], "has no target"),
    ):
        with tables.taql(f"select from obs.ms where FIELD_ID in [{fields}]") as rows:
            rows.copy("part.ms", deep=True).close()
        assert message in refusal(*CONFIG, "part.ms", *options)
        shutil.rmtree("part.ms")


def test_windows_that_share_out_the_baselines_of_one_band_are_refused():
    simulate_raw(Path("obs.ms"), RawTrack(replace(TINY, n_window=2)))
    with tables.table("obs.ms/SPECTRAL_WINDOW", readonly=False, ack=False) as windows:
        windows.putcell("CHAN_FREQ", 1, windows.getcell("CHAN_FREQ", 0))
    with tables.taql("select from obs.ms where (DATA_DESC_ID == 1) == (ANTENNA1 == 0)") as rows:
        rows.copy("bda.ms", deep=True).close()
    assert "has baseline-dependent averaging" in refusal(*CONFIG, "bda.ms")
    assert not Path("all.yaml").exists()
    assert in_process(*CONFIG, "obs.ms").code == 0  # One band twice, but with every baseline.
