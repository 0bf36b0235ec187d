"""mpical plan"""

import argparse

from mpical.config.load import load_config
from mpical.errors import ConfigError
from mpical.plan.planner import make_plan, open_input
from mpical.plan.tasks import place
from mpical.report.plan import in_full


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "mpical plan", description="Check a configuration and print its tasks. Nothing is written."
    )
    parser.add_argument("config", nargs="+", help="YAML files and section.key=value overrides")
    parser.add_argument("--ranks", type=int, default=1, help="the ranks to plan for (default: 1)")
    parsed = parser.parse_intermixed_args(arguments)
    if parsed.ranks < 1:
        raise ConfigError(f"--ranks cannot be {parsed.ranks}. Give 1 or more.")
    config = load_config(parsed.config)
    plan = make_plan(config)
    with open_input(config) as ms:
        storage_edges = plan.setup.upsampled(ms).storage_edges(config.input_ms.data_column)
    print(in_full(plan, place(plan.tasks, parsed.ranks), storage_edges))
