"""The pass after a solve: flags and products, back to the rows that they came from."""

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from mpical.apply.baseline import BaselineCorrections
from mpical.apply.mad import Outliers
from mpical.apply.products import Evaluator
from mpical.apply.spill import SpillArray
from mpical.arrays import Array
from mpical.config.check import needs_model_twice
from mpical.data.block import Block, TaskRows
from mpical.data.reader import Read
from mpical.data.subtask import RankData
from mpical.kernels.planes import EMPTY, INVALID, USABLE, pack
from mpical.ms.bda import AveragingWriter
from mpical.ms.staging import Part
from mpical.ms.writer import Writer
from mpical.parallel import Team


class Outputs:
    def __init__(
        self,
        share: RankData,
        evaluate: Evaluator,
        make_shelf: Callable[[tuple[int, ...]], SpillArray],
        team: Team,
    ) -> None:
        self.share, self.reader, self.evaluate = share, share.reader, evaluate
        self.config, self.clock = share.reader.setup.config, share.reader.clock
        self.lost: Counter[str] = Counter()
        """The samples that were not flagged and should now be, by cause."""
        self.changes_flags = False
        self.outliers, self.corrections, mad = None, None, self.config.mad_flags
        if mad.enable:
            blocks = self._fitted(robust=mad.whitening == "robust")
            self.outliers = Outliers(mad, evaluate, blocks, make_shelf, share.antennas, team)
        if self.config.output.compute_baseline_corrections:
            self.corrections = BaselineCorrections(evaluate, self._fitted(), share.antennas, team)

    def write(self, writer: Writer | AveragingWriter | None, is_clean: bool) -> None:
        """`is_clean` says that the solve met no sample that was bad without being flagged."""
        for rows in self.share.rows():
            if self.config.output.products or not is_clean:
                # The model is needed again only if it is used, or might have spoilt a sample.
                with_model = needs_model_twice(self.config) or not is_clean
                self._write_rows(writer, self._reads(rows, with_model))
            else:  # Only the flags of rows that were fitted need reading again.
                self._write_rows(writer, self.reader.flags_alone(rows.fitted()))
                self._write_rows(writer, self._reads(rows.take(rows.place < 0), False))

    def _write_rows(self, writer: Writer | AveragingWriter | None, reads: Iterator[Read]) -> None:
        output, partition = self.config.output, self.reader.partition
        where = partition.chans[self.reader.chans], np.array(partition.corrs)
        for read in reads:
            is_bad = np.zeros(read.state.shape, np.uint8)
            columns = self._products(read, is_bad) if output.products else []
            flags = self._flags(read, is_bad.view(bool))
            if writer is None:
                continue
            with self.clock.stage("write"):
                for column, values in zip(output.columns or [], columns, strict=True):
                    writer.put(column, Part(read.rows.numbers, values, *where))
                changed = (flags & ~read.is_all_flagged).any(axis=1)
                if len(where[1]) == partition.cell_shape[1]:
                    changed |= flags.all(axis=1) & ~read.rows.flagged
                if output.flags and changed.any():
                    values = flags[changed][..., None].repeat(len(where[1]), axis=2)
                    writer.put("FLAG", Part(read.rows.numbers[changed], values, *where))
                    self.changes_flags = True

    def _products(self, read: Read, is_bad: Array) -> list[Array]:
        output = self.config.output
        names = output.products or []
        planes = self.evaluate(read.block, *names)
        n_row, _, n_corr, _, n_chan = planes.shape
        numbers = np.arange(planes[0, ..., 0].size).reshape(len(names), n_corr, 2)
        columns = []
        for name, own in zip(names, numbers, strict=True):
            picks = own[:, 0].copy() if name.endswith("weight") else own.ravel()
            values = np.empty((n_row, n_chan, len(picks)), np.float32)
            pack(planes.reshape(n_row, -1, n_chan), picks, values.reshape(n_row, -1), is_bad)
            values = values if name.endswith("weight") else values.view(np.complex64)
            if name == "corrected_data" and output.apply_baseline_corrections and self.corrections:
                with np.errstate(all="ignore"):
                    values /= self.corrections.for_rows(read.block.rows)
                is_bad |= ~np.isfinite(values).all(axis=2)
                values[~np.isfinite(values)] = 0
            columns.append(values)
        if any(name.startswith("corrected") for name in names):
            is_bad |= self.evaluate.without_inverse(read.block.rows)
        return columns

    def _flags(self, read: Read, is_bad: Array) -> Array:
        flags, rows = read.state != USABLE, read.rows
        self.lost["invalid"] += int(np.count_nonzero(read.state == INVALID))
        self.lost["empty"] += int(np.count_nonzero(read.state == EMPTY))
        causes = {
            "singular gains": is_bad,
            "flagged gains": self.evaluate.under_flagged_gains(rows.rows),
        }
        if self.outliers:
            causes["outliers"] = np.zeros_like(flags)
            causes["outliers"][rows.place >= 0] = self.outliers.among(rows.place[rows.place >= 0])
        for cause, found in causes.items():
            self.lost[cause] += int(np.count_nonzero(found & ~flags))
            if cause != "flagged gains" or self.config.solver.propagate_flags:
                flags |= found
        return flags

    def _reads(self, rows: TaskRows, with_model: bool) -> Iterator[Read]:
        """Flagged samples and rows that were not fitted keep the weights that they came with."""
        for read in self.reader.reads(rows, True, with_model):
            if self.share.reweighter:
                self.share.reweighter.apply(read.block)
            yield read

    def _fitted(self, robust: bool = True) -> Iterator[Block]:
        """Yield the fitted rows. Any outliers that have been found have no weight."""
        layout = self.reader.layout
        for rows in self.share.rows():
            for block in (read.block for read in self.reader.reads(rows.fitted())):
                if robust and self.share.reweighter:
                    self.share.reweighter.apply(block)
                if self.outliers:
                    is_used = ~self.outliers.among(block.places)
                    for plane in map(layout.weight, layout.elements):
                        block.planes[:, plane] *= is_used
                yield block
