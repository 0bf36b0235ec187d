"""Ranks: start-up, the scatter, the task loop, and failing together. Only here is MPI used."""
