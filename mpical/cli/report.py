"""mpical report"""

import argparse
from functools import partial
from pathlib import Path

from mpical.report.html import MARK, page
from mpical.storage.files import locate
from mpical.storage.publish import making


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "mpical report",
        description="Write one HTML page on a run, with what needs attention first.",
    )
    parser.add_argument("store", type=partial(locate, "STORE"), metavar="STORE")
    parser.add_argument("page", nargs="?", type=Path, help="default: STORE.html, in this folder")
    parsed = parser.parse_args(arguments)
    path = parsed.page or Path(f"{parsed.store.resolve().name}.html")
    with making(path, True, _is_report, [parsed.store]) as output:
        output.partial.write_text(page(parsed.store), "utf-8", errors="xmlcharrefreplace")
    print(f"Wrote {path}")


def _is_report(path: Path) -> bool:
    return (
        path.is_file()
        and path.stat().st_size < 1 << 30
        and MARK.encode() in path.read_bytes()[:200]
    )
