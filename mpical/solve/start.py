"""Chooses the first guesses of a chain, so that no term starts near the wrong minimum."""

from collections.abc import Iterator
from enum import Enum, auto

from mpical.plan.model import TermGrid


class Guess(Enum):
    NONE = auto()
    IF_BETTER = auto()
    ALWAYS = auto()
    UNPINNED = auto()
    """Fit every direction, and then take each relative to a pinned one."""


def may_guess(term: TermGrid) -> bool:
    wish = term.options.initial_estimate if term.maths.searches else None
    return not (term.sources or term.maths.is_linearised) if wish is None else wish


def opening_guess(term: TermGrid) -> Guess:
    """χ² cannot judge a delay that has no offset while the phases are still wrong."""
    return Guess.IF_BETTER if term.maths.has_offset or term.sources else Guess.ALWAYS


def head_starts(terms: dict[int, TermGrid]) -> Iterator[tuple[int, Guess]]:
    """Yield the guesses to make before any term is solved, given the terms that may guess."""
    searching = [at for at, term in terms.items() if term.maths.searches]
    plain = [at for at in terms if at not in searching]
    common = [at for at, term in terms.items() if term.n_dir == 1]
    pinning = [at for at, term in terms.items() if len(term.free_directions) < term.n_dir]

    # Until a delay is out, terms that average over frequency see little signal.
    early = searching if searching != list(terms)[:1] else []
    # A delay without an offset lands on a side lobe until some other term has taken the phase.
    if plain and any(at < plain[0] and not terms[at].maths.has_offset for at in searching):
        early = [*searching, plain[0]]
    # A term common to all directions first follows the brightest, which may not be the pinned one.
    # Iteration would undo that slowly, or never.
    if common and pinning:
        early = list(dict.fromkeys([*searching, *common]))
    for at in early:
        if not (common and at in pinning):
            yield at, opening_guess(terms[at])
    for at in pinning if common else []:
        yield at, Guess.UNPINNED
