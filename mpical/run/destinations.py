"""Where a run writes, and the checks that it can do so without harm."""

import os
from pathlib import Path

from mpical.config.check import product_columns
from mpical.config.schema import Config
from mpical.config.values import local_path, parse_recipe
from mpical.errors import ConfigError
from mpical.gains.store import GainStore
from mpical.ms.writer import Job, Writer, finish_interrupted_commit, open_writer
from mpical.plan.model import Plan
from mpical.plan.planner import make_plan


def open_store(config: Config) -> GainStore | None:
    if config.mpi.only_task is not None:
        return None
    return GainStore(local_path("output.gain_directory", config.output.gain_directory))


def open_ms_writer(config: Config) -> Writer | None:
    inputs, store = config.input_ms, open_store(config)
    columns = product_columns(config) | ({"FLAG": "|b1"} if config.output.flags else {})
    if not (store and columns):
        return None
    models = [own.name for parts in parse_recipe(config.input_model.recipe) for own in parts]
    read = ("FLAG", inputs.data_column, inputs.weight_column, inputs.sigma_column, *models)
    job = Job(
        str(store.path), columns, inputs.data_column, tuple(filter(None, read)), config.output.flags
    )
    return open_writer(local_path("input_ms.path", inputs.path), job)


def backup_folder(config: Config) -> Path:
    return local_path("output.backup_directory", config.output.backup_directory)


def validated_plan(config: Config) -> Plan:
    if config.input_ms.path:
        finish_interrupted_commit(local_path("input_ms.path", config.input_ms.path))
    plan = make_plan(config)
    if store := open_store(config):
        needed = {
            "input_ms.path": config.input_ms.path,
            "output.log_directory": config.output.log_directory,
            "output.backup_directory": config.output.backup_directory,
        } | {f"{name}.load_from": term.load_from for name, term in config.terms.items()}
        in_use = [local_path(option, text) for option, text in needed.items() if text]
        store.check_destination(config.output.overwrite, [Path.cwd(), *in_use])
    if writer := open_ms_writer(config):
        writer.check()
    if writer and config.output.flags:
        folder = backup_folder(config).resolve()
        nearest = next(own for own in (folder, *folder.parents) if own.exists())
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise ConfigError(
                f"Cannot save flags in {folder}. Choose another output.backup_directory."
            )
    return plan
