"""Frames, mounts, positions and the pointing centre."""

import numpy as np
import pytest
from casacore.tables import table
from numpy.testing import assert_allclose
from running import in_process, options, refusal, solve, term
from skies import (
    ARCSEC,
    CENTRE,
    Beam,
    Field,
    Source,
    at_lm,
    predicted,
    visibilities,
    write_tigger,
)

from mpical.config.load import load_config
from mpical.ms.fields import FRAME_CODES
from mpical.plan.planner import make_plan
from mpical.simulate.observation import START_S
from mpical.storage.zarr_groups import Variable, create_group

IN_FRAMES = {
    "B1950": (0.49113783575051445, -0.7896725771362793),
    "B1950_VLA": (0.49113881260184705, -0.7896733781559124),
    "GALACTIC": (-1.538664476639294, -1.1890170936653583),
    "ECLIPTIC": (0.04792136443442144, -0.9004495127938552),
    "JMEAN": (0.504186441441785, -0.7833832060997779),
    "JTRUE": (0.504198630659573, -0.7833747038940262),
    "APP": (0.5042738221448667, -0.7832968164098335),
}
"""CENTRE, from casacore's measures at START_S + 28."""
LATER_S, PARALLACTIC = START_S + 9000, 1.7997081671886426
AZIMUTH, ELEVATION = -2.210279995183565, 0.5577006468202202
HOUR_ANGLE, DECLINATION = 1.2899001026716843, -0.7832974263468848
"""Of CENTRE, from casacore's measures, at LATER_S and antenna 0 of 8."""
TURNING = {"P": term("parallactic_angle")}
SOURCES = [Source(*at_lm(0.012, -0.008)), Source(*at_lm(-0.004, 0.003), (2.0, 0.2, 0.1, 0.0))]


def saved(field, name="data.zarr", main=None, **changes):
    """Write a field, with some columns of its subtables replaced, such as FIELD={...}."""
    subtables = field.observation.subtables()
    for key, columns in changes.items():
        subtables[key][0] |= {column: np.array(values) for column, values in columns.items()}
    return field.write(name, field.columns() | {"UVW": field.uvw} | (main or {}), subtables)


def label(path, column, frame):
    with table(path, readonly=False, ack=False) as opened:
        opened.putcolkeyword(column, "MEASINFO.Ref", frame)


def plan_of(path, terms=TURNING, *more, **keywords):
    return make_plan(load_config(options(path, terms, *more, **keywords)))


def sky():
    return write_tigger("sky.lsm.html", SOURCES)


@pytest.mark.parametrize("frame", IN_FRAMES)
def test_a_frame_for_each_row_is_converted(frame):
    code = next(code for code, name in FRAME_CODES.items() if name == frame)
    cells = {"PHASE_DIR": [[IN_FRAMES[frame]]], "PhaseDir_Ref": [code]}
    setup = plan_of(saved(Field(n_ant=3), FIELD=cells)).setup
    # casacore dates B1950 by the observation and defines GALACTIC through it: 0.4″ / cos(dec).
    tolerance = (0.6 if frame in ("B1950", "GALACTIC") else 0.1) * ARCSEC
    assert_allclose(setup.field_positions["simulated"], CENTRE, rtol=0, atol=tolerance)


def projected(field, frame):
    """Return a centre in a frame, and true UVWs with v to that frame's north, by astropy."""
    from astropy import coordinates, time, units
    from astropy.utils import iers

    centre = coordinates.SkyCoord(*CENTRE, unit="rad")
    there = centre.transform_to(frame)
    north = there.directional_offset_by(0 * units.deg, 1 * units.arcsec)
    outwards, v = centre.cartesian.xyz.value, north.icrs.cartesian.xyz.value
    u = np.cross(v, outwards) / np.linalg.norm(np.cross(v, outwards))
    places = field.observation.subtables()["ANTENNA"][0]["POSITION"]
    with iers.conf.set_temp("auto_download", False):
        when = time.Time(field.times[:, None] / 86_400, format="mjd")
        located = coordinates.EarthLocation(*places.T, unit="m").get_gcrs_posvel(when)[0]
    xyz = np.moveaxis(located.xyz.value, 0, -1)
    baselines = (xyz[:, field.ant2] - xyz[:, field.ant1]).reshape(-1, 3)
    angles = there.spherical.lon.rad, there.spherical.lat.rad
    return angles, baselines @ np.array([u, np.cross(outwards, u), outwards]).T


