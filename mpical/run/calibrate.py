"""A calibration run, from its plan to its commit."""

import uuid
from functools import partial

from mpical.config.schema import Config
from mpical.parallel import Team
from mpical.plan.placement import Assignment
from mpical.plan.types import Task
from mpical.run.coordinator import Coordinator, Observer, RunContext
from mpical.run.destinations import claimed_paths
from mpical.run.journal import DoneTask, TaskRecord
from mpical.run.limits import peak_bytes
from mpical.run.mpi import World
from mpical.run.schedule import Schedule
from mpical.run.signals import stopping_on_signals, watching
from mpical.run.startup import kernel_modules, survey_cluster
from mpical.run.team import form_teams
from mpical.storage.background import BackgroundWriter
from mpical.storage.claim import Claims
from mpical.storage.s3 import REQUESTS
from mpical.timing import Stopwatch


def calibrate(config: Config, world: World, observer: Observer, started: float) -> None:
    """Collective: every rank must call it, with the same configuration."""
    clock, cluster = Stopwatch(started, bool(config.mpi.trace)), survey_cluster(world, config)
    root = Coordinator(config, world, cluster, observer)
    world.waiting = partial(clock.stage, "waiting")
    owner = world.share(world.on_root(lambda: (claimed_paths(config), uuid.uuid4().hex)))

    with watching(world, *cluster.neighbour()), stopping_on_signals(), Claims(*owner) as claims:
        # Rank 0 claims the outputs, reads the metadata, plans, and deals out the tasks.
        if not world.share(world.on_root(lambda: root.make_plan(claims))):
            return
        modules = world.share(None if world.rank else kernel_modules(root.plan.setup))
        cluster.load_kernels(modules, observer.say if world.rank == 0 else lambda _: None)
        context = world.share(world.on_root(root.stage_outputs))
        assignments = world.comm.scatter(root.placement or None)

        # Every rank reads, reduces, solves and writes its own: see `run.task.run_task`.
        ours = _run_tasks(world, root, context, assignments, clock)

        # What they have staged is checked and sealed, and all ranks put it in place.
        with clock.stage("write"):
            done = [task for tasks in world.gather(ours) for task in tasks]
            world.on_root(lambda: root.commit(done))
        records = world.gather(clock.record(peak_bytes()))
        world.on_root(lambda: root.close(records))


def _run_tasks(
    world: World,
    root: Coordinator,
    context: RunContext,
    assignments: list[Assignment],
    clock: Stopwatch,
) -> list[DoneTask]:
    # Imported only now: they need the kernels, which the cluster has made ready.
    from mpical.data.kept import Buffer, KeptColumns
    from mpical.run.task import Worker, run_task

    clock.switch("waiting")
    teams, journal, writer = form_teams(world, assignments, clock), context.journal, context.writer
    background = BackgroundWriter(REQUESTS if context.writes_remotely else 1)
    worker = Worker(context, background, clock, Buffer(), KeptColumns())
    done: list[DoneTask] = []

    def work(assignment: Assignment, following: Task | None) -> TaskRecord | None:
        task = assignment.task
        with clock.task(f"task {task.number}"):
            record = run_task(worker, task, teams.get(task.number, Team()), following)
            teams.pop(task.number, None)
            if record and journal:
                background.then(lambda files: done.append(journal.mark_done(record, writer, files)))
        return record

    def leave() -> None:
        background.settle()
        for team in teams.values():
            team.leave()

    try:
        with context.ms:
            context.ms.open()
            world.wait()  # A casacore table cannot be opened while another rank writes to it.
            Schedule(world, assignments, root.queues, root.on_task_done).run(work, leave)
        with clock.stage("write"):
            background.settle()
            if writer:
                writer.settle()
    finally:
        background.abandon()
    return done
