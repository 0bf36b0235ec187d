"""summary, plot and report."""

import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from outcomes import spoilt
from planting import World, stored
from running import in_process, launch, refusal, solve, term
from tables import REAL

from mpical.gains.read import open_term
from mpical.report.figures import Painter, drawing
from mpical.report.survey import survey_term

HOSTILE = ["<script>alert(1)</script>", "../../$x^$", "Ünï&cödé", "", ""]


def succeed(*arguments):
    run = in_process(*arguments)
    assert run.code == 0, run.err
    return run.out


def drawn(folder):
    return {str(path.relative_to(folder).with_suffix("")) for path in Path(folder).rglob("*.png")}


@pytest.fixture
def troubled():
    """A run in which antenna 0 is dead, 1 is noisy, 2 is faint, and K has too few iterations."""
    world = World(n_ant=14, n_scan=2)
    gains = world.plant("delay_and_offset", 2) @ world.plant("diag_complex", 4, 4, phase=0.5)
    gains[:, :, 2] *= 0.2
    world.observe(gains)
    world.data[:, (world.ant1 == 1) | (world.ant2 == 1)] += 0.3 * world.normal(16, 13, 16, 2, 2)
    world.data[:, world.ant1 == 0] = np.nan
    subtables = world.observation.subtables(["</title><b>$f$"])
    subtables["ANTENNA"][0]["NAME"] = np.array([*HOSTILE, *"fghijklmn"])
    terms = {"K": term("delay_and_offset", 2), "G": term("diag_complex", 4, 4)}
    more = ["solver.iter_recipe=[1,50]", "solver.reference_antenna=5", "output.flags=true"]
    return solve(world.write(subtables=subtables), terms, *more)[0]


def test_a_summary_counts_the_flags_on_any_number_of_ranks(name):
    flags = stored(spoilt(name, shuffles=True, n_scan=2), "FLAG")
    text = succeed("summary", name, "--output-dir", "saved")
    of_5 = flags[(stored(name, "ANTENNA1") == 5) | (stored(name, "ANTENNA2") == 5)]
    assert f"{flags.mean():.1%} flagged" in text
    assert re.search(rf"5 +A005 .* {of_5.mean():.1%}", text)
    assert re.search(
        rf"\n2 +simulated .* {flags[stored(name, 'SCAN_NUMBER') == 2].mean():.1%}", text
    )
    assert re.search(r"DATA +complex64 +401 kB +16 x 4", text)
    assert launch("summary", name, ranks=3).out == text == next(Path("saved").iterdir()).read_text()
    assert "Did you mean simulated" in refusal("summary", name, "--fields", "simulate")
    assert "no Measurement Set or gain store" in refusal("summary", "absent")


@pytest.mark.parametrize("name", REAL)
def test_real_data_and_their_gains_can_be_looked_at(real_ms, name):
    path = real_ms(name)
    assert "Antennas" in succeed("summary", path)
    solve(path, {"G": term("phase")}, "input_ms.weight_column=WEIGHT", recipe=None)
    assert "phase" in succeed("summary", "gains.qc")
    succeed("report", "gains.qc")
    assert ("Every antenna" in Path("gains.qc.html").read_text()) == name.endswith("flagged")


def test_plots_need_no_options(troubled):
    succeed("plot", "gains.qc/")
    names = drawn("gains.qc.plots")
    assert {"K/delay-time", "G/amplitude-freq", "G/phase-waterfall-YY", "G/flags"} < names
    assert re.search(r"<script>\S+ +100% \(no data\)", succeed("summary", "gains.qc"))


def test_a_delay_is_drawn_in_nanoseconds_with_its_errors_and_without_what_is_flagged(troubled):
    with drawing():
        painter = Painter(survey_term(open_term(Path("gains.qc/K"))))
        figure = dict(painter.figures(0))["delay-time"]()
    (axes,) = figure.axes
    names, _, labels = axes.collections
    assert names.texts[:3] == HOSTILE[:3]
    # Antenna 6 is in the third row of four, counting up. Read it off as the eye would.
    ticks = list(zip(labels.get_offsets()[:, 1], map(float, labels.texts), strict=True))
    scale = np.polyfit(*np.transpose([tick for tick in ticks if 2 <= tick[0] < 3]), 1)
    bars, points = (np.polyval(scale, line.get_ydata()) for line in axes.lines[3:5])
    bars, points = bars.reshape(-1, 14, 3)[:, 6].ravel(), points.reshape(-1, 14)
    assert np.isnan(points[:, 0]).all()
    values, errors = (
        np.concatenate(
            [part[name].sel(param_name="delay_XX")[:, 0, 6, 0] for part in troubled["K"]]
        )
        for name in ("params", "param_errors")
    )
    assert_allclose(points[:, 6], values * 1e9)
    assert_allclose(bars[1::3] - bars[::3], 2e9 * errors)


