"""mpical unlock"""

import argparse
from functools import partial

from mpical.run.recovery import clear_claims, give_up
from mpical.storage.files import locate


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "mpical unlock",
        description="Clear the claims of a run that has died on another host, so that it can be "
        "resumed. Should that run live after all, it stops before it replaces anything more.",
    )
    parser.add_argument(
        "path", type=partial(locate, "PATH"), metavar="PATH", help="a set or store that it claimed"
    )
    parser.add_argument(
        "--discard",
        action="store_true",
        help="instead, delete the results that a stopped run has staged in this Measurement Set",
    )
    parsed = parser.parse_args(arguments)
    if parsed.discard:
        begun = give_up(parsed.path)
        print(f"Discarded what was staged in {parsed.path}.")
        if begun:
            print(f"WARNING: {' and '.join(begun)} may be part old and part new.")
        return
    cleared = {str(output.resolve()): holder for output, holder in clear_claims(parsed.path)}
    for output, holder in cleared.items():
        print(f"Cleared the claim on {output} of {holder}.")
    if not cleared:
        print(f"Nothing has claimed {parsed.path}.")
