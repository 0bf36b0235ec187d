"""Model images, as WSClean writes them. Only the pixels that are not 0 are kept."""

import glob
import re
from dataclasses import dataclass, replace
from itertools import pairwise, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.errors import DataError, optional
from mpical.sky.coordinates import Position, frame
from mpical.sky.fits import Fits, open_fits

STOKES = "IQUV"


class PixelGrid(NamedTuple):
    """Pixel x, y lies at l, m = first + step × (x, y) from the centre."""

    centre: Position
    first: tuple[float, float]
    step: tuple[float, float]
    shape: tuple[int, int]


class Plane(NamedTuple):
    stokes: int
    band: int
    pixels: Array
    """(n,) indices into the image's x and y, for the (n,) fluxes."""
    flux_jy: Array


@dataclass(frozen=True, eq=False)
class Image:
    grid: PixelGrid
    bands_hz: Array
    """(n_band, 2): centre and width."""
    x: Array
    y: Array
    """(n_pixel,), as is x: the pixels that hold flux in any plane."""
    planes: list[Plane]

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, is_kept: Array) -> "Image":
        """Return the image of the pixels that an (n_pixel,) mask picks."""
        new_index, planes = (np.cumsum(is_kept) - 1).astype(np.int32), []
        for stokes, band, pixels, flux_jy in self.planes:
            if (kept := is_kept[pixels]).any():
                planes.append(Plane(stokes, band, new_index[pixels[kept]], flux_jy[kept]))
        return replace(self, x=self.x[is_kept], y=self.y[is_kept], planes=planes)

    @property
    def n_transformed(self) -> int:
        """The pixels of the box around the flux, in all planes."""
        return int(np.ptp(self.x) + 1) * int(np.ptp(self.y) + 1) * len(self.planes)

    @property
    def lm(self) -> Array:
        """(n_pixel, 2) direction cosines, from the image's centre."""
        return np.add(self.grid.first, np.stack([self.x, self.y], axis=1) * self.grid.step)

    @property
    def vectors(self) -> Array:
        """(n_pixel, 3) unit vectors."""
        lm = self.lm
        return np.column_stack([lm, np.sqrt(1 - (lm**2).sum(axis=1))]) @ frame(*self.grid.centre)

    @property
    def brightness(self) -> Array:
        """(n_pixel,) Jy: the sum of |flux| over the planes."""
        total = np.zeros(len(self))
        for plane in self.planes:
            total[plane.pixels] += abs(plane.flux_jy)
        return total

    @property
    def stokes_present(self) -> tuple[int, ...]:
        return tuple(sorted({0, *(plane.stokes for plane in self.planes)}))

    def flux_jy(self, freq_hz: float) -> float:
        """Return the total Stokes I."""
        (band,), _ = self.bands_of(np.array([freq_hz]))
        planes = [plane for plane in self.planes if (plane.stokes, plane.band) == (0, band)]
        return sum(float(plane.flux_jy.sum(dtype=float)) for plane in planes)

    def bands_of(self, freq_hz: Array) -> tuple[Array, Array]:
        """Return, as (n_chan,), the band that holds or is nearest to each, and if one holds it."""
        centre, width = self.bands_hz.T
        beyond = abs(freq_hz[:, None] - centre) - width / 2
        return beyond.argmin(axis=1), beyond.min(axis=1) <= 0


def find_images(name: Path) -> list[Path]:
    """Return the files of a FITS name, a pattern, or the prefix that WSClean's -name was given."""
    if name.is_file():
        return [name] if re.search(r"\.fi?ts?(\.gz|\.fz)?$", name.name, re.IGNORECASE) else []
    ending = re.compile(r"(-\d{4}|-MFS)?(-(I|Q|U|V|[XY]{2}i?|[RL]{2}i?))?-model\.fits")
    near = name.parent.glob(f"{glob.escape(name.name)}-*")
    paths = [path for path in near if ending.fullmatch(path.name[len(name.name) :])]
    if not paths and name.suffix.lower() == ".fits":
        paths = list(map(Path, glob.glob(str(name))))  # noqa: PTH207
    # The image of the whole band repeats what those of its parts hold.
    return sorted([path for path in paths if "-MFS-" not in path.name] or paths)


