"""Gives a field its flux standard, and warns where that is a poor model of the data."""

from collections.abc import Iterator

import numpy as np

from mpical.arrays import Array
from mpical.config.schema import Config
from mpical.errors import ConfigError
from mpical.ms.base import MeasurementSet
from mpical.ms.fields import FieldDirection
from mpical.plan.smearing import sample_rows, spread_over
from mpical.plan.types import Partition, Setup, grouped
from mpical.sky.catalogue import Catalogue, Component
from mpical.sky.coordinates import LIGHT_SPEED
from mpical.sky.directions import Direction
from mpical.sky.standards import ARCSEC, LEAST_POLARISED_HZ, STANDARDS, StandardSky, find_standard

CENTRED_RAD, CENTRED_FRINGES = 0.5 * ARCSEC, 0.05
"""A standard is at the phase centre if it is nearer than its position is known, or than its size:
this many fringes of its `longest_waves`."""
FLAT_BEAM = 0.07
"""In λ / D from its centre, where a dish's beam has fallen by 1%."""
RANGE_SLACK = 1.02
UHF_HZ = 850e6
"""MeerKAT's L band begins above this."""
FLUX_SCALES = {scale for standard in STANDARDS for scale in standard.spectra}


def standard_of(config: Config, label: str, centre: FieldDirection, freq_hz: Array) -> Direction:
    """Return the standard at a field's phase centre, for its windows' (n_chan,) channels."""
    if centre.fault or not (standard := find_standard(centre.position)):
        nearest = min(STANDARDS, key=lambda item: item.offset_rad(centre.position))
        apart_deg = np.degrees(2 * np.arcsin(min(1, nearest.offset_rad(centre.position) / 2)))
        why = f"the nearest, {nearest.name}, is {apart_deg:.3g}° away"
        raise ConfigError(
            f"input_model.recipe asks for the standard of {label}, which has none: "
            f"{f'its PHASE_DIR {centre.fault}' if centre.fault else why}. Leave the field out with "
            "input_ms.select_fields, or give each its own recipe, as in {NAME: standard, '*': }."
        )
    wanted, spectra = config.input_model.standard, standard.spectra
    scales: list[str] = [scale for scale in wanted if scale in spectra]
    if not scales and FLUX_SCALES.intersection(wanted):
        raise ConfigError(
            f"No scale in input_model.standard has {standard.name}, the standard of {label}. "
            f"Add {' or '.join(spectra)} to that list, or unset it."
        )
    scales += [scale for scale in spectra if freq_hz.max() <= spectra[scale].range_hz[1]]
    scales += [max(spectra, key=lambda scale: spectra[scale].range_hz[1])]

    # Q and U are given on the sky, so they are of no use unless the model turns with the feeds.
    types = {term.type for term in config.terms.values()}
    is_rotated = config.input_model.apply_p_jones or "parallactic_angle" in types
    known = standard.polarisations if is_rotated and freq_hz.max() > LEAST_POLARISED_HZ else {}
    angles: list[str] = [scale for scale in wanted if scale in known]
    angles += [scale for scale in known if np.median(freq_hz) <= known[scale].range_hz[1]]
    angles += list(known)[-1:] or [""]

    centred_rad = max(CENTRED_RAD, CENTRED_FRINGES / standard.longest_waves)
    is_centred = standard.offset_rad(centre.position) < centred_rad
    position = centre.position if is_centred else standard.position
    flux_jy = float(spectra[scales[0]].flux_jy(np.median(freq_hz)))
    table = Catalogue.of([Component(*position, (flux_jy, 0, 0, 0))]).table
    name = f"{standard.name} ({', '.join(filter(None, [scales[0], angles[0]]))})"
    sky = StandardSky(table, standard, scales[0], angles[0])
    return Direction(name, position, skies=[(1, sky)])


def standard_advice(setup: Setup, ms: MeasurementSet, partitions: list[Partition]) -> Iterator[str]:
    if not setup.models:
        return
    for field, parts in grouped(partitions, lambda part: part.keys["FIELD_ID"]).items():
        field_setup = setup.of_field(field)
        for sky in (sky for sky in field_setup.skies if isinstance(sky, StandardSky)):
            subject = f"{sky.standard.name} in field {field} ({parts[0].field_name})"
            freq_hz = np.concatenate([part.freq_hz for part in parts])
            yield from _range_advice(sky, subject, freq_hz)
            yield from _polarisation_advice(sky, subject, parts[0], freq_hz)
            yield from _point_advice(field_setup, ms, sky, subject, parts)


