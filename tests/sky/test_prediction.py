"""Predicted visibilities, against a float64 sum."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from formulas import C
from numpy.testing import assert_allclose, assert_array_equal
from planting import stored
from running import launch, options, refusal, solve, term
from skies import (
    ARCSEC,
    CENTRE,
    WRITERS,
    Beam,
    Field,
    Source,
    at_lm,
    brightness,
    predicted,
    random_sources,
    total_flux,
    visibilities,
    write_tigger,
)

from mpical.data import model as predictions
from mpical.sky import dft

MODEL = ["output.products=[model_data]", "output.columns=[PREDICTED]"]


def miss(found, expected, sources, freq):
    return (abs(found - expected).max(axis=(0, 2, 3)) / total_flux(sources, freq)).max()


@pytest.fixture
def paths(monkeypatch):
    """The kernels that run, and whether with a recurrence."""
    used = set()

    def watched(name, kernel, *arguments):
        used.add((name, bool(arguments[-2])))
        kernel(*arguments)

    for name in ("sum_sources", "sum_pairs"):
        monkeypatch.setattr(dft, name, partial(watched, name, getattr(dft, name)))
    return used


@pytest.mark.parametrize("is_regular", [True, False])
@pytest.mark.parametrize("closes", [True, False])
@pytest.mark.parametrize("longest_m, radius_deg", [(5e3, 1), (1e6, 5)])
def test_every_path_agrees_with_the_sum(paths, is_regular, closes, longest_m, radius_deg):
    field = Field(n_ant=16, n_time=2, n_chan=37)
    field.uvw *= longest_m / np.linalg.norm(field.uvw, axis=1).max()
    field.uvw += field.rng.normal(0, 1e-3 * (not closes), field.uvw.shape)
    field.freq = field.freq + field.rng.normal(0, 100 * (not is_regular), field.n_chan)
    sources = random_sources(field.rng, 12, radius_deg, size_arcsec=1e5 / longest_m)
    found, _ = predicted(field.save(), write_tigger("sky.lsm.html", sources))
    error = miss(found, field.expected(sources), sources, field.freq)
    print(f"{error:.1e} of the total flux")
    assert error < 1e-5
    assert paths == {("sum_sources", is_regular), *[("sum_pairs", is_regular)] * closes}


@pytest.mark.parametrize("n_chan", [1, 5000])
def test_one_source_is_exact_over_any_number_of_descending_channels(n_chan):
    field = Field(n_ant=4, n_time=1, n_chan=n_chan)
    field.uvw, field.freq = field.uvw * 200, field.freq[::-1]
    sources = random_sources(field.rng, 1, radius_deg=5)
    found, _ = predicted(field.save(), write_tigger("sky.lsm.html", sources))
    assert miss(found, field.expected(sources), sources, field.freq) < 3e-6


def test_very_many_equal_sources_add_up():
    field = Field(n_ant=14, n_time=1, n_chan=8)
    source = Source(*at_lm(0.001, 0.002), (0.1, 0.0, 0.0, 0.0))
    Path("sky.txt").write_text(
        "Format = Ra, Dec, I\n" + f"{source.ra}rad, {source.dec}rad, 0.1\n" * 30_000
    )
    assert_allclose(
        predicted(field.save(), "sky.txt")[0], 30_000 * field.expected([source]), atol=3e-2
    )


@pytest.mark.parametrize("file", WRITERS)
@pytest.mark.parametrize("circular", [False, True])
def test_each_format_gives_its_sky_on_rows_in_any_order(name, file, circular):
    field = Field(circular, n_ant=5, n_time=3, n_scan=2)
    sources = random_sources(field.rng, 7, polarised=file != "sky.txt")
    order = field.rng.permutation(len(field.uvw))[:-4]
    found, _ = predicted(field.save(name, order), WRITERS[file](file, sources))
    assert miss(found, field.expected(sources)[order], sources, field.freq) < 1e-5


def test_invert_uvw_and_selections_are_honoured():
    field = Field(n_ant=5, n_time=2)
    sources = random_sources(field.rng, 4)
    selections = ["input_ms.select_corr=[3]", "input_ms.select_channels=[1~4,9]"]
    recipe = write_tigger("sky.lsm.html", sources)
    found, _ = predicted(field.save(), recipe, "input_model.invert_uvw=false", *selections)
    expected = np.zeros_like(found)
    chans = [1, 2, 3, 4, 9]
    expected[:, chans, 1, 1] = visibilities(sources, -field.uvw, field.freq)[:, chans, 1, 1]
    assert miss(found, expected, sources, field.freq) < 1e-5


def test_the_spectra_of_a_component_list():
    field = Field(n_ant=3, n_time=1)
    path, x, wavelength = field.save(), field.freq / 1.1e9, C / field.freq
    logarithmic, ordinary = (
        2 * x ** (-0.7 + 0.3 * np.log10(x)),
        2 - 0.7 * (x - 1) + 0.3 * (x - 1) ** 2,
    )
    linear = logarithmic * 0.2 * np.exp(2j * (0.4 + 12 * wavelength**2))
    for values, stokes in [
        ("true, 0.1, 0.2, 0.3", [logarithmic, 0.1, 0.2, 0.3]),
        ("false, 0.1, 0.2, 0.3", [ordinary, 0.1, 0.2, 0.3]),
        ("true, , , 0.3, 12, 0.2, 0.4", [logarithmic, linear.real, linear.imag, 0.3]),
    ]:
        Path("sky.txt").write_text(
            "Format = Ra, Dec, I, ReferenceFrequency='1.1e9', SpectralIndex, LogarithmicSI, "
            "Q, U, V, RotationMeasure, PolarizedFraction, PolarizationAngle\n"
            f"{CENTRE[0]}rad, {CENTRE[1]}rad, 2, , [-0.7, 0.3], {values}\n"
        )
        expected = brightness(np.broadcast_arrays(*stokes), circular=False)
        assert_allclose(predicted(path, "sky.txt")[0][0], expected, atol=2e-6)


def test_an_absolute_orientation_follows_north_at_the_source():
    """A thin Gaussian is a line of points, here laid out along a great circle on the sky."""
    field = Field(n_ant=6, n_time=2)
    (ra, dec), fwhm, angle = at_lm(0.15, -0.1), 8 * ARCSEC, np.radians(30)
    steps = np.linspace(-2.5, 2.5, 101) * fwhm
    weights = np.exp(-4 * np.log(2) * (steps / fwhm) ** 2)
    line = [
        Source(*at_lm(step * np.sin(angle), step * np.cos(angle), (ra, dec)), (weight, 0, 0, 0))
        for step, weight in zip(steps, weights / weights.sum(), strict=True)
    ]
    path, misses = field.save(), {}
    for is_absolute in ("true", "false"):
        Path("sky.txt").write_text(
            "Format = Type, Ra, Dec, I, MajorAxis, MinorAxis, Orientation, OrientationIsAbsolute\n"
            f"GAUSSIAN, {ra}rad, {dec}rad, 1, 8, 0, 30, {is_absolute}\n"
        )
        misses[is_absolute] = abs(predicted(path, "sky.txt")[0] - field.expected(line)).max()
    assert misses["true"] < 1e-5 and misses["false"] > 1e-2


def test_a_source_beyond_a_right_angle_has_a_negative_n():
    field = Field(n_ant=4, n_time=1)
    source = Source(CENTRE[0], CENTRE[1] + np.radians(120))
    found, log = predicted(field.save(), write_tigger("sky.lsm.html", [source]))
    path_m = field.uvw @ [0, np.sin(np.radians(120)), -1.5]
    assert_allclose(
        found[..., 0, 0], np.exp(2j * np.pi * np.outer(path_m, field.freq / C)), atol=1e-5
    )
    assert "is 120° from field 0" in log


@pytest.mark.parametrize("circular", [False, True])
@pytest.mark.parametrize("corrs", [[0, 1, 2, 3], [0, 3]])
@pytest.mark.parametrize("has_beam, turns", [(True, True), (True, False), (False, True)])
def test_beams_and_feed_angles_are_applied_once_and_in_order(circular, corrs, has_beam, turns):
    field = Field(circular, receptor_angle=0.4, n_ant=5, n_time=2, n_scan=2)
    sources, beam = random_sources(field.rng, 5), Beam(freq=(1.0e9, 1.1e9, 1.4e9), n=(33, 41))
    angles = field.parallactic()
    signs, flip = ((-1, 1), "l_axis=~X") if circular else ((1, -1), "m_axis=~Y")

    def jones(source):
        seen = beam.towards(source, angles, field.freq, signs=signs) if has_beam else np.eye(2)
        return field.at_both_ends(seen @ (field.feed_matrices(angles) if turns else np.eye(2)))

    more = [f"input_model.apply_p_jones={turns}", f"input_ms.select_corr={corrs}"]
    more += [beam.write("rl" if circular else "xy"), f"input_model.beam_{flip}"] * has_beam
    found, log = predicted(field.save(), write_tigger("sky.lsm.html", sources), *more)
    expected = field.expected(sources, jones) * np.isin(range(4), corrs).reshape(2, 2)
    assert miss(found, expected, sources, field.freq) < 1e-5
    assert ("lie outside the beam's 1000 to 1400 MHz" in log) == has_beam
    assert "cos χ" not in log


def test_a_source_outside_the_beam_gets_its_edge_and_a_warning():
    field, beam = Field(n_ant=3, n_time=2), Beam(width_deg=1.5, leak=0)
    sources, angles = [Source(*at_lm(0.03, 0.005)), Source(*CENTRE)], field.parallactic()
    found, log = predicted(field.save(), write_tigger("sky.lsm.html", sources), beam.write())
    expected = field.expected(
        sources, lambda s: field.at_both_ends(beam.towards(s, angles, field.freq))
    )
    assert_allclose(found, expected, atol=1e-5)
    assert "1 of 2 sources lie outside the beam cube" in log


def test_a_bad_beam_is_refused():
    field, beam = Field(n_ant=3, n_time=1), Beam(n=(5, 5))
    arguments = options(
        field.save(), {"G": {}}, recipe=write_tigger("s.lsm.html", [Source(*CENTRE)])
    )
    assert "beam_$(corr)_$(reim).fits" in refusal(*arguments, "input_model.beam=beam__.fits")
    assert "Cannot read beam_xx_re.fits" in refusal(*arguments, beam.write("rl"))
    option = beam.write()
    Beam(n=(5, 7)).write(stem="other")
    Path("other_yy_im.fits").replace("beam_yy_im.fits")
    assert "beam_yy_im.fits has other axes" in refusal(*arguments, option)
    Path("beam_xy_re.fits").write_bytes(Path("beam_xy_re.fits").read_bytes()[:2900])
    assert "beam_xy_re.fits: it is no whole FITS image" in refusal(*arguments, option)
    beam.cube[0, 0] = np.nan
    assert "not finite" in refusal(*arguments, beam.write())


def test_columns_and_catalogues_mix_and_only_first_directions_take_signs():
    field = Field(n_ant=5, n_time=2, polarised=0.3)
    a, b, c, d = sources = random_sources(field.rng, 4)
    a.tags, a.cluster, c.tags, d.tags, d.cluster = ["dE"], "bright", ["x"], ["dE"], "bright"
    write_tigger("J04+65 sky.lsm.html", sources)
    recipe = (
        f"MODEL_DATA ~ 'J04+65 sky.lsm.html'@dE,x : ~{write_tigger('b.lsm.html', [b])}+MODEL_DATA"
    )
    column = field.models[0].reshape(-1, field.n_chan, 2, 2)
    expected = [column - field.expected([b]), field.expected([a, d]), field.expected([c])]
    path, data = field.save(), field.data.reshape(column.shape)
    for direction, model in enumerate([*expected, expected[0]]):
        more = [
            "output.products=[residual]",
            "output.columns=[LEFT]",
            f"output.subtract_directions=[{direction}]",
        ]
        store, _ = solve(
            path,
            {"dE": term("complex", direction_dependent=True)},
            *more,
            recipe=recipe,
            iterations=0,
        )
        assert_allclose(stored(path, "LEFT").reshape(data.shape), data - model, atol=3e-5)
    attrs = store["dE"][0].attrs
    assert attrs["DIRECTION_NAMES"] == ["MODEL_DATA~rest", "bright", "s2", "~b.lsm.html+MODEL_DATA"]
    assert attrs["DIRECTION_POSITIONS"][0] is None
    assert_allclose(attrs["DIRECTION_POSITIONS"][2], [c.ra, c.dec])


def test_rows_whose_uvw_is_not_a_number_are_flagged():
    field = Field(n_ant=5, n_time=2)
    field.uvw[3, 1], field.flags[:] = np.nan, False
    more = ["output.flags=true", "output.products=[corrected_data]", "output.columns=[OUT]"]
    recipe = write_tigger("sky.lsm.html", [Source(*CENTRE)])
    solve(path := field.save(), {"G": term("phase")}, *more, recipe=recipe)
    assert_array_equal(np.flatnonzero(stored(path, "FLAG").any(axis=(1, 2))), [3])


@pytest.mark.parametrize("kept_bytes", [0, 3000])
def test_small_slabs_and_a_small_cache_change_nothing(monkeypatch, kept_bytes):
    monkeypatch.setattr(predictions, "DFT_VIS", 7 * 16)
    monkeypatch.setattr(predictions, "slab_bytes", lambda setup: kept_bytes)
    monkeypatch.setattr("mpical.plan.strategy.CACHE_BYTES", 5000)
    monkeypatch.setattr("mpical.data.reader.BLOCK_BYTES", 7000)
    field = Field(n_ant=6, n_time=6)
    sources, order = random_sources(field.rng, 3), field.rng.permutation(len(field.uvw))
    found, _ = predicted(
        field.save(order=order), write_tigger("s.lsm.html", sources), "G.time_interval=2"
    )
    assert miss(found, field.expected(sources)[order], sources, field.freq) < 1e-5


def test_ranks_and_threads_predict_the_same_as_one():
    field = Field(n_ant=14, n_time=2, n_scan=3)
    recipe = write_tigger("sky.lsm.html", random_sources(field.rng, 9))
    alone, _ = predicted(field.save("alone.zarr"), recipe)
    arguments = options(
        field.save(),
        {"G": term("diag_complex")},
        *MODEL,
        "mpi.threads=2",
        recipe=recipe,
        iterations=0,
    )
    run = launch(*arguments, ranks=2)
    assert run.code == 0, run.err
    assert_array_equal(stored("data.zarr", "PREDICTED").reshape(alone.shape), alone)


def test_a_small_prediction_works_without_numba():
    field, beam = Field(n_ant=3, n_time=1, n_chan=3), Beam(n=(5, 5)).write()
    recipe = write_tigger("sky.lsm.html", random_sources(field.rng, 3))
    compiled, _ = predicted(field.save("compiled.zarr"), recipe, beam)
    arguments = options(field.save(), {"G": {}}, *MODEL, beam, recipe=recipe, iterations=0)
    run = launch(*arguments, NUMBA_DISABLE_JIT=1)
    assert run.code == 0, run.err
    assert_allclose(stored("data.zarr", "PREDICTED").reshape(compiled.shape), compiled, atol=1e-5)


def test_a_catalogue_is_opened_once_by_all_the_ranks_together():
    field = Field(n_ant=4, n_time=1, n_scan=3)
    name = write_tigger("sky.lsm.html", [Source(*CENTRE)])
    Path("watched.py").write_text(
        "import sys\n"
        "from mpical.cli.main import main\n"
        "def watch(event, args):\n"
        f"    if event == 'open' and str(args[0]) == {name!r}:\n"
        "        print('OPENED', flush=True)\n"
        "sys.addaudithook(watch)\n"
        "sys.exit(main())\n"
    )
    arguments = options(field.save(), {"G": {}}, recipe=f"{name}:{name}", iterations=0)
    run = launch(*arguments, ranks=3, program=[sys.executable, "watched.py"])
    assert run.code == 0 and run.out.count("OPENED") == 1, run.err
