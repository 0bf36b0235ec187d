import random
from pathlib import Path

import pytest
import yaml
from running import in_process

from mpical.config import cab
from mpical.config.describe import reference
from mpical.config.load import as_tree, load_config
from mpical.config.selections import parse_channels
from mpical.config.values import HERTZ, SECONDS, parse_length, parse_recipe
from mpical.errors import ConfigError

CLEAN = """\
input_ms:
  path: données.ms  # Un commentaire accentué.
  time_chunk: 10 s
solver:
  terms: [G, dE]
  convergence_criteria: 1e-6
  robust: no
  reference_antenna: NO
dE: {type: diag_complex, time_interval: "${input_ms.time_chunk}", direction_dependent: yes}
"""


def load(text, *more):
    Path("a.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_config(["a.yaml", *more])


def test_values_mean_what_they_look_like():
    config = load(CLEAN)
    assert config.input_ms.path == "données.ms"
    assert config.solver.convergence_criteria == 1e-6
    assert (config.solver.robust, config.solver.reference_antenna) == (False, "NO")
    assert (config.terms["dE"].time_interval, config.terms["dE"].direction_dependent) == (
        "10 s",
        True,
    )
    assert config.terms["G"].type == "complex"


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", " \t\n\n"),
        CLEAN.replace("  ", "\xa0\xa0"),
        CLEAN.encode().replace("tué".encode(), "tué".encode("cp1252")),
        "---\n" + CLEAN + "...\n",
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(saved):
    assert load(saved) == load(CLEAN)


def test_later_files_and_then_overrides_win_key_by_key():
    Path("b.yml").write_text("solver: {terms: [K, G_x, G], iter_recipe: [1, 2]}\nG: {type: phase}")
    overrides = [
        "solver.iter_recipe=[3]",
        "G_x.scalar=1",
        "input_ms.path=",
        "K.load_from=x #1.yaml",
    ]
    config = load("input_ms: {path: a, data_column: D}\nG: {time_interval: 4}", *overrides, "b.yml")
    assert (config.input_ms.path, config.input_ms.data_column) == (None, "D")
    assert (config.solver.iter_recipe, list(config.terms)) == ([3], ["K", "G_x", "G"])
    assert (config.terms["G"].type, config.terms["G"].time_interval) == ("phase", "4")
    assert config.terms["G_x"].scalar and config.terms["K"].load_from == "x #1.yaml"


def test_references_see_overrides_defaults_and_the_environment(monkeypatch):
    monkeypatch.setenv("RESULTS", "/results")
    text = """
output:
  gain_directory: ${oc.env:RESULTS}/${input_ms.path}-${input_ms.data_column}.qc
  net_gains: ${solver.terms}
  log_directory: ${.gain_directory}.logs
G: &shared {type: phase, time_interval: 3}
H: {<<: *shared, time_interval: 5}
"""
    config = load(text, "input_ms.path=x", "solver.terms=[G,H]")
    assert config.output.log_directory == "/results/x-DATA.qc.logs"
    assert config.output.net_gains == ["G", "H"]
    assert (config.terms["H"].type, config.terms["H"].time_interval) == ("phase", "5")


BOMB = "a: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 30)
)
DOUBLING = "solver: {terms: [T0]}\nT30: {type: x}\n" + "".join(
    f"T{n}: {{type: '${{T{n + 1}.type}}${{T{n + 1}.type}}'}}\n" for n in range(30)
)


@pytest.mark.parametrize(
    "text, message",
    [
        ("input_ms: {data_colum: X}", "Did you mean data_column?"),
        ("output: {robust: true}", "Did you mean solver.robust?"),
        ("solvr: {terms: [G]}", "Did you mean solver?"),
        ("K: {type: delay}", r"term K, but solver.terms is \[G\]"),
        ("solver: {terms: [G, G]}", "G twice"),
        ("solver: {terms: [../G]}", "cannot name a term"),
        ("solver: {terms: [output]}", "cannot name a term"),
        ("solver: {iter_recipe: [2.5]}", "whole number"),
        ("solver: {iter_recipe: [-1]}", ">= 0"),
        ("solver: {convergence_criteria: 1e-9}", ">= 1e-08"),
        ("solver: {convergence_fraction: .nan}", "Give a number"),
        ("output: {overwrite: maybe}", "true or false"),
        ("output: {gain_directory: }", "cannot be empty"),
        ("G: {solve_per: antena}", "Did you mean antenna?"),
        ("G:\n\ttype: phase", "line 2: YAML allows no tab"),
        ("G:\n  type: phase\n  type: delay", "line 3: type is given twice"),
        ("G:\n  type:phase", "a space after its colon"),
        ("G: {type: “phase”}", "typographic"),
        ("G: {type: [", "line 1"),
        ("input_ms: {path: café}".encode("cp1252"), "line 1: this text is not UTF-8"),
        ("G: {type: '${G.load_from}', load_from: '${G.type}'}", "cycle"),
        ("G: {type: '${G.kind}'}", "no option"),
        ("G: &self {type: *self}", "nested"),
        pytest.param("G: " + "[" * 5000, "a.yaml", id="deep"),
        pytest.param(BOMB, "aliases", id="bomb"),
        pytest.param(
            DOUBLING.replace("[T0]", str([f"T{n}" for n in range(31)])), "characters", id="doubling"
        ),
    ],
)
def test_a_mistake_is_named_with_the_way_out(text, message):
    with pytest.raises(ConfigError, match=message):
        load(text)


