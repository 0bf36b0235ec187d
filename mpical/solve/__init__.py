"""The engine: reduces visibilities to normal sums, and solves each term on those."""
