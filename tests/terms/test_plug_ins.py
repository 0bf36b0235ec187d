import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from planting import World, hands
from running import in_process, launch, options, refusal, solve, term

import mpical


def test_the_manuals_example_installs_and_recovers_planted_values(tmp_path):
    page = (Path(__file__).parents[2] / "docs/new-types.md").read_text()
    Path("source").mkdir()
    for name, text in re.findall(r"`(\S+)`:\n\n```\w+\n(.*?)```", page, re.DOTALL):
        Path("source", name).write_text(text)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--target", "site", "./source"]
    subprocess.run(pip, check=True, capture_output=True)

    world = World(n_scan=2)
    scale, index = 1 + world.uniform(0.3, 8, 0, 2), world.uniform(1, 8, 0, 2)
    world.observe(hands(scale * (world.freq / 1.25e9)[:, None, None, None] ** index), snr=1e4)
    arguments = options(world.write(), {"A": term("amplitude_slope")})
    run = launch(*arguments, ranks=2, PYTHONPATH=tmp_path / "site")
    assert run.code == 0, run.err
    params = mpical.open_gains("gains.qc")["A"][1].params[0, 0]
    assert_allclose(params.sel(param_name=["scale_XX", "scale_YY"]), scale[8, 0], atol=1e-3)
    assert_allclose(params.sel(param_name=["index_XX", "index_YY"]), index[8, 0], atol=1e-3)


@pytest.mark.parametrize(
    "source",
    [
        "import not_installed",
        "Type = 3",
        "from mpical.terms import HandTerm\nclass Type(HandTerm): parameters = ('a',)",
    ],
)
def test_a_broken_plug_in_is_named_and_stops_no_other_type(source, tmp_path, monkeypatch):
    Path("faulty-1.dist-info").mkdir()
    Path("faulty-1.dist-info/METADATA").write_text("Name: faulty\nVersion: 1\n")
    points = "[mpical.terms]\nbad = faulty:Type\nphase = faulty:Type\n"
    Path("faulty-1.dist-info/entry_points.txt").write_text(points)
    Path("faulty.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delitem(sys.modules, "faulty", raising=False)

    world = World()
    path = world.observe(world.plant("phase")).write()
    assert "upgrade the package faulty" in refusal(*options(path, {"T": term("bad")}))
    assert re.search(r"bad .* is broken", in_process("help", "types").out)
    assert np.any(solve(path, {"T": term("phase")})[0]["T"][0].params)
