"""What each field of an observation is for: as the user says, by its intents, or as a guess."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mpical.arrays import Array, changes, runs
from mpical.errors import ConfigError
from mpical.ms.base import MeasurementSet
from mpical.ms.fields import read_field_directions
from mpical.ms.metadata import Metadata
from mpical.plan.selection import find_ids
from mpical.report.text import listed
from mpical.sky.standards import STANDARDS, Standard, find_standard

UNPOLARISED = {"J1939-6342": 12e9, "J0408-6545": 3.5e9, "3C147": 5e9, "3C196": 2e9, "3C295": 2e9}
"""The standards that serve for leakage, each up to a frequency in hertz."""
HOUSEKEEPING = ("POINTING", "FOCUS", "ATMOSPHERE", "SIDEBAND", "CONFIGURATION", "OFF_SOURCE")
"""Scans whose intents have these words do not stay on their field."""


@dataclass
class Roles:
    """Fields are given by their ids."""

    standards: dict[int, Standard]
    primary: int = -1
    secondaries: list[int] = field(default_factory=list)
    targets: list[int] = field(default_factory=list)
    polarised: int | None = None
    unpolarised: int | None = None
    """Both are set only if polarisation is to be calibrated."""
    notes: list[str] = field(default_factory=list)
    """Each choice, and why it was made."""


def on_source(metadata: Metadata) -> tuple[Array, list[str]]:
    """Return the (n_time,) integrations that are fit to use, and the intents that are not."""
    every = metadata.integrations
    unfit = [name for name in metadata.intents(every) if any(w in name for w in HOUSEKEEPING)]
    states = [n for n, intents in enumerate(metadata.states) if set(intents) & set(unfit)]
    return every[~np.isin(every["STATE_ID"], states)], unfit


class RoleChooser:
    def __init__(self, ms: MeasurementSet, metadata: Metadata, given: dict[str, list[str]]) -> None:
        """`given` has the fields that were named with --primary, --secondary and --target."""
        self.path, self.metadata, used = ms.path, metadata, on_source(metadata)[0]
        self.times = {n: used[used["FIELD_ID"] == n] for n in np.unique(used["FIELD_ID"]).tolist()}
        self.names = {n: metadata.fields[n].strip() or str(n) for n in self.times}
        directions = read_field_directions(ms, "PHASE_DIR", metadata.integrations)
        found = {n: find_standard(directions[n].position) for n in self.times}
        self.roles = Roles({n: standard for n, standard in found.items() if standard})
        self.given = {
            role: find_ids(f"--{role}", words, self.names, "field", ms.path) if words else []
            for role, words in given.items()
        }

    def choose(self, polarisation: bool) -> Roles:
        roles = self.roles
        self._choose_primary()
        if polarisation:
            self._choose_polarisation()
        self._choose_secondaries()
        calibrators = {roles.primary, roles.polarised, roles.unpolarised, *roles.secondaries}
        others = calibrators | {*roles.standards, *self._with_intent("CALIBRATE_")}
        roles.targets = self._first(
            "Target",
            ("as --target says", self.given["target"]),
            ("by intent", [n for n in self._with_intent("TARGET") if n not in others]),
            ("GUESSED, as no calibrator", [n for n in self.names if n not in others]),
        )
        if not roles.targets:
            raise ConfigError(
                f"{self.path} has no target: every field ({self._listed(self.names)}) is a "
                "calibrator. Name those to calibrate and split with --target."
            )
        if unused := [n for n in self.names if n not in (*calibrators, *roles.targets)]:
            roles.notes.append(f"Not used: {self._listed(unused)}.")
        return roles

    def _choose_primary(self) -> None:
        standards, given = self.roles.standards, self.given["primary"]
        if len(given) > 1:
            raise ConfigError(f"--primary stands for {self._listed(given)}. Name one field.")
        wanted = given or self._with_intent("CALIBRATE_FLUX")
        if not (set(given or standards) & set(standards)):
            cause = f"no field ({self._listed(self.names)}) lies at a standard"
            if wanted:
                cause = f"{self._listed(wanted)} lies at no standard"
            raise ConfigError(
                f"{self.path} has no flux calibrator that mpical knows: {cause}. The standards are "
                f"{', '.join(standard.name for standard in STANDARDS)}. For another source, "
                "write the steps with a model of your own in input_model.recipe."
            )
        bandpass = self._with_intent("CALIBRATE_BANDPASS")

        def merit(n: int) -> tuple[bool, bool, int]:
            return n in bandpass, not standards[n].is_polarised, len(self.times[n])

        (self.roles.primary,) = self._first(
            "Primary (flux, delay and bandpass)",
            ("as --primary says", given),
            ("by intent", _best([n for n in wanted if n in standards], merit)),
            ("GUESSED, as a known standard", _best(list(standards), merit)),
        )

    def _choose_polarisation(self) -> None:
        roles, windows = self.roles, self.metadata.windows
        ddids = np.unique(self.times[roles.primary]["DATA_DESC_ID"]).tolist()
        if any(len(windows[ddid].correlations) < 4 for ddid in ddids):
            raise ConfigError(f"{self.path} lacks the cross-hands. Leave out --polarisation.")
        top_hz, standards = max(windows[ddid].freq_hz.max() for ddid in ddids), roles.standards
        known = [n for n in standards if standards[n].is_polarised]
        plain = [n for n in standards if top_hz <= UNPOLARISED.get(standards[n].name, 0)]
        angle = [n for n in self._with_intent("CALIBRATE_POL") if n in known]
        leakage = [n for n in self._with_intent("CALIBRATE_POL_LEAKAGE") if n not in known]
        if not known or not (plain or leakage):
            lacked = "of known polarisation (3C286 or 3C138), for the cross-hand phase"
            if known:
                lacked = "that is known to be unpolarised, nor one with the intent of leakage"
            raise ConfigError(f"{self.path} has no field {lacked}. Leave out --polarisation.")
        (roles.polarised,) = self._first(
            "Cross-hand delay and phase",
            ("by intent", _best(angle, lambda n: standards[n].name == "3C286")),
            ("as a polarised standard", _best(known, lambda n: standards[n].name == "3C286")),
        )
        (roles.unpolarised,) = self._first(
            "Leakage",
            ("as an unpolarised standard", _best(plain, lambda n: n == roles.primary)),
            ("by intent; it is ASSUMED to be unpolarised", leakage[:1]),
        )

    def _choose_secondaries(self) -> None:
        roles, given = self.roles, self.given
        free = [n for n in self.names if n not in (roles.primary, *given["target"])]
        by_intent = [n for n in self._with_intent("CALIBRATE_PHASE") if n in free]
        unknown = [n for n in free if n not in roles.standards]
        for_amplitude = [n for n in self._with_intent("CALIBRATE_AMPLI") if n in unknown]
        visits = {n: self._visits_s(n) for n in unknown + given["target"]}
        longest_s = max(map(np.median, visits.values()), default=0)
        short = [n for n in unknown if visits[n][1:] and np.median(visits[n]) < longest_s / 2]
        has_intents = self._with_intent("CALIBRATE_")
        roles.secondaries = self._first(
            "Secondary (gains)",
            ("as --secondary says", [n for n in given["secondary"] if n != roles.primary]),
            ("by intent", [] if given["secondary"] else by_intent or for_amplitude),
            ("GUESSED, from short scans", [] if given["secondary"] or has_intents else short),
        )
        if not roles.secondaries:
            roles.notes.append(
                "There is no secondary, so the targets take the primary's gains. Name any with "
                "--secondary."
            )

    def _visits_s(self, field: int) -> list[float]:
        """Return the lengths of a field's scans. Some sets have one scan number throughout."""
        every = self.metadata.integrations
        every = every[np.unique(every["TIME"], return_index=True)[1]]
        scans = runs(np.union1d(changes(every["FIELD_ID"]), changes(every["SCAN_NUMBER"])))
        ours = [every["INTERVAL"][s].sum() for s in scans if every["FIELD_ID"][s.start] == field]
        return ours or [0.0]

    def _first(self, role: str, *ways: tuple[str, list[int]]) -> list[int]:
        """Return the fields of the first way that finds any, and note which that was."""
        for reason, fields in ways:
            if fields:
                self.roles.notes.append(f"{role}: {self._listed(fields)}, {reason}.")
                return fields
        return []

    def _with_intent(self, word: str) -> list[int]:
        intents = self.metadata.intents
        return [n for n, times in self.times.items() if any(word in i for i in intents(times))]

    def _listed(self, fields: list[int] | dict[int, str]) -> str:
        return listed([self.names[n] for n in fields])


def _best(fields: list[int], merit: Callable[[int], tuple[int, ...] | bool]) -> list[int]:
    return sorted(fields, key=merit, reverse=True)[:1]
