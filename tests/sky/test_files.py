"""Catalogues as people save them, and as they should not."""

import random
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from skies import WRITERS, Source, random_sources, write_tigger

from mpical.config.values import parse_recipe
from mpical.errors import MpicalError
from mpical.sky import parsing
from mpical.sky.catalogue import Catalogue
from mpical.sky.directions import read_directions, read_listing
from mpical.sky.regions import read_regions

FREQ = np.array([0.9e9, 1.6e9])
LIST = "Format = Name, Type, Ra, Dec, I, SpectralIndex, ReferenceFrequency, MajorAxis\n"
REGIONS = """# Region file format: DS9 version 4.1
global color=green font="helvetica 10 normal roman"
fk5
circle(01:54:35.5,-45:00:00.0,600.0") # text={caf\xe9}
polygon(29,-45.5,30,-45.5,30,-44.5,29,-44.5)
box(27.5,-45,30',20',15)
"""


def numbers(file):
    table = Catalogue.of(read_listing(Path(file)).components)
    return np.column_stack(
        [
            table.vectors,
            table.table["shape"],
            table.stokes(FREQ, (0, 1, 2, 3)).reshape(len(table), -1),
        ]
    )


def directions(recipe, warnings=None):
    return read_directions(
        parse_recipe(recipe), ["MODEL_DATA"], [] if warnings is None else warnings
    )


def fault(content, name="sky.txt"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(MpicalError) as caught:
        directions(name)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    "file, n_sources, n_gaussians, selector, n_picked, n_directions",
    [
        ("3C147_apparent.lsm.html", 60, 30, "dE", 12, 9),
        ("3C147_intrinsic.lsm.html", 56, 32, "dE", 10, 7),
        ("3C147-HI6.refmodel.reference.txt", 325, None, None, 0, 0),
        ("deep4.reference.txt", 38, None, None, 0, 0),
        ("tNDPPP-generic-skymodel.txt", 13, 8, "patches", 13, 13),
        ("calibration_skymodel.txt", 948, None, "patches", 948, 7),
    ],
)
def test_real_files_load(real_data, file, n_sources, n_gaussians, selector, n_picked, n_directions):
    path, warnings = real_data / "sky" / file, []
    ((_, whole),) = directions(f"'{path}'", warnings)[0].skies
    assert len(whole) == n_sources and n_gaussians in (None, whole.is_gaussian.sum())
    assert (whole.brightness > 0).all() and not warnings
    assert (whole.vectors @ whole.vectors[0] > np.cos(np.radians(8))).all()
    if selector:
        picked = [d for d in directions(f"'{path}'@{selector}") if d.name != "rest"]
        assert (len(picked), sum(len(d.skies[0][1]) for d in picked)) == (
            n_directions,
            n_picked,
        )


def test_the_two_tigger_forms_of_3c147_agree_on_its_core(real_data):
    files = ("3C147_apparent.lsm.html", "3C147-HI6.refmodel.reference.txt")
    assert_allclose(*(numbers(real_data / "sky" / file)[:6] for file in files), atol=1e-12)


SAVED = {
    "a byte-order mark": lambda t: t.encode("utf-8-sig"),
    "CRLF": lambda t: t.replace("\n", "\r\n").encode(),
    "CR": lambda t: t.replace("\n", "\r").encode(),
    "UTF-16": lambda t: t.encode("utf-16"),
    "Latin-1": lambda t: t.replace("s1", "sé").encode("latin-1"),
    "blank lines and indents": lambda t: ("\n\n" + t.replace("\n", " \n\n\t")).rstrip().encode(),
    "comments": lambda t: (
        "# by hand, it's\n" + re.sub(r"(?<=[\d>])\n", " # a, b\n# c\n", t)
    ).encode(),
    "a true minus": lambda t: t.replace("-", "−").encode(),
    "no-break spaces": lambda t: t.replace(" ", "\xa0").encode(),
    "other case": lambda t: (
        re.sub(r"</?\w+| mdl\w+", lambda m: m[0].swapcase(), t) if "<" in t else t.swapcase()
    ).encode(),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("file", WRITERS)
def test_a_file_reads_the_same_however_it_was_saved(file, way):
    clean = numbers(WRITERS[file](file, random_sources(np.random.default_rng(0), 6)))
    Path(file).write_bytes(SAVED[way](Path(file).read_text()))
    assert np.array_equal(numbers(file), clean)


@pytest.mark.parametrize("way", SAVED)
def test_regions_read_the_same_however_they_were_saved(way):
    Path("clean.reg").write_text(REGIONS)
    Path("saved.reg").write_bytes(SAVED[way](REGIONS))
    clean, saved = (read_regions(Path(name), []) for name in ("clean.reg", "saved.reg"))
    assert [name.lower() for name in saved.names] == ["café", "region2", "region3"]
    for first, second in zip(clean.shapes, saved.shapes, strict=True):
        assert first.centre == second.centre and np.array_equal(first.numbers, second.numbers)


@pytest.mark.parametrize("file", WRITERS)
def test_random_skies_survive_being_written_and_read(file):
    rng = np.random.default_rng(1)
    sources = random_sources(rng, 200, polarised=file != "sky.txt")
    for source in sources:
        source.ra, source.dec = rng.uniform(-7, 7), rng.uniform(-1.57, 1.57) * rng.choice([1, 0.01])
    ra, dec = np.array([(source.ra, source.dec) for source in sources]).T
    vectors = np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)
    rest = [[*source.shape, *source.flux(FREQ).ravel()] for source in sources]
    assert_allclose(
        numbers(WRITERS[file](file, sources)), np.column_stack([*vectors, rest]), atol=1e-11
    )


