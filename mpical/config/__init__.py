"""Options: one typed schema, and what reads, checks and explains it."""
