"""The gain store."""
