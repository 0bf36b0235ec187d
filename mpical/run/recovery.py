"""Claims a Measurement Set for writing, and deals with what a dead run has left in it."""

import contextlib
from pathlib import Path

from mpical.errors import DataError
from mpical.gains.write import GainStore
from mpical.ms.base import require_ms
from mpical.ms.commit import Commit, Replicas
from mpical.ms.forms import open_ms, open_writer
from mpical.ms.staging import Job, read_record, way_out
from mpical.ms.writer import require_writable
from mpical.parallel import Spread, alone
from mpical.run.journal import Journal
from mpical.storage import claim, files
from mpical.storage.claim import CLAIM, Claims
from mpical.storage.zarr_groups import our_attrs


def claim_set(path: Path, columns: list[str], claims: Claims) -> str:
    """Claim a set and the tables behind it, and mend any that a kill left so that it cannot open.

    Return the host that holds the claim, which tells the copies of pinned hosts apart.
    """
    require_ms(path)
    require_writable([path], columns)
    host = claims.take(path / CLAIM, path).host
    if not (path / "table.dat").exists():
        return host
    from mpical.ms.casa_tables import find_members, mend_headers
    from mpical.ms.casa_writer import add_columns

    record, recorded = read_record(path), _recorded_tables(path)
    for table in recorded:
        claims.take(table / CLAIM, path)
    if not claims.is_trial:
        for table in (*recorded, path):
            mend_headers(table)
        if recorded:  # A multi-MS opens only while all its parts have the same columns.
            add_columns(recorded, Job(**record["job"]))
    for table in sorted({table for member in find_members(path) for table in member.tables}):
        require_writable([table], columns)
        claims.take(table / CLAIM, path)
    return host


def finish_commit(path: Path, claims: Claims, our_run: str = "", spread: Spread = alone) -> None:
    """Finish the commit of a run that died in it, unless that is the run being resumed.

    Raises DataError if there was one, since the set is then not what the user last saw.
    """
    record = read_record(path)
    if "sealed" not in record or record.get("run") == our_run != "":
        return
    job = Job(**record["job"])
    news = f"A run ({job.owner}) was stopped as it put {', '.join(job.columns)} into {path}."
    if claims.is_trial or record.get("n_copies", 1) > 1:
        raise DataError(f"{news} {way_out(path, record, is_dead=True)}")
    journal = _journal_of(path, record, claims)
    with open_ms(path) as ms:
        commit = Commit(open_writer(ms, job), claims, Replicas(spread))
    commit.load()
    if damaged := commit.find_damage():
        if "replacing" in read_record(path):
            raise commit.beyond_repair(damaged[0])
        raise DataError(f"{news} {damaged[0]} has since changed. Resume that run, to redo it.")
    commit.run()
    if journal:
        journal.note(committed=True, finished_by=str(claims.owner))
        if not journal.find_damage(spread):
            journal.store.complete(spread)
    commit.writer.discard()
    raise DataError(
        f"{news} That has now been finished, and nothing else was done. Run again if you still "
        "need to."
    )


def give_up(path: Path) -> list[str]:
    """Delete what a dead run has staged. Return the columns that it leaves part new."""
    with Claims([path]) as claims:
        claim_set(path, ["its staging folder"], claims)
        if not (record := read_record(path)):
            raise DataError(f"No run has left anything in {path}, so there is nothing to discard.")
        with open_ms(path) as ms:
            commit = Commit(open_writer(ms, Job(**record["job"])), claims)
        if "sealed" in record:
            with contextlib.suppress(DataError):  # Its seal is lost, and so it cannot be finished.
                commit.load()
            if commit.steps and not commit.find_damage():
                raise DataError(
                    f"The results in {path} are whole, and some may be in place already. "
                    f"{way_out(path, record, is_dead=True)}"
                )
        commit.writer.discard()
    return record.get("begun", [])


def clear_claims(path: Path) -> list[tuple[Path, claim.Holder]]:
    """Clear the claim on an output, and all others of the same run. Return what was cleared."""
    cleared = []
    for claim_path in _claim_paths(path):
        if holder := claim.find_holder(claim_path):
            # A set that was copied has a copy of the claim, whose run has nothing to do with it.
            outputs = holder.owner.outputs if str(path.resolve()) in holder.owner.outputs else ()
            for output in [path, *(files.locate("A claim", name) for name in outputs)]:
                for other in _claim_paths(output):
                    found = claim.find_holder(other)
                    if found and found.owner.token == holder.owner.token:
                        claim.clear(other, found)
                        cleared.append((output, found))
    return cleared


def _claim_paths(path: Path) -> list[Path]:
    tables = [path, *_recorded_tables(path)]
    if not files.is_remote(path) and (path / "table.dat").is_file():
        with contextlib.suppress(DataError), open_ms(path) as ms:
            tables += ms.tables()
    return [claim.beside(path.resolve()), *(table / CLAIM for table in tables)]


def _recorded_tables(path: Path) -> list[Path]:
    tables = [(path.resolve() / name).resolve() for name in read_record(path).get("tables", [])]
    return [table for table in tables if table.is_dir()]


def _journal_of(path: Path, record: dict, claims: Claims) -> Journal | None:
    """Return the journal of the run that left a record, having claimed its store."""
    if not record.get("run"):
        return None
    store = GainStore(files.locate("A gain store", record["job"]["owner"]))
    journal = Journal.find(store)
    if not journal or journal.run != record["run"]:
        return None
    if our_attrs(journal.home).get("ms") != str(path.resolve()):  # This set is a copy of its own.
        return None
    claims.take(store.claim, store.path)
    return journal
