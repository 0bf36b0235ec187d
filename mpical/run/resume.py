"""Finds how far an earlier run came, and which of its work can be trusted. Writes nothing."""

from typing import NamedTuple

from mpical.errors import DataError
from mpical.ms.commit import Commit
from mpical.run.destinations import Destinations
from mpical.run.journal import DoneTask, Journal


class Progress(NamedTuple):
    done: list[DoneTask]
    is_sealed: bool = False
    """Whether only the commit, or only the publishing of the gains, is left."""
    commit: Commit | None = None


def find_progress(outputs: Destinations, journal: Journal) -> Progress:
    writer, spread = outputs.writer, outputs.replicas.spread
    records = outputs.replicas.each(writer.record) if writer else []
    are_ours = all(record.get("run") == journal.run for record in records)
    commit, is_committed = None, "committed" in journal.notes
    if writer and not (are_ours or is_committed):
        raise journal.refuse(f"its results in {writer.staging} are gone", "Put them back")
    if writer and are_ours and all("sealed" in record for record in records):
        commit = Commit(writer, outputs.claims, outputs.replicas)
        commit.load()
    if commit or is_committed:
        # Until an input is replaced, the tasks whose files are damaged can simply be done again.
        can_redo = not any("replacing" in record for record in records) and are_ours
        damaged = commit.find_damage() if commit else []
        if commit and damaged and not can_redo:
            raise commit.beyond_repair(damaged[0])
        if not (can_redo and (damaged or journal.find_damage(spread))):
            done = [DoneTask(record, {}, {}) for record in journal.records(spread)]
            return Progress(done, True, commit)
    if journal.notes["inputs"] != outputs.fingerprint():
        reason = "the Measurement Set, a sky model, loaded gains or mpical itself has changed"
        raise journal.refuse(reason, "Put it back")
    if outputs.sets:  # A table that a kill has cut short cannot be trusted, so they are made anew.
        return Progress([])
    return Progress(journal.intact_tasks(writer, spread))


def require_whole_gains(outputs: Destinations, journal: Journal) -> None:
    if damaged := journal.find_damage(outputs.replicas.spread):
        raise DataError(
            f"{outputs.plan.ms.path} has all its results, so do not run this job again. But "
            f"{damaged[0]} is not as it was written, and the gains stay in {journal.home}."
        )
