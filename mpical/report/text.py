"""Plain tables and quantities, which read the same on a terminal and in a batch log."""

from collections.abc import Sequence
from datetime import datetime, timedelta

Table = tuple[list[str], Sequence[Sequence[object]]]
"""A header, and rows."""


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def count(n: int, noun: str) -> str:
    plural = f"{noun[:-1]}ies" if noun.endswith("ity") else f"{noun}s"
    return f"{n:,} {noun if n == 1 else plural}"


def listed(words: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def percent(part: float, whole: float = 1) -> str:
    """Neither 0% nor 100% is ever the result of rounding."""
    if part in (0, whole):
        return "100%" if part else "0%"
    share = 100 * part / whole
    return "<0.1%" if share < 0.1 else ">99.9%" if share > 99.9 else f"{share:.1f}%"


def utc(mjd_s: float) -> str:
    seconds = min(max(mjd_s, 0), 2e11)
    return f"{datetime(1858, 11, 17) + timedelta(seconds=round(seconds))}"


def size(n_bytes: float) -> str:
    if n_bytes >= 1e9:
        return f"{n_bytes / 1e9:.2f} GB"
    unit, scale = ("MB", 1e6) if n_bytes >= 1e6 else ("kB", 1e3) if n_bytes >= 1e3 else ("B", 1)
    return f"{n_bytes / scale:.0f} {unit}"
