"""The pass after a solve: flags and products, back to the rows that they came from."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpical.apply.baseline import BaselineCorrections, fit_baselines
from mpical.apply.mad import Outliers
from mpical.apply.products import DEROTATED, Evaluator
from mpical.apply.sampling import Sampler
from mpical.arrays import Array, as_slice, runs
from mpical.config.check import needs_model_twice
from mpical.data.block import Rows, VisBlock
from mpical.data.subtask import RankData
from mpical.kernels.planes import EMPTY, INVALID, pack
from mpical.ms.staging import Part
from mpical.ms.writer import RowSink
from mpical.plan.streaming import holds_products
from mpical.solve.sample import DataSample
from mpical.solve.solution import Solutions
from mpical.split.average import Visibilities

SPLIT_PRODUCTS = ["corrected_data", "split_weight"]


class Evaluated(NamedTuple):
    """A block that lacks only its flags."""

    block: VisBlock
    products: dict[str, Array]
    """Each is (n_row, n_chan, n_corr)."""
    failed: Array
    """(n_row, n_chan) masks of the products that could not be made."""
    sampled: tuple[Array, VisBlock] | None


def write_products(
    data: RankData,
    solutions: Solutions,
    writer: RowSink | None,
    spill: Path | None,
    split: Callable[[Rows, Callable[[Array], Iterator[Visibilities]]], None] | None = None,
) -> "OutputPass":
    """Find any outliers and baseline corrections, and then write. Collective over the team.

    spill : a folder for residuals that do not fit in memory
    split : writes some rows to a new set, given a way to get the corrected data of any of them
    """
    output, config = OutputPass(data, Evaluator(data.setup, solutions), writer), data.setup.config
    if (mad := config.mad_flags).enable:
        output.outliers = outliers = Outliers(mad, output.evaluate, data, spill)
        if split and holds_products(config) and not spill:
            evaluated = [(rows, output.hold(rows)) for rows in data.rows()]
            outliers.measure()
            for rows, parts in evaluated:
                split(rows, partial(_among, [output.for_split(part) for part in parts]))
            return output
        read = (block for rows in data.rows() for block in data.reader.blocks(rows.fitted()))
        for block in data.small_blocks() if data.is_kept else read:
            if mad.whitening == "robust" and not data.is_kept:
                data.reweight(block)
            outliers.add(block, output.evaluate(block, *outliers.quantities), outliers.quantities)
        outliers.measure()
    if config.output.compute_baseline_corrections:
        output.corrections = fit_baselines(output.evaluate, output.fitted_blocks(), data)
    # Whether the solve met no visibility that was bad without being flagged.
    is_clean = output.is_solved and not data.counts[EMPTY:].any()
    # The model is needed again only if it is used, or might have spoilt a visibility.
    with_model = needs_model_twice(config) or not is_clean
    for rows in data.rows():
        baselines = data.setup.row_filter.baselines
        if baselines is not None and not (config.output.products or split):
            rows = rows.take(baselines[rows.ant1, rows.ant2])  # The others keep their flags.
        if split:
            is_left = np.ones(len(rows.number), bool)
            split(rows, partial(output.corrected, rows, with_model, is_left))
            if config.output.products:
                output.write(output.blocks(rows.take(is_left), with_model))
        elif config.output.products or not is_clean:
            output.write(output.blocks(rows, with_model))
        else:  # Only the flags of rows that were fitted need reading again.
            output.write(data.reader.flags_alone(rows.fitted()))
            output.write(output.blocks(rows.take(rows.fit_index < 0), with_model=False))
    return output


def _among(parts: list[Visibilities], which: Array) -> Iterator[Visibilities]:
    """Yield some ascending rows of parts that lie end to end."""
    edges = np.cumsum([0, *(len(part.data) for part in parts)])
    for part, first, span in zip(parts, edges, runs(which.searchsorted(edges)), strict=False):
        if len(rows := which[span] - first):
            picks = as_slice(rows)
            yield Visibilities(*(values[picks] for values in part))


def sample_data(data: RankData, solutions: Solutions, done: "OutputPass | None") -> DataSample:
    """Return the report's sample. Unless the pass that is `done` drew it, read just its rows."""
    if done and done.sampler:
        return done.sampler.total()
    quiet = OutputPass(data, Evaluator(data.setup, solutions), None)
    quiet.outliers, sampler = done.outliers if done else None, Sampler(data, quiet.evaluate)
    for rows in data.rows():
        picked = rows.take(sampler.picks(rows))
        for time in np.unique(picked.time):  # The gains of a block's integrations are all held.
            for block in quiet.blocks(picked.take(picked.time == time), with_model=True):
                sampler.add(*sampler.pick(block), quiet._flags(block, np.zeros_like(block.spoilt)))
    return sampler.total()


