"""Predictions, beside those of QuartiCal, DP3 and WSClean."""

from pathlib import Path

import numpy as np
import programs
import pytest
import quartical
from astropy.io import fits
from casacore.tables import table
from planting import stored
from running import options, term
from skies import Beam, Field, at_lm, predicted, random_sources, write_tigger

from mpical.sky.catalogue import Catalogue
from mpical.sky.directions import read_listing

pytestmark = pytest.mark.peers


def miss(path, ours, column):
    """Return the worst difference, over the largest visibility."""
    worst = abs(ours - stored(path, column).reshape(ours.shape)).max() / abs(ours).max()
    print(f"differs by at most {worst:.1e} of the largest visibility")
    return worst


def point_at(path, catalogue):
    table_of = Catalogue.of(read_listing(catalogue).components).table
    with table(f"{path}/FIELD", readonly=False, ack=False) as fields:
        for column in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):
            fields.putcell(column, 0, np.array([[table_of["ra"][0] + 0.01, table_of["dec"][0]]]))


def by_quartical(path, recipe, *more):
    products = ["output.products=[model_data]", "output.columns=[THEIRS]"]
    quartical.solve(
        *options(path, {"G": term("complex", 4, 16)}, *products, *more, recipe=recipe, iterations=0)
    )


@pytest.mark.parametrize("file", ["3C147_apparent.lsm.html", "3C147_intrinsic.lsm.html"])
def test_real_tigger_models_agree_with_quarticals(real_data, file):
    path, recipe = Field().save("data.ms"), f"{real_data}/sky/{file}@dE"
    point_at(path, real_data / "sky" / file)
    by_quartical(path, recipe)
    assert miss(path, predicted(path, recipe)[0], "THEIRS") < 1e-5


@pytest.mark.parametrize("circular, turns", [(False, False), (False, True), (True, True)])
def test_beams_agree_with_quarticals(circular, turns):
    field = Field(circular)
    sources = random_sources(field.rng, 9, order=1)
    path, recipe = field.save("data.ms"), write_tigger("sky.lsm.html", sources)
    beam = Beam(freq=(1.0e9, 1.1e9, 1.4e9)).write("rl" if circular else "xy")
    more = [beam, "input_model.beam_m_axis=~Y", f"input_model.apply_p_jones={turns}"]
    by_quartical(path, recipe, *more)
    assert miss(path, predicted(path, recipe, *more)[0], "THEIRS") < 1e-5


def by_dp3(path, catalogue):
    programs.dp3(
        f"msin={path}",
        "msout=.",
        "msout.datacolumn=THEIRS",
        "steps=[predict]",
        f"predict.sourcedb={catalogue}",
    )


@pytest.mark.parametrize("file", ["tNDPPP-generic-skymodel.txt", "calibration_skymodel.txt"])
def test_real_component_lists_agree_with_dp3s(real_data, file):
    field = Field()
    field.freq = field.freq / 9
    path, catalogue = field.save("data.ms"), real_data / "sky" / file
    point_at(path, catalogue)
    by_dp3(path, catalogue)
    assert miss(path, predicted(path, f"'{catalogue}'")[0], "THEIRS") < 1e-5


@pytest.mark.parametrize(
    "columns, values",
    [
        ("Q, U, V", "0.1, -0.2, 0.3"),
        ("V, RotationMeasure, PolarizedFraction, PolarizationAngle", "0.1, 12, 0.2, 0.4"),
        ("OrientationIsAbsolute", "true"),
    ],
)
def test_polarisation_and_orientation_agree_with_dp3s(columns, values):
    path, (ra, dec) = Field().save("data.ms"), at_lm(0.1, 0.05)
    Path("sky.txt").write_text(
        "Format = Name, Type, Ra, Dec, I, ReferenceFrequency, SpectralIndex, MajorAxis, MinorAxis, "
        f"Orientation, {columns}\n"
        f"a, GAUSSIAN, {ra}rad, {dec}rad, 2, 1e9, [-0.7, 0.2], 9, 4, 30, {values}\n"
    )
    by_dp3(path, "sky.txt")
    assert miss(path, predicted(path, "sky.txt")[0], "THEIRS") < 1e-5


@pytest.mark.parametrize(
    "stokes, n_bands, shift", [("I", 1, False), ("IQUV", 2, False), ("I", 3, True)]
)
def test_images_agree_with_wscleans(stokes, n_bands, shift):
    """WSClean lays out the images itself; only their pixels are replaced."""
    field = Field(n_ant=6)
    path = field.save("data.ms")
    common = ["wsclean", "-quiet", "-j", 1, "-name", "a", "-pol", stokes, "-channels-out", n_bands]
    # By default it resamples the image, which moves a lone pixel's visibilities by several percent.
    common += ["-use-wgridder", "-wgridder-accuracy", 1e-6, "-no-small-inversion"]
    common += ["-shift", "01h56m00s", "-44d50m00s"] * shift
    programs.run(
        *common, "-size", 128, 96, "-scale", "2asec", "-niter", 1, "-data-column", "DATA", path
    )
    for file in Path().glob("a*-model.fits"):
        with fits.open(file, "update") as units:
            units[0].data[:] = field.normal(96, 128).real * (field.rng.random((96, 128)) < 0.003)
    programs.run(*common, "-predict", path)
    assert miss(path, predicted(path, "a")[0], "MODEL_DATA") < 1e-4