@pytest.mark.parametrize("frame, uvw_frame", [("fk4", "fk4"), ("fk4", "icrs"), ("galactic",) * 2])
def test_a_sky_model_is_right_whichever_north_uvw_has(name, frame, uvw_frame):
    field = Field(n_ant=5, n_time=2, n_chan=2)
    field.uvw = projected(field, "icrs")[1]
    main = {"UVW": projected(field, uvw_frame)[1]}
    saved(field, "data.ms", main, FIELD={"PHASE_DIR": [[projected(field, frame)[0]]]})
    label("data.ms/FIELD", "PHASE_DIR", {"fk4": "B1950", "galactic": "GALACTIC"}[frame])
    label("data.ms", "UVW", "J2000")
    if name == "data.zarr":
        assert in_process("convert", "data.ms", name).code == 0
    found, log = predicted(name, sky())
    # astropy and ERFA differ by 0.03″, which is 0.01 rad on these baselines.
    assert_allclose(found, field.expected(SOURCES), atol=0.05)
    assert "which north" not in log


def test_without_positions_the_keywords_of_uvw_tell_its_north_or_else_there_is_a_warning():
    changes = {"FIELD": {"PHASE_DIR": [[IN_FRAMES["B1950"]]]}}
    path = saved(Field(n_ant=3), "data.ms", ANTENNA={"POSITION": np.zeros((3, 3))}, **changes)
    label("data.ms/FIELD", "PHASE_DIR", "B1950")
    # Precession turns north by n t sin(ra) / cos(dec), where n is 20.04″ a year.
    turn_rad = 50 * 20.04 * ARCSEC * np.sin(0.4956) / np.cos(0.7875)
    for frame, expected in [("B1950", turn_rad), ("J2000", 0), ("ITRF", 0)]:
        label(path, "UVW", frame)
        plan = plan_of(path, {"G": {}}, recipe=sky())
        assert plan.setup.uvw_north_rad[0] == pytest.approx(expected, rel=0.01)
        assert any("which north" in text for text in plan.warnings) == (frame == "ITRF")


@pytest.mark.parametrize(
    "cells, words",
    [
        ({"PhaseDir_Ref": [0, 10]}, "is in the frame AZEL"),
        ({"PhaseDir_Ref": [0, 35]}, "is in the frame JUPITER"),
        ({"PHASE_DIR": [[CENTRE], [(0, 1e-4)]], "EPHEMERIS_ID": [0, 0]}, "from an ephemeris"),
        ({"PHASE_DIR": [[CENTRE, (0, 0)], [CENTRE, (1e-4, 0)]]}, "is a moving polynomial"),
    ],
)
def test_a_direction_that_moves_is_refused_only_where_it_matters(cells, words):
    field = Field(n_ant=3, n_time=4, n_scan=2)
    subtables, columns = field.observation.subtables(["fixed", "moving"]), field.columns()
    subtables["FIELD"][0] |= {column: np.array(values) for column, values in cells.items()}
    path = field.write("data.zarr", columns | {"FIELD_ID": columns["SCAN_NUMBER"] - 1}, subtables)
    for terms, recipe in (({"G": {}}, sky()), (TURNING, "MODEL_DATA")):
        message = refusal(*options(path, terms, recipe=recipe))
        assert "field 1 (moving)" in message and words in message
        assert plan_of(path, terms, "input_ms.select_fields=[0]", recipe=recipe).partitions
    assert plan_of(path, {"G": {}}).setup.field_positions["fixed"] == CENTRE


