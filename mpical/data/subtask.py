"""One rank's share of a piece. However long it is, only a stretch of it is listed at a time."""

import math
from collections.abc import Iterator
from typing import Any as Reweighter

import numpy as np

from mpical.arrays import Array, aligned, slices
from mpical.data.block import Block, TaskRows
from mpical.data.reader import BlockReader
from mpical.kernels.planes import INVALID
from mpical.parallel import Team
from mpical.plan.types import Task


class Buffer:
    """Where a rank keeps samples. Fresh memory for each piece would cost a fault for each page."""

    def __init__(self) -> None:
        self._values: Array = np.empty(0, np.float32)

    def take(self, shape: tuple[int, ...]) -> Array:
        size = math.prod(shape)
        if not 0.95 * self._values.size <= size <= self._values.size:
            self.free()
            self._values = aligned(np.empty, (size,))
        return self._values[:size].reshape(shape)

    def free(self) -> None:
        self._values = np.empty(0, np.float32)


class RankData:
    """These are the `Samples` that a chain takes."""

    def __init__(self, reader: BlockReader, subtask: Task, team: Team, room: Buffer) -> None:
        self.room = room
        self.reader, self.subtask, n_ant = reader, subtask, len(reader.setup.antennas)
        shares = subtask.shares(team.size)
        self.own, self.shares = shares[team.rank], list(map(subtask.times_of, shares))
        self.stretches = subtask.stretches(self.own)
        self.reweighter: Reweighter | None = None
        self.counts = np.zeros(INVALID + 1, np.int64)
        """The samples that the solve has read, by their state."""
        self._is_counted = np.zeros(len(subtask.integrations), bool)
        self._kept: list[tuple[slice, Block]] | None = None
        self._latest: tuple[int, TaskRows] | None = None

        is_present, self._first_places = np.zeros(n_ant * n_ant, np.int32), [0]
        for number in range(len(self.stretches)):
            fitted = self._listed(number).fitted()
            is_present[fitted.rows.baseline] = 1
            self._first_places.append(self._first_places[-1] + len(fitted.numbers))
        team.sum(is_present)
        self.antennas = np.stack(np.divmod(np.flatnonzero(is_present), n_ant), axis=1)
        self._baselines, self.n_fitted = (is_present > 0).cumsum() - 1, self._first_places[-1]

    def rows(self, times: slice = slice(0, 1 << 62)) -> Iterator[TaskRows]:
        """Yield the rows of each stretch that has any of some integrations."""
        for number, stretch in enumerate(self.stretches):
            if stretch.start < times.stop and stretch.stop > times.start:
                self.reader.aim(self.subtask.during(stretch))
                own = self._listed(number)
                rows = own.rows._replace(baseline=self._baselines[own.rows.baseline])
                place = np.where(own.place < 0, -1, own.place + self._first_places[number])
                yield own._replace(rows=rows, place=place)

    def blocks(self, times: slice) -> Iterator[Block]:
        if self._kept is None:
            for rows in self.rows(times):
                is_wanted = (rows.rows.time >= times.start) & (rows.rows.time < times.stop)
                yield from self._read(rows.take(is_wanted).fitted())
        for stretch, block in self._kept or ():
            if stretch.start < times.stop and stretch.stop > times.start:
                yield block

    def small_blocks(self) -> Iterator[Block]:
        """As all the blocks, but none is larger than one that is read."""
        for rows, planes, polarised, places in self.blocks(slice(0, len(self._is_counted))):
            for part in slices(len(planes), len(self.reader.planes)):
                yield Block(rows.take(part), planes[part], polarised, places[part])

    def keep(self, n_planes: int) -> None:
        all_planes = self.room.take((self.n_fitted, n_planes, self.reader.planes.shape[2]))
        kept, n_filled = [], 0
        for stretch, rows in zip(self.stretches, map(TaskRows.fitted, self.rows()), strict=True):
            first, polarised = n_filled, False
            for block in self._read(rows):
                all_planes[n_filled : n_filled + len(block.planes)] = block.planes[:, :n_planes]
                n_filled += len(block.planes)
                polarised |= block.polarised
            planes = all_planes[first:n_filled]
            kept.append((stretch, Block(rows.rows, planes, polarised, rows.place)))
        self._kept = kept

    def reweight(self, reweighter: Reweighter) -> None:
        """Give the samples a reweighter's latest weights."""
        self.reweighter = reweighter
        for block in self.small_blocks() if self._kept else ():
            reweighter.apply(block)

    def forget(self) -> None:
        self._kept = None

    def _read(self, rows: TaskRows) -> Iterator[Block]:
        for read in self.reader.reads(rows):
            is_new = ~self._is_counted[read.rows.rows.time]
            state = read.state if is_new.all() else read.state[is_new]
            self.counts += [np.count_nonzero(state == kind) for kind in range(len(self.counts))]
            if self.reweighter:
                self.reweighter.apply(read.block)
            yield read.block
        self._is_counted[rows.rows.time] = True

    def _listed(self, number: int) -> TaskRows:
        if self._latest is None or self._latest[0] != number:
            reader = self.reader
            with reader.clock.stage("read"):
                rows = TaskRows.read(
                    reader.ms, reader.setup, self.subtask, self.stretches[number], self.own
                )
            self._latest = number, rows
        return self._latest[1]
