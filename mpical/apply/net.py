"""Net gains: the product of some terms at every time and channel."""

from collections.abc import Iterator

import numpy as np

from mpical import jones
from mpical.arrays import Array, slices
from mpical.plan.strategy import GAIN_SLAB_CELLS
from mpical.solve.solution import Solution


def net_gains(terms: list[Solution], n_dir: int) -> Iterator[dict[str, Array]]:
    """Yield the store's (n_time, n_chan, n_ant, n_dir, ...) arrays, a slab of time at a time."""
    n_ant, n_times = terms[0].grid.n_ant, terms[0].grid.time.items.stop
    chans, elements = np.arange(terms[0].grid.n_chan), terms[0].partition.elements
    for span in slices(n_times, max(1, GAIN_SLAB_CELLS // (n_ant * n_dir * len(chans)))):
        times = np.arange(span.start, span.stop)
        flagged = np.zeros((n_ant, n_dir, len(times), len(chans)), bool)
        for term in terms:
            flagged |= term.flags_at(times, chans)
        net = jones.product(*(term.gains_at(times, chans) for term in terms))
        gains = [np.where(flagged, complex(a == b), net.get((a, b), 0)) for a, b in elements]
        yield {
            "gains": np.transpose(gains, (3, 4, 1, 2, 0)),
            "gain_flags": flagged.transpose(2, 3, 0, 1),
        }
