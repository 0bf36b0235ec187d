"""mpical plan"""

import argparse

from mpical.config.load import load_config
from mpical.config.values import parse_pins
from mpical.errors import ConfigError
from mpical.plan.memory import fit_budget
from mpical.plan.placement import place
from mpical.report.plan import in_full
from mpical.run.destinations import claim_destinations, claimed_paths
from mpical.run.limits import memory_limits
from mpical.run.resume import find_progress
from mpical.storage.claim import Claims


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "mpical plan", description="Check a configuration and print its tasks. Nothing is written."
    )
    parser.add_argument("config", nargs="+", help="YAML files and section.key=value overrides")
    parser.add_argument("--ranks", type=int, default=1, help="the ranks to plan for (default: 1)")
    parser.add_argument(
        "--hosts", help="a count, or names with commas between (default: those pinned, or 1)"
    )
    parsed = parser.parse_intermixed_args(arguments)
    if parsed.ranks < 1:
        raise ConfigError(f"--ranks cannot be {parsed.ranks}. Give 1 or more.")
    config = load_config(parsed.config)
    names = list(dict.fromkeys(host for host, _ in parse_pins(config.mpi.pins))) or ["host0"]
    if parsed.hosts and parsed.hosts.isdecimal():
        names = [f"host{n}" for n in range(min(int(parsed.hosts), parsed.ranks + 1))]
    elif parsed.hosts:
        names = parsed.hosts.replace(",", " ").split()
    if not 0 < len(names) <= parsed.ranks:
        raise ConfigError("There must be a host, and a rank for each. Check --hosts and --ranks.")
    hosts = [names[rank * len(names) // parsed.ranks] for rank in range(parsed.ranks)]
    with Claims(claimed_paths(config), is_trial=True) as claims:
        found = claim_destinations(config, claims, hosts)
        if found.journal and not found.pinned:
            find_progress(found, found.journal)
    plan = found.plan
    placement = place(plan.setup, plan.tasks, hosts, found.pinned)
    # The job's hosts are unknown, so a rank is allowed all that this one has.
    budget = fit_budget(plan, placement, min(memory_limits().values()), base=0)
    print(in_full(plan, placement, hosts, budget))
