"""Finds the antennas that a term's `tie_antennas` names."""

from fnmatch import fnmatchcase

import numpy as np

from mpical.arrays import Array
from mpical.errors import ConfigError, suggest
from mpical.plan.types import Setup


def tied_sets(setup: Setup, term: str) -> Array:
    """Return (n_ant,): the first antenna of each one's tie. Those in no row stay by themselves."""
    option, names = f"{term}.tie_antennas", [name.strip() for name in setup.antennas]
    has_rows = np.broadcast_to(setup.has_rows, len(names))
    sets, tie_of = np.arange(len(names)), dict[int, str]()
    for tie in setup.config.terms[term].tie_antennas:
        patterns, label = ([tie], tie) if isinstance(tie, str) else (tie, f"[{', '.join(tie)}]")
        members = sorted({ant for text in patterns for ant in _matches(option, text, names)})
        if len(members) < 2:
            raise ConfigError(
                f"{option}: {label} names fewer than two antennas, so it ties nothing. Each item "
                "is a tie of its own: write one like CS*, or as an inner list, like [[a, b]]."
            )
        if twice := [ant for ant in members if ant in tie_of]:
            raise ConfigError(
                f"{option}: {names[twice[0]]} is in both {tie_of[twice[0]]} and {label}. Narrow "
                "one of them, or join them in one list."
            )
        tie_of |= dict.fromkeys(members, label)
        members = [ant for ant in members if has_rows[ant]]
        if len(members) == has_rows.sum():
            raise ConfigError(
                f"{option}: {label} ties every antenna. For that, set {term}.solve_per=array."
            )
        sets[members] = members[:1]
    return sets


def _matches(option: str, pattern: str, names: list[str]) -> list[int]:
    """Case is ignored only if nothing matches otherwise."""
    for fold in (str, str.lower):
        if found := [
            ant
            for ant, name in enumerate(names)
            if name == pattern or fnmatchcase(fold(name), fold(pattern))
        ]:
            return found
    raise ConfigError(f"{option}: no antenna matches {pattern}. {suggest(pattern, names)}")
