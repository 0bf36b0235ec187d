"""Apparent fluxes, by which faint directions get longer intervals and wider smoothing."""

from dataclasses import replace

import numpy as np

from mpical.arrays import Array
from mpical.ms.metadata import Metadata
from mpical.plan.types import Setup
from mpical.sky.beam import Beam, read_beam
from mpical.sky.catalogue import Catalogue
from mpical.sky.coordinates import offsets
from mpical.sky.directions import Sky

N_ANGLES = 16


def with_fluxes(setup: Setup, metadata: Metadata, selected: Array) -> Setup:
    """Set `apparent_jy`, if needed, for the field and window of the first selected INTEGRATION."""
    options, terms = setup.config.input_model, setup.config.terms.values()
    if all(term.faint_time_factor == term.faint_smooth_factor == 1 for term in terms):
        return setup
    window = metadata.windows[int(selected[0]["DATA_DESC_ID"])]
    freq_hz = float(np.median(window.freq_hz))
    hands = "RL" if window.correlations[0][0] in "RL" else "XY"
    beam = read_beam(options, hands, needs_cross_hands=False) if options.beam else None

    def flux_jy(sky: Sky) -> float:
        if not (beam and isinstance(sky, Catalogue)):  # Images are apparent already.
            return sky.flux_jy(freq_hz)
        lmn = offsets(sky.vectors, setup.pointings[selected[0]["FIELD_ID"]])
        power = _mean_power(beam, lmn[:, 0] + 1j * lmn[:, 1], freq_hz)
        return float(sky.stokes(np.array([freq_hz]), (0,)).ravel() @ power)

    fluxes = (abs(sum(sign * flux_jy(sky) for sign, sky in d.skies)) for d in setup.directions)
    return replace(setup, apparent_jy=tuple(fluxes))


def _mean_power(beam: Beam, lm: Array, freq_hz: float) -> Array:
    """Return ½ Σ |E_ij|² at (n_source,) l + i m: from the nearest pixels, over a whole turn."""
    turned = np.outer(np.exp(2j * np.pi * np.arange(N_ANGLES) / N_ANGLES), lm)
    turned *= beam.scales(np.array(freq_hz))
    x, y = (
        np.rint((places - grid[0]) / (grid[1] - grid[0])).clip(0, len(grid) - 1).astype(int)
        for places, grid in ((turned.real, beam.l), (turned.imag, beam.m))
    )
    moduli = beam.cube[:, :, abs(beam.freq_hz - freq_hz).argmin(), 8:]
    return (moduli**2).sum(axis=-1)[x, y].mean(axis=0) / 2


def faintness(setup: Setup, free: tuple[int, ...], choices: Array) -> Array:
    """Return (n_dir,): the choice nearest in ratio to the brightest free flux over each one's."""
    fluxes = np.array(setup.apparent_jy) + 1e-30
    wanted = fluxes[list(free)].max() / fluxes
    return choices[abs(np.log(wanted[:, None] / choices)).argmin(axis=1)]
