"""Sky models, beams and images as files, and their visibilities in plain float64 NumPy."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from astropy.io import fits
from formulas import C, rotation
from planting import World, dagger, hands, stored
from running import solve, term
from scipy.interpolate import RegularGridInterpolator

from mpical.simulate.observation import DECLINATION, RIGHT_ASCENSION

CENTRE = (RIGHT_ASCENSION, DECLINATION)
ARCSEC = np.radians(1 / 3600)
UNSMEARED = "input_model.smearing=false"
"""True of `visibilities`, however wide the channels."""


@dataclass
class Source:
    ra: float
    dec: float
    stokes: tuple = (1.0, 0.0, 0.0, 0.0)
    spi: tuple = ()
    freq0: float = 1.2e9
    rm: float = 0.0
    shape: tuple = (0.0, 0.0, 0.0)
    cluster: str = ""
    tags: list = field(default_factory=list)

    def flux(self, freq):
        """Return (4, n_chan), by Tigger's rules."""
        x = freq / self.freq0
        i, q, u, v = np.outer(
            self.stokes, x ** sum(a * np.log(x) ** k for k, a in enumerate(self.spi))
        )
        linear = (q + 1j * u) * np.exp(2j * self.rm * ((C / freq) ** 2 - (C / self.freq0) ** 2))
        return np.array([i, linear.real, linear.imag, v])


def at_lm(l, m, centre=CENTRE):  # noqa: E741
    (ra, dec), n = centre, np.sqrt(1 - l * l - m * m)
    return (
        float(ra + np.arctan2(l, n * np.cos(dec) - m * np.sin(dec))),
        float(np.arcsin(m * np.cos(dec) + n * np.sin(dec))),
    )


def lm_of(source, centre=CENTRE):
    delta_ra, dec = source.ra - centre[0], source.dec
    north = np.sin(dec) * np.cos(centre[1]) - np.cos(dec) * np.sin(centre[1]) * np.cos(delta_ra)
    return np.cos(dec) * np.sin(delta_ra), north


def random_sources(rng, n, radius_deg=1.0, size_arcsec=20.0, polarised=True, order=3):
    """Every third is a Gaussian, unless the size is 0."""
    sources = []
    for index in range(n):
        lm = np.radians(radius_deg) * rng.uniform(0.5, 1) * np.exp(2j * np.pi * rng.random())
        stokes = rng.uniform(0.2, 2) * np.array([1, *rng.uniform(-0.3, 0.3, 3) * polarised])
        shape = np.array([1, rng.random(), 0]) * size_arcsec * ARCSEC + [0, 0, rng.uniform(0, 3)]
        sources.append(
            Source(
                *at_lm(lm.real, lm.imag),
                tuple(stokes.tolist()),
                tuple(rng.uniform(-1, 1, rng.integers(1, order + 1)).tolist()),
                float(rng.uniform(1e9, 1.5e9)),
                float(rng.uniform(-30, 30) * (index % 2) * (order > 1) * polarised),
                tuple((shape * (index % 3 == 2 and size_arcsec > 0)).tolist()),
            )
        )
    return sources


def brightness(stokes, circular):
    i, q, u, v = stokes
    rows = (
        [[i + v, q + 1j * u], [q - 1j * u, i - v]]
        if circular
        else [[i + q, u + 1j * v], [u - 1j * v, i - q]]
    )
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


def visibilities(sources, uvw, freq, circular=False, jones=None, centre=CENTRE):
    """Return (n_row, n_chan, 2, 2). `jones(source)` gives the matrices of antennas p and q."""
    u, v, w = np.multiply.outer(uvw.T, freq / C)
    total = np.zeros((*u.shape, 2, 2), complex)
    for source in sources:
        (l, m), (a, b, psi) = lm_of(source, centre), source.shape  # noqa: E741
        n_less_1 = -(l * l + m * m) / (1 + np.sqrt(1 - l * l - m * m))
        along, across = u * np.sin(psi) + v * np.cos(psi), u * np.cos(psi) - v * np.sin(psi)
        taper = np.exp(-(np.pi**2) * ((a * along) ** 2 + (b * across) ** 2) / (4 * np.log(2)))
        fringe = taper * np.exp(2j * np.pi * (u * l + v * m + w * n_less_1))
        matrix = brightness(source.flux(freq), circular)
        if jones:
            first, second = jones(source)
            matrix = first @ matrix @ dagger(second)
        total += fringe[..., None, None] * matrix
    return total


