"""What the plan needs to know of the sky models: their cost, flux, and fit to the data."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpical.arrays import Array
from mpical.errors import ConfigError
from mpical.ms.metadata import Metadata
from mpical.plan.smearing import smearing_advice
from mpical.plan.types import Partition, Setup, grouped
from mpical.sky.beam import Beam, read_beam
from mpical.sky.catalogue import Catalogue
from mpical.sky.coordinates import offsets, unit_vectors
from mpical.sky.directions import Sky
from mpical.sky.geometry import hands_of, stokes_seen
from mpical.sky.image import Image

SOURCE_COST, BEAM_COST = 1 / 64, 10
"""Predicting one source, against solving one correlation; and the factor that a beam brings."""

FAR_FROM_FIELD_RAD = np.radians(10)
FAR_IN_FREQUENCY, FAR_IN_FLUX = 500, 100
"""Factors that no spectrum is meant to bridge: from its reference frequency, and from its flux."""
WIDEST_DIRECTION = 0.05
"""The share of the beam cube's width beyond which a direction is too wide for one pointing gain."""
N_ANGLES = 16


def model_traits(setup: Setup, corr_names: tuple[str, ...]) -> tuple[bool, bool, float]:
    """Return a partition's `applies_p_jones`, `has_scalar_model` and `vis_cost`."""
    options, skies = setup.config.input_model, setup.skies
    n_sources = [len(sky) for sky in skies if isinstance(sky, Catalogue)]
    is_predicted = bool(skies) and not setup.columns
    # Rotating linear feeds mixes in the cross-hands. If unselected, only a catalogue has them.
    lacks_cross_hands = len(corr_names) < 4 and corr_names[0][0] in "XY"
    predictor_rotates = lacks_cross_hands and is_predicted and len(n_sources) == len(skies)
    has_jones = bool(options.beam) or (predictor_rotates and options.apply_p_jones)
    n_stokes = max((len(stokes_seen(sky.stokes_present, corr_names)) for sky in skies), default=1)
    source_cost = SOURCE_COST * (BEAM_COST if has_jones else n_stokes)
    has_scalar_model = is_predicted and n_stokes == 1 and not has_jones
    vis_cost = 1 + sum(n_sources) * source_cost / len(corr_names)
    return options.apply_p_jones and not predictor_rotates, has_scalar_model, vis_cost


def with_beam(setup: Setup, partitions: list[Partition]) -> Setup:
    options = setup.config.input_model
    if not options.beam:
        return setup
    kinds = {"I" if p.corr_names == ("I",) else hands_of(p.corr_names) for p in partitions}
    if kinds not in ({"XY"}, {"RL"}):
        raise ConfigError(
            "input_model.beam needs data from one kind of feed, linear or circular. "
            "Unset it, or narrow input_ms.select_ddids."
        )
    needs_cross_hands = any(len(partition.corrs) == 4 for partition in partitions)
    return replace(setup, beam=read_beam(options, kinds.pop(), needs_cross_hands))


def with_fluxes(setup: Setup, metadata: Metadata, selected: Array) -> Setup:
    """Set `apparent_jy`, if needed, for the field and window of the first selected INTEGRATION.

    By these fluxes, faint directions get longer intervals and wider smoothing.
    """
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


def check_pointing(setup: Setup, partition: Partition) -> None:
    models = setup.models.values() or [setup.directions]
    for term in (term for term in partition.terms if term.gain_type.is_linearised):
        for number in term.free_directions:
            if not all(model and model[number].position for model in models):
                raise ConfigError(
                    f"{term.name} needs to know where direction {number} lies. Give it a sky model "
                    f"in input_model.recipe, or add it to {term.name}.pinned_directions."
                )


def sky_advice(setup: Setup, partitions: list[Partition]) -> Iterator[str]:
    by_model = grouped(partitions, lambda part: id(setup.models.get(part.keys["FIELD_ID"])))
    found = (text for some in by_model.values() for text in _model_advice(setup.of(some[0]), some))
    yield from dict.fromkeys(found)
    yield from smearing_advice(setup, partitions)


def _model_advice(setup: Setup, partitions: list[Partition]) -> Iterator[str]:
    """Of partitions that have the same model."""
    freq_hz = np.unique(np.concatenate([partition.freq_hz for partition in partitions]))
    fields = {partition.keys["FIELD_ID"]: partition.field_name for partition in partitions}
    # Beside a column, which models the field, a sky model may well hold only distant sources.
    if setup.skies and not setup.columns:
        yield from _distance_advice(setup, fields)
    images = [sky for sky in setup.skies if isinstance(sky, Image)]
    if n_beyond := max((np.sum(~image.bands_of(freq_hz)[1]) for image in images), default=0):
        yield (
            f"{n_beyond} channel(s) lie in no band of the model images. Each takes the nearest. "
            "Image those channels too, or leave them out with input_ms.select_channels."
        )
    yield from _spectrum_advice(setup, freq_hz[[0, -1]])
    if setup.beam and setup.n_model:
        yield from _beam_advice(setup, fields, freq_hz)
        yield from _pointing_advice(setup, partitions[0])


