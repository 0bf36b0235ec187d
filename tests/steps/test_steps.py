"""Lists of steps: what each inherits, what is refused, and how they are resumed."""

import signal
from pathlib import Path

import pytest
import yaml
from numpy.testing import assert_allclose
from running import in_process, paused, refusal

import mpical
from mpical.config.steps import load_job
from mpical.ms.forms import open_ms
from mpical.simulate.make import simulate
from mpical.simulate.observation import Observation
from mpical.storage import files

STEPS = """
input_ms: {path: track.ms, weight_column: WEIGHT_SPECTRUM}
input_model: {recipe: MODEL_DATA}
output: {report: }
G: {type: diag_complex, time_interval: 0, freq_interval: 0}
B: {type: diag_complex, time_interval: 0}
steps:
  - name: band
    input_ms: {select_fields: primary}
    solver: {terms: [B]}
    output: {gain_directory: band.qc}
  - flag: {scan_start: 1}
  - name: gains
    input_ms: {select_fields: [primary, secondary]}
    solver: {terms: [G, B], iter_recipe: [25, 0]}
    B: {load_from: band.qc/B}
    output: {gain_directory: gains.qc}
  - name: scale
    fluxscale: {primary: gains.qc/G, primary_field: primary, out: scaled.qc}
  - name: apply
    input_ms: {select_fields: secondary}
    solver: {terms: [G, B], iter_recipe: [0, 0]}
    G: {load_from: scaled.qc/G}
    B: {load_from: band.qc/B}
    output: {gain_directory: apply.qc, products: corrected_data, columns: CORRECTED_DATA}
  - name: small
    input_ms: {select_fields: secondary, data_column: CORRECTED_DATA}
    split: {out: "{field}.ms", average_freq: 0, average_time: 0}
  - name: again
    input_ms: {path: secondary.ms}
    input_model: {recipe: }
    output: {gain_directory: again.qc}
"""
STORES = ["band.qc", "gains.qc", "scaled.qc", "apply.qc", "secondary.ms", "again.qc"]


@pytest.fixture(autouse=True)
def track(in_own_folder):
    simulate(Path("track.ms"), "track", Observation(6, 2, 4, 8, noise=0.02, flagged=0), False)
    Path("all.yaml").write_text(STEPS)


def versions():
    return {name: files.version(Path(name)) for name in STORES}


def check_flux():
    """The secondary is 2 Jy at 1250 MHz; the mean of ν^−0.4 over the band is 1% more."""
    with open_ms(Path("secondary.ms")) as ms:
        assert_allclose(ms.read("DATA", ms.rows_in(slice(0, ms.n_rows)))[..., 0], 2.02, rtol=0.03)


def test_a_step_overrides_the_common_sections_and_the_command_line_overrides_it():
    job = load_job(["all.yaml", "G.time_interval=2", "input_ms.select_fields=0"])
    band, _, gains, *_ = (step.config for step in job.steps)
    assert list(band.terms) == ["B"] and band.terms["B"].load_from is None
    assert (gains.terms["B"].type, gains.terms["B"].load_from) == ("diag_complex", "band.qc/B")
    assert gains.terms["G"].time_interval == "2" and gains.input_ms == band.input_ms


def test_steps_run_from_python_and_a_range_runs_again():
    before = sorted(Path().rglob("*"))
    assert "Step 7 (again): calibrate" in in_process("plan", "all.yaml").out
    assert sorted(Path().rglob("*")) == before
    result = mpical.calibrate(yaml.safe_load(STEPS))
    assert list(result.steps) == ["band", "flag2", "gains", "scale", "apply", "small", "again"]
    assert result.terms == result.steps["again"].terms
    check_flux()
    first = versions()
    assert "Step 3 (gains): " in refusal("all.yaml", "output.steps=gains~4")
    assert in_process("all.yaml", "output.resume=true").out.count("finished already") == 7
    assert versions() == first
    assert in_process("all.yaml", "output.steps=gains~4", "output.overwrite=true").code == 0
    assert [n for n, version in versions().items() if version != first[n]] == STORES[1:3]
    # The later steps no longer follow from those, so they are left to do.
    run = in_process("all.yaml", "output.resume=true", "output.overwrite=true")
    assert run.code == 0 and run.out.count("finished already") == 4, run.err
    check_flux()


