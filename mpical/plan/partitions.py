"""Cuts the selected data into partitions and chunks."""

from dataclasses import replace

import numpy as np

from mpical.arrays import Array
from mpical.config.check import needs_residuals
from mpical.config.schema import Config, InputMs, TermOptions
from mpical.errors import ConfigError
from mpical.grid import Axis, Grid, common_edges
from mpical.ms.metadata import Metadata, SpectralWindow, split_by
from mpical.plan.intervals import Clock, freq_chunks, read_clock, time_chunks
from mpical.plan.selection import select_channels, select_corrs
from mpical.plan.sky import model_traits
from mpical.plan.streaming import fit_chunks
from mpical.plan.terms import bandwidth, lay_out_term, option_length
from mpical.plan.types import Partition, Setup, TermPlan
from mpical.terms.base import TermContext
from mpical.terms.polarisation import ParallacticAngle

FEEDS = (("XX", "XY", "YX", "YY"), ("RR", "RL", "LR", "LL"))


def make_partitions(setup: Setup, metadata: Metadata, selected: Array) -> list[Partition]:
    """Group the selected INTEGRATIONs, in the order in which the groups first appear."""
    groups = split_by(selected, tuple(dict.fromkeys(setup.config.input_ms.group_by)))
    layouts: dict[tuple[object, ...], Partition] = {}
    partitions = []
    for number, integrations in enumerate(groups):
        # Most scans are like some earlier one, and there may be many thousands.
        first, clock = integrations[0], read_clock(integrations)
        model = id(setup.models.get(int(first["FIELD_ID"])))
        key = int(first["DATA_DESC_ID"]), model, *layout_key(integrations, clock)
        if key not in layouts:
            layouts[key] = lay_out_chain(setup, _select(setup, metadata, integrations), clock)
        keys: dict[str, int] = {name: int(first[name]) for name in setup.config.input_ms.group_by}
        field_name = metadata.fields[first["FIELD_ID"]]
        partitions.append(layouts[key].named(number, keys, field_name, integrations))
    return partitions


def layout_key(integrations: Array, clock: Clock) -> tuple[bytes, ...]:
    """Equal for (n_time,) INTEGRATIONs that have the same chunks and intervals."""
    return *clock.key, (np.diff(integrations["SCAN_NUMBER"]) != 0).tobytes()


def cut_band(config: Config, widths_hz: Array) -> Array:
    """Return the edges of the frequency chunks, given (n_chan,) widths."""
    return freq_chunks(widths_hz, bandwidth(config, "input_ms.freq_chunk", widths_hz))


def lay_out_chain(setup: Setup, partition: Partition, clock: Clock) -> Partition:
    """Return the partition with its chunks in time, and its terms."""
    config, n_corr, n_time = setup.config, len(partition.corrs), len(partition.integrations)
    chunk = option_length(config, "input_ms.time_chunk")
    edges = time_chunks(clock.steps_s, chunk, clock.slack_s)
    edges = fit_chunks(config, partition.integrations, edges)
    partition = replace(partition, time_chunks=edges, steps_s=clock.steps_s)
    terms = [lay_out_term(setup, partition, clock, name) for name in config.terms]
    feed_rotation = None
    if config.input_model.apply_p_jones or config.output.apply_p_jones_inv:
        gain_type = ParallacticAngle().for_data(TermContext(n_corr, tuple(partition.hand_names)))
        each_integration = Axis.singles(n_time)
        freq = Axis(common_edges(term.grid.freq for term in terms))
        grid = Grid(each_integration, freq, each_integration, freq, np.arange(setup.n_ant))
        feed_rotation = TermPlan("", TermOptions(), gain_type, grid)
    return replace(partition, terms=terms, feed_rotation=feed_rotation)


def _select(setup: Setup, metadata: Metadata, integrations: Array) -> Partition:
    """Return a partition that still lacks its number, its names, and what `lay_out_chain` adds."""
    config, ddid = setup.config, int(integrations["DATA_DESC_ID"][0])
    window = metadata.windows[ddid]
    chans = select_channels(config.input_ms, window, ddid)
    corrs = _select_correlations(config.input_ms, window, ddid)
    corr_names = tuple(window.correlations[corr] for corr in corrs)
    field_setup = setup.of_field(int(integrations["FIELD_ID"][0]))
    applies_p_jones, has_scalar_model, vis_cost = model_traits(field_setup, corr_names)
    return Partition(
        spw=window.spw,
        integrations=integrations,
        chans=chans,
        freq_hz=window.freq_hz[chans],
        width_hz=window.width_hz[chans],
        band_hz=(float(window.freq_hz.min()), float(window.freq_hz.max())),
        cell_shape=(len(window.freq_hz), len(window.correlations)),
        corrs=corrs,
        corr_names=corr_names,
        freq_chunks=cut_band(config, window.width_hz[chans]),
        applies_p_jones=applies_p_jones,
        needs_residuals=needs_residuals(config),
        has_scalar_model=has_scalar_model,
        vis_cost=vis_cost,
        continued_s=setup.averaging.continued_s if setup.averaging else np.empty(0),
    )


def _select_correlations(inputs: InputMs, window: SpectralWindow, ddid: int) -> tuple[int, ...]:
    stored, positions = window.correlations, select_corrs(inputs, window, ddid)
    described = f"DATA_DESC_ID {ddid} holds {', '.join(f'{n} ({i})' for i, n in enumerate(stored))}"
    names = sorted(stored[position] for position in positions)
    usable = [("I",), *(form for f in FEEDS for form in (f, f[::3], f[:1], f[3:]))]
    for order in usable:
        if sorted(order) == names:
            return tuple(stored.index(name) for name in order)
    raise ConfigError(
        f"Cannot calibrate {', '.join(names)}: {described}. With input_ms.select_corr, pick one "
        "or both parallel hands, or all four correlations of linear or circular feeds."
    )
