"""Flux standards, and a recipe for each field."""

from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from calibrators import ELSEWHERE, PLACES, Calibrators, place, reynolds
from casacore.tables import makearrcoldesc, table
from formulas import rotation
from numpy.testing import assert_allclose
from planting import dagger, hands, stored
from running import in_process, launch, options, refusal, solve, term
from skies import ARCSEC, Source, at_lm, brightness, predicted, visibilities, write_list

import mpical
from mpical.gains.fluxscale import scale_fluxes
from mpical.sky.standards import find_standard

G = {"G": term("diag_complex")}
TURNED = "input_model.apply_p_jones=true"
SINGLE = 3e-6
"""Predictions are in single precision."""


def plan(path, *more, recipe="standard", terms=G):
    run = in_process("plan", *options(path, terms, *more, recipe=recipe))
    assert run.code == 0, run.err
    return run.out


def test_standards_are_found_by_position():
    found = {name: find_standard(place(name)) for name in PLACES}
    assert [standard.name for standard in found.values()] == [*list(PLACES)[:-1], "J1939-6342"]
    assert [name for name in found if found[name].is_polarised] == ["3C138", "3C286"]
    assert find_standard(ELSEWHERE) is None


@pytest.mark.parametrize(
    "name, freq, scale, named, flux",
    [
        ("3C147", 1.4e9, "", "3C147 (Perley-Butler-2017)", 22.170),
        ("3C196", 150e6, "", "3C196 (Scaife-Heald-2012)", 83.084),
        ("3C48", 1e9, "Perley-Butler 2017", "3C48 (Perley-Butler-2017)", 10**1.3253),
        ("1934-638", 20e9, "", "J1939-6342 (Stevens-Reynolds-2016)", 0.9279),
        ("1934-638", 1.4e9, "Reynolds-1994", "J1939-6342 (Reynolds-1994)", 14.908),
        ("J0408-6545", 1284e6, "", "J0408-6545 (MeerKAT-2016)", 17.106),
    ],
)
def test_the_model_and_the_log_have_the_published_flux(name, freq, scale, named, flux):
    world = Calibrators([name], [freq])
    world.subtables["FIELD"][0]["NAME"] = np.array(["unhelpful"])
    model, log = predicted(world.save(), "standard", f"input_model.standard={scale}")
    assert_allclose(model, np.broadcast_to(flux * np.eye(2), model.shape), rtol=1e-4)
    assert named in log and f"{flux:.4g}" in log


@pytest.mark.parametrize("frame", ["B1950", "GALACTIC"])
def test_a_standard_is_found_in_another_frame(frame):
    world, where = Calibrators(["1934-638"]), SkyCoord(PLACES["1934-638"])
    where = (where.fk4 if frame == "B1950" else where.galactic).spherical
    world.point([(where.lon.rad, where.lat.rad)])
    with table(f"{world.save('data.ms')}/FIELD", readonly=False, ack=False) as fields:
        fields.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction", "Ref": frame})
    model, _ = predicted("data.ms", "standard")
    assert_allclose(model[..., 0, 0] / reynolds(world.freq), 1, atol=SINGLE)


@pytest.mark.parametrize("arcsec, is_centred", [(0.3, True), (20, False)])
def test_a_standard_off_the_centre_is_predicted_where_it_is(arcsec, is_centred):
    world, true = Calibrators(["1934-638"]), find_standard(place("1934-638")).position
    world.point([centre := at_lm(0.6 * arcsec * ARCSEC, 0.8 * arcsec * ARCSEC, true)])
    source = Source(*(centre if is_centred else true))
    unit = visibilities([source], world.main["UVW"], world.freq, centre=centre)
    model, _ = predicted(world.save(), "standard")
    assert_allclose(model / reynolds(world.freq)[:, None, None], unit, atol=SINGLE)


