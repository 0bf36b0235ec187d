"""The engine: reduce samples to sums, then solve each term on those."""