@pytest.mark.parametrize(
    ("place", "call", "number", "n_finished"),
    [
        ("mpical.ms.commit:Commit.run", 2, signal.SIGKILL, 1),
        ("mpical.steps.progress:StepProgress.finish", 5, signal.SIGKILL, 4),
        ("mpical.run.coordinator:Coordinator.close", 2, signal.SIGTERM, 3),
    ],
)
def test_a_stopped_list_goes_on_from_the_unfinished_step(place, call, number, n_finished):
    with paused(place, "all.yaml", call=call) as process:
        process.send_signal(number)
    assert process.returncode == (75 if number == signal.SIGTERM else -number)
    band = versions()["band.qc"]
    run = in_process("all.yaml", "output.resume=true")
    assert run.code == 0, run.err
    assert run.out.count("finished already") == n_finished and versions()["band.qc"] == band
    check_flux()


def test_a_step_that_fails_stops_the_rest_and_can_be_mended():
    Path("bad.yaml").write_text(
        STEPS.replace("{path: secondary.ms}", "{path: secondary.ms, select_times: '~1990/01/01'}")
    )
    run = in_process("bad.yaml")
    assert run.code == 1 and "Step 7 (again): input_ms.select_times" in run.err
    run = in_process("all.yaml", "output.resume=true")
    assert run.code == 0 and run.out.count("finished already") == 6, run.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("scaled.qc/G", "other.qc/G", "Step 5 (apply): G.load_from is other.qc/G, which is not"),
        ("scaled.qc/G", "scaled.qc/K", "step 4 (scale) makes no such term"),
        ("scaled.qc/G", "again.qc/G", "no earlier step makes: step 7 (again) does"),
        ("scaled.qc/G", "scaled.qc", "names a whole store"),
        ("scaled.qc/G", "scaled.qc/G, type: delay", "will hold gains of type diag_complex"),
        ("scaled.qc/G", "scaled.qc/G, load_fields: primary", "will have no solutions"),
        ("primary_field: primary", "primary_field: target", "will have no solutions"),
        ("columns: CORRECTED_DATA", "columns: OTHER", "Step 6 (small): track.ms has no column"),
        ("[primary, secondary]", "[primary, second]", "Step 3 (gains): input_ms.select_fields"),
        ("path: secondary.ms", "path: target.ms", "and no earlier step makes it"),
        ("secondary.ms}", "secondary.ms, select_fields: 1}", "secondary.ms has no such field"),
        ("secondary.ms}", "secondary.ms, select_scans: 1}", "secondary.ms has no such scan"),
        ("secondary.ms}", "secondary.ms, select_channels: 0~3}", "has channels 0 to 0"),
        ("secondary.ms}", "secondary.ms, data_column: CORRECTED_DATA}", "will have no column"),
        ("{recipe: }", "{recipe: MODEL_DATA}", "secondary.ms will have no column MODEL_DATA"),
        ("{recipe: }", "{recipe: standard}", "Step 7 (again): input_model.recipe"),
        ("again.qc}", "again.qc}\n  - {input_ms: {path: secondary.ms}, flag: }", "nothing to flag"),
        ("again.qc", "band.qc", "which step 1 (band) makes"),
        ("name: again", "name: band", "share a name"),
        ("scan_start", "scan_stat", "Step 2 (flag2): Unknown option flag.scan_stat"),
        ("- flag:", "- flagg:", "Unknown section flagg"),
        ("steps:", "K: {type: delay}\nsteps:", "K is neither a section nor a term"),
        ("report: ", "steps: 3~", "Run step 1 (band) too"),
        ("report: ", "steps: 5~3", "runs backwards"),
        ("report: ", "steps: gain", "Did you mean gains?"),
        ("report: ", "report: all.yaml", "will not replace all.yaml"),
    ],
)
def test_a_fault_in_any_step_is_refused_before_any_write(old, new, message):
    Path("all.yaml").write_text(STEPS.replace(old, new))
    assert message in refusal("all.yaml")
