"""Warnings of what a run will do other than the user may think."""

from collections.abc import Iterator

import numpy as np

from mpical.config.check import MODEL_PRODUCTS
from mpical.plan.checks import lacks_channels
from mpical.plan.partitions import option_length
from mpical.plan.types import Partition, Setup


def advice(setup: Setup, partitions: list[Partition]) -> Iterator[str]:
    config = setup.config
    if setup.n_model > 1 and not any(term.direction_dependent for term in config.terms.values()):
        yield (
            f"The model has {setup.n_dir} directions, but no term is direction_dependent. "
            "The solve will use their sum."
        )
    if setup.feeds:
        yield from _feed_advice(setup, setup.feeds.mounts, partitions)
    for index, term in enumerate(partitions[0].terms):
        alike = [partition.terms[index] for partition in partitions]
        if n_narrow := sum(map(lacks_channels, alike)):
            yield f"{term.name} has too few channels for its slopes in {n_narrow} partition(s)."
        if term.options.type == "crosshand_phase_null_v" and partitions[0].corr_names[0] == "RR":
            yield f"With circular feeds, {term.name} nulls RL − LR, which is Stokes U, and not V."
        elif term.gain_type.fits_cross_hands and not (term.gain_type.equations or setup.n_model):
            yield f"{term.name} needs a polarised model, and input_model.recipe gives none."
        for axis, width in zip(("time", "freq"), term.smoothing, strict=True):
            if width and all(_is_one_interval(part, index, axis) for part in partitions):
                yield (
                    f"{term.name}.smooth_{axis} does nothing, since each chunk has only one "
                    f"interval. Shorten {term.name}.{axis}_interval, or lengthen the chunks."
                )
        if not (term.free_directions or term.is_fixed):
            yield (
                f"{term.name}.pinned_directions holds every direction of the model, so {term.name} "
                "will not be solved. Add a direction to the recipe, or pin fewer."
            )
        for axis in ("time", "freq"):
            if term.is_solved and _exceeds_chunks(setup, partitions, term.name, axis):
                yield (
                    f"{term.name}.{axis}_interval is longer than any chunk, so each interval "
                    f"will be one whole chunk. Chunks end at input_ms.{axis}_chunk and partitions."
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
    if output.flags and config.mad_flags.enable:
        yield "Flags compound: a rerun would start from the outliers flagged now, and flag more."
    if config.mad_flags.enable and not output.flags:
        yield "mad_flags will count outliers but not flag them, since output.flags is false."
    if (
        solver.robust
        and len(solver.iter_recipe) < 2 * len(solver.terms)
        and not solver.until_converged
    ):
        yield (
            "solver.robust reweights between epochs, and solver.iter_recipe has only one, so it "
            "will do nothing. Repeat the recipe, or set solver.until_converged."
        )
    if not setup.directions and set(output.products or []) & set(MODEL_PRODUCTS):
        yield "There is no input_model.recipe, so products will use a 1 Jy source at the centre."


def _feed_advice(setup: Setup, mounts: list[str], partitions: list[Partition]) -> Iterator[str]:
    if others := sorted(set(mounts) - {"alt-az", ""}):
        yield (
            f"Parallactic angles are those of an alt-az mount, but some mounts are "
            f"{', '.join(others)}. Check that such feeds do turn against the sky."
        )
    has_term = any(term.type == "parallactic_angle" for term in setup.config.terms.values())
    rotated = [part for part in partitions if part.applies_p_jones or has_term]
    if any(len(part.corrs) < 4 and part.corr_names[0][0] in "XY" for part in rotated):
        yield (
            "Linear feeds cannot be turned without the cross-hands. Only the diagonal of the "
            "rotation, cos χ, is applied, and that scales the amplitudes. Use four correlations."
        )


def _is_one_interval(partition: Partition, index: int, axis: str) -> bool:
    return (
        len(getattr(partition.terms[index].grid, axis))
        == len(getattr(partition, f"{axis}_chunks")) - 1
    )


def _exceeds_chunks(setup: Setup, partitions: list[Partition], name: str, axis: str) -> bool:
    length, longest = option_length(setup.config, f"{name}.{axis}_interval"), 0.0
    for part in partitions:
        edges = part.time_chunks if axis == "time" else part.freq_chunks
        widths = part.integrations["INTERVAL"] if axis == "time" else part.width_hz
        spans = np.add.reduceat(widths, edges[:-1]) if length.has_units else np.diff(edges)
        longest = max(longest, spans.max())
    return bool(length.amount > longest * (1 + 1e-6))