def test_a_polynomial_is_evaluated_when_the_field_was_observed():
    field, rate = Field(n_ant=3), 1e-7
    terms = [[(CENTRE[0] - 86_400 * rate, CENTRE[1]), (rate, 0)]]
    cells = {"PHASE_DIR": terms, "NUM_POLY": [1], "TIME": [field.times.mean() - 86_400]}
    assert_allclose(plan_of(saved(field, FIELD=cells)).setup.centres[0], CENTRE)


def test_each_mount_turns_by_its_rule():
    expected = {
        "alt-az": PARALLACTIC,
        "": PARALLACTIC,
        "EQUATORIAL": 0,
        "X-Y": np.arctan2(-np.cos(HOUR_ANGLE), -np.sin(HOUR_ANGLE) * np.sin(DECLINATION)),
        "ALT-AZ+NASMYTH-R": PARALLACTIC + ELEVATION,
        "nasmyth-l": PARALLACTIC - ELEVATION,
        "ALT-AZ+BWG-R": PARALLACTIC + ELEVATION - AZIMUTH,
        "ORBITING": PARALLACTIC,
    }
    field = Field(n_time=1)
    field.times[:] = LATER_S
    place = field.observation.subtables()["ANTENNA"][0]["POSITION"][0]
    path = saved(field, ANTENNA={"MOUNT": list(expected), "POSITION": [place] * 8})
    store, log = solve(path, TURNING)
    misses = np.exp(1j * (store["P"][0].params.values.ravel() - list(expected.values())))
    # The formula for X-Y counts from the pole of date, which is 0.002 rad from J2000's north.
    assert (abs(misses - 1) < np.where(np.arange(8) == 3, 3e-3, 3e-4)).all()
    assert log.count("The MOUNT of") == log.count("The MOUNT of A007 is ORBITING") > 0


def test_positions_off_the_earth_are_refused_only_for_antennas_that_turn():
    field = Field(n_ant=3)
    places = field.observation.subtables()["ANTENNA"][0]["POSITION"]
    for positions, names in [
        (places * [[1], [0], [1]], "A001"),
        (places - places[0], "A000, A001, A002"),
    ]:
        path = saved(field, ANTENNA={"POSITION": positions})
        assert f"POSITION of {names} is not on the Earth" in refusal(*options(path, TURNING))
        assert plan_of(path, {"G": {}}).partitions
    assert plan_of(saved(field, ANTENNA={"POSITION": positions, "MOUNT": ["equatorial"] * 3}))


def test_wgs84_positions_are_converted():
    """The values are casacore's, which stores a vector that is as long as the height."""
    longitude, latitude, height_m = 0.37353487899234744, -0.5389353686933099, 560.9993923893198
    flat = np.cos(latitude) * np.exp(1j * longitude)
    vector = height_m * np.array([flat.real, flat.imag, np.sin(latitude)])
    path = saved(Field(n_ant=3), "data.ms", ANTENNA={"POSITION": [vector] * 3})
    label("data.ms/ANTENNA", "POSITION", "WGS84")
    expected = [[5101544.999, 1999476.184, -3254648.733]] * 3
    assert_allclose(plan_of(path).setup.feeds.positions_m, expected, rtol=0, atol=0.01)


def test_rows_that_pad_the_antenna_table_are_ignored(name):
    field = Field(n_ant=3)
    real = field.observation.subtables()["ANTENNA"][0]
    padded = {
        key: np.concatenate([np.zeros_like(v).repeat(40, 0), v]) for key, v in real.items()
    } | {"MOUNT": ["other"] * 120 + ["ALT-AZ"] * 3}
    main = {key: field.columns()[key] + 120 for key in ("ANTENNA1", "ANTENNA2")}
    plan = plan_of(saved(field, name, main, ANTENNA=padded))
    assert np.flatnonzero(plan.setup.has_rows).tolist() == [120, 121, 122]
    assert not any("MOUNT" in text for text in plan.warnings)
    assert "no rows" not in in_process("summary", name).out