def total_flux(sources, freq):
    return sum(abs(source.flux(freq)[0]) for source in sources)


def write_tigger(name, sources):
    """In the words and layout of Tigger's own writer."""

    def value(tag, item, attr=""):
        named = f'mdlattr="{attr}" ' if attr else ""
        if isinstance(item, tuple):
            items = "".join(value("A", number) for number in item)
            return f"<{tag} mdltype=list {named}>{items}</{tag}> "
        return (
            f'<{tag} mdltype={type(item).__name__} {named}mdlval="{item!r}"><A>{item}</A> </{tag}> '
        )

    def part(kind, items, attr=""):
        named = f'mdlattr="{attr}" ><A>{attr}:</A> ' if attr else ">"
        return f"<TD mdltype={kind} {named}{''.join(value('A', number) for number in items)}</TD> "

    rows = [
        f"<TR mdltype=Source >{value('TD', f's{index}')}"
        + part("Position", [s.ra, s.dec])
        + (
            part("PolarizationWithRM", [*s.stokes, s.rm, s.freq0])
            if s.rm
            else part("Polarization", s.stokes)
        )
        + (
            part("SpectralIndex", [s.spi if s.spi[1:] else s.spi[0], s.freq0], "spectrum")
            if s.spi
            else ""
        )
        + (part("Gaussian", s.shape, "shape") if any(s.shape) else "")
        + (value("TD", s.cluster, "cluster") if s.cluster else "")
        + "".join(value("TD", True, tag) for tag in s.tags)
        + "</TR>\n"
        for index, s in enumerate(sources)
    ]
    Path(name).write_text(
        f"<HTML><BODY mdltype=SkyModel>\n<H1>Source list</H1>\n<TABLE BORDER=1>\n{''.join(rows)}"
        "</TABLE>\n</BODY></HTML>\n"
    )
    return name


def sixtieths(value, marks):
    whole, nanoseconds = divmod(round(abs(value) * 3600e9), 3600 * 10**9)
    minutes, nanoseconds = divmod(nanoseconds, 60 * 10**9)
    sign = "-" if value < 0 else ""
    return f"{sign}{whole:02d}{marks[0]}{minutes:02d}{marks[1]}{nanoseconds / 1e9:012.9f}"


def write_tigger_text(name, sources):
    lines = [
        "#format: name ra_h ra_m ra_s dec_d dec_m dec_s i q u v spi spi2 spi3 "
        "rm emaj_s emin_s pa_d freq0 tags..."
    ]
    for index, s in enumerate(sources):
        position = sixtieths(np.degrees(s.ra) / 15, "  "), sixtieths(np.degrees(s.dec), "  ")
        shape = np.degrees(s.shape) * [3600, 3600, 1]
        tags = [*s.tags, *([f"cluster={s.cluster}"] if s.cluster else [])]
        words = [
            f"s{index}",
            *position,
            *s.stokes,
            *(*s.spi, 0, 0, 0)[:3],
            s.rm,
            *shape,
            s.freq0,
            *tags,
        ]
        lines.append(" ".join(map(str, words)))
    Path(name).write_text("\n".join(lines) + "\n")
    return name


def write_list(name, sources):
    """DP3 scales only I, so this is the same sky only if that is unpolarised or flat."""
    lines = [
        "Format = Name, Type, Patch, Ra, Dec, I, Q, U, V, SpectralIndex='[]', "
        "ReferenceFrequency, MajorAxis, MinorAxis, Orientation"
    ]
    for index, s in enumerate(sources):
        position = sixtieths(np.degrees(s.ra) / 15, "::"), sixtieths(np.degrees(s.dec), "..")
        spectrum = [float(a * np.log(10) ** k) for k, a in enumerate(s.spi)]
        kind, shape = "GAUSSIAN" if any(s.shape) else "POINT", np.degrees(s.shape) * [3600, 3600, 1]
        words = [f"s{index}", kind, s.cluster, *position, *s.stokes, spectrum, s.freq0, *shape]
        lines.append(", ".join(map(str, words)))
    Path(name).write_text("\n".join(lines) + "\n")
    return name


