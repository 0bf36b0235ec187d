"""The pass after a solve: flags and products, back to the rows that they came from."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from mpical.apply.baselines import BaselineCorrections
from mpical.apply.evaluate import Evaluator
from mpical.apply.mad import find_outliers
from mpical.arrays import Array
from mpical.config.check import needs_model_twice
from mpical.kernels.unpack import EMPTY, INVALID, USABLE, pack
from mpical.ms.averaging_writer import AveragingWriter
from mpical.ms.writer import Part, Writer
from mpical.plan.model import Setup
from mpical.run.blocks import BlockReader, Read, TaskRows
from mpical.run.records import Stopwatch
from mpical.solve.samples import Block, number_baselines


class Outputs:
    def __init__(
        self,
        setup: Setup,
        reader: BlockReader,
        rows: TaskRows,
        evaluate: Evaluator,
        reweighted: Block | None,
        clock: Stopwatch,
    ) -> None:
        """`reweighted` holds the fitted rows with their robust weights, if there are such."""
        self.config, self.reader, self.rows, self.clock = setup.config, reader, rows, clock
        self.evaluate, self.reweighted = evaluate, reweighted
        self.fitted = rows.fitted()
        self.lost: Counter[str] = Counter()
        """The samples that were not flagged and should now be, by cause."""
        self.changes_flags = False
        self.outliers = self._find_outliers() if self.config.mad_flags.enable else None
        self.corrections = None
        if self.config.output.compute_baseline_corrections:
            blocks = (self._without_outliers(read) for read in self._reads(self.fitted))
            self.corrections = BaselineCorrections(
                evaluate, blocks, rows.antennas, len(setup.antennas)
            )

    def write(self, writer: Writer | AveragingWriter | None, is_clean: bool) -> None:
        """`is_clean` says that the solve met no sample that was bad without being flagged."""
        output, rows = self.config.output, self.rows
        if output.products or not is_clean:
            # A sky model is predicted again only if it is used, or might have spoilt a sample.
            predicts = needs_model_twice(self.config) or not is_clean
            self._write_rows(writer, self._reads(rows, predicts=predicts))
            return
        # Only the flags of rows that were fitted need reading again.
        self._write_rows(writer, self.clock.timed("read", self.reader.flags_alone(self.fitted)))
        if len(self.fitted.numbers) < len(rows.numbers):
            self._write_rows(writer, self._reads(rows.take(rows.place < 0)))

    def _write_rows(self, writer: Writer | AveragingWriter | None, reads: Iterator[Read]) -> None:
        output, partition = self.config.output, self.reader.partition
        where = partition.chans[self.reader.chans], np.array(partition.corrs)
        for read in reads:
            if len(read.rows.numbers) == 0:
                continue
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
        if self.outliers is not None and len(self.outliers):
            causes["outliers"] = self.outliers[rows.place] & (rows.place >= 0)[:, None]
        for cause, found in causes.items():
            self.lost[cause] += int(np.count_nonzero(found & ~flags))
            if cause != "flagged gains" or self.config.solver.propagate_flags:
                flags |= found
        return flags

    def _reads(self, rows: TaskRows, robust: bool = True, predicts: bool = True) -> Iterator[Read]:
        """Flagged samples and rows that were not fitted keep the weights that they came with."""
        layout = self.reader.layout
        for read in self.clock.timed("read", self.reader.reads(rows, True, predicts)):
            if robust and self.reweighted:
                was_fitted = np.flatnonzero(read.rows.place >= 0)
                for plane in map(layout.weight, layout.entries):
                    new = self.reweighted.planes[read.rows.place[was_fitted], plane]
                    old = read.block.planes[was_fitted, plane]
                    read.block.planes[was_fitted, plane] = np.where(
                        read.state[was_fitted], old, new
                    )
            yield read

    def _without_outliers(self, read: Read) -> Block:
        is_used = read.state == USABLE
        if self.outliers is not None:
            is_used &= ~self.outliers[read.rows.place]
        for plane in map(self.reader.layout.weight, self.reader.layout.entries):
            read.block.planes[:, plane] *= is_used
        return read.block

    def _find_outliers(self) -> Array:
        options, entries, rows = self.config.mad_flags, self.reader.layout.entries, self.fitted.rows
        tested = [at for at, (a, b) in enumerate(entries) if a == b or options.use_off_diagonals]
        n_row, n_chan = len(rows.time), self.evaluate.chans[-1]
        residuals = np.empty((n_row, len(tested), 2, n_chan), np.float32)
        is_used = np.empty((n_row, n_chan), bool)
        name = "misfit" if options.whitening == "disabled" else "whitened_misfit"
        for read in self._reads(self.fitted, robust=options.whitening == "robust"):
            residuals[read.rows.place] = self.evaluate(read.block, name)[:, 0, tested]
            is_lost = self.evaluate.under_flagged_gains(read.block.rows)
            is_used[read.rows.place] = (read.state == USABLE) & ~is_lost
        is_swapped = rows.ant1 > rows.ant2
        transposed = [tested.index(entries.index(entries[at][::-1])) for at in tested]
        residuals[is_swapped] = residuals[is_swapped][:, transposed] * np.array([[1], [-1]], "f4")
        pairs = np.minimum(rows.ant1, rows.ant2), np.maximum(rows.ant1, rows.ant2)
        return find_outliers(residuals, is_used, number_baselines(*pairs)[1], options)
