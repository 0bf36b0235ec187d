"""What marks a gain store as ours and as finished, and the reasons that it gives for flags."""

from enum import IntEnum
from pathlib import Path

from mpical.errors import DataError
from mpical.storage.durable import UNFINISHED
from mpical.storage.publish import contents, partial_path
from mpical.storage.zarr_groups import group_paths, our_attrs

GAIN_STORE_VERSION = 1
JOURNAL, RECORD = ".mpical-journal", ".mpical-run.json"
HOUSEKEEPING = {".zgroup", ".zattrs", ".zmetadata", ".DS_Store", JOURNAL, RECORD}
HOUSEKEEPING |= {name + UNFINISHED for name in (".zgroup", ".zattrs", RECORD)}


class Reason(IntEnum):
    """Why a gain is flagged, as `gain_flag_reasons` stores it."""

    NONE = 0
    NO_DATA = 1
    TOO_FEW_DATA = 2
    DIVERGED = 3
    FEW_BASELINES = 4
    LOW_SNR = 5
    NOT_IN_STORE = 6
    NO_SIGNAL = 7
    TOO_FAR = 8
    NO_MODEL = 9
    NOT_JOINED = 10
    OPEN_AMPLITUDE = 11

    @property
    def words(self) -> str:
        return self.name.lower().replace("_", " ")


def check_readable(store: Path) -> None:
    attrs = our_attrs(store)
    if not attrs.get("complete", True) or (not contents(store) and partial_path(store).exists()):
        raise DataError(
            f"The run that was writing {store} has not finished. Resume it, or run it again."
        )
    if not store.is_dir():
        raise DataError(f"There is no gain store at {store}. Check the name.")
    if attrs.get("format_version", GAIN_STORE_VERSION) > GAIN_STORE_VERSION:
        raise DataError(f"{store} was written by mpical {attrs['version']}. Upgrade to read it.")


def foreign_item(store: Path) -> Path | None:
    """Return something at the path that is no part of a gain store, if there is anything."""
    if not store.is_dir():
        return store
    unfinished = not our_attrs(store).get("complete", True)
    for table in (child for child in contents(store) if child.name not in HOUSEKEEPING):
        groups = set(group_paths(table))
        if not table.is_dir() or not (groups or unfinished):
            return table
        for child in table.iterdir():
            holds_gains = any((child / name).is_dir() for name in ("gains", "bl_correction"))
            is_ours = child in groups and (holds_gains or unfinished)
            if child.name not in HOUSEKEEPING and not is_ours:
                return child
    return None
