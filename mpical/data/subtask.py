"""One rank's data for one subtask: kept in memory, or else read again whenever they are needed."""

from collections.abc import Callable, Iterator

import numpy as np

from mpical.arrays import Array, slices
from mpical.data.block import Rows, VisBlock
from mpical.data.kept import Buffer
from mpical.data.reader import BlockReader
from mpical.kernels.planes import EMPTY, FLAGGED, INVALID
from mpical.ms.joined import JoinedSet
from mpical.ms.rows import find_rows
from mpical.parallel import Team
from mpical.plan.types import Task


def open_subtask(reader: BlockReader, subtask: Task, team: Team, buffer: Buffer) -> "RankData":
    """Go through the rows once, to number the baselines. Collective over the team."""
    data, n_ant = RankData(reader, subtask, team, buffer), reader.setup.n_ant
    is_present = np.zeros(n_ant * n_ant, np.int32)
    for times in data.time_ranges:
        fitted = data.list_rows(times).fitted()
        is_present[fitted.baseline] = 1
        data.first_fitted.append(data.n_fitted + len(fitted.number))
    team.sum(is_present)
    data.antennas = np.stack(np.divmod(np.flatnonzero(is_present), n_ant), axis=1)
    data.baseline_of_pair = (is_present > 0).cumsum() - 1
    return data


class RankData:
    """However many rows there are, only those of one range of integrations are listed at a time."""

    antennas: Array
    """(n_baseline, 2): the pair of each baseline that any rank of the team fits."""
    baseline_of_pair: Array
    """By p × n_ant + q."""

    def __init__(self, reader: BlockReader, subtask: Task, team: Team, buffer: Buffer) -> None:
        self.reader, self.subtask, self.team, self.buffer = reader, subtask, team, buffer
        self.setup, self.layout = reader.setup, reader.layout
        shares = subtask.shares(team.size)
        self.share, self.member_times = shares[team.rank], list(map(subtask.times_of, shares))
        self.time_ranges, self.first_fitted = subtask.time_ranges(self.share), [0]
        self.reweight: Callable[[VisBlock], None] = lambda block: None
        """Overwrites a block's weights with the robust ones, once there are any."""
        self.on_first_read: Callable[[VisBlock], None] = lambda block: None
        """Is shown each fitted row once, with no weight on what is flagged."""
        self.counts = np.zeros(INVALID + 1, np.int64)
        """The visibilities that the solve has read, or else the output pass, by their state.

        USABLE counts all that have a correlation left, so also some that are EMPTY or INVALID.
        """
        self._is_counted = np.zeros(len(subtask.integrations), bool)
        self._kept: list[VisBlock] | None = None
        self._latest: tuple[slice, Rows] | None = None

    @property
    def n_fitted(self) -> int:
        return self.first_fitted[-1]

    def rows(self, wanted: slice | None = None) -> Iterator[Rows]:
        """Yield the rows of each time range, or of those that have any of some integrations."""
        for times, first in zip(self.time_ranges, self.first_fitted, strict=False):
            if wanted is None or _overlap(times, wanted):
                self.reader.aim(self.subtask.during(times))
                rows = self.list_rows(times)
                fit_index = np.where(rows.fit_index < 0, -1, rows.fit_index + first)
                baseline = self.baseline_of_pair[rows.baseline]
                yield rows._replace(baseline=baseline, fit_index=fit_index)

    def blocks(self, wanted: slice) -> Iterator[VisBlock]:
        """Yield blocks that hold all the fitted rows of some integrations, and perhaps others."""
        if self._kept is None:
            for rows in self.rows(wanted):
                is_wanted = (rows.time >= wanted.start) & (rows.time < wanted.stop)
                yield from self._read(rows.take(is_wanted).fitted())
        else:
            kept = zip(self.time_ranges, self._kept, strict=True)
            yield from (block for times, block in kept if _overlap(times, wanted))

    def small_blocks(self) -> Iterator[VisBlock]:
        """Yield all the fitted rows, in blocks that are no larger than one that is read."""
        for block in self.blocks(slice(0, len(self._is_counted))):
            for part in slices(len(block.planes), len(self.reader.planes)):
                yield VisBlock(block.rows.take(part), block.planes[part], block.polarised)

    def keep(self, n_planes: int) -> None:
        """Read the first planes of every fitted row once, for all later calls."""
        planes = self.buffer.take((self.n_fitted, n_planes, self.subtask.n_chan))
        kept, n_filled = [], 0
        for rows in map(Rows.fitted, self.rows()):
            first, polarised = n_filled, False
            for block in self._read(rows):
                planes[n_filled : n_filled + len(block.planes)] = block.planes[:, :n_planes]
                n_filled += len(block.planes)
                polarised |= block.polarised
            kept.append(VisBlock(rows, planes[first:n_filled], polarised))
        self._kept = kept

    @property
    def is_kept(self) -> bool:
        return self._kept is not None

    def forget(self) -> None:
        self._kept = None

    def use_weights(self, reweight: Callable[[VisBlock], None]) -> None:
        self.reweight = reweight
        if self._kept:
            for block in self.small_blocks():
                reweight(block)

    def count(self, block: VisBlock, which: slice | Array = slice(None)) -> None:
        """Add some rows of a block that was just read to `counts`."""
        state, n_used = (
            block.state[which],
            np.count_nonzero(block.spoilt[which] != self.layout.every),
        )
        self.counts += [n_used, *(np.count_nonzero(state == n) for n in (FLAGGED, EMPTY, INVALID))]
        if isinstance(ms := self.reader.ms, JoinedSet) and len(state):
            self.counts[FLAGGED] -= ms.n_absent(block.rows.number[which], self.reader.span)

    def list_rows(self, times: slice) -> Rows:
        """Each baseline is p × n_ant + q here, and `fit_index` counts from 0."""
        if self._latest is None or self._latest[0] != times:
            with self.reader.clock.stage("read"):
                self._latest = times, self._find_rows(times)
        return self._latest[1]

    def _find_rows(self, times: slice) -> Rows:
        ms, subtask, share = self.reader.ms, self.subtask, self.share
        numbers, time = find_rows(ms, subtask.partition.keys, subtask.integrations[times])
        first = subtask.rows_before[times.start]
        if first < share.start or first + len(numbers) > share.stop:
            by_time = np.argsort(time, kind="stable")
            ours = np.sort(by_time[max(0, share.start - first) : share.stop - first])
            numbers, time = numbers[ours], time[ours]
        ant1, ant2 = np.array(ms.read("ANTENNA1", numbers)), np.array(ms.read("ANTENNA2", numbers))
        flag_row, is_fitted = ms.read("FLAG_ROW", numbers).astype(bool), ant1 != ant2
        is_fitted &= self.setup.row_filter.passes(ms, numbers, subtask.partition.band_hz)
        pair = ant1.astype(int) * self.setup.n_ant + ant2
        fit_index = np.where(is_fitted, is_fitted.cumsum() - 1, -1)
        return Rows(numbers, ant1, ant2, time + times.start, pair, flag_row, fit_index)

    def _read(self, rows: Rows) -> Iterator[VisBlock]:
        for block in self.reader.blocks(rows):
            is_new = ~self._is_counted[block.rows.time]
            if is_new.any():
                new = slice(None) if is_new.all() else is_new
                self.count(block, new)
                self.on_first_read(
                    VisBlock(block.rows.take(new), block.planes[new], block.polarised)
                )
            self.reweight(block)
            yield block
        self._is_counted[rows.time] = True


def _overlap(first: slice, second: slice) -> bool:
    return bool(first.start < second.stop and first.stop > second.start)
