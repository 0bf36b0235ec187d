"""What users of CASA type, and near misses."""

from pathlib import Path

import numpy as np
import pytest
from planting import World
from running import CORRECTED, in_process, options, refusal, solve, term

import mpical
from mpical.config import casa_words
from mpical.config.load import as_tree, load_config
from mpical.config.schema import STORED_TYPE
from mpical.config.values import SECONDS, parse_length
from mpical.errors import ConfigError, suggest
from mpical.plan.planner import make_plan
from mpical.terms.registry import BUILT_IN

TERMS = {"G": term("diag_complex")}
CASA_PARAMETERS = """
    vis caltable field spw intent selectdata timerange uvrange antenna scan observation msselect
    solint combine preavg refant refantmode minblperant minsnr solnorm normtype gaintype smodel
    calmode solmode rmsthresh corrdepflags append splinetime npointaver phasewrap docallib callib
    gaintable gainfield interp spwmap parang bandtype fillgaps degamp degphase visnorm maskcenter
    maskedge calwt applymode flagbackup poltype"""
CASA_TYPES = """
    XYf+QU XY+QU K KCROSS T G GSPLINE a p ap B BPOLY Dflls D Dlls D+QU D+X PosAng X Dfgen Dfgen+X
    Df+X Df Dgen+X Dgen+QU Df+QU Dgen Xfparang+QU Xf Dfgen+QU Xj Xparang+QU"""
"""As the four tasks of CASA 6.7 declare them."""


@pytest.fixture
def world():
    world = World(n_time=2, n_chan=4, n_scan=2, polarised=0.2)
    return world.observe(world.plant("diag_complex"))


def write(world, names, used=None):
    """Write the world's 8 antennas as the `used` rows of a table of named ones."""
    columns, used = world.columns(), np.array(used or range(8), "i4")
    for key in ("ANTENNA1", "ANTENNA2"):
        columns[key] = used[columns[key]]
    subtables = type(world.observation)(n_ant=len(names), n_chan=4).subtables()
    subtables["ANTENNA"][0]["NAME"] = np.array(names)
    return world.write(columns=columns, subtables=subtables)


@pytest.mark.parametrize(
    "typed, said",
    [
        ("input_model.recipe=MODEL_DATA-PEEL:PEEL", "'~' that subtracts, as in MODEL_DATA~PEEL."),
        ("input_model.recipe=MODEL_DATA-my-sky.txt", "as in MODEL_DATA~my-sky.txt."),
        ("solver.refant=3", "solver.reference_antenna"),
        ("solver.ref_ant=3", "solver.reference_antenna"),
        ("refant=3", "solver.reference_antenna"),
        ("time_interval=3", "Did you mean G.time_interval?"),
        ("solver.min_snr=3", "Did you mean G.min_snr?"),
        ("gaincal.solint=inf", "CASA's gaincal is a term here"),
        ("G.solint=60s", "G.time_interval and G.freq_interval"),
        ("G.type=bandpass", "diag_complex, with time_interval=0 and freq_interval=1"),
        ("G.type=Df+QU", "leakage, with freq_interval=1. Q and U come from the model"),
        ("G.time_interval=inf", "give 0"),
        ("G.time_interval=int", "give 1"),
        ("G.time_interval=inf,2MHz", "time_interval and freq_interval"),
        ("G.freq_interval=16ch", "option 16"),
        ("G.interp_method=cubic", "cubic and spline are 2dspline"),
        ("input_ms.timerange=10:00~11:00", "input_ms.select_times"),
        ("input_ms.data_column=corrected", "visibilities are: DATA, MODEL_DATA.\n"),
        ("input_ms.data_column=UVW", "visibilities are: DATA, MODEL_DATA.\n"),
        ("input_model.recipe=model", "Did you mean MODEL_DATA?"),
    ],
)
def test_a_mistake_gets_our_word(world, typed, said):
    assert said in refusal(*options(world.write(), TERMS, typed))


def test_only_columns_of_the_right_kind_are_offered(world, name):
    path = world.write(name)
    said = refusal(*options(path, TERMS, "input_ms.weight_column=FLAGS"))
    assert said.endswith("The columns of real numbers are: WEIGHT, WEIGHT_SPECTRUM.\n")
    assert "mean FLAG" not in said


def test_every_word_of_casas_has_a_hint_and_every_hint_is_true():
    tree = as_tree(load_config([]))
    known = {f"{section}.{key}" for section, values in tree.items() for key in values}
    for parameter in CASA_PARAMETERS.split():
        with pytest.raises(ConfigError, match="CASA's word") as caught:
            load_config([{"G": {parameter: "x"}}])
        words = [word.partition("=")[0].rstrip(".,;:") for word in str(caught.value).split()[3:]]
        assert {word for word in words if "." in word} <= known
    for name in CASA_TYPES.split():
        kind, _, more = casa_words.type_hint(name).partition(" use ")[2].partition(", with ")
        assert set(kind.rstrip(".").split(" or ")) <= set(BUILT_IN)
        settings = more.partition(".")[0].split(" and ") if more else []
        assert {f"G.{setting.partition('=')[0]}" for setting in settings} <= known


@pytest.mark.parametrize(
    "typed, meant", [("m02", "m002"), ("M2", "m002"), ("ant12", "m012"), ("m0020", "m020")]
)
def test_a_near_miss_keeps_its_number(typed, meant):
    assert suggest(typed, [f"m{n:03}" for n in range(64)]) == f"Did you mean {meant}?"


def test_a_list_of_choices_is_neither_empty_nor_endless():
    assert suggest("x", []) == "There are none."
    assert suggest("x", [f"m{n:03}" for n in range(350)]).endswith("m039 and 310 more.")


