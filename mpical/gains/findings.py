"""What a run says of the gains that it has loaded."""

from collections import Counter

from mpical.config.schema import TermOptions


def transfer_findings(
    name: str, options: TermOptions, counts: Counter[str]
) -> tuple[list[str], list[str]]:
    """Return lines for the log, and warnings, from one term's counts over the whole run."""
    return [], []
