"""The kinds of step. Each says what it makes, checks itself without writing, and runs."""

import contextlib
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpical.config.check import check_config, product_columns
from mpical.config.schema import Config
from mpical.config.steps import CALIBRATE, JobStep
from mpical.config.values import local_path
from mpical.errors import ConfigError, DataError
from mpical.flag.plan import check_options, plan_flagging
from mpical.flag.run import JOB, flag_data
from mpical.gains import fluxscale
from mpical.gains.format import foreign_item
from mpical.gains.read import open_term
from mpical.ms.base import is_ms
from mpical.ms.metadata import read_metadata
from mpical.ms.staging import read_record
from mpical.ms.writer import require_writable
from mpical.parallel import Spread
from mpical.plan.bins import averaging_lengths
from mpical.plan.chunks import shared_chunk_advice
from mpical.plan.placement import assign_tasks
from mpical.plan.planner import make_plan, open_input
from mpical.plan.recipes import read_models
from mpical.plan.selection import describe, select
from mpical.plan.teams import fit_placement
from mpical.report.log import Log
from mpical.report.plan import in_full, overview
from mpical.report.run import RunReport
from mpical.results import Result
from mpical.run.calibrate import calibrate
from mpical.run.destinations import claim_destinations, claimed_paths, ms_path, open_store
from mpical.run.limits import memory_limits
from mpical.run.mpi import World
from mpical.run.recovery import claim_set, finish_commit
from mpical.run.resume import find_progress
from mpical.run.split import check_split, split
from mpical.split.sets import set_path
from mpical.steps.promises import PromisedTerm, Promises
from mpical.storage.claim import Claims
from mpical.storage.files import can_make, locate
from mpical.storage.publish import partial_path

AWAITED = "An earlier step makes its Measurement Set, so its tasks are planned as it starts."


class Rehearsal(NamedTuple):
    """How steps are checked."""

    hosts: list[str]
    """Of each rank."""
    spread: Spread
    in_full: bool = False
    """Whether to describe every task."""
    is_unsettled: bool = False
    """Whether an earlier step has still to finish writing to the set."""


def plan_calibration(config: Config, how: Rehearsal) -> tuple[str, dict[int, str]]:
    """Check one calibration and write nothing. Return its plan in words, and its fields."""
    pinned: dict[int, str] = {}
    if how.is_unsettled:
        plan = make_plan(config, how.spread)
    else:
        with Claims(claimed_paths(config), is_trial=True) as claims:
            found = claim_destinations(config, claims, how.hosts, how.spread)
            if found.journal and not found.pinned:
                find_progress(found, found.journal)
        plan, pinned = found.plan, found.pinned
    placement = assign_tasks(plan.setup, plan.tasks, how.hosts, pinned)
    # The job's hosts are unknown, so a rank is allowed all that this one has.
    placement, budget = fit_placement(
        plan, placement, how.hosts, min(memory_limits().values()), base=0
    )
    plan.warnings.extend(shared_chunk_advice(plan, placement))
    fields = {part.keys["FIELD_ID"]: part.field_name for part in plan.partitions}
    if how.in_full:
        return in_full(plan, placement, how.hosts, budget), fields
    lines = [overview(plan, placement, budget), *(f"WARNING: {text}" for text in plan.warnings)]
    return "\n".join(lines), fields


def run_calibration(config: Config, world: World, started: float) -> Result:
    """Collective."""
    with RunReport(config, started) as report:
        calibrate(config, world, report, started)
        return world.share(world.on_root(report.result))