def test_quarticals_options_select_figures_and_names_stay_within_the_folder(troubled):
    selection = ["--xaxis", "gain_freq", "--transform", "amplitude", "--mean-axis", "gain_time"]
    selection += ["--iter-axes", "antenna", "--iter-attrs", "FIELD_NAME"]
    succeed("plot", "gains.qc/G", "a/b", *selection, "--colourize-axis", "correlation")
    assert len(drawn("a/b/G")) == len(drawn(".")) == 14
    assert all(re.fullmatch(r"[\w=,-]+/[\w=,.-]+", name) for name in drawn("a/b/G"))
    succeed("plot", "gains.qc/K", "c", "--plot-var", "params", "--iter-axes", "param_name")
    assert len(drawn("c")) == 2 * 4
    assert "Did you mean gain_freq" in refusal("plot", "gains.qc/G", "--xaxis", "gainfreq")
    assert "Widen" in refusal("plot", "gains.qc/G", "--freq-range", "1", "2")
    assert "inside the gain store" in refusal("plot", "gains.qc", "gains.qc/plots")


@pytest.mark.parametrize("name", ["centroid_offsets", "hand_flag_reasons"])
def test_an_array_is_drawn_even_if_an_axis_has_no_coordinates(troubled, name):
    succeed("plot", "gains.qc/G", "a", "--plot-var", name, "--iter-axes", "--iter-attrs")
    assert drawn("a") == {f"G/{name}"}


@pytest.mark.parametrize("n_first", [3, 5])
def test_scans_of_unequal_length_get_a_figure_for_each_step_of_the_longest(n_first):
    world = World(n_time=4, n_scan=2)
    columns = world.observe(world.plant("diag_complex")).columns()
    columns["SCAN_NUMBER"] = 1 + (columns["TIME"] >= world.times[n_first]).astype("i4")
    solve(world.write("a.ms", columns), {"G": term("diag_complex", 1)})
    selection = ["--xaxis", "antenna", "--iter-axes", "gain_time", "--iter-attrs"]
    succeed("plot", "gains.qc/G", "a", *selection)
    assert len(drawn("a")) == 5


def test_a_term_that_the_array_shares_is_drawn_once():
    world = World(polarised=0.3)
    world.observe(world.plant("phase", 2, 4)[:, :, [1] * world.n_ant])
    world.data[:, world.ant1 == 0] = np.nan
    terms = {"X": term("crosshand_phase", 2, 4, solve_per="array")}
    (store,) = solve(world.write(), terms)[0]["X"]
    with drawing():
        painter = Painter(survey_term(open_term(Path("gains.qc/X"))), antennas=[0, 3])
        figures = {name: draw() for name, draw in painter.figures(0)}
    assert len(figures) == 3
    assert all(f.axes[0].collections[0].texts == ["All antennas"] for f in figures.values())
    points = figures["crosshand_phase-freq"].axes[0].lines[4].get_ydata()  # After frame and bars.
    assert np.corrcoef(points, store.params[:, :, 1].values.ravel())[0, 1] == pytest.approx(1)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


def rendered(path):
    """Return the page as Chromium holds it."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync", "dump-dom"]
    flags += ["disable-background-networking", "disable-component-update", "user-data-dir=profile"]
    flags += ["no-sandbox"] * (os.geteuid() == 0)
    command = [chromium, *(f"--{flag}" for flag in flags), Path(path).resolve().as_uri()]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout


def test_the_report_leads_with_what_is_wrong_and_stands_alone(troubled):
    succeed("report", "gains.qc", "my räport.html")
    page = Page(rendered("my räport.html"))
    text = "|".join(page.texts)
    lead = text[text.rindex("Needs attention") : text.rindex("|Gains|")]
    assert f"{HOSTILE[0]}|G|flagged: 100% (no data)" in lead
    assert f"{HOSTILE[1]}|G|chi2 is" in lead and f"{HOSTILE[2]}|G|amplitude is 0." in lead
    assert "|f|" not in lead
    assert "Chunks that did not converge" in lead and "|K|</title><b>$f$|0|2|" in lead
    assert "Data lost" in lead and "invalid" in lead and "iter_recipe:" in text
    assert not {"script", "b", "link"} & {tag for tag, _ in page.tags}
    images = {attrs["alt"]: attrs["src"] for tag, attrs in page.tags if tag == "img"}
    assert {"K delay-time", "G chi2", "timeline"} < images.keys()
    assert all(url.startswith("data:image/png;base64,iVBOR") for url in images.values())


def test_a_report_replaces_only_a_report_and_needs_no_record_of_the_run():
    world = World()
    solve(world.observe(world.plant("diag_complex")).write(), {"G": term("diag_complex")})
    Path("notes.html").write_text("mine")
    assert "will not replace" in refusal("report", "gains.qc", "notes.html")
    succeed("report", "gains.qc")
    assert "Nothing stands out" in Path("gains.qc.html").read_text()
    Path("gains.qc/.mpical-run.json").unlink()
    succeed("report", "gains.qc")
    assert "does not record" in Path("gains.qc.html").read_text()
