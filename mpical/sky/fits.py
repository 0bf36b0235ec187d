"""FITS arrays and their axes."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.errors import DataError, optional


class Fits(NamedTuple):
    path: Path
    header: Any
    data: Array
    """Its axes are in the header's order. It is mapped, and read only as it is used."""

    def find_axis(self, *kinds: str) -> int | None:
        types = [self.text(f"CTYPE{axis + 1}").lstrip("-") for axis in range(self.data.ndim)]
        found = [axis for axis, text in enumerate(types) if text.split("-")[0] in kinds]
        return found[0] if found else None

    def text(self, key: str) -> str:
        return str(self.header.get(key, "")).strip().upper()

    def number(self, key: str, default: float | None = None) -> float:
        value = self.header.get(key, default)
        if not (isinstance(value, int | float) and np.isfinite(value)):
            raise DataError(f"{self.path} needs a number for {key}. Repair its header.")
        return float(value)

    def step(self, axis: int) -> float:
        n = axis + 1
        return self.number(f"CD{n}_{n}" if f"CD{n}_{n}" in self.header else f"CDELT{n}", 1)

    def grid(self, axis: int) -> Array:
        """Return the coordinate of each pixel along an axis, in the header's unit."""
        n, pixels = axis + 1, np.arange(self.data.shape[axis]) + 1
        prefix = "G" + self.text(f"CTYPE{n}")  # Irregular axes are listed: GFREQ1, GFREQ2...
        if f"{prefix}1" in self.header:
            return np.array([self.number(f"{prefix}{pixel}") for pixel in pixels])
        start = self.number(f"CRPIX{n}", 1)
        return self.number(f"CRVAL{n}", 0) + (pixels - start) * self.step(axis)

    def hertz(self, axis: int) -> float:
        return {"KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9}.get(self.text(f"CUNIT{axis + 1}"), 1.0)


def open_fits(path: Path) -> Fits:
    fits = optional("astropy.io.fits", "FITS files")
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
            hdu = next(hdu for hdu in hdus if hdu.is_image and hdu.data is not None)
            return Fits(path, hdu.header, hdu.data.T)
    except (OSError, TypeError, ValueError, StopIteration) as error:
        reason = getattr(error, "strerror", None) or "it is no whole FITS image"
        raise DataError(f"Cannot read {path}: {reason}. Check the file.") from error