def _distance_advice(setup: Setup, fields: dict[int, str]) -> Iterator[str]:
    for field, name in fields.items():
        cosines = [(sky.vectors @ unit_vectors(*setup.centres[field])).max() for sky in setup.skies]
        if (nearness := max(cosines)) < np.cos(FAR_FROM_FIELD_RAD):
            yield (
                f"The nearest source of the sky model is {np.degrees(np.arccos(nearness)):.0f}° "
                f"from field {field} ({name}). Check the model, or set input_ms.select_fields."
            )


def _spectrum_advice(setup: Setup, ends_hz: Array) -> Iterator[str]:
    """`ends_hz` is (2,): the lowest and highest channel."""
    skies = [(direction.name, sky) for direction in setup.directions for _, sky in direction.skies]
    for name, sky in skies:
        if not isinstance(sky, Catalogue):
            continue
        table = sky.table
        has_rm = (table["rm"] != 0) & np.isfinite(table["rm_reference_hz"])
        used_hz = np.where(table["spectrum"].any(axis=1), table["reference_hz"], np.nan)
        used_hz = np.where(has_rm & np.isnan(used_hz), table["rm_reference_hz"], used_hz)
        low_hz, high_hz = ends_hz[0] / FAR_IN_FREQUENCY, ends_hz[1] * FAR_IN_FREQUENCY
        is_far = (used_hz < low_hz) | (used_hz > high_hz)
        stated, seen = sky.brightness.sum(), abs(sky.stokes(ends_hz, (0,))).sum(axis=(0, 1))
        if is_far.any():
            yield (
                f"{is_far.sum():,} source(s) of {name} have a reference frequency such as "
                f"{used_hz[is_far][0]:g} Hz, and the data begin at {ends_hz[0]:.4g} Hz. Give the "
                "catalogue's reference frequencies in Hz."
            )
            return
        if stated and not stated / FAR_IN_FLUX < seen.max() < stated * FAR_IN_FLUX:
            yield (
                f"The spectra of {name} take it from {stated:.3g} Jy to {seen.max():.3g} Jy in "
                "this band. Check its spectral terms, and that it was made for these frequencies."
            )
            return


def _beam_advice(setup: Setup, fields: dict[int, str], freq_hz: Array) -> Iterator[str]:
    """`freq_hz` is (n_chan,), over all partitions."""
    beam, catalogues = setup.beam, [sky for sky in setup.skies if isinstance(sky, Catalogue)]
    assert beam
    if not catalogues and all(term.type != "pointing" for term in setup.config.terms.values()):
        yield (
            "input_model.beam does nothing, since images and columns are taken as apparent. "
            "Unset it, or give input_model.recipe a catalogue."
        )
        return
    low, high = beam.freq_hz[[0, -1]]
    if n_beyond := np.sum((freq_hz < low * (1 - 1e-9)) | (freq_hz > high * (1 + 1e-9))):
        yield (
            f"{n_beyond} channel(s) lie outside the beam's {low / 1e6:g} to {high / 1e6:g} MHz. "
            "Its nearest plane is scaled with the wavelength. Give a beam for the whole band."
        )
    if not catalogues:
        return
    for field, name in fields.items():
        lmn = offsets(np.concatenate([sky.vectors for sky in catalogues]), setup.centres[field])
        is_outside = beam.is_outside(lmn[:, 0] + 1j * lmn[:, 1], freq_hz.max()) | (lmn[:, 2] < -1)
        if is_outside.any():
            yield (
                f"{is_outside.sum():,} of {len(lmn):,} sources lie outside the beam cube in field "
                f"{field} ({name}), at least at some parallactic angles. They get the value at its "
                "edge. Give a wider cube, or leave them out."
            )


def _pointing_advice(setup: Setup, partition: Partition) -> Iterator[str]:
    assert setup.beam
    for term in (term for term in partition.terms if term.gain_type.is_linearised):
        others = [other for other in partition.terms if other.options.type != "parallactic_angle"]
        if term.name != others[-1].name:
            yield f"{term.name} stands for the beam, so it should be the last of solver.terms."
        for number in term.free_directions:
            position = setup.directions[number].position
            assert position
            for _, sky in setup.directions[number].skies:
                squares = ((sky.vectors - unit_vectors(*position)) ** 2).sum(axis=1)
                spread = np.sqrt(np.average(squares, weights=sky.brightness + 1e-30))
                if spread > WIDEST_DIRECTION * np.ptp(setup.beam.l):
                    yield (
                        f"Direction {number} is spread over {np.degrees(spread):.2g}°, and "
                        f"{term.name} has one gain for it. Divide it, or add it to {term.name}."
                        "pinned_directions."
                    )
