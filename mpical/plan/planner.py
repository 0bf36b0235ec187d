"""From a configuration and a Measurement Set to a plan."""

from dataclasses import replace

from mpical.config.check import check_config, needs_model
from mpical.config.schema import Config
from mpical.config.values import local_path, parse_recipe
from mpical.errors import ConfigError
from mpical.ms.base import MeasurementSet, open_ms
from mpical.ms.feeds import read_feeds
from mpical.ms.metadata import read_metadata
from mpical.plan import checks
from mpical.plan.advice import advice, output_advice
from mpical.plan.loading import attach_sources, loading_advice
from mpical.plan.model import Plan, Setup
from mpical.plan.partitions import make_partitions, select_integrations
from mpical.plan.tasks import cut_tasks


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
        setup = Setup(
            config, antennas, reference, recipe if needs_model(config) else [], len(recipe) or 1
        )
        turns = config.input_model.apply_p_jones or config.output.apply_p_jones_inv
        if turns or any(term.type == "parallactic_angle" for term in config.terms.values()):
            spws = {window.spw for window in metadata.windows.values()}
            setup = replace(setup, feeds=read_feeds(ms, spws))
        checks.check_directions(setup)
        partitions = make_partitions(setup, metadata)
        checks.check_terms(setup, partitions)
        checks.check_columns(setup, partitions, ms)
    attach_sources(setup, partitions)
    tasks = cut_tasks(partitions)
    if (only := config.mpi.only_task) is not None:
        if only >= len(tasks):
            raise ConfigError(
                f"mpi.only_task is {only}, but the tasks are 0 to {len(tasks) - 1}. "
                "`mpical plan` lists them."
            )
        tasks = [tasks[only]]
    warnings = [
        *advice(setup, partitions),
        *output_advice(setup),
        *loading_advice(setup, partitions),
    ]
    selected = select_integrations(config.input_ms, metadata.integrations)
    return Plan(setup, partitions, tasks, warnings, selected)
