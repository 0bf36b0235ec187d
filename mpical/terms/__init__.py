"""Gain types. Each gives its gain, the derivative of that, and perhaps a first guess.

The names in `__all__` are what a type from another package builds on; see docs/new-types.md.
"""

from mpical.terms.base import Cells, Term
from mpical.terms.hands import HandTerm

__all__ = ["Cells", "HandTerm", "Term"]