@pytest.mark.parametrize("file", [*WRITERS, "sky.reg"])
def test_a_mangled_file_loads_or_gets_one_message(file):
    rng, sources = random.Random(2), random_sources(np.random.default_rng(2), 3)
    recipe = f"{write_tigger('a.lsm.html', sources)}@{file}" if file == "sky.reg" else file
    clean = REGIONS if file == "sky.reg" else Path(WRITERS[file](file, sources)).read_text()
    pieces, n_refused = re.findall(r"\w+|\W", clean), 0
    foreign_files = [
        *"<>/\"'[](),=#:.-\n ",
        "",
        "nan",
        "1e999",
        "9" * 400,
        "None",
        "²",
        "[[[",
        "()",
    ]
    for _ in range(400):
        mangled = pieces[: rng.choice([None, None, rng.randrange(1, len(pieces))])]
        for _ in range(rng.randint(1, 4)):
            mangled[rng.randrange(len(mangled))] = rng.choice(rng.choice([pieces, foreign_files]))
        Path(file).write_text("".join(mangled))
        try:
            for direction in directions(recipe):
                assert all(
                    np.isfinite(sky.stokes(FREQ, (0, 1))).all() for _, sky in direction.skies
                )
        except MpicalError as error:
            assert file in str(error) and "\n" not in str(error)
            n_refused += 1
    assert 50 < n_refused < 390


@pytest.mark.parametrize(
    "content",
    [
        "a 12 30 00 -00 30 00 1",
        "#format: ra_d dec_sign dec_d dec_m i\n187.5 - 0 30 1",
        "#format: ra_rad dec_d i tags...\n3.272492347489368 -0.5 1 +dE,x=2 -y",
        LIST + "a, POINT, 12:30:00, -00.30.00, 1",
        LIST + "a, POINT, -11:30:00.0, -00:30:00, 1",
        LIST + "'a, b', POINT, 12h30m00s, -0d30m0.0s, 1",
        LIST + "a, , 187.5deg, -0.5 deg, 1,,,,,",
        "# (I Dec Ra Type='POINT') = format\n1 -00.30.00 12:30:00",
    ],
)
def test_half_a_degree_south_is_south(content):
    Path("sky.txt").write_text(content)
    (component,) = read_listing(Path("sky.txt")).components
    assert_allclose(np.degrees([component.ra % (2 * np.pi), component.dec]), [187.5, -0.5])


def test_tigger_text_has_polarised_fractions_and_names_unknown_columns():
    Path("sky.txt").write_text(
        "#format: ra_d dec_d i i_err pol_frac pol_pa_d sp_index\n1 2 4 0.1 10% 45 -0.7"
    )
    listing = read_listing(Path("sky.txt"))
    assert_allclose(listing.components[0].stokes, [4, 0, 0.4, 0], atol=1e-12)
    assert listing.warnings == ["sky.txt, line 1: the column sp_index is unknown, and left out."]


