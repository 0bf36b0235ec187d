"""mpical config"""

import argparse
from pathlib import Path

from mpical.config.describe import template
from mpical.errors import ConfigError


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "mpical config", description="Write a configuration that holds and explains every default."
    )
    parser.add_argument("file", nargs="?", type=Path, default="user_config.yaml")
    path = parser.parse_args(arguments).file
    if path.exists():
        raise ConfigError(f"{path} exists. Remove it, or give another name.")
    path.write_text(template(), encoding="utf-8")
    print(f"Wrote {path}. Set input_ms.path in it, then run: mpical {path}")
