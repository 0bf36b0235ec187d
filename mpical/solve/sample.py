"""What the report shows of the visibilities, in tables whose size does not grow with the data."""

import base64
from dataclasses import dataclass, field

import numpy as np

from mpical.arrays import Array

POINT = np.dtype(
    [
        *[("draw", "<u4"), ("ant1", "<u2"), ("ant2", "<u2"), ("time_s", "<f8")],
        *[("freq_hz", "<f4"), ("uv_m", "<f4"), ("value", "<c8")],
    ]
)
"""A parallel hand of one row's corrected data, averaged over a bin of channels.

Those with the lowest `draw` are kept. It is a hash of where the point lies, so they are a random
sample, and the same in whatever order the parts are added.
"""
BIN = np.dtype([(name, "<f8") for name in ("x", "n", "n_flagged", "log_chi2", "n_chi2")])
"""Sums in a bin of time or frequency, whose centre is x seconds or hertz.

n and n_flagged count correlations. The logarithm of reduced χ² is summed over n_chi2 rows, so that
the baselines of one bad dish do not drown the rest.
"""
TABLES = {"points": POINT, "time": BIN, "freq": BIN}
MOST_POINTS = 4000
SampleJson = dict[str, dict[str, str]]


@dataclass
class DataSample:
    """It adds over blocks, ranks and tasks."""

    fields: dict[str, dict[str, Array]] = field(default_factory=dict)
    """The TABLES of each field, by its label."""

    def __add__(self, other: "DataSample") -> "DataSample":
        fields = self.fields | other.fields
        for label in self.fields.keys() & other.fields.keys():
            fields[label] = merged([self.fields[label], other.fields[label]])
        return DataSample(fields)

    def as_json(self) -> SampleJson:
        return {
            label: {name: base64.b64encode(rows.tobytes()).decode() for name, rows in of.items()}
            for label, of in sorted(self.fields.items())
        }

    @classmethod
    def from_json(cls, saved: SampleJson) -> "DataSample":
        def tables(texts: dict[str, str]) -> dict[str, Array]:
            return {n: np.frombuffer(base64.b64decode(texts[n]), of) for n, of in TABLES.items()}

        return cls({label: tables(texts) for label, texts in saved.items()})


def merged(parts: list[dict[str, Array]]) -> dict[str, Array]:
    """Join several sets of one field's TABLES."""
    tables = {name: np.concatenate([part[name] for part in parts]) for name in TABLES}
    points = tables["points"]
    tables["points"] = points[np.lexsort([points["time_s"], points["draw"]])[:MOST_POINTS]]
    for axis in ("time", "freq"):
        centres, index = np.unique(tables[axis]["x"], return_inverse=True)
        sums = [np.bincount(index, tables[axis][name]) for name in (BIN.names or ())[1:]]
        tables[axis] = as_table(BIN, centres, *sums)
    return tables


def as_table(dtype: np.dtype, *columns: Array) -> Array:
    """Return (n,) records, given (n,) values of each of their parts."""
    table = np.empty(len(columns[0]), dtype)
    for name, values in zip(dtype.names or (), columns, strict=True):
        table[name] = values
    return table
