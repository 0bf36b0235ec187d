"""From a configuration and a Measurement Set to a plan."""

from dataclasses import replace

from mpical.config.check import check_config
from mpical.config.schema import Config
from mpical.errors import ConfigError
from mpical.ms.base import MeasurementSet
from mpical.ms.bda import read_averaging
from mpical.ms.forms import open_ms
from mpical.ms.integrations import join_overlapping
from mpical.ms.metadata import Metadata, read_afresh, read_metadata
from mpical.ms.zarr import ZarrSet
from mpical.parallel import Spread, alone
from mpical.plan import checks
from mpical.plan.bins import with_bins
from mpical.plan.chunks import processing_set_advice
from mpical.plan.loading import attach_stored, loading_advice, resolve_types
from mpical.plan.orientation import orient
from mpical.plan.partitions import make_partitions
from mpical.plan.recipes import read_models
from mpical.plan.reference import order_references
from mpical.plan.selection import Selection, select
from mpical.plan.sky import check_pointing, sky_advice, with_beam, with_fluxes
from mpical.plan.standards import standard_advice
from mpical.plan.tasks import cut_tasks
from mpical.plan.types import Plan, Setup
from mpical.plan.warnings import advice, output_advice
from mpical.plan.windows import gather_loaded, join_windows
from mpical.storage.files import locate


def open_input(config: Config) -> MeasurementSet:
    return open_ms(locate("input_ms.path", config.input_ms.path))


def make_plan(config: Config, spread: Spread = alone) -> Plan:
    """Check everything that can be checked before solving, and write nothing."""
    check_config(config)
    resolve_types(config)
    warnings: list[str] = []
    with open_input(config) as ms:
        metadata = read_metadata(ms, spread)
        selection = select(config.input_ms, ms, metadata)
        selected = selection.integrations
        setup = _set_up(config, ms, metadata, selection, warnings)
        if setup.averaging:
            metadata = read_afresh(setup.upsampled(ms), spread)
            integrations = selection.among(metadata.integrations)
        else:
            keys, n_ant = tuple(config.input_ms.group_by), int(setup.has_rows.sum())
            integrations = join_overlapping(ms, selected, keys, n_ant, spread)
        checks.check_directions(setup)
        apart = with_bins(config, make_partitions(setup, metadata, integrations))
        partitions = join_windows(setup, ms, apart, spread)
        ms.read_side_by_side(max(len(partition.windows) for partition in partitions))
        checks.check_terms(setup, partitions)
        checks.check_columns(setup, apart, setup.upsampled(ms))
        warnings += standard_advice(setup, setup.upsampled(ms), apart)
        has_stored_rows = not (setup.averaging or partitions[0].windows)
        writes_chunks = config.output.products and isinstance(ms, ZarrSet) and has_stored_rows
        chunk_rows = ms.storage_edges(config.input_ms.data_column) if writes_chunks else None
    check_pointing(setup, partitions[0])
    setup = with_beam(setup, apart)
    windows = [window for partition in partitions for window in partition.by_window]
    attach_stored(setup, windows)
    for partition in partitions:
        gather_loaded(partition)
    tasks = cut_tasks(setup, partitions, chunk_rows)
    if (only := config.mpi.only_task) is not None:
        if only >= len(tasks):
            raise ConfigError(
                f"mpi.only_task is {only}, but the tasks are 0 to {len(tasks) - 1}. "
                "`mpical plan` lists them."
            )
        tasks = [tasks[only]]
    warnings += [
        *advice(setup, partitions),
        *sky_advice(setup, apart),
        *output_advice(setup),
        *processing_set_advice(setup, ms),
        *loading_advice(setup, windows),
    ]
    return Plan(setup, ms, partitions, tasks, warnings, selected, selection.whole_scans)


def _set_up(
    config: Config, ms: MeasurementSet, metadata: Metadata, chosen: Selection, warnings: list[str]
) -> Setup:
    antennas = metadata.antennas
    has_rows, selected, rows = metadata.has_rows, chosen.integrations, chosen.rows
    references, n_named = order_references(config, ms, antennas, has_rows & rows.antennas)
    directions, models = read_models(config, ms, metadata, selected, warnings)
    averaging = read_averaging(ms, metadata.windows, selected) if config.input_ms.is_bda else None
    setup = Setup(config, antennas, references, directions, models=models, averaging=averaging)
    setup = replace(setup, n_named_references=n_named, has_rows=has_rows, row_filter=rows)
    return with_fluxes(orient(setup, ms, metadata, selected, warnings), metadata, selected)
