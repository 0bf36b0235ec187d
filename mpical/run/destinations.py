"""Where a run writes. All of it is claimed and checked first, and `mpical plan` checks the same."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import call
from pathlib import Path

from mpical.config.check import check_config, product_columns
from mpical.config.load import BOOLEANS
from mpical.config.schema import Config
from mpical.config.values import local_path
from mpical.errors import ConfigError
from mpical.gains.write import GainStore
from mpical.ms.commit import Replicas
from mpical.ms.forms import open_writer
from mpical.ms.staging import Job, read_record, require_settled
from mpical.ms.writer import Writer
from mpical.parallel import Spread, alone, if_many
from mpical.plan.bins import averaging_lengths, channel_bins
from mpical.plan.placement import pinned_hosts
from mpical.plan.planner import make_plan
from mpical.plan.selection import RowFilter
from mpical.plan.types import Plan
from mpical.run.fingerprint import changed_option, fingerprint
from mpical.run.journal import Journal
from mpical.run.recovery import claim_set, finish_commit
from mpical.split.layout import Piece
from mpical.split.sets import NewSet, plan_sets
from mpical.storage.claim import Claims
from mpical.storage.files import can_make, locate
from mpical.storage.publish import is_within
from mpical.storage.zarr_groups import our_attrs


@dataclass
class Destinations:
    plan: Plan
    claims: Claims
    store: GainStore | None
    journal: Journal | None
    """At first, only that of a run to be resumed."""
    pinned: dict[int, str]
    replicas: Replicas = field(default_factory=Replicas)
    writer: Writer | None = None
    sets: list[NewSet] = field(default_factory=list)
    """Those of output.split_path."""
    is_complete: bool = False
    """Whether the run to be resumed has nothing left to do."""

    def fingerprint(self) -> str:
        """Return a digest of all that the tasks read."""
        return fingerprint(self.plan, self.replicas)


def claim_destinations(
    config: Config, claims: Claims, hosts: Sequence[str], spread: Spread = alone
) -> Destinations:
    """Claim, plan, and check all that can be. Only what a dead run left is written."""
    check_config(config)
    store, path, columns = open_store(config), ms_path(config), written_columns(config)
    if store:
        _check_folders(config, store)
        claims.take(store.claim, store.path)
    journal = _journal_to_resume(config, store) if store and config.output.resume else None
    our_run = journal.run if journal else ""
    if columns:  # Before the plan, which must not see the set as another run is changing it.
        claim_set(path, list(columns), claims)
        finish_commit(path, claims, our_run, alone if config.mpi.pins else spread)
    plan = make_plan(config, alone if config.mpi.pins else partial(if_many, spread))
    outputs = Destinations(plan, claims, store, journal, pinned_hosts(plan, list(hosts)))
    outputs.replicas = _find_replicas(outputs, columns, hosts, spread)
    if store and config.output.split_path:
        with plan.ms:
            outputs.sets = plan_sets(config, plan.ms, _pieces(plan), partial(if_many, spread))
    if store and config.output.resume and not journal and _has_finished(outputs, store):
        outputs.is_complete = True
        return outputs
    is_committed = bool(journal and "committed" in journal.notes)
    if store and not is_committed:
        if not journal:
            _require_no_commit(store)
        store.check_replaceable(config.output.overwrite, config.output.resume)
        loaded = [locate("load_from", t.load_from) for t in config.terms.values() if t.load_from]
        for new in outputs.sets:
            needed = [path, *plan.ms.tables(), store.path, store.partial, *loaded]
            new.take(config, claims, needed, our_run)
    if store and columns:
        shape = max(partition.cell_shape for partition in plan.by_window)
        like, inputs = config.input_ms.data_column, tuple(plan.setup.inputs)
        products = dict(zip(config.output.columns or [], config.output.products or [], strict=True))
        job = Job(str(store.path), columns, like, inputs, config.output.flags, shape, products)
        with plan.ms:
            outputs.writer = open_writer(plan.ms, job)
            if not is_committed:
                outputs.replicas.each(partial(outputs.writer.check, our_run))
    else:
        with plan.ms:
            require_settled(plan.ms, plan.setup.inputs)
    return outputs


def _pieces(plan: Plan) -> list[Piece]:
    """The uv range chooses only what is fitted, and takes no row from a split."""
    rows, in_freq = (
        RowFilter(plan.setup.row_filter.baselines),
        averaging_lengths(plan.setup.config)[1],
    )
    return [
        Piece(
            part.keys,
            part.integrations,
            part.chans,
            tuple(sorted(part.corrs)),
            part.band_hz,
            rows,
            part.row_cuts,
            channel_bins(part.chans, part.width_hz, in_freq),
        )
        for part in plan.partitions
    ]


def open_store(config: Config) -> GainStore | None:
    if config.mpi.only_task is not None:
        return None
    return GainStore(locate("output.gain_directory", config.output.gain_directory))


def ms_path(config: Config) -> Path:
    return locate("input_ms.path", config.input_ms.path)


def written_columns(config: Config) -> dict[str, str]:
    """Return the dtype of each column that a run may write."""
    if config.mpi.only_task is not None:
        return {}
    return product_columns(config) | ({"FLAG": "|b1"} if config.output.flags else {})


def claimed_paths(config: Config) -> list[Path]:
    check_config(config)
    store = open_store(config)
    paths = [store.path] if store else []
    return [*paths, ms_path(config)] if written_columns(config) else paths


def backup_folder(config: Config) -> Path:
    return local_path("output.backup_directory", config.output.backup_directory)


def trace_path(config: Config, log_path: Path | None) -> Path | None:
    text = config.mpi.trace or "false"
    if text.lower() not in BOOLEANS:
        return local_path("mpi.trace", text)
    return log_path.with_suffix(".trace.json") if log_path and BOOLEANS[text.lower()] else None


def _check_folders(config: Config, store: GainStore) -> None:
    logs = local_path("output.log_directory", config.output.log_directory)
    needed = {
        "input_ms.path": config.input_ms.path,
        "output.backup_directory": config.output.backup_directory,
    } | {f"{name}.load_from": term.load_from for name, term in config.terms.items()}
    in_use = [locate(option, text) for option, text in needed.items() if text]
    if logs.resolve() != store.path:
        in_use.append(logs)
    if trace := trace_path(config, None):
        if trace.is_dir() or not can_make(trace.parent):
            raise ConfigError(f"Cannot write {trace}. Give mpi.trace the name of a file.")
        in_use.append(trace)
    store.check_location([Path.cwd(), *in_use])
    if config.output.split_path:
        new = locate("output.split_path", config.output.split_path)
        if inside := [path for path in in_use if is_within(path, new)]:
            raise ConfigError(f"output.split_path would replace {inside[0]}. Write elsewhere.")
    if not can_make(logs):
        raise ConfigError(f"Cannot write a log in {logs}. Choose another output.log_directory.")
    if config.output.flags and not can_make(folder := backup_folder(config)):
        raise ConfigError(f"Cannot save flags in {folder}. Choose another output.backup_directory.")


def _journal_to_resume(config: Config, store: GainStore) -> Journal | None:
    journal = Journal.find(store)
    if journal and (change := changed_option(config, our_attrs(journal.home)["config"])):
        raise journal.refuse(change, "Put it back")
    return journal


def _require_no_commit(store: GainStore) -> None:
    """The gains of a run that stopped in its commit have been applied, and must not be lost."""
    if (journal := Journal.find(store)) and (recorded := our_attrs(journal.home).get("ms")):
        record = read_record(locate("input_ms.path", recorded))
        if "sealed" in record and record.get("run") == journal.run:
            raise ConfigError(
                f"{journal.home} belongs to a run that was stopped as it wrote to {recorded}. "
                "Resume that first, or choose another output.gain_directory."
            )


def _find_replicas(
    outputs: Destinations, columns: dict[str, str], hosts: Sequence[str], spread: Spread
) -> Replicas:
    """Each host that reads pinned data claims the copy that it sees, unless another has."""
    plan, claims = outputs.plan, outputs.claims
    if not outputs.pinned or claims.is_trial:
        return Replicas(spread)
    is_all_pinned = len(outputs.pinned) == len(plan.partitions)
    readers = sorted(set(outputs.pinned.values() if is_all_pinned else hosts))
    if not columns:
        return Replicas(spread, {host: host for host in readers})
    claiming = partial(claim_set, plan.ms.path, list(columns), claims)
    holders = [spread(call, [claiming], [host])[0] for host in readers]
    owner_hosts = [readers[holders.index(holder)] for holder in holders]
    replicas = Replicas(spread, dict(zip(readers, owner_hosts, strict=True)))
    if len(replicas.owner_hosts) > 1 and not is_all_pinned:
        raise ConfigError(
            f"The hosts have copies of their own of {plan.ms.path}, so every partition must say "
            "which gets its results. Add the others to mpi.pins."
        )
    our_run = outputs.journal.run if outputs.journal else ""
    replicas.each(partial(finish_commit, plan.ms.path, claims, our_run))
    return replicas


def _has_finished(outputs: Destinations, store: GainStore) -> bool:
    attrs, config = our_attrs(store.path), outputs.plan.setup.config
    if "inputs" not in attrs or changed_option(config, attrs["config"]):
        return False
    if lost := [new.path for new in outputs.sets if not new.maker]:
        raise Journal(store, {}).refuse(f"it is complete, but {lost[0]} is gone", "Put that back")
    can_tell = not (outputs.pinned and outputs.claims.is_trial)
    if can_tell and attrs["inputs"] != outputs.fingerprint():
        replaced = [name for name in product_columns(config) if name in outputs.plan.setup.inputs]
        if replaced:
            raise ConfigError(
                f"{store.path} is complete, and has been applied to {' and '.join(replaced)}. Its "
                "inputs have changed since, but running it again would apply gains twice."
            )
        raise Journal(store, {}).refuse("it is complete, but its inputs have changed", "Keep it")
    return True