def test_tags_build_no_objects():
    config = load("input_ms: {path: !!python/name:os.system hello}")
    assert config.input_ms.path == "hello"


@pytest.mark.parametrize(
    "argument, message", [("a.yaml", "twice"), ("b.yaml", "Cannot read"), ("x=1", "neither")]
)
def test_bad_arguments_are_refused(argument, message):
    with pytest.raises(ConfigError, match=message):
        load("", argument)


def test_mangled_files_load_or_are_refused_but_never_crash():
    rng, n_loaded = random.Random(0), 0
    for _ in range(600):
        text = list(CLEAN)
        for _ in range(rng.randint(1, 3)):
            text[rng.randrange(len(text))] = rng.choice([*"[]{}:,&*!|>'\"#$~-?%@\t\n\0 ", "", "${"])
        try:
            load("".join(text))
            n_loaded += 1
        except ConfigError as error:
            assert "\n" not in str(error)
    assert 20 < n_loaded < 580


def test_the_written_configuration_holds_every_default():
    assert in_process("config").code == 0
    defaults = load_config([])
    assert load_config(["user_config.yaml"]) == defaults
    written = yaml.safe_load(Path("user_config.yaml").read_text())
    assert {name: list(values) for name, values in written.items()} == {
        name: list(values) for name, values in as_tree(defaults).items() if name != "dask"
    }
    assert "exists" in in_process("config").err


def test_help_explains_every_option():
    everything = in_process().out
    assert all(
        f"  {key}:" in everything for values in as_tree(load_config([])).values() for key in values
    )
    some = in_process("help=[solver,gain]").out
    assert "iter_recipe" in some and "time_interval" in some and "data_column" not in some
    assert "Did you mean simulate?" in in_process("simulat").err


def test_the_manuals_option_reference_is_current():
    assert (Path(__file__).parents[2] / "docs/options.md").read_text() == reference()


def test_the_stimela_cab_is_current():
    assert (Path(__file__).parents[2] / "mpical/cab.yaml").read_text() == cab.as_yaml()


def test_a_pipelines_quartical_files_load(real_data):
    phase, peel = (
        load_config([str(path)]) for path in sorted((real_data / "configs").glob("*.yaml"))
    )
    assert phase.terms["K"].initial_estimate is False and phase.input_ms.select_corr is None
    assert peel.solver.convergence_criteria == 1e-6 and peel.terms["dE"].time_interval == "72"


def test_recipes_survive_being_written_and_read():
    rng = random.Random(1)
    names = ["A", "B_2", "sky/a.lsm.html", "J04+65, v2.txt", "~/it's:@.reg"]

    def ingredient():
        return rng.choice([1, -1]), rng.choice(names), tuple(rng.sample(names, rng.randint(0, 2)))

    def written(sign, *words):
        name, *selectors = (f'"{word}"' if word in names[3:] else word for word in words)
        return f"{' + ' if sign > 0 else '~'}{name}{' @' * bool(selectors)}{', '.join(selectors)}"

    for _ in range(200):
        recipe = [
            [ingredient() for _ in range(rng.randint(1, 3))] for _ in range(rng.randint(1, 3))
        ]
        parts = (
            "".join(written(sign, name, *rest) for sign, name, rest in part) for part in recipe
        )
        assert parse_recipe(" : ".join(part.removeprefix(" + ") for part in parts)) == recipe


@pytest.mark.parametrize("text", ["A:", "A++B", "A~", ":A", "+A", "A@", "A,B", "A@b@c", "'A"])
def test_a_recipe_with_a_name_missing_is_refused(text):
    with pytest.raises(ConfigError, match="lacks a name"):
        parse_recipe(text)


def test_lengths_and_channel_ranges():
    assert parse_length("x", "10 s", SECONDS) == (10, True)
    assert parse_length("x", "2.5mhz", HERTZ) == (2.5e6, True)
    assert parse_length("x", "16", HERTZ) == (16, False)
    assert [(span.first, span.last) for span in parse_channels(["2~4", "7"])] == [(2, 4), (7, 7)]
    for text in ("1.5", "-1", "10MHz", "s", "1e999s"):
        with pytest.raises(ConfigError):
            parse_length("x", text, SECONDS)
    with pytest.raises(ConfigError):
        parse_channels(["4~2"])
