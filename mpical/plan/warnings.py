"""Warnings of what a run will do other than the user may think."""

from collections.abc import Iterator

import numpy as np

from mpical.config.check import MODEL_PRODUCTS
from mpical.plan.checks import lacks_channels
from mpical.plan.terms import option_length
from mpical.plan.types import Partition, Setup

LONGER = 1.01
"""Timestamps are uneven, so an interval must exceed a chunk by this factor to be longer."""


def advice(setup: Setup, partitions: list[Partition]) -> Iterator[str]:
    config, terms = setup.config, partitions[0].terms
    is_dependent = any(term.options.direction_dependent for term in terms)
    uses_directions = is_dependent or config.output.subtract_directions
    if setup.n_model > 1 and any(term.is_solved for term in terms) and not uses_directions:
        yield (
            f"The model has {setup.n_dir} directions, but no term is direction_dependent. "
            "The solve will use their sum. Set that for a term, or join them with '+'."
        )
    has_term = any(term.options.type == "parallactic_angle" for term in terms)
    rotated = [part for part in partitions if setup.feeds and (part.applies_p_jones or has_term)]
    if any(len(part.corrs) < 4 and part.corr_names[0][0] in "XY" for part in rotated):
        yield (
            "Linear feeds cannot be rotated without the cross-hands. Only the diagonal of the "
            "rotation, cos χ, is applied, and that scales the amplitudes. Use four correlations."
        )
    for index, term in enumerate(terms):
        if term.is_solved:
            yield from _term_advice(setup, partitions, index)
        elif not (term.free_directions or term.is_fixed):
            yield (
                f"{term.name}.pinned_directions holds every direction of the model, so {term.name} "
                "will not be solved. Add a direction to the recipe, or pin fewer."
            )


def _term_advice(setup: Setup, partitions: list[Partition], index: int) -> Iterator[str]:
    """Of a term that is solved."""
    first = partitions[0]
    term = first.terms[index]
    apart = [window for partition in partitions for window in partition.by_window]
    solved = partitions if term.options.combine_windows else apart
    if n_narrow := sum(lacks_channels(partition.terms[index]) for partition in solved):
        yield (
            f"{term.name} has too few channels for its slopes in {n_narrow} partition(s). Leave "
            "the narrow windows out with input_ms.select_ddids."
        )
    # Leakage inside the term puts signal in the cross-hands, as a polarised model does.
    inner = [other.gain_type for other in first.terms[index + 1 :]]
    is_unpolarised = any(p.has_scalar_model or not setup.of(p).n_model for p in partitions)
    is_unpolarised &= all(other.is_diagonal or other.intervals for other in inner)
    if term.options.type == "crosshand_phase_null_v" and first.corr_names[0] == "RR":
        yield (
            f"With circular feeds, {term.name} nulls RL − LR, which is Stokes U, and not V. Use "
            "the type crosshand_phase, with a polarised model."
        )
    elif term.gain_type.fits_cross_hands and term.fits_chi2 and is_unpolarised:
        yield f"{term.name} needs a polarised model, and input_model.recipe gives none."
    if term.gain_type.is_ambiguous and any(len(part.freq_chunks) > 2 for part in partitions):
        yield (
            f"{term.name} is known only up to 180°, and is made continuous only within a chunk, so "
            "Stokes U may change its sign between chunks. Set input_ms.freq_chunk=0."
        )
    for axis, width in zip(("time", "freq"), term.smoothing, strict=True):
        if width and all(_is_one_interval(part, index, axis) for part in partitions):
            yield (
                f"{term.name}.smooth_{axis} does nothing, since each chunk has only one "
                f"interval. Shorten {term.name}.{axis}_interval, or lengthen the chunks."
            )
        if _exceeds_chunks(setup, partitions, term.name, axis):
            yield (
                f"{term.name}.{axis}_interval is longer than any chunk, so each interval will be "
                f"one whole chunk. Chunks end at input_ms.{axis}_chunk and partitions. Set it to 0 "
                "if that is what you want."
            )


def output_advice(setup: Setup) -> Iterator[str]:
    config = setup.config
    output, solver = config.output, config.solver
    effects = {
        config.input_ms.data_column: "calibrate data that are already changed",
        config.input_ms.weight_column: "start from these weights, and change them again",
        config.input_ms.sigma_column: "take these weights for sigmas",
    } | {name: "take them for the model" for name in setup.columns}
    for column in filter(effects.__contains__, output.columns or []):
        yield (
            f"{column} is both an input and an output. Its values will be replaced, and a rerun "
            f"would {effects[column]}. `mpical backup` can save it first."
        )
    has_epochs = len(solver.iter_recipe) >= 2 * len(solver.terms) or solver.until_converged
    if solver.robust and not has_epochs:
        yield (
            "solver.robust reweights between epochs, and solver.iter_recipe has only one, so it "
            "will do nothing. Repeat the recipe, or set solver.until_converged."
        )
    if output.split_path and not (config.input_ms.weight_column or config.input_ms.sigma_column):
        yield (
            "The weights in output.split_path will follow the gains, but not the noise, since the "
            "data's weights are taken to be 1. Set input_ms.weight_column."
        )
    if not setup.directions and set(output.products or []) & set(MODEL_PRODUCTS):
        yield "There is no input_model.recipe, so products will use a 1 Jy source at the centre."


def _is_one_interval(partition: Partition, index: int, axis: str) -> bool:
    n_intervals = len(getattr(partition.terms[index].grid, axis))
    return n_intervals == len(getattr(partition, f"{axis}_chunks")) - 1


def _exceeds_chunks(setup: Setup, partitions: list[Partition], name: str, axis: str) -> bool:
    length = option_length(setup.config, f"{name}.{axis}_interval")
    return bool(length.amount) and all(
        length.amount > _longest_chunk(part, axis, length.has_units) * LONGER for part in partitions
    )


def _longest_chunk(partition: Partition, axis: str, has_units: bool) -> float:
    """Return integrations or channels, or else seconds by the clock or hertz."""
    edges = partition.time_chunks if axis == "time" else partition.freq_chunks
    if not has_units:
        return float(np.diff(edges).max())
    if axis == "freq":
        return float(np.add.reduceat(partition.width_hz, edges[:-1]).max())
    time_s = partition.integrations["TIME"]
    step_s = np.median(np.diff(time_s)) if len(time_s) > 1 else 0
    last_s = max(step_s, partition.integrations["INTERVAL"].max())
    return float((time_s[edges[1:] - 1] - time_s[edges[:-1]]).max() + last_s)
