"""A set that an earlier step will split off, as far as its source tells of it beforehand."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs

from mpical.arrays import Array, run_means
from mpical.config.schema import Config, InputMs
from mpical.errors import ConfigError, suggest
from mpical.ms.metadata import Metadata, SpectralWindow
from mpical.plan.bins import averaging_lengths, channel_bins
from mpical.plan.selection import Selection, select
from mpical.split.sets import set_path

COLUMNS = ["DATA", "FLAG", "SIGMA", "WEIGHT", "WEIGHT_SPECTRUM"]


class SetPreview:
    """It stands in for a `MeasurementSet` where data are selected and models chosen.

    It has the new fields, windows, channels and columns; but the source's rows, unaveraged.
    """

    def __init__(self, path: Path, maker: Config, source: Any, old: Metadata) -> None:
        self.path, self.source, self.added = path, source, list[str]()
        chosen, pattern = select(maker.input_ms, source, old), maker.output.split_path or ""
        fields = np.unique(chosen.integrations["FIELD_ID"]).tolist()
        fields = [n for n in fields if set_path(pattern, n, old.fields[n]).resolve() == path]
        times = chosen.integrations[np.isin(chosen.integrations["FIELD_ID"], fields)]
        self.ids = {key: np.unique(times[key]) for key in ("FIELD_ID", "DATA_DESC_ID")}
        for key, ids in self.ids.items():
            times[key] = ids.searchsorted(times[key])
        in_time, in_freq = averaging_lengths(maker)
        windows = {}
        for new, ddid in enumerate(self.ids["DATA_DESC_ID"].tolist()):
            window, chans = old.windows[ddid], chosen.chans[ddid]
            edges = channel_bins(chans, window.width_hz[chans], in_freq)
            windows[new] = SpectralWindow(
                new,
                run_means(window.freq_hz[chans], edges),
                np.add.reduceat(window.width_hz[chans], edges[:-1]),
                tuple(window.correlations[corr] for corr in chosen.corrs[ddid]),
            )
        names = [old.fields[n] for n in fields]
        self.metadata = replace(old, fields=names, windows=windows, integrations=times)
        self.has_new_times = in_time != (1, False) or getattr(source, "has_new_times", False)

    def select(self, inputs: InputMs) -> Selection:
        inputs = structs.replace(inputs, select_times=[]) if self.has_new_times else inputs
        return select(inputs, self, self.metadata)  # type: ignore[arg-type]

    def require(self, *columns: str | None) -> None:
        for name in set(filter(None, columns)) - set(self.columns()):
            raise ConfigError(
                f"{self.path} will have no column {name}. {suggest(name, self.columns())}"
            )

    def columns(self) -> list[str]:
        return [*COLUMNS, *self.added]

    def subtable(self, name: str, column: str) -> list[Any]:
        cells = self.source.subtable(name, column)
        return [cells[n] for n in self.ids["FIELD_ID"]] if name == "FIELD" else cells

    def read(self, column: str, rows: Array) -> Array:
        values, ids = self.source.read(column, rows), self.ids.get(column)
        return (
            values if ids is None else np.where(np.isin(values, ids), ids.searchsorted(values), -1)
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(self.source, name)
