"""Points and Gaussians, whatever kind of file they came from."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.sky.coordinates import LIGHT_SPEED, Position, frame, offsets, unit_vectors
from mpical.sky.parsing import BadField, declination

MAX_SPECTRAL_ORDER = 32


class Polarisation(IntEnum):
    """How Q, U and V change with frequency, besides by rotation measure."""

    FOLLOWS_I = 0
    CONSTANT = 1
    FRACTION = 2
    """Q and U are given as fractions of I, and V is constant."""


class Component(NamedTuple):
    """Angles are in radians, and fluxes in Jy."""

    ra: float
    dec: float
    stokes: tuple[float, ...]
    reference_hz: float = 0.0
    spectrum: tuple[float, ...] = ()
    """With x = ν / reference_hz: I x^(Σ c_k ln^k x), or else I + Σ c_k (x − 1)^(k + 1)."""
    is_logarithmic: bool = True
    polarisation: int = Polarisation.FOLLOWS_I
    rm: float = 0.0
    rm_reference_hz: float = np.inf
    """The frequency at which Q and U are given."""
    shape: tuple[float, ...] = (0.0, 0.0, 0.0)
    """The major and minor FWHM, and the major axis's angle east of north."""
    has_own_north: bool = False
    """Whether north is that at the component, and not that at the phase centre."""

    def checked(self) -> "Component":
        declination(self.dec)
        if self.rm and not self.rm_reference_hz > 0:
            raise BadField("a rotation measure needs a reference frequency. Give one in Hz")
        if any(self.spectrum) and not self.reference_hz > 0:
            raise BadField("a spectrum needs a reference frequency. Give one in Hz")
        if len(self.spectrum) > MAX_SPECTRAL_ORDER:
            raise BadField(f"the spectrum has over {MAX_SPECTRAL_ORDER} terms. Give fewer")
        if min(self.shape[:2]) < 0:
            raise BadField("the axes of a Gaussian cannot be negative. Correct them")
        return self


@dataclass
class Listing:
    """What a file holds. The first four lists have an item for each component."""

    components: list[Component] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    groups: list[str] = field(default_factory=list)
    """The cluster or patch, or ""."""
    tags: list[frozenset[str]] = field(default_factory=list)
    centres: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Of the patches that state one."""
    warnings: list[str] = field(default_factory=list)

    def add(self, component: Component, name: str, group: str, tags: frozenset[str]) -> None:
        self.components.append(component.checked())
        self.names.append(name)
        self.groups.append(group)
        self.tags.append(tags)


@dataclass(frozen=True)
class Catalogue:
    """Components as one (n_source,) structured array, whose fields are those of `Component`."""

    table: Array

    @classmethod
    def of(cls, components: list[Component]) -> "Catalogue":
        columns = dict(zip(Component._fields, zip(*components, strict=True), strict=True))
        padded = list(zip_longest((0.0,), *columns.pop("spectrum"), fillvalue=0.0))
        arrays = {name: np.array(values, float) for name, values in columns.items()}
        arrays["spectrum"] = np.transpose(padded)[1:]
        table = np.empty(len(components), [(n, float, a.shape[1:]) for n, a in arrays.items()])
        for name, values in arrays.items():
            table[name] = values
        return cls(table)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, which: slice | Array) -> "Catalogue":
        return replace(self, table=self.table[which])

    @property
    def vectors(self) -> Array:
        """(n_source, 3) unit vectors."""
        return unit_vectors(self.table["ra"], self.table["dec"])

    @property
    def brightness(self) -> Array:
        """(n_source,) |I| in Jy, at the reference frequency."""
        return abs(self.table["stokes"][:, 0])

    @property
    def is_gaussian(self) -> Array:
        return self.table["shape"][:, :2].max(axis=1) > 0

    @property
    def stokes_present(self) -> tuple[int, ...]:
        """Those of I, Q, U and V that can be other than 0, as numbers from 0. I is always one."""
        present: Array = np.count_nonzero(self.table["stokes"], axis=0) > 0
        present[1:3] |= present[1:3].any() and self.table["rm"].any()
        return (0, *(int(index) + 1 for index in np.flatnonzero(present[1:])))

    def axes(self, centre: Position) -> Array:
        """Return the (n_source, 3, 3) `axes` of `kernels.dft`, for a phase centre."""
        table = self.table
        local = frame(table["ra"], table["dec"]) @ frame(*centre).T
        frames = np.where(table["has_own_north"][:, None, None], local, np.eye(3))
        east, north = frames[:, 0], frames[:, 1]
        major, minor, angle = table["shape"].T[..., None]
        scale = np.pi / np.sqrt(4 * np.log(2))
        along = scale * major * (np.sin(angle) * east + np.cos(angle) * north)
        across = scale * minor * (np.cos(angle) * east - np.sin(angle) * north)
        return np.stack([offsets(self.vectors, centre), along, across], axis=1)

    def flux_jy(self, freq_hz: float) -> float:
        """Return the total Stokes I."""
        return float(self.stokes(np.array([freq_hz]), (0,)).sum())

    def stokes(self, freq_hz: Array, which: tuple[int, ...]) -> Array:
        """Return (n_source, len(which), n_chan) Jy. Q + iU rotates as exp(2i RM (λ² − λ₀²))."""
        column = {name: self.table[name][..., None] for name in Component._fields}
        i, q, u, v = column["stokes"].swapaxes(0, 1)
        is_logarithmic, reference_hz = column["is_logarithmic"] > 0, column["reference_hz"]
        x = np.where(reference_hz > 0, freq_hz / np.maximum(reference_hz, 1e-9), 1)
        variable, series = np.where(is_logarithmic, np.log(x), x - 1), np.zeros(x.shape)
        for coefficient in column["spectrum"].swapaxes(0, 1)[::-1]:
            series = (series + coefficient) * variable
        scale = np.exp(np.clip(series * is_logarithmic, -80, 80))
        i = np.where(is_logarithmic, i * scale, i + series)
        if which == (0,):
            return i[:, None]
        scale = np.where(column["polarisation"] == Polarisation.FOLLOWS_I, scale, 1)
        linear = (q + 1j * u) * np.where(column["polarisation"] == Polarisation.FRACTION, i, scale)
        if column["rm"].any():
            zero_hz = np.where(column["rm"] != 0, column["rm_reference_hz"], np.inf)
            linear *= np.exp(2j * column["rm"] * LIGHT_SPEED**2 * (freq_hz**-2 - zero_hz**-2.0))
        return np.stack([(i, linear.real, linear.imag, v * scale)[s] for s in which], axis=1)
