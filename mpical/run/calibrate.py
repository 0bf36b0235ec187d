"""A calibration run: plan on rank 0, scatter, solve each rank's tasks, and finalise."""

import shlex
from collections import defaultdict
from pathlib import Path
from typing import Protocol

import numpy as np

from mpical.config.schema import Config
from mpical.gains.store import GainStore
from mpical.ms.backup import Backup
from mpical.ms.base import MeasurementSet
from mpical.ms.writer import Writer
from mpical.plan.model import Plan, Setup, Task
from mpical.plan.planner import open_input
from mpical.plan.tasks import place
from mpical.run.destinations import backup_folder, open_ms_writer, open_store, validated_plan
from mpical.run.records import RankRecord, Stopwatch, TaskRecord
from mpical.run.startup import Site
from mpical.run.world import World
from mpical.solve.tally import Tally

ChunkTallies = dict[tuple[int, ...], list[Tally]]
"""Each term's tally, by partition, time chunk and frequency chunk."""


class Observer(Protocol):
    """Follows a run on rank 0."""

    def say(self, message: str) -> None: ...
    def planned(self, plan: Plan, placement: list[list[Task]], site: Site) -> None: ...
    def task_done(self, record: TaskRecord) -> None: ...
    def finished(self, chunks: ChunkTallies, ranks: list[RankRecord]) -> None: ...


def calibrate(config: Config, world: World, observer: Observer, started: float) -> None:
    """Collective: every rank must call it, with the same configuration."""
    clock, site = Stopwatch(started), Site(world, config)
    plan = world.on_root(lambda: validated_plan(config))
    setup = world.share(plan and plan.setup)
    site.load_kernels(setup, observer.say if plan else lambda _: None)
    store, writer = open_store(config), open_ms_writer(config)
    placement = place(plan.tasks, world.size) if plan else []

    def begin() -> None:
        assert plan
        observer.planned(plan, placement, site)
        if writer:
            writer.prepare()
        if store:
            store.create(plan)

    world.on_root(begin)
    tasks = world.comm.scatter(placement if plan else None)
    root = Root(plan, world, observer) if plan else None
    report = root.hear if root else world.tell_root
    with open_input(config) as ms:
        if writer:
            world.wait()  # casacore cannot open a table while another process writes its headers.
        for task in tasks:
            report(_run_task(setup, task, setup.upsampled(ms), store, writer, clock))
        if root:
            root.await_tasks()
        world.finish_telling()
        world.wait()
        if writer:
            with clock.stage("write"):
                writer.merge(world.rank, world.size)
                _save_flags(ms, world, root)
    records = world.comm.gather(clock.record())
    world.on_root(lambda: root.finalise(store, writer, records or []) if root else None)


def _run_task(
    setup: Setup,
    task: Task,
    ms: MeasurementSet,
    store: GainStore | None,
    writer: Writer | None,
    clock: Stopwatch,
) -> TaskRecord:
    # Imported only now: it needs the kernels, which the site has made ready.
    from mpical.run.task import TaskRunner

    clock.switch("other")
    record = TaskRunner(setup, task, ms, store, writer, clock).run()
    clock.switch("waiting")
    return record


def _save_flags(ms: MeasurementSet, world: World, root: "Root | None") -> None:
    """Collective. All ranks help to back up FLAG, if it is about to change."""
    backup = world.comm.bcast(world.on_root(lambda: root and root.begin_backup(ms.path)))
    if backup:
        backup.save(ms, world.rank, world.size)
    world.wait()


class Root:
    """Rank 0's account of the run, which it keeps between tasks of its own."""

    def __init__(self, plan: Plan, world: World, observer: Observer) -> None:
        self.plan, self.world, self.observer = plan, world, observer
        self.tasks = {task.number: task for task in plan.tasks}
        self.chunks: ChunkTallies = defaultdict(lambda: [Tally() for _ in plan.setup.config.terms])
        self.n_done, self.changes_flags = 0, False
        self.backup: Backup | None = None

    def hear(self, record: TaskRecord) -> None:
        """Note a record, and any that other ranks have sent meanwhile."""
        self._note(record)
        while self.world.has_message():
            self._note(self.world.receive())

    def await_tasks(self) -> None:
        while self.n_done < len(self.tasks):
            self._note(self.world.receive())

    def begin_backup(self, ms_path: Path) -> Backup | None:
        if self.changes_flags:
            folder = backup_folder(self.plan.setup.config)
            self.backup = Backup.plan(ms_path, folder, "FLAG", self.plan.integrations)
            self.backup.begin()
        return self.backup

    def finalise(
        self, store: GainStore | None, writer: Writer | None, ranks: list[RankRecord]
    ) -> None:
        """The gains and the old flags are safe before the Measurement Set is touched."""
        if store:
            self._write_convergence(store)
            store.complete()
        if self.backup and writer:
            self.backup.end()
            command = shlex.join(
                ["mpical", "restore", str(self.backup.path), str(writer.path), "FLAG"]
            )
            self.observer.say(f"FLAG is about to change. To get the old flags back: {command}")
        if writer:
            writer.commit()
        self.observer.finished(self.chunks, ranks)

    def _note(self, record: TaskRecord) -> None:
        task = self.tasks[record.number]
        tallies = self.chunks[task.partition.number, *task.chunk]
        for at, tally in enumerate(record.tallies):
            tallies[at] += tally
        self.n_done += 1
        self.changes_flags |= record.changes_flags
        self.observer.task_done(record)

    def _write_convergence(self, store: GainStore) -> None:
        for partition in self.plan.partitions:
            shape = (len(partition.time_chunks) - 1, len(partition.freq_chunks) - 1)
            for at, term in enumerate(partition.terms):
                tallies = [self.chunks[partition.number, *chunk][at] for chunk in np.ndindex(shape)]
                iterations = np.reshape([sum(tally.iterations) for tally in tallies], shape)
                fraction = np.reshape([tally.converged_fraction for tally in tallies], shape)
                is_known = term.maths.intervals is not None
                store.write_convergence(partition, term, iterations, np.maximum(fraction, is_known))
