"""A primary beam, from FITS cubes of its Jones matrix."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from mpical.arrays import Array
from mpical.config.schema import InputModel
from mpical.config.values import local_path
from mpical.errors import ConfigError, DataError
from mpical.sky.fits import Fits, open_fits

FIELD = re.compile(r"\$\((\w+)\)")
SPELLINGS = {"reim": ("re", "im"), "realimag": ("real", "imag")}


@dataclass(frozen=True, eq=False)
class Beam:
    """E(l, m, ν). The axes l and m are direction cosines in the antenna's frame."""

    cube: Array
    """(n_l, n_m, n_freq, 12) float32: the elements' real parts, imaginary parts and moduli."""
    l: Array  # noqa: E741
    m: Array
    freq_hz: Array
    """Ascending."""
    is_diagonal: bool

    @cached_property
    def peak(self) -> float:
        return float(self.cube[..., 8:].max())

    @property
    def pixel(self) -> float:
        return float(min(abs(self.l[1] - self.l[0]), abs(self.m[1] - self.m[0])))

    def scales(self, freq_hz: Array) -> Array:
        """Return the (n_chan,) factor on l and m: beyond its band, the beam scales with λ."""
        return freq_hz / freq_hz.clip(self.freq_hz[0], self.freq_hz[-1])

    def is_outside(self, lm: Array, freq_hz: float) -> Array:
        """Return whether each of (...) l + i m leaves the cube at some parallactic angle."""
        ends = [sorted(grid[[0, -1]]) for grid in (self.l, self.m)]
        reach = min(min(-low, high) for low, high in ends)
        return abs(lm) * self.scales(np.array(freq_hz)) > reach

    def power(self, lm: Array, freq_hz: float) -> Array:
        """Return (n,) apparent over true flux at (n,) l + i m: a rough mean as the sky turns."""
        turned = np.outer(lm * self.scales(np.array(freq_hz)), np.exp(0.25j * np.pi * np.arange(8)))
        x, y = (
            np.rint((along - grid[0]) / (grid[1] - grid[0])).clip(0, len(grid) - 1).astype(int)
            for along, grid in ((turned.real, self.l), (turned.imag, self.m))
        )
        moduli = self.cube[:, :, abs(self.freq_hz - freq_hz).argmin(), 8:]
        return ((moduli**2).sum(axis=-1) / 2)[x, y].mean(axis=1)

    def jones(self, lm: Array, freq_hz: Array) -> Array:
        """Return (..., 2, 2, n_chan) complex64, for (...) l + i m in the antenna's frame."""
        # Imported late, so that planning needs neither Numba nor its cache.
        from mpical.kernels.beam import sample_beam

        flat = np.ascontiguousarray(lm, complex).reshape(-1)
        plane = np.interp(freq_hz, self.freq_hz, np.arange(len(self.freq_hz)))
        axes = np.array([[grid[0], grid[1] - grid[0]] for grid in (self.l, self.m)])
        out = np.empty((len(flat), 4, len(freq_hz)), np.complex64)
        sample_beam(self.cube, axes, flat, self.scales(freq_hz), plane, out)
        return out.reshape(*np.shape(lm), 2, 2, len(freq_hz))


def read_beam(options: InputModel, hands: str, needs_cross_hands: bool) -> Beam:
    """`hands` is XY or RL. Cross-hand cubes that are absent and not needed count as 0."""
    pattern = str(local_path("input_model.beam", options.beam))
    fields = {name.lower() for name in FIELD.findall(pattern)}
    corr_fields, part_fields = fields & {"corr", "xy"}, fields & set(SPELLINGS)
    if not corr_fields or not part_fields or fields - corr_fields - part_fields:
        raise ConfigError(
            f"input_model.beam cannot be {pattern}. Write it like beam_$(corr)_$(reim).fits, and "
            "in a shell put it in single quotes."
        )
    cube = np.empty(0)
    axes: list[Array] = []
    for (element, (a, b)), part in product(enumerate(product(hands, hands)), (0, 1)):
        path = local_path("input_model.beam", _fill(pattern, a + b, part))
        if a != b and not (needs_cross_hands or path.exists()):
            continue
        values, file_axes = _cube(open_fits(path))
        if not axes:
            cube, axes = np.zeros((*values.shape, 12), np.float32), file_axes
        if values.shape != cube.shape[:3] or not all(map(np.allclose, axes, file_axes)):
            raise DataError(f"{path} has other axes than the beam's first cube. Regrid it.")
        cube[..., 4 * part + element] = values
    cube[..., 8:] = np.hypot(cube[..., :4], cube[..., 4:8])
    signs = [-1 if axis[0] == "~" else 1 for axis in (options.beam_l_axis, options.beam_m_axis)]
    return Beam(cube, axes[0] * signs[0], axes[1] * signs[1], axes[2], not cube[..., 9:11].any())


def _fill(pattern: str, correlation: str, part: int) -> str:
    def word(match: re.Match[str]) -> str:
        name = match[1]
        text = SPELLINGS[name.lower()][part] if name.lower() in SPELLINGS else correlation.lower()
        return text if name.islower() else text.upper() if name.isupper() else text.title()

    return FIELD.sub(word, pattern)


def _cube(fits: Fits) -> tuple[Array, list[Array]]:
    """Return (n_l, n_m, n_freq) values, and those axes in radians and Hz."""
    found = [fits.find_axis(*kinds) for kinds in (("L", "X", "PX"), ("M", "Y", "PY"), ("FREQ",))]
    order = [axis for axis in found if axis is not None]
    shape = [fits.data.shape[axis] for axis in order]
    if len(order) < 3 or np.prod(shape) != fits.data.size or min(shape[:2]) < 2:
        raise DataError(f"{fits.path} is no beam cube. Give it the axes X or L, Y or M, and FREQ.")
    values = np.moveaxis(fits.data, order, (0, 1, 2)).reshape(shape)
    if not np.isfinite(values).all():
        raise DataError(f"{fits.path} has pixels that are not finite. Set them to 0.")
    axes = [fits.grid(axis) for axis in order]
    for axis in (0, 1):
        unit, steps = fits.text(f"CUNIT{order[axis] + 1}"), np.diff(axes[axis])
        if not (steps[0] and np.allclose(steps, steps[0], rtol=1e-4, atol=0)):
            raise DataError(f"{fits.path} has pixels of unequal or no size. Regrid it.")
        # With no unit they are direction cosines, as in QuartiCal, unless they cannot be.
        if unit.startswith("DEG") or (not unit and abs(axes[axis]).max() > 1):
            axes[axis] = np.radians(axes[axis])
    freq_hz, planes = np.unique(axes[2] * fits.hertz(order[2]), return_index=True)
    if freq_hz[0] <= 0:
        raise DataError(f"{fits.path} has a frequency of {freq_hz[0]:g} Hz. Repair its header.")
    return values[..., planes], [*axes[:2], freq_hz]
