"""Observations with planted gains, and how near a solution comes to them."""
