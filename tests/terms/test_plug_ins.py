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
from mpical.terms import HandTerm, Term
from mpical.terms.derivatives import check_type
from mpical.terms.pointing import Linearised
from mpical.terms.registry import BUILT_IN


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
        "from mpical.terms.complex import Amplitude\nclass Type(Amplitude):\n"
        "    def derivative(self, *_): return [-1]",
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


KINDS = [*BUILT_IN.values(), Linearised]
SOLVED = [
    k
    for k in KINDS
    if k.parameters and not getattr(k, "intervals", 0) and k is not BUILT_IN["pointing"]
]


@pytest.mark.parametrize("kind", KINDS)
def test_every_built_in_type_passes_the_check_of_derivatives(kind):
    check_type(kind)


@pytest.mark.parametrize("factor, words", [(-1, "wrong sign"), (1.1, "not the slope"), (0, "not")])
@pytest.mark.parametrize("kind", SOLVED)
def test_one_spoilt_derivative_is_found_whatever_its_units(kind, factor, words):
    for index, name in enumerate(kind.parameters):

        class Spoilt(kind):
            spoilt = index

            def derivative(self, *arguments):
                slopes = super().derivative(*arguments)
                slope = slopes[self.spoilt]
                slopes[self.spoilt] = (
                    {key: factor * value for key, value in slope.items()}
                    if issubclass(kind, Term)
                    else factor * slope
                )
                return slopes

        with pytest.raises(ValueError, match=f"by {re.escape(name)} .*{words}"):
            check_type(Spoilt)


def hand_type(gain, derivative, start):
    class Type(HandTerm):
        parameters = tuple("ab"[: len(start)])

        def gain(self, params, cells):
            return gain(*params, cells.freq_hz)

        def derivative(self, params, gain, cells):
            return derivative(*params, cells.freq_hz)

    Type.start = start
    return Type


@pytest.mark.parametrize(
    "gain, right, right_only_at_the_identity, start",
    [
        (
            lambda delay, hz: np.exp(1j * hz * delay),
            lambda delay, hz: [1j * hz * np.exp(1j * hz * delay)],
            lambda delay, hz: [1j * hz],
            (0.0,),
        ),
        (  # A ripple, whose delay has no effect until it has a depth.
            lambda delay, depth, hz: 1 + depth * np.exp(1j * hz * delay),
            lambda d, depth, hz: [1j * hz * depth * np.exp(1j * hz * d), np.exp(1j * hz * d)],
            lambda d, depth, hz: [-1j * hz * depth * np.exp(1j * hz * d), np.exp(1j * hz * d)],
            (0.0, 0.0),
        ),
        (  # Flat at the identity.
            lambda a, hz: np.exp(1j * a**2),
            lambda a, hz: [2j * a * np.exp(1j * a**2)],
            lambda a, hz: [1j * a * np.exp(1j * a**2)],
            (0.0,),
        ),
        (  # Not defined for every value.
            lambda power, hz: np.sqrt(power),
            lambda power, hz: [0.5 / np.sqrt(power)],
            lambda power, hz: [0.5 * np.sqrt(power)],
            (1.0,),
        ),
    ],
)
def test_derivatives_are_checked_away_from_the_identity(
    gain, right, right_only_at_the_identity, start
):
    check_type(hand_type(gain, right, start))
    with pytest.raises(ValueError, match="away from the identity"):
        check_type(hand_type(gain, right_only_at_the_identity, start))