def read_image(paths: list[Path], warnings: list[str]) -> Image:
    optional("ducc0", "Model images")
    grid, found = None, {}
    files: dict[tuple[float, float], Path] = {}
    for path in paths:
        fits = open_fits(path)
        file_grid, axes = _grid(fits)
        grid = grid or file_grid
        if not np.allclose(np.concatenate(grid), np.concatenate(file_grid), rtol=1e-9, atol=1e-12):
            raise DataError(f"{path} has other pixels than {paths[0]}. Name the images of one run.")
        for stokes, band, values in _planes(fits, axes):
            if (stokes, band) in found:
                raise DataError(
                    f"{path} repeats Stokes {STOKES[stokes]} at {band[0] / 1e6:g} MHz. Name one "
                    "image for each band and Stokes parameter."
                )
            files.setdefault(band, path)
            pixels = np.flatnonzero(values)
            flux_jy = values.flat[pixels].astype(np.float32)
            if not (is_finite := np.isfinite(flux_jy)).all():
                n_blank = np.sum(~is_finite)
                warnings.append(f"{path} has {n_blank:,} blank pixels, which count as 0.")
            found[stokes, band] = pixels[is_finite], flux_jy[is_finite]
    assert grid
    bands = sorted(files)
    _check_bands(files)
    if missing := sorted(set(product({stokes for stokes, _ in found}, bands)) - set(found)):
        raise DataError(
            f"{paths[0]} and its fellows lack Stokes {STOKES[missing[0][0]]} at "
            f"{missing[0][1][0] / 1e6:g} MHz. Give every band the same Stokes parameters."
        )
    used = np.unique(np.concatenate([pixels for pixels, _ in found.values()]))
    planes = [
        Plane(stokes, bands.index(band), np.searchsorted(used, pixels).astype(np.int32), flux_jy)
        for (stokes, band), (pixels, flux_jy) in found.items()
        if len(pixels)
    ]
    y, x = (index.astype(np.int32) for index in np.divmod(used, grid.shape[0]))
    image = Image(grid, np.array(bands), x, y, planes)
    if ((image.lm**2).sum(axis=1) >= 1).any():
        raise DataError(f"{paths[0]} has flux beyond the horizon. Set those pixels to 0.")
    return image


def _check_bands(files: dict[tuple[float, float], Path]) -> None:
    """A run of WSClean with fewer bands than the last leaves some of the last one's images.

    files : a file that holds each band, which is a centre and a width in Hz
    """
    for one, other in pairwise(sorted(files)):
        if files[one] != files[other] and other[0] - one[0] < max(one[1], other[1]) / 2:
            raise DataError(
                f"The bands of {files[one]} and {files[other]} overlap, at {other[0] / 1e6:g} MHz, "
                "so they come from different runs. Remove the images of the older run, or name "
                "those of one with a pattern."
            )


def _grid(fits: Fits) -> tuple[PixelGrid, tuple[int, int]]:
    x, y = fits.find_axis("RA"), fits.find_axis("DEC")
    is_sin = all(n is not None and fits.text(f"CTYPE{n + 1}").endswith("SIN") for n in (x, y))
    if x is None or y is None or not is_sin:
        raise DataError(f"{fits.path} lacks the axes RA---SIN and DEC--SIN. Give a WSClean model.")
    skews = ["CROTA1", "CROTA2", "PC1_2", "PC2_1", "CD1_2", "CD2_1", "PV2_1", "PV2_2"]
    if any(abs(fits.number(key, 0)) > 1e-12 for key in skews) or not fits.step(x) * fits.step(y):
        raise DataError(f"{fits.path} is turned or slanted. Give an image with north up.")
    is_b1950 = fits.text("RADESYS").startswith("FK4") or fits.text("EQUINOX").startswith("1950")
    if is_b1950:
        raise DataError(f"{fits.path} is in B1950 coordinates. Give an image in J2000.")
    if "BEAM" in fits.text("BUNIT") and "model" not in fits.path.name.lower():
        raise DataError(f"{fits.path} is in Jy/beam, as a restored image is. Give the model image.")
    ra, dec = (np.radians(fits.number(f"CRVAL{n + 1}")) for n in (x, y))
    dl, dm = (np.radians(fits.step(n) * fits.number(f"PC{n + 1}_{n + 1}", 1)) for n in (x, y))
    first = (1 - fits.number(f"CRPIX{x + 1}")) * dl, (1 - fits.number(f"CRPIX{y + 1}")) * dm
    return PixelGrid((ra, dec), first, (dl, dm), (fits.data.shape[x], fits.data.shape[y])), (x, y)


def _planes(fits: Fits, axes: tuple[int, int]) -> list[tuple[int, tuple[float, float], Array]]:
    """Return each plane's Stokes parameter, band (centre and width in Hz), and (n_y, n_x) Jy."""
    freq, stokes = fits.find_axis("FREQ"), fits.find_axis("STOKES")
    codes = [1] if stokes is None else np.rint(fits.grid(stokes)).astype(int).tolist()
    if not set(codes) <= {1, 2, 3, 4}:
        raise DataError(f"{fits.path} holds a correlation. Give images of I, Q, U or V.")
    bands = [(0.0, np.inf)]
    if freq is not None:
        hertz = fits.hertz(freq)
        bands = [(float(nu * hertz), abs(fits.step(freq)) * hertz) for nu in fits.grid(freq)]
    order = [axis for axis in (stokes, freq, *axes[::-1]) if axis is not None]
    shape = (len(codes), len(bands), *(fits.data.shape[axis] for axis in axes[::-1]))
    if np.prod(shape) != fits.data.size:
        raise DataError(f"{fits.path} has an axis besides RA, DEC, FREQ and STOKES. Remove it.")
    cube = np.moveaxis(fits.data, order, range(len(order))).reshape(shape)
    return [(c - 1, band, cube[s, f]) for s, c in enumerate(codes) for f, band in enumerate(bands)]
