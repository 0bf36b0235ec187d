"""Sky models that read well, and are not what was meant."""

import re
from pathlib import Path

import numpy as np
import pytest
from running import in_process, options, refusal
from skies import CENTRE, UNSMEARED, Field, write_image

RA, DEC = np.degrees(CENTRE)
TIGGER = "#format: name ra_d dec_d i q spi rm freq0\n"
LIST = "Format = Name, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency\n"


@pytest.fixture
def planned():
    path = Field(n_ant=3, n_time=1).save()

    def plan(recipe, *more):
        terms = {"G": {"direction_dependent": "@" in recipe or ":" in recipe}}
        arguments = options(path, terms, UNSMEARED, *more, recipe=recipe)
        run = in_process("plan", *arguments)
        return run.out if run.code == 0 else refusal(*arguments)

    return plan


def fluxes(log):
    """Return the frequency of the table of directions, and its last column."""
    table = re.search(r"Jy at ([\d.]+) MHz\n.*?\n(.*?)\n\n", log, re.DOTALL)
    return float(table[1]) * 1e6, [line.split()[-1] for line in table[2].splitlines()]


def write_bands(n_bands):
    edges = np.linspace(0.87e9, 1.63e9, n_bands + 1)
    for band in range(n_bands):
        write_image(f"a-{band:04}-model.fits", np.eye(4) * (band + 1), edges[band : band + 2])


@pytest.mark.parametrize("n_later", [2, 3, 7])
def test_bands_that_an_earlier_run_of_wsclean_left_are_refused(planned, n_later):
    write_bands(8)
    assert "WARNING" not in planned("a")
    write_bands(n_later)
    assert "come from different runs" in planned("a")
    assert "WARNING" not in planned(f"a-000[0-{n_later - 1}]-model.fits")


def test_an_image_of_the_whole_band_beside_those_of_its_parts_is_refused(planned):
    write_bands(4)
    write_image("a-model.fits", np.eye(4), (0.87e9, 1.63e9))
    assert "come from different runs" in planned("a")
    write_image("b-model.fits", np.eye(4), (0.87e9, 1.63e9), EQUINOX=1950.0)
    assert "B1950" in planned("b")


@pytest.mark.parametrize(
    "shape",
    [
        'circle(297.9,-40.1,0.000")',
        "-circle(297.9,-40.1,0)",
        'ellipse(297.9,-40.1,10",0",30)',
        'box(297.9,-40.1,0",0",0)',
        "polygon(297.9,-40.1,297.9,-40.1,297.9,-40.1)",
        "polygon(297.9,-40.1,298,-40.2)",
    ],
)
def test_a_shape_without_an_area_is_skipped(planned, shape):
    Path("sky.txt").write_text(f"{TIGGER}a {RA} {DEC} 2\nb {RA} {DEC + 1} 3")
    Path("a.reg").write_text(f'fk5\n{shape}\nbox({RA},{DEC},0.01",0.01",0)')
    log = planned("sky.txt@a.reg")
    assert fluxes(log)[1] == ["3", "2"]
    assert re.findall("WARNING: (.*?) and", log) == [
        f"a.reg, line 2: the {shape.strip('-').partition('(')[0]} has no area,"
    ]
    Path("a.reg").write_text(f"fk5\n{shape.strip('-')}\npoint({RA},{DEC})")
    assert "nor has any other" in planned("sky.txt@a.reg")


def test_the_table_of_directions_gives_each_ones_flux(planned):
    Path("sky.txt").write_text(f"{TIGGER}a {RA} {DEC} 2 0 -1 0 1e9\nb {RA} {DEC} 3 0 0 0 0")
    write_bands(3)
    freq_hz, found = fluxes(log := planned("sky.txt:a:a~sky.txt:MODEL_DATA~a"))
    catalogue = 2e9 / freq_hz + 3
    assert np.allclose(list(map(float, found[:3])), [catalogue, 8, 8 - catalogue], rtol=1e-3)
    assert found[3] == "-" and "WARNING" not in log


@pytest.mark.parametrize(
    "text, words",
    [
        (f"{TIGGER}a {RA} {DEC} 2 0 -0.7 0 1284", "reference frequency such as 1284 Hz"),
        (f"{TIGGER}a {RA} {DEC} 2 0 -0.01 0 1.284", "reference frequency such as 1.284 Hz"),
        (f"{TIGGER}a {RA} {DEC} 2 1 0 30 1284", "reference frequency such as 1284 Hz"),
        (f"{TIGGER}a {RA} {DEC} 2 0 -0.7 0 1284e9", "reference frequency such as 1.284e+12 Hz"),
        (f"{LIST}a, {RA}deg, {DEC}deg, 1, [-1, 0.5, 2], false, 150e6", "take it from 1 Jy to"),
        (TIGGER + f"a {RA} {DEC} 2\n" * 2, "lists 1 source(s) more than once (a is"),
        (f"{TIGGER}a {RA / 15} {DEC} 2", "The nearest source of the sky model is 19°"),
        (f"{TIGGER}a {RA} {DEC} 2 0 0 0 1284", None),
        (f"{TIGGER}a {RA} {DEC} 2 0 -0.8 0 60e6\na {RA} {DEC + 0.1} 2", None),
    ],
)
def test_a_catalogue_that_predicts_nonsense_gets_one_warning(planned, text, words):
    Path("sky.txt").write_text(text)
    warnings = re.findall("WARNING: (.*)", planned("sky.txt"))
    assert [words in warning for warning in warnings] == ([True] if words else [])


def test_a_distant_source_may_be_peeled_from_a_column(planned):
    Path("sky.txt").write_text(f"{TIGGER}a {RA} {DEC + 30} 2000")
    assert "WARNING" not in planned("MODEL_DATA:sky.txt")


def test_a_word_among_the_spectral_terms_is_quoted(planned):
    terms = ", ".join(["-0.123456789012345"] * 5)
    Path("sky.txt").write_text(f"{LIST}a, 1deg, 2deg, 1, [{terms}, False, {terms}], true, 1e9")
    assert "A term cannot be 'False'" in planned("sky.txt")
