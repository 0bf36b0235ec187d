"""A calibration run: plan on rank 0, scatter, solve each rank's tasks, and finalise."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

import numpy as np

from mpical.config.schema import Config
from mpical.gains.store import GainStore
from mpical.plan.model import Plan, Setup, Task
from mpical.plan.planner import local_path, make_plan, open_input
from mpical.plan.tasks import place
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
    clock = Stopwatch(started)
    site = Site(world, config)
    plan = world.on_root(lambda: validated_plan(config))
    site.compile(observer.say if plan else lambda _: None)
    store = open_store(config)
    placement = place(plan.tasks, world.size) if plan else []

    def begin() -> None:
        assert plan
        observer.planned(plan, placement, site)
        if store:
            store.create(plan)

    world.on_root(begin)
    setup, tasks = world.comm.scatter([(plan.setup, own) for own in placement] if plan else None)
    root = Root(plan, world, observer) if plan else None
    report = root.hear if root else world.tell_root
    if tasks:
        _run_tasks(setup, tasks, store, clock, report)
    report(clock.record())
    if root:
        root.finalise(store)
    world.finish_telling()
    world.wait()


def open_store(config: Config) -> GainStore | None:
    if config.mpi.only_task is not None:
        return None
    return GainStore(local_path("output.gain_directory", config.output.gain_directory))


def validated_plan(config: Config) -> Plan:
    plan = make_plan(config)
    if store := open_store(config):
        ms_path = local_path("input_ms.path", config.input_ms.path)
        logs = local_path("output.log_directory", config.output.log_directory)
        store.check_destination(config.output.overwrite, [Path.cwd(), ms_path, logs])
    return plan


def _run_tasks(
    setup: Setup,
    tasks: list[Task],
    store: GainStore | None,
    clock: Stopwatch,
    report: Callable[[TaskRecord], None],
) -> None:
    # Imported only now: this loads the kernels, which the site has made ready.
    from mpical.run.task import run_task

    clock.switch("other")
    with open_input(setup.config) as ms:
        for task in tasks:
            report(run_task(setup, task, ms, store, clock))


class Root:
    """Rank 0's account of the run, which it keeps between tasks of its own."""

    def __init__(self, plan: Plan, world: World, observer: Observer) -> None:
        self.plan, self.world, self.observer = plan, world, observer
        self.tasks = {task.number: task for task in plan.tasks}
        self.chunks: ChunkTallies = defaultdict(lambda: [Tally() for _ in plan.setup.config.terms])
        self.ranks: list[RankRecord] = []

    def hear(self, record: TaskRecord | RankRecord) -> None:
        """Note a record, and any that other ranks have sent meanwhile."""
        self._note(record)
        while self.world.has_message():
            self._note(self.world.receive())

    def _note(self, record: TaskRecord | RankRecord) -> None:
        if isinstance(record, RankRecord):
            self.ranks.append(record)
            return
        task = self.tasks[record.number]
        tallies = self.chunks[task.partition.number, *task.chunk]
        for at, tally in enumerate(record.tallies):
            tallies[at] += tally
        self.observer.task_done(record)

    def finalise(self, store: GainStore | None) -> None:
        # A rank's own record follows those of all its tasks, so these are then all written.
        while len(self.ranks) < self.world.size:
            self._note(self.world.receive())
        if store:
            self._write_convergence(store)
            store.complete()
        self.observer.finished(self.chunks, self.ranks)

    def _write_convergence(self, store: GainStore) -> None:
        for partition in self.plan.partitions:
            shape = (len(partition.time_chunks) - 1, len(partition.freq_chunks) - 1)
            for at, term in enumerate(partition.terms):
                tallies = [self.chunks[partition.number, *chunk][at] for chunk in np.ndindex(shape)]
                iterations = np.reshape([sum(tally.iterations) for tally in tallies], shape)
                fraction = np.reshape([tally.converged_fraction for tally in tallies], shape)
                is_known = term.maths.intervals is not None
                store.write_convergence(partition, term, iterations, np.maximum(fraction, is_known))
