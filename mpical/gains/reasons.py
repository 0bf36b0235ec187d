"""Why a gain is flagged."""

from enum import IntEnum


class Reason(IntEnum):
    NONE = 0
    NO_DATA = 1
    TOO_FEW_DATA = 2
    DIVERGED = 3
    FEW_BASELINES = 4
    LOW_SNR = 5
    NOT_IN_STORE = 6

    @property
    def words(self) -> str:
        return self.name.lower().replace("_", " ")
