"""Pure functions from metadata and options to tasks and their placement."""