WRITERS = {"sky.lsm.html": write_tigger, "sky.tigger.txt": write_tigger_text, "sky.txt": write_list}


class Field(World):
    """A world whose channels, feeds and UVWs may be changed before it is written."""

    def __init__(self, circular=False, receptor_angle=0.0, **sizes):
        super().__init__(**sizes)
        self.observe(np.ones((self.n_time, self.n_chan, self.n_ant, 1, 1, 1)) * np.eye(2))
        self.circular, self.uvw = circular, self.columns()["UVW"]
        self.receptor_angles = receptor_angle * np.linspace(1, 2, self.n_ant)

    def save(self, name="data.zarr", order=slice(None)):
        subtables = self.observation.subtables()
        subtables["SPECTRAL_WINDOW"][0]["CHAN_FREQ"] = self.freq[None]
        subtables["POLARIZATION"][0]["CORR_TYPE"] -= 4 * self.circular
        for feed, angle in zip(subtables["FEED"], self.receptor_angles, strict=True):
            feed["RECEPTOR_ANGLE"] += angle
        columns = self.columns() | {"UVW": self.uvw}
        kept = {
            key: column[order]
            for key, column in columns.items()
            if key[:6] != "MODEL_" or key == "MODEL_DATA"
        }
        return self.write(name, kept, subtables)

    def expected(self, sources, jones=None):
        return visibilities(sources, self.uvw, self.freq, self.circular, jones)

    def at_both_ends(self, matrices):
        """Take (n_time, n_ant, ...) to each row's two antennas."""
        return [matrices[:, ant].reshape(-1, *matrices.shape[2:]) for ant in (self.ant1, self.ant2)]

    def parallactic(self):
        """Return (n_time, n_ant), as a parallactic_angle term stores them; peers test those."""
        store, _ = solve(self.save("angles.zarr"), {"P": term("parallactic_angle")}, store="P.qc")
        angles = np.concatenate([part.params.values[:, 0, :, 0, 0] for part in store["P"]])
        return angles - self.receptor_angles

    def feed_matrices(self, parallactic):
        angle = (parallactic + self.receptor_angles)[..., None]
        return hands(np.exp(1j * angle[..., None] * [-1, 1])) if self.circular else rotation(-angle)


def predicted(path, recipe, *more, column="PREDICTED"):
    """Return mpical's model as (n_row, n_chan, 2, 2), and its log."""
    products = ["output.products=[model_data]", f"output.columns=[{column}]"]
    _, log = solve(path, {"G": term("diag_complex")}, *products, *more, recipe=recipe, iterations=0)
    values = stored(path, column)
    return values.reshape(*values.shape[:2], 2, 2), log


