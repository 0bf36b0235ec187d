"""Degridded images, against the direct sum over their pixels."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from planting import stored
from running import options, refusal, solve, term
from skies import CENTRE, UNSMEARED, Field, at_lm, lm_of, predicted, write_image

BAND = (0.87e9, 1.63e9)


def pixels(rng, shape=(90, 121), n=15):
    image = np.zeros(shape, "f4")
    image[rng.integers(0, shape[0], n), rng.integers(0, shape[1], n)] = rng.uniform(-0.3, 1, n)
    return image


def miss(found, expected, sources):
    return abs(found - expected).max() / sum(np.abs(source.stokes).sum() for source in sources)


@pytest.mark.parametrize(
    "geometry",
    [{}, {"origin": [-300, 500]}, {"centre": at_lm(0.03, -0.02)}, {"pixel_arcsec": 300}],
    ids=["centred", "shifted", "another centre", "10° wide"],
)
def test_an_image_gives_the_sum_over_its_pixels(geometry):
    field = Field(n_ant=6, n_time=3)
    field.freq = field.freq[::-1]
    sources = write_image("a-model.fits", pixels(field.rng), BAND, **geometry)
    found, log = predicted(field.save(), "a-model.fits", UNSMEARED)
    print(f"{miss(found, field.expected(sources), sources):.1e} of the total flux")
    assert miss(found, field.expected(sources), sources) < 1e-5 and "WARNING" not in log


@pytest.mark.parametrize("recipe", ["out/a", "out/a-*-model.fits", "cube.fits"])
@pytest.mark.parametrize("circular", [False, True])
def test_each_channel_takes_its_own_band_of_each_stokes_parameter(recipe, circular):
    field, expected, everything = Field(circular, n_ant=5, n_time=2), 0, []
    Path("out").mkdir()
    for number, band in enumerate([(0.87e9, 1.25e9), (1.25e9, 1.63e9)]):
        for code, letter in enumerate("IQUV", 1):
            sources = write_image(
                f"out/a-000{number}-{letter}-model.fits", pixels(field.rng), band, code
            )
            in_band = (field.freq > band[0]) & (field.freq < band[1])
            expected = expected + field.expected(sources) * in_band[:, None, None]
            everything += sources
    planes = [
        [fits.getdata(f"out/a-000{number}-{s}-model.fits")[0, 0] for number in (0, 1)]
        for s in "IQUV"
    ]
    fits.writeto("cube.fits", np.array(planes), fits.getheader("out/a-0000-I-model.fits"))
    write_image("out/a-MFS-I-model.fits", pixels(field.rng), BAND)
    write_image("out/a-0000-I-image.fits", pixels(field.rng), BAND)
    assert miss(predicted(field.save(), recipe)[0], expected, everything) < 1e-6


def test_regions_split_an_image_into_directions():
    field = Field(n_ant=5, n_time=2)
    sources = write_image("a-model.fits", pixels(field.rng, n=40), BAND)
    Path("a.reg").write_text("fk5\ncircle({},{},0.15) # text={{core}}".format(*np.degrees(CENTRE)))
    inside = [source for source in sources if np.degrees(np.hypot(*lm_of(source))) < 0.15]
    more = [
        "output.products=[residual,model_data]",
        "output.columns=[LEFT,ALL]",
        "output.subtract_directions=[1]",
    ]
    terms = {"dE": term("diag_complex", direction_dependent=True)}
    store, _ = solve(path := field.save(), terms, *more, recipe="a@a.reg", iterations=0)
    assert store["dE"][0].attrs["DIRECTION_NAMES"] == ["rest", "core"] and 3 < len(inside) < 30
    for found, members in (
        (stored(path, "DATA") - stored(path, "LEFT"), inside),
        (stored(path, "ALL"), sources),
    ):
        assert miss(found, field.expected(members).reshape(found.shape), sources) < 1e-5


def test_blank_pixels_empty_images_and_uncovered_channels_are_reported():
    field = Field(n_ant=4, n_time=1)
    image = pixels(field.rng)
    image[:2, 0] = np.nan
    sources = write_image("a.fits", image, (0.87e9, 1.5e9))
    write_image("b.fits", np.zeros((4, 4)), BAND)
    found, log = predicted(field.save(), "a.fits+b.fits")
    assert miss(found, field.expected(sources), sources) < 1e-5
    assert all(
        words in log for words in ("2 blank pixels", "nothing of b.fits", "3 channel(s) lie in no")
    )


@pytest.mark.parametrize(
    "second, words",
    [
        ({"BUNIT": "JY/BEAM"}, "Jy/beam"),
        ({"CTYPE1": "RA---TAN"}, "lacks the axes RA---SIN"),
        ({"CROTA2": 10.0}, "turned"),
        ({"stokes": -5}, "holds a correlation"),
        ({"pixel_arcsec": 10}, "other pixels than"),
        ({}, "repeats Stokes I"),
        ({"stokes": 4, "CRVAL3": 2e9}, "lack Stokes I at 2000 MHz"),
    ],
)
def test_images_that_are_no_model_are_refused(second, words):
    field = Field(n_ant=3, n_time=1)
    write_image("a1.fits", pixels(field.rng), BAND)
    write_image("a2.fits", pixels(field.rng), BAND, **second)
    assert words in refusal(*options(field.save(), {"G": {}}, recipe="a?.fits"))