@pytest.mark.parametrize(
    "content, words",
    [
        (LIST + "\na, POINT, 12:30:00, 10.00.00, one", "sky.txt, line 3: I cannot be 'one'"),
        (LIST + "a, POINT, 12:30:00, 10.00.00, nan", "line 2: I cannot be 'nan'"),
        (LIST + "a, POINT, 12:30:00, 10.00.00, 2*3", "I cannot be '2*3'"),
        (LIST + "a, POINT, 12:70:00, 10.00.00, 1", "Ra cannot be '12:70:00'"),
        (LIST + "a, POINT, 12:30:00, 10.5, 1", "Dec cannot be '10.5'. Write it like"),
        (LIST + "a, POINT, 12:30:00, 95.00.00, 1", "beyond the pole"),
        (LIST + "a, POINT, 12:30:00, 10.00.00", "line 2: I is missing"),
        (LIST + "a, DISK, 12:30:00, 10.00.00, 1", "Type cannot be 'DISK'"),
        (LIST + "a, POINT, 12:30:00, 10.00.00, 1, [-0.7]", "needs a reference frequency"),
        (LIST + "a, POINT, 12:30:00, 10.00.00, 1, [-0.7, 1e9", "SpectralIndex cannot be"),
        (LIST + "a, GAUSSIAN, 12:30:00, 10.00.00, 1, , , -3", "cannot be negative"),
        (LIST + "a, POINT, 12:30:00, 10.00.00, 1, [], 1, 2, 3", "more values than the format's 8"),
        (LIST, "holds no sources"),
        ("", "holds no sources"),
        ("a, POINT, 12:30:00, 10.00.00, 1", "need a line like Format ="),
        ("#format: name ra_d dec_d i\na 1,5 2 3", "line 2: ra_d cannot be '1,5'"),
        ("#format: name ra_d dec_d i\na b 1 2 3", "5 values for 4 columns"),
        ("#format: name ra_d i\n", "line 1: the format needs a position"),
        ("x" * 200_000, "line 1: it is over 100,000 characters"),
        ("<BODY mdltype=SkyModel>" + "<A mdltype=list>" * 100_000, "nested over 32 deep"),
        ("<BODY mdltype=SkyModel>" + '<a "' * 100_000, "cut short"),
        (b"\x1f\x8b\x08\x00\x00\x00", "not a text file"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_line_is_named(content, words):
    assert words in fault(content)


def test_nothing_in_a_tigger_model_is_run():
    clean = Path(write_tigger("sky.lsm.html", [Source(0.25, 0.5)] * 2)).read_text()
    for code in ["open('made', 'w')", "__import__('os').mkdir('made')", "1 + 1", "(" * 3000]:
        message = fault(clean.replace('"0.25"', f'"{code}"'), "sky.lsm.html")
        assert "sky.lsm.html, line 4: float cannot be" in message
    assert "the source's position is exec" in fault(
        clean.replace("Position", "exec"), "sky.lsm.html"
    )
    assert "cut short" in fault(clean[: clean.rindex("<TR")], "sky.lsm.html")
    assert not Path("made").exists()


def test_tigger_models_take_numpy_scalars_and_the_models_own_frequency():
    text = Path(
        write_tigger("sky.lsm.html", [Source(0.25, 0.5, spi=(-1.0,), freq0=0.0)])
    ).read_text()
    assert "line 4: a spectrum needs a reference frequency" in fault(text, "sky.lsm.html")
    model_freq = '<A mdltype=float64 mdlattr="freq0" mdlval="np.float64(1800000000.0)"></A></BODY>'
    older = '<TD mdltype=long mdlattr="x" mdlval="12L"></TD></TR>'
    text = text.replace("</TR>", older).replace("\"'s0'\"", "\"b's0'\"")
    Path("sky.lsm.html").write_text(text.replace("</BODY>", model_freq))
    listing = read_listing(Path("sky.lsm.html"))
    assert (listing.names, listing.tags) == (["s0"], [{"x"}])
    assert_allclose(numbers("sky.lsm.html")[0, 6:8], 1.8e9 / FREQ)


def test_a_file_that_is_too_large_is_refused_unread():
    with Path("sky.txt").open("wb") as file:
        file.truncate(parsing.MAX_SKY_BYTES + 1)
    with pytest.raises(MpicalError, match="over 512 MiB"):
        directions("sky.txt")


def test_too_many_spectral_terms_or_directions_are_refused():
    assert "over 32 terms" in fault(LIST + f"a, POINT, 12:30:00, 10.00.00, 1, {[0.1] * 33}, 1e9")
    rows = "".join(f"{name}, 12:30:00, 10.00.00, 1\n" for name in range(1001))
    Path("sky.txt").write_text("Format = Patch, Ra, Dec, I\n" + rows)
    with pytest.raises(MpicalError, match="into 1,001 directions, and the most is 1,000"):
        directions("sky.txt@patches")
