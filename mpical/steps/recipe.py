"""Writes the standard first-generation recipe for an observation, as steps to read and edit.

The chain is J = G K B D KX X P, in the order of CASA's measurement equation: gain, delay, bandpass,
leakage, cross-hand delay and phase, and the feed's rotation, which the model or the output takes.
"""

import math
import re
import textwrap
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from mpical.config.describe import as_yaml
from mpical.errors import ConfigError, DataError
from mpical.flag.shadows import read_dishes
from mpical.ms.base import MeasurementSet
from mpical.ms.metadata import GROUP_KEYS, Metadata, split_by
from mpical.ms.rows import find_rows
from mpical.ms.zarr import ZarrSet
from mpical.split.sets import set_word
from mpical.steps.roles import Roles, on_source

Sections = dict[str, Any]
ITERATIONS, MIN_SNR, MIN_BASELINES = 50, 3, 4
GAIN_BANDS = 4
"""The gains have at least this many intervals over all the windows, to measure a spectrum."""
CHUNK_VIS, FEWEST_TIMES = 1 << 22, 4
"""A target's chunk has about this many visibilities, and enough times for a burst to stand out."""
JOINED = {"time_interval": 0, "respect_scan_boundaries": False}
"""One solution for all the scans of a field."""


class StandardRecipe:
    def __init__(
        self, ms: MeasurementSet, metadata: Metadata, roles: Roles, has_aoflagger: bool
    ) -> None:
        self.ms, self.metadata, self.roles = ms, metadata, roles
        self.used, unfit = on_source(metadata)
        of_primary, of_targets = (
            set(self._during(fields)["DATA_DESC_ID"].tolist())
            for fields in ([roles.primary], roles.targets)
        )
        self.ddids = sorted(of_primary & of_targets)
        if not self.ddids:
            raise ConfigError(
                f"In {ms.path}, the primary and the targets share no spectral window. Choose "
                "others with --primary and --target."
            )
        self._refuse_averaged()
        if lacking := sorted(of_targets - of_primary):
            roles.notes.append(f"The windows {lacking} are left out: the primary lacks them.")
        windows = [metadata.windows[ddid] for ddid in self.ddids]
        self.n_chan = min(len(window.freq_hz) for window in windows)
        self.is_linear = any(window.correlations[0][0] in "XY" for window in windows)
        self.is_full = roles.polarised is not None
        self.has_aoflagger = has_aoflagger
        n_bands = math.ceil(GAIN_BANDS / len(windows))
        self.gain_chans = math.ceil(max(len(w.freq_hz) for w in windows) / n_bands) * (n_bands > 1)
        n_baselines = int(np.clip(metadata.has_rows.sum() - 3, 0, MIN_BASELINES))
        self.limits = {"min_snr": MIN_SNR, "min_baselines": n_baselines}
        polarisers = [n for n in (roles.polarised, roles.unpolarised) if n is not None]
        self.pattern = f"calibrated/{{field}}.{'zarr' if type(ms) is ZarrSet else 'ms'}"
        self.selection: Sections = {}
        if len(self.ddids) < len(metadata.windows):
            self.selection["select_ddids"] = self.ddids
        if unfit:
            self.selection["select_intents"] = [f"!{intent}" for intent in unfit]
        self.calibrators = list(dict.fromkeys([roles.primary, *polarisers, *roles.secondaries]))

    def text(self, path: str) -> str:
        """`path` is the Measurement Set as the user wrote it."""
        steps = [self._flags(), self._interference(), self._bandpass(), self._gains()]
        steps += [self._fluxscale()] if self.roles.secondaries else []
        steps += [self._leakage(), self._crosshand()] if self.is_full else []
        steps += [self._targets(), *(self._searches() if self.has_aoflagger else [])]
        common = {
            "input_ms": {"path": path, "weight_column": self._weight_column()} | self.selection,
            "solver": {"reference_antenna": "auto"},
            "output": {"flags": False, "report": "report.html"},
        }
        notes = ["The standard recipe. It changes FLAG, and never DATA.", *self.roles.notes]
        lines = [line for note in notes for line in _comment(note, "")]
        lines += ["", "# Every step starts from these sections.", *_sections(common, ""), ""]
        lines.append("steps:")
        for name, meaning, sections in steps:
            lines += [*_comment(meaning, "  "), f"  - name: {name}"]
            lines += [*_sections(sections, "    "), ""]
        return "\n".join(lines)

    def _refuse_averaged(self) -> None:
        """Each window is solved alone, so none may hold just a share of the baselines."""
        primary, windows, baselines = self._during([self.roles.primary]), self.metadata.windows, {}
        for ddid in np.unique(primary["DATA_DESC_ID"]).tolist():
            first = primary[primary["DATA_DESC_ID"] == ddid][:1]
            rows = find_rows(self.ms, {key: int(first[key][0]) for key in GROUP_KEYS}, first)[0]
            ants = (self.ms.read(name, rows).tolist() for name in ("ANTENNA1", "ANTENNA2"))
            baselines[ddid] = {(p, q) for p, q in zip(*ants, strict=True) if p != q}
        for a, b in combinations(filter(baselines.get, baselines), 2):
            apart_hz = abs(windows[a].freq_hz.mean() - windows[b].freq_hz.mean())
            if apart_hz < windows[a].width_hz.sum() / 4 and baselines[a].isdisjoint(baselines[b]):
                raise DataError(
                    f"{self.ms.path} has baseline-dependent averaging: DATA_DESC_IDs {a} and {b} "
                    "hold different baselines in one band. The recipe cannot calibrate that. Use "
                    "the data as they were before averaging, or write steps with input_ms.is_bda."
                )

    def _flags(self) -> tuple[str, str, Sections]:
        meaning = "The old flags are saved first. To flag the start of scans, add scan_start: 10s."
        flag = {"autocorrelations": True, "shadowing": True}
        try:
            read_dishes(self.ms, self.metadata, np.unique(self.used["FIELD_ID"]))
        except DataError as error:
            flag["shadowing"] = False
            self.roles.notes.append(f"Shadowing is not flagged. {error}")
        return "flags", meaning, {"flag": flag}

    def _interference(self) -> tuple[str, str, Sections]:
        meaning = (
            "Flag what a gain for each scan and channel does not fit, and dishes with no signal. "
            "These gains are not used, so the report does not draw them."
        )
        sections = self._run("interference", self.calibrators, {"B": _term("diag_complex", 0, 1)})
        sections["output"] |= {"flags": True, "report": None}
        sections["solver"]["convergence_fraction"] = 0.5
        return "interference", meaning, sections | {"mad_flags": _outliers()}

    def _bandpass(self) -> tuple[str, str, Sections]:
        scans = split_by(self._during([self.roles.primary]), GROUP_KEYS)
        is_long = max(scan["INTERVAL"].sum() for scan in scans) > 60
        terms = {
            "G": _term("phase", "60s" if is_long else 0, 0),
            "K": _term("delay", 0, 0),
            "B": _term("diag_complex", 0, 1) | JOINED | self.limits,
        }
        sections = self._run("bandpass", [self.roles.primary], terms, joins_scans=True)
        sections["solver"]["until_converged"] = True
        meaning = "A delay for each scan of the primary, and one bandpass. G steadies the phases."
        return "bandpass", meaning, sections

    def _gains(self) -> tuple[str, str, Sections]:
        terms = {"G": _term("diag_complex", 0, self.gain_chans) | self.limits}
        meaning = "A gain for each scan of every calibrator. Fields with no recipe are 1 Jy points."
        if self.is_full and self.is_linear:
            terms = {"GP": _term("phase", 0, 0), "G": terms["G"] | {"scalar": True}}
            meaning += " X and Y share an amplitude, or a secondary's Stokes Q would bias it."
        return "gains", meaning, self._run("gains", self.calibrators, terms | self._band())

    def _fluxscale(self) -> tuple[str, str, Sections]:
        options = {
            "primary": "gains/gains.qc/G",
            "primary_field": self._name(self.roles.primary),
            "secondary_fields": list(map(self._name, self.roles.secondaries)),
            "out": "gains/fluxscale.qc",
        }
        meaning = "Measure each secondary's flux, and take it out of the gains."
        return "fluxscale", meaning, {"fluxscale": options}

    def _leakage(self) -> tuple[str, str, Sections]:
        terms = self._antenna_gains(0) | self._band() | {"D": _term("leakage", 0, 1) | JOINED}
        sections = self._run("leakage", [self.roles.unpolarised], terms, joins_scans=True)
        return "leakage", "Leakage in each channel, from an unpolarised source.", sections

    def _crosshand(self) -> tuple[str, str, Sections]:
        shared = JOINED | {"solve_per": "array"}
        terms = self._antenna_gains(0) | self._band() | {"D": self._loaded("leakage", "D", 1)}
        terms["KX"] = _term("delay_and_offset", 0, 0) | shared
        terms["X"] = _term("crosshand_phase", 0, 1) | shared
        sections = self._run("crosshand", [self.roles.polarised], terms, joins_scans=True)
        return "crosshand", "The cross-hand delay and phase.", sections

    def _targets(self) -> tuple[str, str, Sections]:
        terms, secondaries = self._antenna_gains(1), self.roles.secondaries
        for term in terms.values():
            term["load_fields"] = "nearest" if secondaries else self._name(self.roles.primary)
            term["max_gap_time"] = self._gap()
        if secondaries:
            terms["G"]["load_from"] = "gains/fluxscale.qc/G"
        terms |= self._band()
        if self.is_full:
            terms["D"] = self._loaded("leakage", "D", 1)
            terms["KX"] = self._loaded("crosshand", "KX", 0)
            terms["X"] = self._loaded("crosshand", "X", 1)
        sections = self._run("targets", self.roles.targets, terms)
        sections["output"] |= {"split_path": self.pattern, "average_time": 1, "average_freq": 1}
        sections["output"] |= {"apply_p_jones_inv": True} if self.is_full else {}
        sections["input_ms"] |= self._chunks()
        sections["mad_flags"] = _outliers() | {"threshold_global": 0, "use_model": False}
        meaning = (
            "Transfer the gains, and write each target's corrected data to a set of its own. "
            "mad_flags would take a spectral line that is seen on single baselines."
        )
        return "targets", meaning, sections

    def _searches(self) -> Iterator[tuple[str, str, Sections]]:
        """AOFlagger would take a raw bandpass for interference, so it is shown corrected data."""
        words = dict.fromkeys(set_word(n, self.metadata.fields[n]) for n in self.roles.targets)
        for word in words:
            inputs: Sections = {"path": self.pattern.replace("{field}", word)}
            inputs |= {key: None for key in self.selection}
            sections = {"input_ms": inputs, "flag": {"interference": True}}
            yield f"aoflagger_{word}", "Fainter interference, in the new set.", sections

    def _run(
        self, name: str, fields: list[Any], terms: Sections, joins_scans: bool = False
    ) -> Sections:
        if self.n_chan < 4:  # Too few for a delay.
            terms = {key: term for key, term in terms.items() if key not in ("K", "KX")}
        sections: Sections = {"input_ms": {"select_fields": list(map(self._name, fields))}}
        if joins_scans:
            sections["input_ms"]["group_by"] = ["FIELD_ID", "DATA_DESC_ID"]
        standards = {n: self.roles.standards[n] for n in fields if n in self.roles.standards}
        if name not in ("interference", "targets"):
            model: Sections = {"recipe": {self._name(n): "standard" for n in standards}}
            model["recipe"] |= {"*": None} if len(standards) < len(fields) else {}
            is_turned = self.is_linear and any(item.is_polarised for item in standards.values())
            model |= {"apply_p_jones": True} if self.is_full or is_turned else {}
            sections["input_model"] = model
        iterations = [0 if "load_from" in term else ITERATIONS for term in terms.values()]
        sections["solver"] = {"terms": list(terms), "iter_recipe": iterations}
        return sections | terms | {"output": {"gain_directory": f"gains/{name}.qc"}}

    def _loaded(self, step: str, term: str, chans: int, times: int = 0) -> Sections:
        options = {"load_from": f"gains/{step}.qc/{term}"}
        options |= {"time_interval": times, "freq_interval": chans}  # type: ignore[dict-item]
        return options | ({"max_gap_freq": max(2, self.n_chan // 40)} if chans == 1 else {})

    def _band(self) -> Sections:
        return {"K": self._loaded("bandpass", "K", 0), "B": self._loaded("bandpass", "B", 1)}

    def _antenna_gains(self, times: int) -> Sections:
        terms = {"G": self._loaded("gains", "G", self.gain_chans, times)}
        has_phase = self.is_linear and self.is_full
        return {"GP": self._loaded("gains", "GP", 0, times)} | terms if has_phase else terms

    def _chunks(self) -> Sections:
        """A chunk waits in memory while its outliers are found, so that it is read only once."""
        times = self._during(self.roles.targets)
        n_chan = max(len(self.metadata.windows[ddid].freq_hz) for ddid in self.ddids)
        n_times = max(FEWEST_TIMES, math.ceil(CHUNK_VIS / n_chan / times["n_rows"].max()))
        is_cut = n_times < max(map(len, split_by(times, GROUP_KEYS)))
        return {"time_chunk": n_times} if is_cut else {}

    def _gap(self) -> str:
        """The gains bridge one lost scan of a secondary, and no more."""
        solved_s = np.unique(self._during(self.roles.secondaries or [self.roles.primary])["TIME"])
        needed_s = np.unique(self._during(self.roles.targets)["TIME"])
        after = solved_s.searchsorted(needed_s)
        sides = solved_s[np.clip([after - 1, after], 0, len(solved_s) - 1)]
        furthest_s = abs(sides - needed_s).min(axis=0).max()
        return f"{max(10, 5 * math.ceil(2.5 * furthest_s / 300))}min"

    def _weight_column(self) -> str | None:
        """Some writers leave WEIGHT_SPECTRUM empty, or full of zeros."""
        times = self._during([*self.calibrators, *self.roles.targets])
        rows = times["first_row"][np.linspace(0, len(times) - 1, 16).astype(int)]
        for column in ("WEIGHT_SPECTRUM", "WEIGHT"):
            is_filled = column in self.ms.columns() and all(self.ms.cell(column, r) for r in rows)
            if is_filled and any(self.ms.read(column, np.array([r])).any() for r in rows):
                return column
        return None

    def _during(self, fields: list[int]) -> Any:
        return self.used[np.isin(self.used["FIELD_ID"], fields)]

    def _name(self, field: int) -> str | int:
        """A name that is shared, or could be read as a number or a pattern, gives way to the id."""
        name = self.metadata.fields[field].strip()
        is_plain = re.fullmatch(r"\w[\w+.-]*", name) and not name.isdecimal()
        return name if is_plain and self.metadata.fields.count(name) == 1 else field


def _term(kind: str, times: int | str, chans: int) -> Sections:
    return {"type": kind, "time_interval": times, "freq_interval": chans}


def _outliers() -> Sections:
    return {"enable": True, "whitening": "native", "threshold_bl": 5}


def _comment(text: str, indent: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# ")


def _sections(sections: Sections, indent: str) -> list[str]:
    """Each goes on one line if it fits."""
    lines = []
    for name, options in sections.items():
        items = [f"{key}: {as_yaml(value)}" for key, value in options.items()]
        line = f"{indent}{name}: {{{', '.join(items)}}}"
        lines += [line] if len(line) <= 100 else [f"{indent}{name}:"]
        lines += [] if len(line) <= 100 else [f"{indent}  {item}" for item in items]
    return lines