@pytest.mark.parametrize("circular", [False, True])
@pytest.mark.parametrize(
    "name, scale, freq, percent, degrees",
    [
        ("3C286", "", [0.8e9, 1.4e9], [6.20, 9.76], [23.49, 28.30]),
        ("3C286", "Perley-Butler-2013", [1.45e9, 5e9], [9.5, 11.4], [33, 33]),
        ("3C286", "", [22.4e9, 43.5e9], [12.6, 13.2], [35, 36]),
        ("3C138", "", [1.45e9, 8.1e9], [7.5, 10.4], [-11, -10]),
    ],
)
def test_polarisation_turns_with_the_feeds(circular, name, scale, freq, percent, degrees):
    path = Calibrators([name], freq, circular).save()
    plain, _ = predicted(path, "standard")
    assert not plain[..., 0, 1].any() and (plain[..., 0, 0] == plain[..., 1, 1]).all()
    store, _ = solve(path, {"P": term("parallactic_angle")}, recipe="", store="P.qc")
    angle = store["P"][0].params.values[:, 0, :, 0, :1]
    feed = hands(np.exp(1j * angle[..., None] * [-1, 1])) if circular else rotation(-angle)
    p, q = (feed[:, ant].reshape(-1, 1, 2, 2) for ant in np.triu_indices(6, 1))
    linear = np.array(percent) / 100 * np.exp(2j * np.radians(degrees))
    sky = brightness([np.ones(2), linear.real, linear.imag, np.zeros(2)], circular)
    model, _ = predicted(path, "standard", TURNED, f"input_model.standard={scale}")
    # The published values have three figures.
    assert_allclose(model / plain[..., :1, :1], p @ sky @ dagger(q), atol=1e-4)


@pytest.mark.parametrize(
    "name, ghz, more, words",
    [
        ("3C380", [3, 5], [], "Perley-Butler-2017 gives the flux of 3C380 in field 0"),
        ("3C138", [0.9, 1.4], [TURNED], "gives the polarisation of 3C138"),
        ("3C286", [1.2, 1.4], [], "10% polarised, and G will absorb that"),
        ("3C286", [1.2, 1.4], [TURNED], None),
        ("3C286", [1.2, 1.4], ["G.type=phase"], None),
        ("3C123", [1.2, 1.4], [], "is modelled as a point, which holds up to 1 kλ"),
        ("3C123", [1.2, 1.4], ["input_ms.select_uv_range=<1klambda"], None),
        ("3C123", [1.2, 1.4], ["input_ms.select_antennas=0&1"], None),
        ("1934-638", [0.6, 1.0], [], "MeerKAT's UHF band"),
        ("1934-638", [0.86, 1.7], [], None),
    ],
)
def test_a_poor_model_gets_a_warning(name, ghz, more, words):
    text = plan(Calibrators([name], np.multiply(ghz, 1e9)).save(), *more)
    assert words in text if words else "WARNING" not in text


def test_a_standard_far_down_the_beam_gets_a_warning():
    world = Calibrators(["1934-638"], [8e9])
    world.point([at_lm(50 * ARCSEC, 0, place("1934-638"))])
    assert "lies 50″ from the phase centre" in plan(world.save())


@pytest.mark.parametrize(
    "recipe, more, words",
    [
        ("standard", [], "standard of field 1 (gain), which has none: the nearest, J0408-6545, is"),
        ("{0: standard}", [], "nothing for field 1 (gain)"),
        ("{1934-683: standard, '*': }", [], "no such field. Did you mean 1934-638?"),
        ("{0:standard}", [], "Put a space after each colon"),
        ("{*: standard}", [], "must stand in quotes"),
        ("{0: standard, 1: MODEL}", [], "has no column MODEL"),
        ("{0: standard, 1: }", ["input_model.standard=Perley-Butler-2017"], "Add Stevens-Rey"),
        ("{0: standard, 1: 'DATA:DATA'}", ["G.direction_dependent=true"], "as many directions"),
    ],
)
def test_bad_recipes_are_refused_before_any_write(recipe, more, words):
    path = Calibrators(["1934-638", "gain"]).save()
    assert words in refusal(*options(path, G, *more, recipe=recipe))


def test_fields_that_are_left_out_or_only_corrected_need_no_standard():
    path = Calibrators(["1934-638", "target"]).save()
    solve(path, G, "input_ms.select_fields=0", recipe="standard", store="first.qc")
    solve(path, G, "G.load_from=first.qc/G", recipe="standard", iterations=0)


def test_a_column_named_standard_is_still_a_column():
    world = Calibrators(["1934-638"])
    world.main["standard"] = world.main["MODEL_DATA"]
    path = world.save()
    assert_allclose(predicted(path, "standard")[0].ravel(), world.main["standard"].ravel())
    model, _ = predicted(path, "Standard~standard")
    expected = reynolds(world.freq) - world.main["standard"][..., 0]
    assert_allclose(model[..., 0, 0], expected, rtol=SINGLE)