NAMES = ["m000", "m001", "m002", "m003", "5", "m005", "a,b", "m007"]


@pytest.mark.parametrize(
    "text, value, first",
    [
        ("[m002, m003]", ["m002", "m003"], [2, 3, 4]),
        ("m003,m002", "m003, m002", [3, 2, 4]),
        ("3", 3, [3, 4, 5]),
        ("[7, 1]", np.array([7, 1]), [7, 1, 0]),
        ("name:5", "name:5", [4, 5, 6]),
        ("[name:5, 5, M001]", ("name:5", 5, "M001"), [4, 5, 1]),
        ("a,b", "a,b", [6, 7, 0]),
    ],
)
def test_references_are_read_alike_from_every_layer(world, text, value, first):
    base = f"input_ms.path={write(world, NAMES)}"
    Path("a.yaml").write_text(f"solver:\n  reference_antenna: {text}")
    for layer in (
        "a.yaml",
        f"solver.reference_antenna={text}",
        {"solver": {"reference_antenna": value}},
    ):
        references = make_plan(load_config([base, layer])).setup.references
        assert references[:3] == first and sorted(references) == list(range(8))


def test_auto_goes_outwards_from_the_centre(world):
    path, positions = world.write(), world.observation.subtables()["ANTENNA"][0]["POSITION"]
    outwards = np.argsort(((positions - np.median(positions, axis=0)) ** 2).sum(axis=1)).tolist()
    for value, expected in (("auto", outwards), (f"[{outwards[-1]}, auto]", np.roll(outwards, 1))):
        config = load_config(options(path, TERMS, f"solver.reference_antenna={value}"))
        assert make_plan(config).setup.references == list(expected)
    store, _ = solve(path, TERMS, "solver.reference_antenna=auto")
    assert (store["G"][0].reference_antenna == outwards[0]).all()


def test_antennas_without_rows_are_passed_over(world):
    names = ["", "m002", *NAMES]
    base = f"input_ms.path={write(world, names, range(2, 10))}"
    assert make_plan(load_config([base])).setup.references == [*range(2, 10), 0, 1]
    moved = make_plan(load_config([base, "solver.reference_antenna=m002"]))
    assert moved.setup.references[0] == 4
    assert "Did you mean m002?" in refusal(base, "solver.reference_antenna=[m001, m02]")


def test_the_options_of_loading_are_read_alike_from_every_layer():
    Path("a.yaml").write_text("G: {load_fields: [0, 1934-638], max_gap_time: 1d, max_gap_freq: 4}")
    typed = ["G.load_fields=0,1934-638", "G.max_gap_time=1d", "G.max_gap_freq=4"]
    values = {"load_fields": (0, "1934-638"), "max_gap_time": "1d", "max_gap_freq": 4}
    for layers in (["a.yaml"], typed, [{"G": values}]):
        found = load_config(layers).terms["G"]
        assert found.load_fields == ["0", "1934-638"]
        assert (found.max_gap_time, found.max_gap_freq) == ("1d", "4")
    for value in (2, "nearest"):
        assert load_config([{"G": {"load_fields": value}}]).terms["G"].load_fields == [str(value)]
    lengths = [parse_length("x", text, SECONDS).amount for text in ("30min", "2h", "1d", "0.5 d")]
    assert lengths == [1800, 7200, 86400, 43200]


def test_an_unset_type_is_the_stored_one_in_a_plan_a_run_and_its_resumption(world):
    for layer in ({}, {"type": None}, {"type": ""}):
        config = load_config([{"G": {"load_from": "a.qc/G"} | layer}])
        assert config.terms["G"].type == STORED_TYPE and load_config([as_tree(config)]) == config
    path = world.write()
    solve(path, {"G": term("phase")}, store="first.qc")
    loading = options(path, {"G": {"load_from": "first.qc/G"}}, *CORRECTED, iterations=0)
    assert " phase " in in_process("plan", *loading).out
    assert in_process(*loading).code == 0
    assert mpical.open_gains("gains.qc")["G"][0].attrs["TYPE"] == "phase"
    again = in_process(*loading, "output.resume=true")
    assert again.code == 0, again.err


def warnings_of(path, terms, *more, **keywords):
    return make_plan(load_config(options(path, terms, *more, **keywords))).warnings


def test_the_plan_does_not_warn_of_what_is_right(world):
    path, loaded = world.write(), {"load_from": "x.qc/X"}
    for flags in ("true", "false"):
        assert not warnings_of(path, TERMS, "mad_flags.enable=true", f"output.flags={flags}")
    crosshand = term("crosshand_phase", solve_per="array")
    solve(path, {"X": crosshand}, store="x.qc")
    assert not warnings_of(path, {"X": crosshand | loaded}, *CORRECTED, recipe="", iterations=0)
    assert "needs a polarised model" in warnings_of(path, {"X": crosshand}, recipe="")[0]

    two = "MODEL_DATA:DATA"
    residual = ["output.products=[residual]", "output.columns=[LEFT]"]
    assert "use their sum" in warnings_of(path, TERMS, recipe=two)[0]
    assert not warnings_of(path, TERMS, *residual, "output.subtract_directions=[1]", recipe=two)
    assert not warnings_of(path, {"X": crosshand | loaded}, *residual, recipe=two, iterations=0)


def test_an_interval_is_held_to_its_chunk_by_the_clock(world):
    columns = world.columns()
    columns["INTERVAL"][:] = 0.04
    path = world.write(columns=columns)
    assert not warnings_of(path, {"G": term("phase", "16s")})
    assert "longer than any chunk" in warnings_of(path, {"G": term("phase", "20s")})[0]