class Beam:
    """An elliptical, squinted beam with a phase slope and leakage."""

    def __init__(self, freq=(0.85e9, 1.0e9, 1.3e9, 1.7e9), n=(65, 65), width_deg=4.0, leak=0.05):
        self.grids = [np.radians(np.linspace(-width_deg / 2, width_deg / 2, size)) for size in n]
        self.freq = np.array(freq)
        l, m, nu = np.meshgrid(*self.grids, self.freq, indexing="ij")  # noqa: E741
        x, y = np.degrees([l, m]) * nu / 1.2e9
        first = np.exp(-((x - 0.05) ** 2) / 1.1 - y**2 / 0.9 + 0.3j * x)
        second = np.exp(-((x + 0.05) ** 2) / 0.9 - (y - 0.02) ** 2 / 1.1 - 0.2j * y)
        rows = [[first, leak * (x * y + 0.3j) * first], [leak * (x - 0.5j) * second, second]]
        self.cube = np.moveaxis(np.array(rows), (0, 1), (-2, -1)).astype(np.complex64)

    def write(self, hands="xy", stem="beam"):
        header = fits.Header()
        for n, (kind, grid) in enumerate(zip("XY", map(np.degrees, self.grids), strict=True), 1):
            header.update(
                {
                    f"CTYPE{n}": kind,
                    f"CUNIT{n}": "deg",
                    f"CRPIX{n}": 1,
                    f"CRVAL{n}": grid[0],
                    f"CDELT{n}": grid[1] - grid[0],
                }
            )
        header.update({"CTYPE3": "FREQ", "CRPIX3": 1, "CRVAL3": self.freq[0], "CDELT3": 1e8})
        header.update({f"GFREQ{n}": hz for n, hz in enumerate(self.freq, 1)})
        for a, b in np.ndindex(2, 2):
            for part, values in (("re", self.cube.real), ("im", self.cube.imag)):
                name = f"{stem}_{hands[a]}{hands[b]}_{part}.fits"
                fits.writeto(name, values[..., a, b].T, header, overwrite=True)
        return f"input_model.beam={stem}_$(corr)_$(reim).fits"

    def towards(self, source, parallactic, freq, shift=0j, signs=(1, 1)):
        """Return (n_time, n_ant, n_chan, 2, 2), with the beam's centre moved by `shift`."""
        lm = (complex(*lm_of(source)) * np.exp(1j * parallactic) - shift)[..., None]
        nearest = freq.clip(self.freq[0], self.freq[-1])
        lm = lm * freq / nearest
        parts = (lm.real * signs[0], lm.imag * signs[1])
        where = [x.clip(grid[0], grid[-1]) for x, grid in zip(parts, self.grids, strict=True)]
        points = np.stack(np.broadcast_arrays(*where, nearest), axis=-1)
        value, modulus = (
            RegularGridInterpolator((*self.grids, self.freq), cube)(points)
            for cube in (self.cube.astype(complex), abs(self.cube.astype(complex)))
        )
        return modulus * np.exp(1j * np.angle(value))


def write_image(
    name, pixels, band_hz, stokes=1, centre=CENTRE, pixel_arcsec=20.0, origin=None, **more
):
    """Write (n_y, n_x) Jy as WSClean does, and return the pixels as sources."""
    origin = origin or [n // 2 + 1 for n in pixels.shape[::-1]]
    axes = [
        ("RA---SIN", origin[0], np.degrees(centre[0]), -pixel_arcsec / 3600, "deg"),
        ("DEC--SIN", origin[1], np.degrees(centre[1]), pixel_arcsec / 3600, "deg"),
        ("FREQ", 1, np.mean(band_hz), np.ptp(band_hz), "Hz"),
        ("STOKES", 1, stokes, 1, ""),
    ]
    header = fits.Header(
        {"BUNIT": "JY/PIXEL", "EQUINOX": 2000.0, "DATE-OBS": "2023-08-29T04:26:40.0"}
    )
    for n, axis in enumerate(axes, 1):
        header.update(
            {
                f"{key}{n}": v
                for key, v in zip(("CTYPE", "CRPIX", "CRVAL", "CDELT", "CUNIT"), axis, strict=True)
            }
        )
    header.update(more)
    fits.writeto(name, pixels[None, None].astype("f4"), header, overwrite=True)
    step = pixel_arcsec * ARCSEC
    return [
        Source(
            *at_lm(-(x + 1 - origin[0]) * step, (y + 1 - origin[1]) * step, centre),
            tuple(pixels[y, x] * (np.arange(1, 5) == stokes)),
        )
        for y, x in np.argwhere(np.nan_to_num(pixels))
    ]


def pointed_field(circular=False, n_time=48, **sizes):
    field, beam = Field(circular, receptor_angle=0.2, n_time=n_time, n_chan=4, **sizes), Beam()
    sources = random_sources(field.rng, 4, radius_deg=0.8)
    for at, source in enumerate(sources):
        source.tags, source.cluster = ["dE"], f"P{at}"
    angles = field.parallactic()

    def through(shifts, sources=sources):
        def jones(source):
            seen = beam.towards(source, angles, field.freq, shifts)
            return field.at_both_ends(seen @ field.feed_matrices(angles))

        return field.expected(sources, jones).reshape(field.data.shape)

    more = [beam.write("rl" if circular else "xy"), "input_model.apply_p_jones=true"]
    return field, sources, through, more