def _range_advice(sky: StandardSky, subject: str, freq_hz: Array) -> Iterator[str]:
    ranges = [("flux", sky.scale, sky.standard.spectra[sky.scale].range_hz, "extrapolated")]
    if scale := sky.polarisation_scale:
        known = sky.standard.polarisations[scale]
        ranges.append(("polarisation", scale, known.range_hz, "kept at its last value"))
    for what, scale, (low, high), fate in ranges:
        if freq_hz.min() < low / RANGE_SLACK or freq_hz.max() > high * RANGE_SLACK:
            yield (
                f"{scale} gives the {what} of {subject} from {low / 1e6:g} to {high / 1e6:g} MHz, "
                f"and the data reach from {freq_hz.min() / 1e6:.5g} to {freq_hz.max() / 1e6:.5g} "
                f"MHz. Beyond, it is {fate}. Narrow input_ms.select_channels, or use another model."
            )


def _polarisation_advice(
    sky: StandardSky, subject: str, partition: Partition, freq_hz: Array
) -> Iterator[str]:
    """Stokes I serves phases, gains that both hands share, and circular feeds' parallel hands."""
    known = sky.standard.polarisations.values()
    if sky.polarisation_scale or not known or freq_hz.max() <= LEAST_POLARISED_HZ:
        return
    is_linear = partition.corr_names[0][0] in "XY"
    for term in (term for term in partition.terms if term.is_solved):
        sees_q = is_linear and not (term.gain_type.unitary or term.options.scalar)
        if sees_q or not term.gain_type.is_diagonal:
            yield (
                f"{subject} is up to {abs(next(iter(known)).fraction(freq_hz)).max():.0%} "
                f"polarised, and {term.name} will absorb that: without parallactic angles, only "
                "its Stokes I is modelled. Set input_model.apply_p_jones=true."
            )
            return


def _point_advice(
    setup: Setup, ms: MeasurementSet, sky: StandardSky, subject: str, parts: list[Partition]
) -> Iterator[str]:
    freq_hz = np.concatenate([part.freq_hz for part in parts])
    standard, centre = sky.standard, setup.pointings[parts[0].keys["FIELD_ID"]]
    offset_rad = standard.offset_rad(centre)
    dish_m = max(filter(None, ms.subtable("ANTENNA", "DISH_DIAMETER")), default=0)
    if not setup.beam and offset_rad * dish_m * freq_hz.max() / LIGHT_SPEED > FLAT_BEAM:
        yield (
            f"{subject} lies {offset_rad / ARCSEC:.0f}″ from the phase centre. If the dishes point "
            "there, their beam takes over 1% of its flux. Give input_model.beam, or a catalogue."
        )
    if len(setup.skies) > 1 or setup.columns:  # The rest of the recipe may hold what it lacks.
        return
    if (longest := _longest_waves(setup, ms, parts)) > standard.longest_waves:
        limit = f"{standard.longest_waves / 1e3:g}"
        yield (
            f"{subject} is modelled as a point, which holds up to {limit} kλ, and the baselines "
            f"reach {longest / 1e3:,.0f} kλ. Set input_ms.select_uv_range='<{limit}klambda', or "
            "give input_model.recipe an image or a catalogue of it."
        )
    telescopes = {str(name).upper() for name in ms.subtable("OBSERVATION", "TELESCOPE_NAME")}
    if "MEERKAT" in telescopes and freq_hz.min() < UHF_HZ:
        yield (
            f"In MeerKAT's UHF band, the neighbours of {subject} add much to its visibilities, "
            "and will ripple the bandpass. Give input_model.recipe a catalogue of the whole field."
        )


def _longest_waves(setup: Setup, ms: MeasurementSet, parts: list[Partition]) -> float:
    """Of the selected baselines, as projected in a sample of integrations, in mid-window."""
    by_freq = sorted(parts, key=lambda part: sum(part.band_hz))
    windows = grouped(by_freq, lambda part: part.keys["DATA_DESC_ID"])
    longest = 0.0
    for scans in spread_over(list(windows.values()), 4):
        band_hz = scans[0].band_hz
        for rows in sample_rows(ms, scans):
            is_used = setup.row_filter.passes(ms, rows, band_hz) & ~ms.read("FLAG_ROW", rows)
            length_m = np.nan_to_num(np.hypot(*ms.read("UVW", rows).T[:2]), posinf=0)[is_used]
            longest = max(longest, length_m.max(initial=0) * sum(band_hz) / 2 / LIGHT_SPEED)
    return longest
