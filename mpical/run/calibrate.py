"""A calibration run: plan on rank 0, scatter, solve each rank's tasks, and finalise."""

import uuid
from functools import partial

from mpical.config.schema import Config
from mpical.parallel import Team
from mpical.plan.placement import Assignment
from mpical.plan.types import Task
from mpical.run.coordinator import Coordinator, Observer
from mpical.run.destinations import claimed_paths
from mpical.run.journal import DoneTask
from mpical.run.kit import RunContext
from mpical.run.limits import peak_bytes
from mpical.run.mpi import World
from mpical.run.records import TaskRecord
from mpical.run.schedule import Schedule
from mpical.run.signals import stopping_on_signals, watching
from mpical.run.startup import Cluster, kernel_modules
from mpical.run.team import form_teams
from mpical.storage.background import BackgroundWriter
from mpical.storage.claim import Claims
from mpical.storage.s3 import REQUESTS
from mpical.timing import Stopwatch


def calibrate(config: Config, world: World, observer: Observer, started: float) -> None:
    """Collective: every rank must call it, with the same configuration."""
    clock, site = Stopwatch(started, traces=bool(config.mpi.trace)), Cluster(world, config)
    root = Coordinator(config, world, site, observer)
    world.waiting = partial(clock.stage, "waiting")
    owner = world.share(world.on_root(lambda: (claimed_paths(config), uuid.uuid4().hex)))
    with watching(world, *site.neighbour()), stopping_on_signals(), Claims(*owner) as claims:
        if world.share(world.on_root(lambda: root.make_plan(claims))):
            modules = world.share(None if world.rank else kernel_modules(root.plan.setup))
            site.load_kernels(modules, observer.say if world.rank == 0 else lambda _: None)
            kit = world.share(world.on_root(root.begin))
            done = _run_tasks(world, root, kit, world.comm.scatter(root.placement or None), clock)
            with clock.stage("write"):
                done = [task for tasks in world.gather(done) for task in tasks]
                world.on_root(lambda: root.finalise(done))
            records = world.gather(clock.record(peak_bytes()))
            world.on_root(lambda: root.close(records))


def _run_tasks(
    world: World, root: Coordinator, kit: RunContext, orders: list[Assignment], clock: Stopwatch
) -> list[DoneTask]:
    # Imported only now: they need the kernels, which the site has made ready.
    from mpical.data.subtask import Buffer
    from mpical.run.task import TaskRunner

    clock.switch("waiting")
    teams = form_teams(world, orders, clock)
    background, room = BackgroundWriter(REQUESTS if kit.writes_remotely else 1), Buffer()
    done: list[DoneTask] = []

    def work(order: Assignment, following: Task | None) -> TaskRecord | None:
        number = order.task.number
        with clock.task(f"task {number}"):
            team = teams.get(number, Team())
            record = TaskRunner(kit, order.task, team, background, clock, room).run(following)
            teams.pop(number, None)
            if record and (journal := kit.journal):
                background.then(
                    lambda files: done.append(journal.mark_done(record, kit.writer, files))
                )
        return record

    def leave() -> None:
        background.settle()
        for team in teams.values():
            team.leave()

    try:
        with kit.ms:
            kit.ms.open()
            world.wait()  # A casacore table cannot be opened while another rank writes to it.
            Schedule(world, orders, root.ledger, root.on_task_done).run(work, leave)
        with clock.stage("write"):
            background.settle()
            if kit.writer:
                kit.writer.settle()
    finally:
        background.abandon()
    return done
