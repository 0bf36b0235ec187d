"""Rank 0's part of a run: the plan, and the outputs before and after the tasks.

A kill may come anywhere. So each step can be done again, and the journal says which have been.
"""

import shlex
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from mpical.config.load import as_tree
from mpical.config.schema import Config
from mpical.errors import DataError
from mpical.gains.write import GainStore
from mpical.ms.backup import Backup
from mpical.ms.base import MeasurementSet
from mpical.ms.commit import Commit
from mpical.ms.staging import require_settled
from mpical.ms.writer import Writer
from mpical.ms.zarr import ZarrSet
from mpical.parallel import check_stop
from mpical.plan.chunks import shared_chunk_advice
from mpical.plan.memory import Budget
from mpical.plan.placement import Placement, assign_tasks
from mpical.plan.store import create_tables, stored_chunks
from mpical.plan.teams import fit_placement
from mpical.plan.types import Plan, Setup
from mpical.run.destinations import backup_folder, claim_destinations
from mpical.run.journal import DoneTask, Journal, TaskRecord
from mpical.run.mpi import World
from mpical.run.resume import Progress, find_progress, require_whole_gains
from mpical.run.schedule import WorkQueues
from mpical.run.startup import Cluster
from mpical.solve.stats import SolverStats
from mpical.split.layout import Piece
from mpical.storage import files, seal
from mpical.storage.claim import Claims
from mpical.storage.zarr_groups import note
from mpical.timing import RankRecord

ChunkStats = dict[tuple[int, ...], list[SolverStats]]
"""Each term's stats, by partition, time chunk and frequency chunk."""


class RunContext(NamedTuple):
    """Rank 0 sends one to every rank. A run that writes nothing has no store."""

    setup: Setup
    ms: MeasurementSet
    store: GainStore | None
    writer: Writer | None
    journal: Journal | None
    pieces: dict[int, Piece]
    """Each partition's place in output.split_path."""

    @property
    def writes_remotely(self) -> bool:
        return any(output and files.is_remote(output.path) for output in (self.store, self.writer))

    @property
    def scratch(self) -> Path:
        """A folder for what does not fit in memory. A node's /tmp is often memory too."""
        if self.store and not files.is_remote(self.store.path):
            return self.store.partial
        return Path(tempfile.gettempdir())


class Observer(Protocol):
    """Follows a run on rank 0."""

    def say(self, message: str) -> None: ...
    def planned(
        self, plan: Plan, placement: Placement, cluster: Cluster, budget: Budget
    ) -> None: ...
    def task_done(self, record: TaskRecord) -> None: ...
    def finished(self, chunks: ChunkStats, ranks: list[RankRecord]) -> None: ...


