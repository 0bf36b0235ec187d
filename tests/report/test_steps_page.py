"""The sample of the visibilities, and one page for several steps."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from planting import World, hands, stored
from running import CORRECTED, in_process, launch, options, refusal, script, solve, term
from test_looking import Page, drawn, rendered, succeed

import mpical.steps.kinds
from mpical.gains.fluxscale import scale_fluxes
from mpical.gains.read import open_term
from mpical.report.data_figures import data_figures, field_styles
from mpical.report.figures import Painter, as_png, drawing
from mpical.report.html import ReportStep, write_report
from mpical.report.record import load_record
from mpical.report.survey import survey_term
from mpical.solve.sample import MOST_POINTS, DataSample

SAMPLING = """
import msgspec, mpical.run.process
mpical.run.process.quieten_libraries()
import mpical.steps.kinds as run
def calibrate(config, *rest, original=run.calibrate):
    original(msgspec.structs.replace(config, is_sampled=True), *rest)
"""
G = {"G": term("diag_complex")}


@pytest.fixture
def sampling(monkeypatch):
    """Set the switch, as a run of steps does."""
    exec(SAMPLING, names := {})
    monkeypatch.setattr(mpical.steps.kinds, "calibrate", names["calibrate"])


def sample_of(store="gains.qc"):
    (tables,) = DataSample.from_json(load_record(Path(store)).sample).fields.values()
    return tables


def observed(**shape):
    world = World(**shape)
    return world.observe(world.plant("diag_complex"))


@pytest.mark.parametrize("is_applied", [False, True])
def test_the_sample_holds_the_corrected_data_and_the_planted_flags(sampling, name, is_applied):
    world = observed(n_time=6)
    world.flags[:, :, 3] = world.flags[2] = True
    world.data[..., 0, 1] += 1  # A leakage, which diagonal gains are not fitted to.
    world.data[:, :, 5] += 0.1 * world.normal(6, 28, 2, 2)
    solve(world.write(name), G, *CORRECTED)
    if is_applied:
        solve(
            name,
            {"G": term("diag_complex", load_from="gains.qc/G")},
            *CORRECTED,
            iterations=0,
            store="b.qc",
        )
    sample = sample_of("b.qc" if is_applied else "gains.qc")
    for axis, others in (("time", (1, 2)), ("freq", (0, 1))):
        assert_allclose(sample[axis]["n_flagged"] / sample[axis]["n"], world.flags.mean(others))
    points, corrected = sample["points"], stored(name, "CORRECTED_DATA")
    assert 500 < len(points) < 1000
    keys = zip(*(stored(name, key) for key in ("TIME", "ANTENNA1", "ANTENNA2")), strict=True)
    row_of = {key: row for row, key in enumerate(keys)}
    rows = [row_of[key] for key in points[["time_s", "ant1", "ant2"]].tolist()]
    chans = abs(points["freq_hz"][:, None] - world.freq).argmin(axis=1)
    assert abs(corrected[rows, chans][:, [0, 3]] - points["value"][:, None]).min(1).max() < 1e-6
    assert not stored(name, "FLAG")[rows, chans].any()
    assert_allclose(points["uv_m"], np.hypot(*stored(name, "UVW")[rows].T[:2]), rtol=1e-6)
    if is_applied:
        assert not sample["freq"]["n_chi2"].any()
    else:
        chi2 = np.exp(
            np.delete(sample["freq"]["log_chi2"], 3) / np.delete(sample["freq"]["n_chi2"], 3)
        )
        assert chi2.argmax() == 4 and chi2.max() > 5
        assert np.median(chi2) == pytest.approx(1, abs=0.1)  # Each is a mean of 500.


def test_the_sample_is_bounded_changes_nothing_and_is_the_same_for_a_team(monkeypatch):
    path = observed(n_ant=16, n_time=8, n_chan=300, n_scan=5).write(chunk_rows=480)
    arguments = options(path, G)
    program = script(f"{SAMPLING}run.calibrate = calibrate")
    run = launch(*arguments, "output.gain_directory=team.qc", ranks=2, program=program)
    assert run.code == 0, run.err
    plain = solve(path, G, store="plain.qc")[0]
    exec(SAMPLING, names := {})
    monkeypatch.setattr(mpical.steps.kinds, "calibrate", names["calibrate"])
    assert_array_equal(solve(path, G)[0]["G"][0].gains, plain["G"][0].gains)
    assert load_record(Path("plain.qc")).sample == {}
    assert sorted(p.name for p in Path("plain.qc").iterdir()) == sorted(
        p.name for p in Path("gains.qc").iterdir()
    )
    alone, team = sample_of(), sample_of("team.qc")
    assert [len(table) for table in alone.values()] == [MOST_POINTS, 30, 256]
    assert_array_equal(alone["points"]["draw"], team["points"]["draw"])
    for axis in ("time", "freq"):
        assert_allclose(alone[axis].tolist(), team[axis].tolist(), rtol=1e-3)


def test_a_resumed_run_has_the_whole_sample(sampling, monkeypatch):
    import mpical.run.task

    path = observed(n_scan=3).write()
    solve(path, G, store="whole.qc")
    original = mpical.run.task.run_task

    def stopping(worker, task, *rest):
        if task.number == 2:
            worker.background.settle()
            raise mpical.errors.Stopped("Stopped.")
        return original(worker, task, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(mpical.run.task, "run_task", stopping)
        assert in_process(*options(path, G)).code
    assert "Resuming: 2 of 3" in solve(path, G, "output.resume=true")[1]
    for ours, whole in zip(sample_of().values(), sample_of("whole.qc").values(), strict=True):
        assert_array_equal(ours, whole)


@pytest.fixture
def steps(sampling):
    """A primary of 1 Jy, and a secondary of 4 Jy with an index of −1, whose antenna 2 is noisy."""
    world = World(n_ant=9, n_time=6, n_scan=4)
    world.models[:] = hands(np.ones(2))
    is_second = world.scans % 2 == 0
    world.models[0, is_second] *= 4 * (world.freq[0] / world.freq)[:, None, None]
    world.observe(world.plant("diag_complex", 0, 4), snr=60)
    world.data[:, (world.ant1 == 2) | (world.ant2 == 2)] += 0.5 * world.normal(24, 8, 16, 2, 2)
    columns = world.columns() | {"FIELD_ID": is_second.repeat(36).astype("i4")}
    path = world.write("data.ms", columns, world.observation.subtables(["_<b>$a$", "</h2><i>"]))
    solve(path, {"G": term("diag_complex", 0, 4)}, recipe=None)
    scale_fluxes(Path("gains.qc/G"), Path("gains.qc/G"), Path("flux.qc"), "0", [])
    return [
        ReportStep("<u>flag", None, ["<script>1</script>"], ["<em>odd"]),
        ReportStep("gains", Path("gains.qc")),
        ReportStep("scale", Path("flux.qc")),
    ]


def test_one_page_shows_every_step_and_text_stays_text(steps):
    assert write_report(Path("all.html"), steps) == "Wrote all.html"
    page = Page(rendered("all.html"))
    assert not {"script", "b", "i", "u", "em"} & {tag for tag, _ in page.tags}
    assert {"<u>flag", "<script>1</script>", "<em>odd", "</h2><i>"} < set(page.texts)
    images = [attrs["alt"] for tag, attrs in page.tags if tag == "img"]
    assert images[:2] == ["corrected", "chi2-and-flags"] and "flux-scale" in images
    (flux,) = json.loads(Path("flux.qc/.zattrs").read_text())["mpical"]["fluxes"]
    freq_hz, flux_jy = np.transpose(flux["spectrum"])
    assert_allclose(flux_jy, 4 * World().freq[0] / freq_hz, rtol=0.03)  # Antenna 2's noise.


def test_without_matplotlib_the_page_has_its_text_and_says_so(steps, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "need matplotlib" in succeed("report", "gains.qc", "flux.qc")
    text = Path("report.html").read_text()
    assert "Spectral index" in text and "need matplotlib" in text and "<img" not in text
    assert "flx.qc. Check the name" in refusal("report", "gains.qc", "flx.qc")


def test_plot_takes_antennas_and_limits_and_refuses_wrong_ones(steps):
    succeed(
        "plot",
        "gains.qc",
        "--antennas",
        "A002",
        "--limits",
        "phase",
        "-20",
        "20",
        "--freq-range",
        0,
        World().freq[3],
    )
    assert {"corrected", "chi2-and-flags", "G/phase-time"} < drawn("gains.qc.plots")
    plot = "plot", "gains.qc", "other"
    assert "--select-antennas has A02, but" in refusal(*plot, "--antennas", "A02")
    assert "leaves no antenna" in refusal(*plot, "--select-antennas", "!A*")
    assert "Did you mean phase" in refusal(*plot, "--limits", "phases", "0", "1")
    assert "lower one first" in refusal(*plot, "--limits", "phase", "1", "x")
    with drawing():
        survey, styles = (
            survey_term(open_term(Path("gains.qc/G"))),
            field_styles([Path("gains.qc")]),
        )
        painter = Painter(survey, antennas=[1, 4], limits={"phase": (-20, 20)}, fields=styles.names)
        panels = dict(painter.figures(0))["phase-time"]().axes
        corrected = dict(data_figures(load_record(Path("gains.qc")).sample, styles))["corrected"]()
    names, _, ticks = panels[0].collections
    assert names.texts == ["A001", "A004"] and {-20, 0, 20} >= set(map(int, ticks.texts))
    colours = [
        {line.get_color() for line in axes.lines} - {"k"} for axes in (panels[0], *corrected.axes)
    ]
    assert len(colours[0]) == 2 and all(some == colours[0] for some in colours)
    assert corrected.axes[3].get_ylim()[1] < 20  # Antenna 2's phases scatter by 30°.


def test_one_wild_antenna_has_its_own_scale():
    world = World()
    gains = world.plant("diag_complex", 0, 2)
    gains[:, :, 3] *= 30
    solve(world.observe(gains, snr=1e4).write(), {"G": term("diag_complex", 0, 2)})
    with drawing():
        painter = Painter(survey_term(open_term(Path("gains.qc/G"))))
        panels = dict(painter.figures(0))["amplitude-freq"]().axes
    assert max(map(float, panels[0].collections[2].texts)) < 2
    (note,) = [text.get_text() for text in panels[0].texts if "own scale" in text.get_text()]
    with drawing():
        painter.survey.chi2[3] *= 1000
        as_png(figure := painter.chi2())
    assert "100" in [tick.get_text() for tick in figure.axes[0].get_yticklabels()]
    assert 30 < float(note.split()[-1]) < 45
