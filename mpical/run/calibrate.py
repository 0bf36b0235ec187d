"""A calibration run: plan on rank 0, scatter, solve each rank's tasks, and finalise."""

import uuid
from functools import partial

from mpical.config.schema import Config
from mpical.plan.model import Task
from mpical.plan.placement import Order
from mpical.run.destinations import claimed_paths
from mpical.run.journal import DoneTask
from mpical.run.kit import Kit
from mpical.run.limits import peak_bytes
from mpical.run.records import Stopwatch, TaskRecord
from mpical.run.root import Observer, Root
from mpical.run.schedule import Schedule
from mpical.run.startup import Site, kernel_modules
from mpical.run.team import form_teams
from mpical.run.watch import stopping_on_signals, watching
from mpical.run.world import World
from mpical.sharing import Team
from mpical.storage.behind import WriteBehind
from mpical.storage.claim import Claims
from mpical.storage.s3 import REQUESTS


def calibrate(config: Config, world: World, observer: Observer, started: float) -> None:
    """Collective: every rank must call it, with the same configuration."""
    clock, site = Stopwatch(started, traces=bool(config.mpi.trace)), Site(world, config)
    root = Root(config, world, site, observer)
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
    world: World, root: Root, kit: Kit, orders: list[Order], clock: Stopwatch
) -> list[DoneTask]:
    # Imported only now: they need the kernels, which the site has made ready.
    from mpical.run.share import Room
    from mpical.run.task import TaskRunner

    clock.switch("waiting")
    teams = form_teams(world, orders, clock)
    behind, room = WriteBehind(REQUESTS if kit.writes_remotely else 1), Room()
    done: list[DoneTask] = []

    def work(order: Order, following: Task | None) -> TaskRecord | None:
        number = order.task.number
        with clock.task(f"task {number}"):
            team = teams.get(number, Team())
            record = TaskRunner(kit, order.task, team, behind, clock, room).run(following)
            teams.pop(number, None)
            if record and (journal := kit.journal):
                behind.then(lambda files: done.append(journal.mark_done(record, kit.writer, files)))
        return record

    def leave() -> None:
        behind.settle()
        for team in teams.values():
            team.leave()

    try:
        with kit.ms:
            kit.ms.open()
            world.wait()  # A casacore table cannot be opened while another rank writes to it.
            Schedule(world, orders, root.ledger, root.hear).run(work, leave)
        with clock.stage("write"):
            behind.settle()
            if kit.writer:
                kit.writer.settle()
    finally:
        behind.abandon()
    return done