class StepKind:
    def __init__(self, step: JobStep) -> None:
        self.step, self.config, self.options = step, step.config, step.options
        self.lines: list[str] = []

    def store(self) -> Path | None:
        """Return the gain store that the step makes."""
        return None

    def sets(self) -> list[Path]:
        """Return the Measurement Sets that it makes. {field} needs the set that it reads."""
        pattern, inputs = self.config.output.split_path, self.config.input_ms
        if not pattern or "{field}" not in pattern:
            return [locate("output.split_path", pattern)] if pattern else []
        if not (inputs.path and is_ms(ms_path(self.config))):
            return []
        with open_input(self.config) as ms:
            metadata = read_metadata(ms)
            fields = set(select(inputs, ms, metadata).integrations["FIELD_ID"].tolist())
        return list(dict.fromkeys(set_path(pattern, n, metadata.fields[n]) for n in sorted(fields)))

    def outputs(self) -> list[Path]:
        return [path.resolve() for path in (self.store(), *self.sets()) if path]

    def check(self, promises: Promises, how: Rehearsal) -> str:
        """Raise if the step could not run. Else add what it will make, and describe its work."""
        raise NotImplementedError

    def run(self, world: World) -> Result:
        """Collective. This is a command's way: it does its `work`, with a log of its own."""
        started, output = time.monotonic(), self.config.output
        folder = partial(local_path, "output.log_directory", output.log_directory)
        with contextlib.closing(Log(output.log_to_terminal)) as log:
            world.on_root(lambda: log.open(folder()))
            self.lines = self.work(world, log)
        store, seconds = self.store(), time.monotonic() - started
        result = Result(str(store) if store else None, warnings=log.warnings, seconds=seconds)
        return world.share(result)

    def work(self, world: World, log: Log) -> list[str]:
        """Collective. Rank 0's log is open. Return what the report is to say of the step."""
        raise NotImplementedError

    def _foresee(self, preview: Any, *columns: str | None) -> tuple[str, dict[int, str]]:
        """As `plan_calibration`, for a set that is to come: its columns, selections and models."""
        inputs, metadata = self.config.input_ms, preview.metadata
        with contextlib.closing(preview):
            selected = preview.select(inputs).integrations
            first, by_field = read_models(self.config, preview, metadata, selected, [])
        models = [name for d in sum(by_field.values(), first) for _, name in d.columns]
        named = inputs.data_column, inputs.weight_column, inputs.sigma_column
        preview.require(*(columns or named), *models)
        averaging_lengths(self.config)
        return AWAITED, {n: metadata.fields[n] for n in np.unique(selected["FIELD_ID"]).tolist()}

    def _require_room(self) -> None:
        may_replace = self.config.output.overwrite or self.config.output.resume
        for path in self.outputs():
            if not can_make(path.parent):
                raise ConfigError(f"Cannot make {path}. Choose another folder.")
            for target in (path, partial_path(path)):
                if target.exists() and not may_replace:
                    raise ConfigError(
                        f"{target} exists. Set output.overwrite=true to replace it, or choose "
                        "another name."
                    )


class CalibrationStep(StepKind):
    def store(self) -> Path:
        if not (store := open_store(self.config)):
            raise ConfigError("mpi.only_task writes nothing, so it is for a run without steps.")
        return store.path

    def check(self, promises: Promises, how: Rehearsal) -> str:
        check_config(self.config)
        preview, config = promises.awaited_set(self.step), promises.trial(self.step)
        if preview or how.is_unsettled:
            self._require_room()
        text, fields = self._foresee(preview) if preview else plan_calibration(config, how)
        terms = {name: PromisedTerm(term.type, fields) for name, term in config.terms.items()}
        promises.stores[self.store().resolve()] = terms
        promises.columns.setdefault(ms_path(config).resolve(), {}).update(
            (column, config.input_ms.data_column if dtype == "<c8" else None)
            for column, dtype in product_columns(config).items()
        )
        chain = [
            f"{name} ({term.type}{f', from {term.load_from}' if term.load_from else ''})"
            for name, term in config.terms.items()
        ]
        return f"Terms: {', '.join(chain)}.\nFields: {', '.join(fields.values())}.\n{text}"

    def run(self, world: World) -> Result:
        return run_calibration(self.config, world, time.monotonic())


