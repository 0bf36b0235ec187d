"""The order in which antennas are tried as the reference."""

import numpy as np

from mpical.arrays import Array
from mpical.config.schema import Config, Solver
from mpical.errors import ConfigError, suggest
from mpical.ms.base import MeasurementSet

OPTION = "solver.reference_antenna"
AUTO = "auto"


def order_references(
    config: Config, ms: MeasurementSet, antennas: list[str], has_rows: Array
) -> tuple[list[int], int]:
    """Return every antenna in order of preference, and how many of them the user has named.

    Those named come first. The others follow from the first one on, or with `auto` from the
    array's centre outwards. Of those, any that lack (n_ant,) `has_rows` come last.
    """
    wanted, names = config.solver.reference_antenna, [name.strip() for name in antennas]
    if wanted == Solver().reference_antenna:
        wanted = str(has_rows.argmax())
    if isinstance(wanted, str):  # A name may have a comma in it.
        is_one = wanted.removeprefix("name:").strip() in names
        wanted = [wanted] if is_one else wanted.split(",")
    words = [word.strip() for word in wanted if word.strip()]
    given = [word for word in words if word.lower() != AUTO or word in names]
    named = list(dict.fromkeys(_find_antenna(word, names, has_rows) for word in given))
    if named and given == words:
        distances = (np.arange(len(names)) - named[0]) % len(names)
    else:
        distances = _distances_from_the_centre(ms, has_rows)
    return list(dict.fromkeys([*named, *np.lexsort([distances, ~has_rows]).tolist()])), len(named)


def _distances_from_the_centre(ms: MeasurementSet, has_rows: Array) -> Array:
    """Return (n_ant,) metres. Short baselines see the most flux and the least atmosphere."""
    cells = ms.subtable("ANTENNA", "POSITION")
    positions = np.nan_to_num([np.zeros(3) if cell is None else cell for cell in cells])
    return np.linalg.norm(positions - np.median(positions[has_rows], axis=0), axis=1)


def _find_antenna(text: str, names: list[str], has_rows: Array) -> int:
    """Return the index that an index, a name or `name:NAME` stands for."""
    if text.isdecimal():
        if int(text) >= len(names):
            name = text if text in names else "NAME"
            raise ConfigError(
                f"{OPTION} has {text}, but the antennas are numbered 0 to {len(names) - 1}. "
                f"Give one of those, or a name as name:{name}."
            )
        return int(text)
    name = text.removeprefix("name:").strip()
    matches = [index for index, other in enumerate(names) if other == name]
    matches = matches or [n for n, other in enumerate(names) if other.lower() == name.lower()]
    if not (matches and name):
        in_use = [other for other, is_used in zip(names, has_rows, strict=True) if is_used]
        choices = [f"name:{other}" if other.isdecimal() else other for other in in_use if other]
        raise ConfigError(f"{OPTION}: no antenna is called {name}. {suggest(name, choices)}")
    matches = [index for index in matches if has_rows[index]] or matches[:1]
    if len(matches) > 1:
        raise ConfigError(f"{OPTION}: antennas {matches} are all called {name}. Give an index.")
    return matches[0]
