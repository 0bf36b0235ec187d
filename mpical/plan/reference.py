"""The order in which antennas are tried as the reference."""

import numpy as np

from mpical.arrays import Array
from mpical.config.schema import Config
from mpical.errors import ConfigError, suggest
from mpical.ms.base import MeasurementSet

OPTION = "solver.reference_antenna"


def order_references(
    config: Config, ms: MeasurementSet, antennas: list[str], has_rows: Array
) -> tuple[list[int], int]:
    """Return every antenna in order of preference, and how many of them the user has named.

    Those named come first, and the others follow from the first one on.
    """
    wanted = config.solver.reference_antenna
    words = [word.strip() for word in (wanted.split(",") if isinstance(wanted, str) else wanted)]
    if isinstance(wanted, str) and wanted.removeprefix("name:").strip() in map(str.strip, antennas):
        words = [wanted]
    if not words or ([word.lower() for word in words] == ["auto"] and words[0] not in antennas):
        return _from_the_centre(ms, has_rows), 0
    named = list(dict.fromkeys(find_antenna(OPTION, word, antennas) for word in words))
    others = np.roll(np.arange(len(antennas)), -named[0]).tolist()
    return list(dict.fromkeys([*named, *others])), len(named)


def _from_the_centre(ms: MeasurementSet, has_rows: Array) -> list[int]:
    """Short baselines see the most flux and the least atmosphere."""
    cells = ms.subtable("ANTENNA", "POSITION")
    positions = np.nan_to_num([np.zeros(3) if cell is None else cell for cell in cells])
    distances = np.linalg.norm(positions - np.median(positions[has_rows], axis=0), axis=1)
    return np.lexsort([distances, ~has_rows]).tolist()


def find_antenna(option: str, text: str, antennas: list[str]) -> int:
    """Return the index that an index, a name or `name:NAME` stands for."""
    if text.isdecimal():
        if int(text) >= len(antennas):
            raise ConfigError(
                f"{option} is {text}, but the antennas are numbered 0 to {len(antennas) - 1}. "
                "Give one of those, or a name as name:NAME."
            )
        return int(text)
    name, names = text.removeprefix("name:").strip(), [name.strip() for name in antennas]
    matches = [index for index, other in enumerate(names) if other == name] or [
        index for index, other in enumerate(names) if other.lower() == name.lower()
    ]
    if not matches:
        raise ConfigError(
            f"{option}: no antenna is called {name}. {suggest(name, filter(None, names))}"
        )
    if len(matches) > 1:
        raise ConfigError(f"{option}: antennas {matches} are all called {name}. Give an index.")
    return matches[0]