class FluxScaleStep(StepKind):
    def store(self) -> Path:
        if not (self.options.primary and self.options.out):
            raise ConfigError("fluxscale needs primary, such as gains.qc/G, and out. Set both.")
        return locate("fluxscale.out", self.options.out)

    def check(self, promises: Promises, how: Rehearsal) -> str:
        options = self.options
        texts = {"primary": options.primary, "secondary": options.secondary or options.primary}
        known, unknown = (self._term(promises, f"fluxscale.{k}", v) for k, v in texts.items())
        if len(known.fields) > 1 and not options.primary_field:
            raise ConfigError(f"{options.primary} has several fields. Set fluxscale.primary_field.")
        primary = set(known.fields)
        if options.primary_field:
            primary = known.find(options.primary_field, "fluxscale.primary_field")
        found = [unknown.find(n, "fluxscale.secondary_fields") for n in options.secondary_fields]
        others = set(unknown.fields) - (primary if len(set(texts.values())) == 1 else set())
        fields = {n: unknown.fields[n] for n in sorted(set().union(*found) or others)}
        if not fields:
            raise ConfigError(f"{options.primary} has only the primary. Solve on both calibrators.")
        self._require_room()
        if (out := self.store()).exists() and (foreign := foreign_item(out)):
            raise ConfigError(
                f"{foreign} is no part of a gain store. Choose another fluxscale.out."
            )
        term = locate("fluxscale.secondary", texts["secondary"]).resolve().name
        promises.stores[out.resolve()] = {term: PromisedTerm(unknown.type, fields)}
        return f"Scales {texts['secondary']} for {', '.join(fields.values())}."

    def work(self, world: World, log: Log) -> list[str]:
        world.on_root(lambda: self._scale(log))
        return []

    def _scale(self, log: Log) -> None:
        options, output = self.options, self.config.output
        texts = options.primary, options.secondary or options.primary, options.out
        primary, secondary, out = (locate("fluxscale", text) for text in texts)
        fields = options.primary_field, options.secondary_fields
        overwrite = output.overwrite or output.resume
        for flux in fluxscale.scale_fluxes(primary, secondary, out, *fields, overwrite):
            log.say(str(flux))

    def _term(self, promises: Promises, option: str, text: str) -> PromisedTerm:
        if not (term := promises.term(self.step, option, text)):
            stored = open_term(locate(option, text))
            names = {g.attrs["FIELD_ID"]: str(g.attrs["FIELD_NAME"]) for g in stored.groups}
            term = PromisedTerm(stored.type, names)
        if term.type not in fluxscale.TYPES:
            kinds = ", ".join(fluxscale.TYPES)
            raise ConfigError(f"{option}, {text}, is of type {term.type}. A flux needs {kinds}.")
        return term


class FlagStep(StepKind):
    def check(self, promises: Promises, how: Rehearsal) -> str:
        if preview := promises.awaited_set(self.step):
            check_options(self.config, self.options)
            searched = self.options.column or self.config.input_ms.data_column
            return self._foresee(preview, searched if self.options.interference else "FLAG")[0]
        coming = promises.columns.get(ms_path(self.config).resolve(), {})
        plan = plan_flagging(self.config, self.options, how.spread, future_columns=coming)
        require_writable(plan.setup.ms.tables(), ["FLAG"])
        selection = describe(self.config.input_ms) or "all the data"
        return f"Flags {', '.join(plan.causes)}, in {selection}."

    def work(self, world: World, log: Log) -> list[str]:
        if self.config.output.resume:
            world.on_root(self._finish_commit)
        return flag_data(world, self.config, self.options, log)

    def _finish_commit(self) -> None:
        """Having finished a dead run's commit, `finish_commit` raises. A real fault comes again."""
        if read_record(path := ms_path(self.config)).get("job", {}).get("owner") == JOB.owner:
            with Claims([path]) as claims, contextlib.suppress(DataError):
                claim_set(path, ["FLAG"], claims)
                finish_commit(path, claims)


class SplitStep(StepKind):
    def check(self, promises: Promises, how: Rehearsal) -> str:
        if not self.options.out:
            raise ConfigError("split needs out, the new Measurement Set. Set it.")
        if preview := promises.awaited_set(self.step):
            self._require_room()
            return self._foresee(preview)[0]
        return "\n".join(check_split(promises.trial(self.step), how.spread))

    def work(self, world: World, log: Log) -> list[str]:
        lines = split(world, self.config)
        world.on_root(lambda: log.say("\n".join(lines)))
        return lines


KINDS: dict[str, type[StepKind]] = {
    CALIBRATE: CalibrationStep,
    "flag": FlagStep,
    "fluxscale": FluxScaleStep,
    "split": SplitStep,
}
