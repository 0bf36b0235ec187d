"""A run of `mpical flag`: claim the set, stage new flags on all ranks, save the old, commit."""

import shlex
import uuid
from collections import Counter
from contextlib import closing, nullcontext
from functools import partial

import numpy as np

from mpical.config.schema import Config
from mpical.config.steps import FlagOptions
from mpical.config.values import local_path
from mpical.errors import DataError, MpicalError
from mpical.flag.batch import flag_batch
from mpical.flag.plan import FlagPlan, plan_flagging
from mpical.ms.backup import Backup
from mpical.ms.commit import Commit, Replicas
from mpical.ms.forms import open_writer
from mpical.ms.metadata import GROUP_KEYS, split_by
from mpical.ms.staging import Job
from mpical.ms.writer import Writer
from mpical.plan.selection import describe
from mpical.report.log import Log
from mpical.report.text import count, percent, table
from mpical.run.destinations import backup_folder, ms_path
from mpical.run.limits import resident, share_out
from mpical.run.mpi import World
from mpical.run.recovery import claim_set, finish_commit
from mpical.run.signals import stopping_on_signals, watching
from mpical.run.startup import survey_cluster
from mpical.storage import seal
from mpical.storage.claim import Claims

JOB = Job("mpical flag", {"FLAG": "|b1"}, "FLAG", ("FLAG",), sets_flag_row=True)


def flag_data(
    world: World, config: Config, options: FlagOptions, log: Log | None = None
) -> list[str]:
    """Collective, within `world.failing_together`. Every rank gets lines for a report, or raises.

    Of the configuration, this heeds the set and selections of `input_ms`, `mpi.memory_limit`, and
    the folders for backups and logs.

    log : rank 0's, if it has one open
    """
    cluster, residents = survey_cluster(world, config), world.comm.allgather(resident())
    limits = [rank.limits for rank in cluster.ranks]
    memory_share = share_out(cluster.hosts, limits, residents, [True] * world.size)
    owner = world.share(world.on_root(lambda: ([ms_path(config)], uuid.uuid4().hex)))

    def lead() -> list[str]:
        claim_set(path := ms_path(config), ["FLAG"], claims)
        finish_commit(path, claims, spread=world.map)
        plan = plan_flagging(config, options, world.spread, world.size, memory_share)
        with plan.setup.ms as ms:
            writer = open_writer(ms, JOB)
            writer.check()
        with nullcontext(log) if log else closing(Log(config.output.log_to_terminal)) as ours:
            if not log:
                ours.open(local_path("output.log_directory", config.output.log_directory))
            selection = describe(config.input_ms) or "no selection"
            ours.say(f"Flagging {path} on {count(world.size, 'rank')}, with {selection}.")
            return _flag(world, config, plan, writer, claims, ours)

    with watching(world, *cluster.neighbour()), stopping_on_signals(), Claims(*owner) as claims:
        return world.share(world.on_root(lead))


def _flag(
    world: World, config: Config, plan: FlagPlan, writer: Writer, claims: Claims, log: Log
) -> list[str]:
    ms, commit, backup = plan.setup.ms, Commit(writer, claims, Replicas(world.map)), None
    writer.prepare(run="")
    try:
        work, any_host = partial(flag_batch, plan.setup, writer), [""] * len(plan.batches)
        done = world.map(work, plan.batches, any_host)
        changed = [b.keys for b, (_, staged) in zip(plan.batches, done, strict=True) if staged]
        if keys := {tuple(ids.values()) for ids in changed}:
            commit.plan(seal.merged(staged for _, staged in done))
            if damaged := commit.find_damage():
                raise DataError(
                    f"{damaged[0]} is not as it was written. Check the disk, and run again."
                )
            scans = split_by(plan.whole_scans, GROUP_KEYS)
            saved = np.concatenate([s for s in scans if s[list(GROUP_KEYS)][0].item() in keys])
            backup = Backup.plan(ms.path, backup_folder(config), "FLAG", saved)
            with ms:
                backup.save(ms, claims, world.map)
    except (MpicalError, OSError):  # Nothing has changed, and nothing here is worth resuming.
        writer.discard()
        raise
    if backup:
        command = shlex.join(["mpical", "restore", str(backup.path), str(ms.path), "FLAG"])
        log.say(f"FLAG is about to change. To get the old flags back: {command}")
        commit.seal()
        commit.run()
    writer.discard()
    counts: Counter[str] = Counter(dict.fromkeys(plan.causes, 0))
    for found, _ in done:
        counts.update(found)
    rows = [*counts.items(), ("all", counts.total())]
    lines = [(cause, f"{n:,}", percent(n, plan.n_values)) for cause, n in rows]
    log.say(table(["Cause", "Values newly flagged", "Share of the set"], lines))
    news = [f"{percent(n / plan.n_values)} of the set flagged for {k}." for k, n in counts.items()]
    return [*news, f"The old flags are in {backup.path}."] if backup else news