@pytest.mark.parametrize(
    "name, n_window, ranks", [("data.zarr", 1, None), ("data.zarr", 2, None), ("data.ms", 1, 3)]
)
def test_one_run_solves_on_calibrators_with_different_recipes(name, n_window, ranks):
    world = Calibrators(["gain1", "1934-638", "gain2", "listed", "imaged"], n_window=n_window)
    main, field = world.main, world.field
    sources = [Source(*ELSEWHERE, (3.0, 0.2, 0.1, 0)), Source(*at_lm(1e-3, 2e-3))]
    unit = np.ones((len(field), 8, 1, 1)) * np.eye(2)
    column = unit * (2 + world.normal(len(field), 8, 1, 1))
    listed = visibilities(sources, main["UVW"], world.freq)
    skies = [2.5 * unit, reynolds(world.freq)[:, None, None] * unit, 0.7 * unit, listed, column]
    true = np.choose(field[:, None, None, None], skies)
    gains = hands(1 + 0.2 * world.normal(6, 2))
    data = gains[main["ANTENNA1"], None] @ true @ dagger(gains[main["ANTENNA2"], None])
    main["DATA"] = data.reshape(-1, 8, 4).astype("c8")
    main["MODEL_DATA"] = np.where(field[:, None, None] == 4, column.reshape(-1, 8, 4), np.nan)
    main["MODEL_DATA"] = main["MODEL_DATA"].astype("c8")
    path, catalogue = world.save(name), write_list("sky.txt", sources)
    recipe = f"{{'*': MODEL_DATA, gain*: , 1934-638: standard, 3: {catalogue}}}"
    products = ["output.products=[residual]", "output.columns=[RESIDUAL]"]
    arguments = options(path, G, *products, f"G.combine_windows={n_window > 1}", recipe=recipe)
    run = launch(*arguments, ranks=ranks) if ranks else in_process(*arguments)
    assert run.code == 0 and "WARNING" not in run.out + run.err, run.out + run.err
    assert abs(stored(path, "RESIDUAL")[..., ::3]).max() < 1e-4
    for part in mpical.open_gains("gains.qc")["G"]:
        flux = {"gain1": 2.5, "gain2": 0.7}.get(part.attrs["FIELD_NAME"], 1)
        expected = abs(gains.diagonal(0, 1, 2)) * flux**0.5
        assert_allclose(abs(part.gains.values[0, 0, :, 0][:, [0, -1]]), expected, rtol=1e-5)

    scaling = ["fluxscale", "gains.qc/G", "gains.qc/G", "scaled.qc"]
    assert "--primary-field" in refusal(*scaling)
    out = in_process(*scaling, "--primary-field", "1934-638").out
    assert "gain1: 2.5 ±" in out and "gain2: 0.7 ±" in out and "listed" not in out


def test_a_column_need_be_filled_only_for_its_field():
    world = Calibrators(["1934-638", "imaged", "gain"])
    with table(path := world.save("data.ms"), readonly=False, ack=False) as main:
        main.addcols(makearrcoldesc("SOME", 0j, ndim=2, valuetype="complex"))
        for row in np.flatnonzero(world.field == 1).tolist():
            main.putcell("SOME", row, world.main["MODEL_DATA"][row])
    model, _ = predicted(path, "{0: standard, 1: SOME, 2: }")
    choices = [reynolds(world.freq), world.main["MODEL_DATA"][..., 0], 1]
    assert_allclose(model[..., 0, 0], np.choose(world.field[:, None], choices), rtol=SINGLE)


def test_parallel_hands_alone_see_the_same_polarised_standard():
    path = Calibrators(["3C286"]).save()
    whole, _ = predicted(path, "standard", TURNED)
    hands_only, log = predicted(
        path, "standard", TURNED, "input_ms.select_corr=[0,3]", column="TWO"
    )
    assert_allclose(hands_only, whole * np.eye(2), rtol=SINGLE)
    assert abs(whole[..., 0, 0] / whole[..., 1, 1] - 1).min() > 0.01 and "WARNING" not in log


def test_fluxscale_takes_the_one_field_with_a_model_for_the_primary():
    world = Calibrators(["gain", "1934-638"])
    flux = np.where(world.field[:, None], reynolds(world.freq), 2.5)
    world.main["DATA"] = (flux[..., None] * [4, 0, 0, 4]).astype("c8")
    Path("run.yaml").write_text("input_model:\n  recipe:\n    '*':\n    19*: standard\n")
    arguments = [word for word in options(world.save(), G) if "input_model" not in word]
    assert in_process("run.yaml", *arguments).code == 0
    (found,) = scale_fluxes(Path("gains.qc/G"), Path("gains.qc/G"), Path("scaled.qc"))
    assert (found.field, found.flux_jy) == ("gain", pytest.approx(2.5, rel=1e-5))