class Coordinator:
    """Every rank may hold one, but only rank 0 calls it."""

    def __init__(self, config: Config, world: World, cluster: Cluster, observer: Observer) -> None:
        self.config, self.world, self.cluster, self.observer = config, world, cluster, observer
        self.chunks: ChunkStats = defaultdict(lambda: [SolverStats() for _ in config.terms])
        self.done: dict[int, TaskRecord] = {}
        self.placement: Placement = []
        self.queues: WorkQueues | None = None

    def make_plan(self, claims: Claims) -> bool:
        """Check all that can be, before any write. Return whether anything is left to do."""
        self.found = found = claim_destinations(
            self.config, claims, self.cluster.hosts, self.world.map
        )
        self.plan = found.plan
        if found.store and found.is_complete:
            self.observer.say(f"{found.store.path} is complete, so there is nothing to resume.")
            return False
        self.earlier = find_progress(found, found.journal) if found.journal else Progress([])
        return True

    def stage_outputs(self) -> RunContext:
        plan, cluster, found = self.plan, self.cluster, self.found
        done = {task.record.number: task.record for task in self.earlier.done}
        left = [task for task in plan.tasks if task.number not in done]
        placement = assign_tasks(plan.setup, left, cluster.hosts, found.pinned)
        share = cluster.memory_share(list(map(bool, placement)))
        base = max(rank.total for rank in cluster.resident)
        self.placement, budget = fit_placement(
            plan, placement, cluster.hosts, share, base, cluster.n_threads
        )
        if budget.n_open_windows and isinstance(plan.ms, ZarrSet):
            plan.ms.n_open = budget.n_open_windows
        plan.warnings.extend(shared_chunk_advice(plan, self.placement))
        self.observer.planned(plan, self.placement, cluster, budget)
        if found.journal and "committed" in found.journal.notes and not left:
            finisher = found.journal.notes.get("finished_by", "it")
            self.observer.say(f"The job is complete: {finisher} had put all its results in place.")
        elif done:
            self.observer.say(f"Resuming: {len(done)} of {len(plan.tasks)} tasks are done.")
        for record in done.values():
            self.on_task_done(record)
        if found.store and not self.earlier.is_sealed:
            self._prepare(found.store)
        self.queues = WorkQueues(self.placement, cluster.hosts, self.config.mpi.locality != "none")
        pieces = {number: piece for new in found.sets for number, piece in new.pieces.items()}
        return RunContext(budget.setup, plan.ms, found.store, found.writer, found.journal, pieces)

    def on_task_done(self, record: TaskRecord) -> None:
        self.done[record.number] = record.without_sample()
        self.observer.task_done(record)

    def commit(self, finished: list[DoneTask]) -> None:
        """The gains and the old flags are safe on disk before the Measurement Set is touched."""
        check_stop()
        assert self.done.keys() == {task.number for task in self.plan.tasks}
        for task in self.plan.tasks:
            stats = self.chunks[task.partition.number, *task.chunk]
            stats[:] = map(SolverStats.__add__, stats, self.done[task.number].stats)
        found, store, journal = self.found, self.found.store, self.found.journal
        if not (store and journal):
            return
        commit = self.earlier.commit
        if not self.earlier.is_sealed:
            commit = self._seal(store, journal, [*self.earlier.done, *finished])
        if commit:
            if backup := journal.notes.get("backup"):
                command = shlex.join(["mpical", "restore", backup, str(self.plan.ms.path), "FLAG"])
                self.observer.say(f"FLAG is about to change. To get the old flags back: {command}")
            commit.run()
        found.claims.confirm(store.claim)
        journal.note(committed=True)
        if self.earlier.is_sealed:
            require_whole_gains(found, journal)
        has_written = commit and any(commit.steps)
        is_stale = has_written or (found.writer and self.earlier.is_sealed)
        note(journal.home, inputs=found.fingerprint() if is_stale else journal.notes["inputs"])
        store.complete(self.world.spread)
        if found.writer:
            found.replicas.each(partial(found.writer.discard, journal.run))

    def close(self, ranks: list[RankRecord]) -> None:
        """The journal goes last, so that a run killed before its summary still gives that."""
        self.observer.finished(self.chunks, ranks)
        if self.found.journal:
            self.found.journal.remove()

    def _prepare(self, store: GainStore) -> None:
        found, is_new = self.found, self.found.journal is None
        found.journal = journal = found.journal or Journal.new(store)
        if is_new:
            journal.remove()  # An earlier run's must not vouch for what is staged now.
        elif journal.notes.pop("committed", None):
            journal.note()
        if found.writer:
            kept = {name for task in self.earlier.done for name in task.staged}
            found.replicas.each(partial(found.writer.prepare, journal.run, kept))
        if is_new:
            ms = str(self.plan.ms.path.resolve())
            store.begin(self.world.spread, config=as_tree(self.config), ms=ms)
        # On resuming too, since these files reach the disk only with the seal.
        self._metadata = create_tables(store.partial, self.plan, self.world.spread)
        if is_new:
            journal.note(inputs=found.fingerprint())
        for new in found.sets:
            new.begin(self.plan.ms, self.world.spread)

    def _seal(self, store: GainStore, journal: Journal, tasks: list[DoneTask]) -> Commit | None:
        """Check every file that the run has written, and force it to disk."""
        found, commit = self.found, None
        convergence = self.world.spread(store.write_convergence, self._convergence())
        store.written = seal.merged([self._metadata, *convergence])
        store.written |= {f"{store.partial}/{k}": v for t in tasks for k, v in t.written.items()}
        if found.writer:
            commit = Commit(found.writer, found.claims, found.replicas)
            commit.plan(seal.merged(task.staged for task in tasks))
        if damaged := store.find_damage(self.world.map) + (commit.find_damage() if commit else []):
            raise DataError(
                f"{damaged[0]} is not as it was written, so nothing was replaced. Check the disk, "
                "and go on with output.resume=true, which does that task again."
            )
        for new in found.sets:
            new.finish(seal.merged(task.split for task in tasks), journal.run, self.world.map)
        self._require_same_inputs(journal)
        if any(record.changes_flags for record in self.done.values()):
            self._save_flags(journal)
        check_stop()
        for new in found.sets:  # Before the seal, since whoever finishes a commit knows no split.
            found.claims.confirm(new.claim)
            new.publish(self.world.spread)
            self.observer.say(f"Wrote {new.describe()}.")
        journal.save_seal()
        if commit:
            commit.seal()
        return commit

    def _require_same_inputs(self, journal: Journal) -> None:
        if not self.found.writer:
            with self.plan.ms as ms:
                require_settled(ms, self.plan.setup.inputs)
        if self.found.fingerprint() != journal.notes["inputs"]:
            raise DataError(
                f"{self.plan.ms.path}, or loaded gains, changed while this run read them, so its "
                "results were not kept. Run it again with output.overwrite=true."
            )

    def _save_flags(self, journal: Journal) -> None:
        plan, found = self.plan, self.found
        earlier, token = journal.notes.get("backup"), journal.notes.get("backup_token", "")
        if earlier and Backup.was_finished(Path(earlier), token):
            return
        backup = Backup.plan(plan.ms.path, backup_folder(self.config), "FLAG", plan.whole_scans)
        journal.note(backup=str(backup.path), backup_token=found.claims.owner.token)

        def host_of(integrations: Any) -> str:
            for number, host in found.pinned.items():
                if all(integrations[0][k] == v for k, v in plan.partitions[number].keys.items()):
                    return host
            return found.replicas.owner_hosts[0]

        with plan.ms as ms:
            backup.save(ms, found.claims, self.world.map, list(map(host_of, backup.partitions)))

    def _convergence(self) -> list[Any]:
        """Return the items of `GainStore.write_convergence`."""
        items = []
        for partition in self.plan.partitions:
            shape = (len(partition.time_chunks) - 1, len(partition.freq_chunks) - 1)
            for index, term in enumerate(partition.terms):
                stats = [
                    self.chunks[partition.number, *chunk][index] for chunk in np.ndindex(shape)
                ]
                iterations = np.reshape([sum(one.iterations) for one in stats], shape)
                fraction = np.reshape([one.converged_fraction for one in stats], shape)
                is_known = term.gain_type.intervals is not None
                fraction = np.maximum(fraction, is_known)
                items += [
                    (term.name, number, iterations[:, chunks], fraction[:, chunks])
                    for number, chunks in stored_chunks(partition).items()
                ]
        return items
