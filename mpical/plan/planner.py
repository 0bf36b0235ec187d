"""From a configuration and a Measurement Set to a plan."""

from dataclasses import replace
from pathlib import Path

from mpical.config.check import check_config
from mpical.config.schema import Config
from mpical.config.values import parse_recipe
from mpical.errors import ConfigError
from mpical.ms.base import MeasurementSet, open_ms
from mpical.ms.feeds import read_feeds
from mpical.ms.metadata import read_metadata
from mpical.plan import checks
from mpical.plan.advice import advice
from mpical.plan.model import Plan, Setup
from mpical.plan.partitions import make_partitions
from mpical.plan.tasks import cut_tasks


def local_path(option: str, text: str | None) -> Path:
    assert text is not None
    text = text.removeprefix("file://")
    if "://" in text:
        raise ConfigError(f"{option} is a URL, and mpical cannot use those yet. Give a local path.")
    return Path(text).expanduser()


def open_input(config: Config) -> MeasurementSet:
    return open_ms(local_path("input_ms.path", config.input_ms.path))


def make_plan(config: Config) -> Plan:
    """Check everything that can be checked before solving, and write nothing."""
    check_config(config)
    recipe = parse_recipe(config.input_model.recipe)
    with open_input(config) as ms:
        metadata = read_metadata(ms)
        option, antennas = "solver.reference_antenna", metadata.antennas
        reference = checks.find_antenna(option, config.solver.reference_antenna, antennas)
        setup = Setup(config, antennas, reference, recipe)
        if any(term.type == "parallactic_angle" for term in config.terms.values()):
            spws = {window.spw for window in metadata.windows.values()}
            setup = replace(setup, feeds=read_feeds(ms, spws))
        checks.check_directions(setup)
        partitions = make_partitions(setup, metadata)
        checks.check_terms(partitions)
        checks.check_columns(setup, partitions, ms)
    tasks = cut_tasks(partitions)
    if (only := config.mpi.only_task) is not None:
        if only >= len(tasks):
            raise ConfigError(
                f"mpi.only_task is {only}, but the tasks are 0 to {len(tasks) - 1}. "
                "`mpical plan` lists them."
            )
        tasks = [tasks[only]]
    return Plan(setup, partitions, tasks, list(advice(setup, partitions)))
