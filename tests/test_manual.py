"""The manual's commands run as written, and its examples, options and links are real."""

import contextlib
import importlib.util
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose
from planting import stored
from running import in_process, launch

import mpical
from mpical.config.describe import DESCRIBED
from mpical.config.steps import load_job
from mpical.simulate.raw import TARGET_STOKES, neighbour_jy, score_target

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.glob("*.md"))]
NEED_OTHER_DATA = ("performance.md", "msv4.md")
TARGET = "calibrated/NGC0001.ms"


@pytest.fixture
def manual(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools")
    return importlib.import_module("manual")


def run(words):
    """Run a command of mpical's. Starting ranks and drawing the recipe's report are slow, and the
    test of the demo does both."""
    words = words[3:] if words[0] == "mpirun" else words
    if "--interference" in words and not importlib.util.find_spec("aoflagger"):
        return
    if words[0] == "mpical":
        done = in_process(*words[1:], *(["output.report="] if words[1] == "all.yaml" else []))
        assert done.code == 0, f"{words}: {done.err}"
        print(done.out)


def is_part(shown, whole):
    if isinstance(shown, dict):
        return all(key in whole and is_part(value, whole[key]) for key, value in shown.items())
    return shown == whole


def check_tutorial(manual, log):
    steps = {step["name"]: step for step in yaml.safe_load(Path("all.yaml").read_text())["steps"]}
    for _, text in manual.blocks(DOCS / "tutorial.md"):
        for shown in yaml.safe_load(text) if text.startswith("- name") else []:
            assert is_part(shown, steps[shown["name"]]), shown["name"]
    found = re.search(r"J1600-4800: (\S+) ± \S+ Jy at (\S+) MHz, spectral index (\S+)", log)
    flux, mhz, index = map(float, found.groups())
    assert_allclose([flux / 3 * (mhz / 1250) ** 0.4, index], [1, -0.4], atol=0.01)
    assert_allclose(score_target(Path(TARGET)).stokes, TARGET_STOKES, atol=0.005)
    chi2 = [float(text) for text in re.findall(r"chi2 of the chain: (\S+)", log)]
    assert_allclose(chi2[-2:], [1.06, 1], atol=0.01)

    used = ~stored(TARGET, "FLAG")[..., 0]
    neighbour = neighbour_jy(stored(TARGET, "UVW"), np.linspace(0.9e9, 1.6e9, 64))[used]
    peeled = (stored(TARGET, "CORRECTED_DATA") - stored(TARGET, "PEELED_DATA"))[..., 0][used]
    assert np.linalg.norm(peeled - neighbour) < 0.03 * np.linalg.norm(neighbour)


def test_the_tutorial_finds_what_it_says_and_each_page_runs_in_its_folder(manual, capsys):
    Path("tutorial").mkdir()
    with contextlib.chdir("tutorial"):
        manual.follow(DOCS / "tutorial.md", run)
        check_tutorial(manual, capsys.readouterr().out)
    for page in PAGES[2:]:
        languages = [language for language, _ in manual.blocks(page)]
        if "sh" in languages and page.name not in ("tutorial.md", *NEED_OTHER_DATA):
            with contextlib.chdir(shutil.copytree("tutorial", "copy")):
                manual.follow(page, run)
                if page.name == "pipelines.md":
                    exec(dict(manual.blocks(page))["python"], names := {})
                    assert names["gains"].shape == (9, 1, 12, 1, 4)
            shutil.rmtree("copy")


@pytest.mark.peers
def test_the_stimela_example_runs(manual):
    folder = ROOT / ".venv-stimela/bin"

    def run_stimela(words):
        path = f"{folder}:{os.environ['PATH']}"
        done = launch(*words[1:], program=[folder / words[0]], PATH=path, HOME=Path.cwd())
        assert done.code == 0, done.out + done.err

    manual.follow(DOCS / "tutorial.md", run)
    manual.follow(DOCS / "pipelines.md", run_stimela)
    assert mpical.open_gains("gains/stimela.qc")["G"][0].sizes["gain_time"] == 5


def test_fragments_of_configuration_load(manual):
    for page in PAGES:
        for language, text in manual.blocks(page):
            if language == "yaml" and not (manual.file_name(text) or text.startswith("- name")):
                Path("fragment.yaml").write_text(text)
                load_job(["fragment.yaml", "input_ms.path=obs.ms"])


def test_every_option_that_is_named_exists():
    for page in PAGES:
        for section, key in re.findall(rf"`({'|'.join(DESCRIBED)})\.(\w+)[`=]", page.read_text()):
            assert key in DESCRIBED[section].__struct_fields__, f"{page.name}: {section}.{key}"


def test_every_link_leads_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else [""]
            anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert anchor in anchors, f"{page.name}: {path}#{anchor}"
    assert [
        page.name for page in PAGES[2:] if f"docs/{page.name}" not in PAGES[0].read_text()
    ] == []


def test_the_architecture_lists_every_package():
    text = (DOCS / "architecture.md").read_text().partition("## Packages")[2]
    packages = [path.parent.name for path in ROOT.glob("mpical/*/__init__.py")]
    assert [name for name in packages if f"`{name}/`" not in text] == []
