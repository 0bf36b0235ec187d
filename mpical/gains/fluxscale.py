"""Finds a secondary calibrator's flux from its gains, and scales them to the primary's.

Solved against a 1 Jy model, the secondary's gains are too large by the root of its flux. So each
antenna measures ln S = 2 (ln |g_secondary| − ln |g_primary|), and their scatter gives the errors.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.errors import ConfigError, DataError, choose
from mpical.gains.format import foreign_item
from mpical.gains.read import CENTROIDS, HAND_REASONS, StoredTerm, match_antennas, open_term
from mpical.gains.write import begin_store
from mpical.storage import files, seal
from mpical.storage.publish import making
from mpical.storage.zarr_groups import Group, group_path, make_folder, note, our_attrs

TYPES = ("diag_complex", "complex", "amplitude")
POWERS = {"gains": 1, "gain_errors": 1, "params": 1, "param_errors": 1, "jhj": -2}
"""How each array goes with the amplitude of the gains."""
OUTLYING_SIGMAS = 5.0
"""An antenna this many standard deviations from the others is left out."""


class Flux(NamedTuple):
    field: str
    freq_hz: float
    flux_jy: float
    flux_error: float
    alpha: float
    alpha_error: float
    """The spectral index and its error are NaN if there is only one frequency."""
    n_antennas: int
    spectrum: list[list[float]]
    """[Hz, Jy] at each frequency that has a measurement."""

    def __str__(self) -> str:
        index = f"spectral index {self.alpha:.3f} ± {self.alpha_error:.3f}"
        if np.isnan(self.alpha):
            index = "no spectral index from one frequency"
        level = f"{self.flux_jy:.5g} ± {self.flux_error:.2g} Jy at {self.freq_hz / 1e6:.1f} MHz"
        return f"{self.field}: {level}, {index} ({self.n_antennas} antennas)"


def scale_fluxes(
    primary: Path,
    secondary: Path,
    out: Path,
    primary_field: str | None = None,
    secondary_fields: Sequence[str] = (),
    overwrite: bool = False,
) -> list[Flux]:
    """Write a store with the scaled gains of the secondaries. Return the flux of each.

    If the fields had their own recipes, the primary is by default the one that had a model, and
    the secondaries are those that had none.
    """
    known, unknown = _by_field(primary), _by_field(secondary)
    modelled = [field for field, term in known.items() if term.attrs.get("MODEL") != ""]
    if not primary_field and len(modelled) != 1:
        raise ConfigError(
            f"{primary} holds {len(known)} fields. Name one with --primary-field."
            if modelled
            else f"Every field of {primary} was solved against 1 Jy. Give the primary a recipe."
        )
    reference = _pick(known, primary_field, primary) if primary_field else modelled[0]
    is_same = primary.resolve() == secondary.resolve()
    fields = [_pick(unknown, name, secondary) for name in secondary_fields]
    others = [field for field in unknown if not (is_same and field == reference)]
    unmodelled = [field for field in others if unknown[field].attrs.get("MODEL") == ""]
    fields = list(dict.fromkeys(fields)) or unmodelled or others
    if not fields:
        raise ConfigError(
            f"{secondary} holds only the primary. Solve the term on both calibrators."
        )
    measured = {field: _measure(known[reference], unknown[field]) for field in fields}
    spectra = [flux for flux, _ in measured.values()]

    recorded = our_attrs(secondary.resolve().parent)
    attrs = {"ms": recorded["ms"]} if "ms" in recorded else {}
    # JSON has no NaN, which is the one value that differs from itself.
    attrs["fluxes"] = [{k: v for k, v in flux._asdict().items() if v == v} for flux in spectra]
    scaled = [(group, measured[field][1]) for field in fields for group in unknown[field].groups]
    if not files.is_remote(out) and out.is_dir() and not any(out.iterdir()):
        overwrite = True
    with making(out, overwrite, lambda path: not foreign_item(path), [primary, secondary]) as store:
        begin_store(store.partial, **attrs)
        make_folder(table := store.partial / secondary.resolve().name)
        for number, (group, fluxes) in enumerate(scaled):
            store.written |= _copy_scaled(group, group_path(table, number), fluxes)
        note(store.partial, complete=True)
    return spectra


def _copy_scaled(group: Group, path: Path, fluxes: dict[float, float]) -> seal.Receipts:
    """Copy a group, with its gains divided by the root of the flux at each frequency."""
    names = files.listing(group.path)
    written = seal.merged(seal.put(path / n, (group.path / n).read_bytes()) for n in names)
    copy = Group(path)
    factor = np.array([fluxes[freq] for freq in copy["gain_freq"].read()])[:, None, None] ** -0.5
    factor = np.where(_hand_flags(copy), 1, factor[..., None])
    for name in filter(copy.__contains__, POWERS):
        values = copy[name].read()
        by_row = factor[..., [0, 0, 1, 1] if values.shape[-1] == 4 else slice(values.shape[-1])]
        written |= copy[name].write(values * by_row ** POWERS[name])
    return written


def _hand_flags(group: Group) -> Array:
    """Return (n_time, n_freq, n_ant, n_dir, 2)."""
    flags = (group["gain_flags"].read() > 0)[..., None].repeat(2, axis=-1)
    if HAND_REASONS in group:
        by_hand = group[HAND_REASONS].read() > 0
        flags &= by_hand | ~by_hand[..., ::-1]
    return flags


def _by_field(path: Path) -> dict[int, StoredTerm]:
    term = open_term(path)
    for group in term.groups:
        if group.attrs["TYPE"] not in TYPES or group["gains"].shape[3] > 1:
            raise ConfigError(
                f"{path} is of type {group.attrs['TYPE']} with {group['gains'].shape[3]} "
                f"direction(s). A flux needs one direction, and one of {', '.join(TYPES)}."
            )
    return term.split(lambda group: group.attrs["FIELD_ID"])


def _pick(fields: dict[int, StoredTerm], text: str, path: Path) -> int:
    one_of_each = StoredTerm([term.groups[0] for term in fields.values()])
    return choose(text, one_of_each.fields, path, "field")


def _log_amplitudes(term: StoredTerm) -> tuple[dict[float, Array], dict[float, float]]:
    """Return, by stored frequency, the median over time of ln |g|, and the centroid of its data.

    The logarithms are (n_ant, n_hand).
    """
    series: dict[float, list[Array]] = {}
    offsets: dict[float, list[Array]] = {}
    for group in term.groups:
        gains, flags = group["gains"].read(), _hand_flags(group)[:, :, :, 0]
        # Each row of a matrix keeps its norm under the unitary factor that data leave open.
        rows = gains[:, :, :, 0].reshape(*gains.shape[:3], min(2, gains.shape[-1]), -1)
        logs = np.log(np.linalg.norm(rows, axis=-1))
        logs[flags[..., : logs.shape[-1]] | ~np.isfinite(logs)] = np.nan
        shifts_hz = group[CENTROIDS].read()[:, :, 0, 1] if CENTROIDS in group else 0.0
        shifts_hz = np.where(flags.all(axis=(2, 3)), np.nan, shifts_hz)
        for index, freq in enumerate(group["gain_freq"].read()):
            series.setdefault(freq, []).append(logs[:, index])
            offsets.setdefault(freq, []).append(shifts_hz[:, index])
        group.release()
    medians = {freq: np.nanmedian(np.concatenate(parts), axis=0) for freq, parts in series.items()}
    shifts = {freq: np.nanmedian(np.concatenate(parts)) for freq, parts in offsets.items()}
    return medians, {freq: freq + float(np.nan_to_num(shift)) for freq, shift in shifts.items()}


def _measure(primary: StoredTerm, secondary: StoredTerm) -> tuple[Flux, dict[float, float]]:
    """Return the spectrum, and the flux in Jy at each of the secondary's frequencies."""
    field = str(secondary.attrs["FIELD_NAME"]).strip() or f"field {secondary.attrs.get('FIELD_ID')}"
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Means of no values.
        (known, _), (unknown, centroids_hz) = _log_amplitudes(primary), _log_amplitudes(secondary)
        solved: list[Any] = [np.isfinite([*logs.values()]).any((0, 2)) for logs in (unknown, known)]
        theirs = match_antennas(secondary.antennas, primary.antennas, *solved)
        if absent := [freq for freq in unknown if freq not in known]:
            raise ConfigError(
                f"The primary has no solution at {absent[0] / 1e6:.6g} MHz, and {field} has. "
                "Solve both with the same channels and freq_interval."
            )
        freq_hz = np.array(list(centroids_hz.values()))
        log_flux = 2 * np.nanmean([unknown[freq] - known[freq][theirs] for freq in unknown], -1)
        log_flux[:, theirs < 0] = np.nan
        offset = np.nanmean(log_flux - np.nanmedian(log_flux, axis=1, keepdims=True), axis=0)
        deviation = abs(offset - np.nanmedian(offset))
        limit = OUTLYING_SIGMAS * 1.4826 * np.nanmedian(deviation) + 1e-9  # σ = 1.4826 MAD
        log_flux = log_flux[:, deviation <= limit]
        mean = np.nanmean(log_flux, axis=1)
    if log_flux.shape[1] < 2:
        raise DataError(
            f"Under two antennas have gains on both the primary and {field}. Check their flags."
        )

    centre_hz = float(np.exp(np.log(freq_hz[np.isfinite(mean)]).mean()))
    x = np.log(freq_hz / centre_hz)

    def line(values: Array) -> Array:
        """Fit ln S = ln S₀ + α x to (n_freq,) values, and return [ln S₀, α]."""
        good = np.isfinite(values)
        if good.sum() > 1:
            return np.polyfit(x[good], values[good], 1)[::-1]
        return np.array([values[good][0], np.nan])

    (level, index), n = line(mean), log_flux.shape[1]
    # A jackknife, since an antenna's error is much the same at all frequencies.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        without = np.array([line(np.nanmean(np.delete(log_flux, a, 1), axis=1)) for a in range(n)])
    level_error, index_error = np.sqrt(n - 1) * without.std(axis=0)
    points = np.transpose([freq_hz, np.exp(mean)])[np.isfinite(mean)].tolist()
    flux_jy = np.exp(level)
    flux = Flux(field, centre_hz, flux_jy, flux_jy * level_error, index, index_error, n, points)
    fluxes = np.exp(np.where(np.isfinite(mean), mean, level + np.nan_to_num(index) * x))
    return flux, dict(zip(unknown, fluxes, strict=True))