class OutputPass:
    def __init__(self, data: RankData, evaluate: Evaluator, writer: RowSink | None) -> None:
        self.data, self.evaluate, self.writer = data, evaluate, writer
        self.reader, self.config = data.reader, data.setup.config
        self.outliers: Outliers | None = None
        self.corrections: BaselineCorrections | None = None
        self.lost: Counter[str] = Counter()
        """The visibilities that lose a correlation which was not flagged, by cause."""
        self.changes_flags = False
        self.is_solved = any(solution.term.is_solved for solution in evaluate.terms)
        # After a solve, this pass may read neither the data nor the model.
        is_sampled = self.config.is_sampled and not self.is_solved
        self.sampler = Sampler(data, evaluate) if is_sampled else None
        rotation, output = self.reader.partition.feed_rotation, self.config.output
        for_split = SPLIT_PRODUCTS if output.split_path else []
        self.names = list(dict.fromkeys([*(output.products or []), *for_split]))
        is_derotated = output.apply_p_jones_inv and set(self.names) & DEROTATED
        self.mixes = self.reader.mixes or bool(
            is_derotated and rotation and not rotation.gain_type.is_diagonal
        )
        """Whether each correlation that is written depends on all of the data's."""

    def blocks(self, rows: Rows, with_model: bool) -> Iterator[VisBlock]:
        """Flagged visibilities, and rows that were not fitted, keep the weights that they had."""
        for block in self.reader.blocks(rows, True, with_model):
            self.data.reweight(block)
            yield block

    def fitted_blocks(self) -> Iterator[VisBlock]:
        """Yield the fitted rows. Any outliers that have been found have no weight."""
        layout = self.data.layout
        for rows in self.data.rows():
            for block in self.reader.blocks(rows.fitted()):
                self.data.reweight(block)
                if self.outliers:
                    is_used = ~self.outliers.among(block.rows.fit_index)
                    for plane in map(layout.weight, layout.elements):
                        block.planes[:, plane] *= is_used
                yield block

    def write(self, blocks: Iterator[VisBlock]) -> None:
        for block in blocks:
            self._write_block(self._evaluated(block))

    def corrected(
        self, rows: Rows, with_model: bool, is_left: Array, which: Array
    ) -> Iterator[Visibilities]:
        """Write some of the rows, strike them from (n_row,) `is_left`, and yield their split."""
        is_left[which] = False
        for block in self.blocks(rows.take(which), with_model):
            yield self.for_split(self._evaluated(block))

    def hold(self, rows: Rows) -> list[Evaluated]:
        """Read some rows once, both to look for outliers and for their products."""
        return [self._evaluated(block, self.outliers) for block in self.blocks(rows, False)]

    def for_split(self, evaluated: Evaluated) -> Visibilities:
        """Write a block, and return its split."""
        flags, order = self._write_block(evaluated), np.argsort(self.reader.partition.corrs)
        arrays = [
            *map(evaluated.products.__getitem__, SPLIT_PRODUCTS),
            self.data.layout.unmask(flags),
        ]
        is_stored_so = (np.diff(order) > 0).all()
        return Visibilities(*(a if is_stored_so else a.take(order, axis=2) for a in arrays))

    def _evaluated(self, block: VisBlock, outliers: Outliers | None = None) -> Evaluated:
        """Do all that needs a block's planes, which last only until the next is read."""
        if not self.is_solved:
            self.data.count(block)
        failed, products = np.zeros_like(block.spoilt), {}
        if self.names:
            planes = self.evaluate(block, *self.names)
            products = self._products(block, planes, failed)
            if outliers:
                outliers.add(block, planes, self.names)
        return Evaluated(
            block, products, failed, self.sampler.pick(block) if self.sampler else None
        )

    def _write_block(self, evaluated: Evaluated) -> Array:
        """Return the (n_row, n_chan) masks of the products' flags."""
        output, partition = self.config.output, self.reader.partition
        chans, corrs, layout = self.reader.chans, np.array(partition.corrs), self.data.layout
        block, products, failed, sampled = evaluated
        flags, rows = self._flags(block, failed), block.rows
        if self.sampler and sampled:
            self.sampler.add(*sampled, flags)
        if self.writer is None:
            return flags
        with self.reader.clock.stage("write"):
            for column, name in zip(output.columns or [], output.products or [], strict=True):
                self.writer.put(column, Part(rows.number, products[name], chans, corrs))
            changed = (flags != block.flags).any(axis=1)
            if len(corrs) == partition.cell_shape[1] and self.reader.ms.has_flag_row:
                changed |= (flags.min(axis=1) == layout.every) & ~rows.flag_row
            if output.flags and changed.any():
                values = layout.unmask(flags[changed])
                self.writer.put("FLAG", Part(rows.number[changed], values, chans, corrs))
                self.changes_flags = True
        return flags

    def _products(self, block: VisBlock, planes: Array, failed: Array) -> dict[str, Array]:
        """Return each as (n_row, n_chan, n_corr). Add to the (n_row, n_chan) masks `failed`."""
        output, names, columns = self.config.output, self.names, {}
        n_row, _, n_corr, _, n_chan = planes.shape
        plane_numbers = np.arange(planes[0, ..., 0].size).reshape(len(names), n_corr, 2)
        for name, numbers in zip(names, plane_numbers, strict=True):
            picks = numbers[:, :1].copy() if name.endswith("weight") else numbers
            values = np.empty((n_row, n_chan, picks.size), np.float32)
            pack(planes.reshape(n_row, -1, n_chan), picks, values.reshape(n_row, -1), failed)
            values = values if name.endswith("weight") else values.view(np.complex64)
            if name == "corrected_data" and output.apply_baseline_corrections and self.corrections:
                with np.errstate(all="ignore"):
                    values /= self.corrections.for_rows(block.rows)
                if (is_bad := ~np.isfinite(values)).any():
                    failed |= np.packbits(is_bad, axis=2, bitorder="little")[..., 0]
                    values[is_bad] = 0
            if name == "split_weight" and output.apply_baseline_corrections and self.corrections:
                values *= abs(self.corrections.for_rows(block.rows)) ** 2
            columns[name] = values
        if any(name.startswith("corrected") for name in names):
            failed |= self.evaluate.without_inverse(block.rows)
        return columns

    def _flags(self, block: VisBlock, failed: Array) -> Array:
        """Return the (n_row, n_chan) masks of the flags to write, and count the new ones."""
        flags, rows, layout = block.spoilt, block.rows, self.data.layout
        self.lost["invalid"] += int(np.count_nonzero(block.state == INVALID))
        self.lost["empty"] += int(np.count_nonzero(block.state == EMPTY))
        if self.mixes:
            flags = flags if self.reader.mixes else layout.spread(flags)
            is_partial = block.flags - np.uint8(1) < layout.every - 1  # 0 wraps round to 255.
            if is_partial.any():
                is_partial[rows.flag_row] = False
                is_partial &= block.state < EMPTY if block.state.size else True
                self.lost["mixed correlations"] += int(np.count_nonzero(is_partial))
        causes = {"singular gains": failed, "flagged gains": self.evaluate.without_gains(rows)}
        if self.outliers:
            causes["outliers"], is_fitted = np.zeros_like(flags), rows.fit_index >= 0
            causes["outliers"][is_fitted] = self.outliers.among(rows.fit_index[is_fitted])
        for cause, found in causes.items():
            if not found.any():
                continue
            if self.mixes or cause == "outliers":
                found = layout.spread(found)
            self.lost[cause] += int(np.count_nonzero(found & ~flags))
            if cause != "flagged gains" or self.config.solver.propagate_flags:
                flags = flags | found
        return flags
