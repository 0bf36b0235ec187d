"""Visibilities for the solver: a task's rows, read and predicted into blocks."""
