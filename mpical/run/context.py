"""What a rank has to work with, besides its tasks."""

import tempfile
from pathlib import Path
from typing import NamedTuple

from mpical.gains.write import GainStore
from mpical.ms.base import MeasurementSet
from mpical.ms.writer import Writer
from mpical.plan.types import Setup
from mpical.run.journal import Journal
from mpical.storage import files


class RunContext(NamedTuple):
    """Rank 0 sends one to every rank. A run that writes nothing has no store."""

    setup: Setup
    ms: MeasurementSet
    store: GainStore | None
    writer: Writer | None
    journal: Journal | None

    @property
    def writes_remotely(self) -> bool:
        return any(output and files.is_remote(output.path) for output in (self.store, self.writer))

    @property
    def scratch(self) -> Path:
        """A folder for what does not fit in memory. A node's /tmp is often memory too."""
        if self.store and not files.is_remote(self.store.path):
            return self.store.partial
        return Path(tempfile.gettempdir())
