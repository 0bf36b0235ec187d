"""A run that only applies gains and splits, and so need read its data only once.

Outliers are known only when a whole chunk has been seen. Until then, its products wait in memory.
"""

import numpy as np

from mpical.arrays import Array
from mpical.config.check import needs_model, product_columns
from mpical.config.schema import Config
from mpical.plan.bins import averaging_lengths, time_bins

SPLIT_VALUE_BYTES = 8 + 4 + 2
"""For each correlation: its datum, its weight, and its flags before and after."""


def holds_products(config: Config) -> bool:
    return bool(config.mad_flags.enable and config.output.split_path) and not needs_model(config)


def held_bytes(config: Config) -> int:
    """Return what is held for each correlation of a visibility, besides its residual."""
    written = sum(np.dtype(kind).itemsize for kind in product_columns(config).values())
    roots = 4 * (config.mad_flags.enable and not config.mad_flags.use_model)
    return roots + holds_products(config) * (SPLIT_VALUE_BYTES + written)


def fit_chunks(config: Config, integrations: Array, edges: Array) -> Array:
    """Move the edges of chunks, among (n_time,) INTEGRATIONs, so that they cut no bin.

    A last chunk that is under half as long as the first has too few data to tell outliers by, and
    joins the one before.
    """
    if len(edges) < 3 or not holds_products(config):
        return edges
    bins = time_bins(integrations, averaging_lengths(config)[0])
    edges = np.unique(bins[bins.searchsorted(edges)])
    return np.delete(edges, -2) if 2 * (edges[-1] - edges[-2]) < edges[1] else edges