def test_names_stored_as_bytes_are_read_as_text(tmp_path):
    field = Field(n_ant=3)
    path = saved(field)
    for key, columns in field.observation.subtables().items():
        if key in ("ANTENNA", "FIELD"):
            names = columns[0]["NAME"].astype("S12")
            variables = {"NAME": Variable(("row",), names.dtype)}
            group = create_group(tmp_path / key, {}, {"row": len(names)}, {"row": 9}, variables)
            group["NAME"].write(names)
            for file in (tmp_path / key / "NAME").iterdir():
                file.replace(tmp_path / path / key / f"{key}_0/NAME" / file.name)
            (tmp_path / path / key / f"{key}_0/.zmetadata").unlink(missing_ok=True)
    setup = plan_of(path, {"G": {}}, "solver.reference_antenna=A001").setup
    assert setup.antennas == ["A000", "A001", "A002"] and setup.references[0] == 1
    assert list(setup.field_positions) == ["simulated"]


@pytest.mark.parametrize("reference_dir", [CENTRE, (0.0, 0.0)])
def test_the_beam_stays_where_the_dishes_point(reference_dir):
    field, beam, moved = Field(n_ant=4, n_time=2, n_chan=3), Beam(), at_lm(0.01, 0.006)
    angles = field.parallactic()

    def jones(source):
        matrices = beam.towards(source, angles, field.freq) @ field.feed_matrices(angles)
        return field.at_both_ends(matrices)

    path = saved(field, FIELD={"PHASE_DIR": [[moved]], "REFERENCE_DIR": [[reference_dir]]})
    found, log = predicted(path, sky(), beam.write(), "input_model.apply_p_jones=true")
    expected = visibilities(SOURCES, field.uvw, field.freq, jones=jones, centre=moved)
    assert_allclose(found, expected, atol=1e-4)
    assert "beam is centred" not in log


def test_the_gains_of_a_pointing_term_do_not_depend_on_the_phase_centre():
    field, beam, gains = Field(n_ant=6, n_time=2, n_chan=3), Beam(leak=0), []
    angles, shifts = field.parallactic(), 2e-4 * field.normal(field.n_ant)
    sources = [Source(s.ra, s.dec, tags=["dE"]) for s in (*SOURCES, Source(*at_lm(0.002, 0.009)))]
    recipe = write_tigger("sky.lsm.html", sources) + "@dE"

    def jones(source):
        return field.at_both_ends(beam.towards(source, angles, field.freq, shifts))

    for centre in (CENTRE, at_lm(0.01, 0.006)):
        data = visibilities(sources, field.uvw, field.freq, jones=jones, centre=centre)
        main = {"DATA": data.reshape(-1, 3, 4).astype("c8")}
        path = saved(field, main=main, FIELD={"PHASE_DIR": [[centre]]})
        terms = {"E": term("pointing", direction_dependent=True, pinned_directions=[])}
        gains.append(
            solve(path, terms, beam.write(), recipe=recipe, epochs=3)[0]["E"][0].gains.values
        )
    assert abs(gains[0][..., 0] - 1).max() > 0.01
    assert_allclose(*gains, atol=1e-4)


def test_a_pointing_centre_that_is_in_doubt_is_named():
    field, option = Field(n_ant=3), Beam(n=(5, 5)).write()
    for cells, words in [
        ({"REFERENCE_DIR": [[(2.0, 0.3)]]}, "° from its PHASE_DIR"),
        ({"DELAY_DIR": [[at_lm(0.01, 0)]]}, "its DELAY_DIR differs"),
    ]:
        plan = plan_of(saved(field, FIELD=cells), {"G": {}}, option, recipe=sky())
        assert any(words in text for text in plan.warnings)
