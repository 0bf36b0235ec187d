"""mpical restore"""

import argparse
from functools import partial
from pathlib import Path

from mpical.ms.backup import restore
from mpical.run.recovery import claim_set, finish_commit
from mpical.storage.claim import Claims
from mpical.storage.files import locate


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "mpical restore", description="Put a backup, ours or QuartiCal's, into an existing column."
    )
    parser.add_argument("backup", type=Path)
    parser.add_argument("ms", type=partial(locate, "ms"))
    parser.add_argument("column")
    parser.add_argument("--nthread", type=int, help="accepted for QuartiCal's sake, and ignored")
    parsed = parser.parse_args(arguments)
    with Claims([parsed.ms]) as claims:
        claim_set(parsed.ms, [parsed.column], claims)
        finish_commit(parsed.ms, claims)
        written = restore(parsed.backup, parsed.ms, parsed.column, claims)
    print(f"Restored {' and '.join(written)} of {parsed.ms}")
