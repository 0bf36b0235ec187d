"""Net gains: the product of some terms at every time and channel."""

from collections.abc import Iterator

import numpy as np

from mpical import jones
from mpical.arrays import Array, slices
from mpical.plan.strategy import SLAB_CELLS
from mpical.solve.solution import Solution


def net_gains(terms: list[Solution], n_dir: int) -> Iterator[dict[str, Array]]:
    """Yield the arrays of the store for one run of integrations after another."""
    first = terms[0]
    n_ant, chans = len(first.reasons), np.arange(first.freq_edges[-1])
    for span in slices(first.time_edges[-1], max(1, SLAB_CELLS // (n_ant * n_dir * len(chans)))):
        times = np.arange(span.start, span.stop)
        flagged = np.zeros((n_ant, n_dir, len(times), len(chans)), bool)
        for term in terms:
            flagged |= term.at(term.reasons, times, chans) > 0
        net = jones.product(*(term.gains_at(times, chans) for term in terms))
        gains = [
            np.where(flagged, complex(a == b), net.get((a, b), 0))
            for a, b in first.partition.elements
        ]
        yield {
            "gains": np.transpose(gains, (3, 4, 1, 2, 0)),
            "gain_flags": flagged.transpose(2, 3, 0, 1),
        }
