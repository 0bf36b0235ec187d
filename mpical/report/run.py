"""Tells the user of a run as it goes, and sums it up."""

import time
from collections import Counter, defaultdict

import numpy as np
import yaml

from mpical import __version__
from mpical.config.load import as_tree
from mpical.config.schema import Config, Dask
from mpical.config.values import local_path
from mpical.gains.findings import transfer_findings
from mpical.plan.memory import Budget
from mpical.plan.placement import Placement
from mpical.plan.types import Plan
from mpical.report.findings import TermFindings, antenna_label, field_label, loss_warnings
from mpical.report.log import Log
from mpical.report.plan import directions_table, interval_tables, overview
from mpical.report.record import load_record, save_record, terms_table, write_trace
from mpical.report.text import count, listed, percent, size, table
from mpical.results import Result, TermResult
from mpical.run.coordinator import ChunkStats
from mpical.run.destinations import open_store, trace_path
from mpical.run.journal import TaskRecord
from mpical.run.startup import Cluster
from mpical.solve.sample import DataSample
from mpical.storage.files import locate
from mpical.timing import RankRecord

STAGES = ("start-up", "read", "predict", "reduce", "solve", "apply", "write", "waiting", "other")
SAMPLE_KINDS = ("used", "flagged", "empty", "invalid")


class RunReport:
    def __init__(self, config: Config, started: float) -> None:
        self.config, self.started = config, started
        self.log = Log(config.output.log_to_terminal)
        self.counts = np.zeros(4, np.int64)
        self.lost: Counter[str] = Counter()
        self.unflagged_in: Counter[str] = Counter()
        self.lost_in: dict[str, Counter[str]] = defaultdict(Counter)
        self.sample = DataSample()
        self.n_done = self.n_moving = 0
        self._result: Result | None = None

    def __enter__(self) -> "RunReport":
        return self

    def __exit__(self, *_: object) -> None:
        self.log.close()

    def result(self) -> Result:
        """A run that found nothing to resume has that of the run which finished."""
        if self._result:
            return self._result
        store = locate("output.gain_directory", self.config.output.gain_directory)
        return record.result if (record := load_record(store)) else Result(str(store.resolve()))

    def say(self, message: str) -> None:
        self.log.say(message)

    def planned(self, plan: Plan, placement: Placement, cluster: Cluster, budget: Budget) -> None:
        config, log = self.config, self.log
        self.plan, self.hosts, self.budget, self.trace = plan, cluster.hosts, budget, None
        self.is_measured = all(rank.total for rank in cluster.resident)
        if config.mpi.only_task is None:
            log_path = log.open(local_path("output.log_directory", config.output.log_directory))
            self.trace = trace_path(config, log_path)
        log.say(
            f"mpical {__version__} on {count(len(placement), 'rank')} and "
            f"{count(len(set(cluster.hosts)), 'host')}, with "
            f"{count(cluster.n_threads, 'thread')} and "
            f"{cluster.n_cores:.3g} core(s) for each rank."
        )
        options = yaml.safe_dump(as_tree(config), sort_keys=False, default_flow_style=None)
        log.say(f"Options in force:\n{options.rstrip()}", on_terminal=False)
        log.say(f"{config.input_ms.path}: {overview(plan, placement, budget)}")
        if any(direction.position for direction in plan.setup.every_direction):
            log.say(f"\n{directions_table(plan)}\n")
        for text in interval_tables(plan):
            log.say(f"\n{text}\n")
        if config.dask != Dask():
            log.say("The dask section is ignored: use mpirun -n and mpi.threads.")
        if cluster.n_threads > max(1, cluster.n_cores):
            log.warn(
                "A rank has more threads than cores, which is slow. Lower mpi.threads, or give "
                "each rank more cores (srun --cpus-per-task, mpirun --bind-to none)."
            )
        for warning in plan.warnings:
            log.warn(warning)
        self.fields = {task.number: field_label(task.partition) for task in plan.tasks}
        self.is_solving = any(term.is_solved for term in plan.partitions[0].terms)
        log.start_progress(len(plan.tasks), self.is_solving)

    def task_done(self, record: TaskRecord) -> None:
        self.counts += record.counts
        self.sample += record.sample
        self.n_done += 1
        self.lost += record.lost
        self.lost_in[self.fields[record.number]] += record.lost
        self.unflagged_in[self.fields[record.number]] += int(record.counts.sum() - record.counts[1])
        self.n_moving += not record.has_converged
        self.log.progress(self.n_done, len(self.plan.tasks))

    def finished(self, chunks: ChunkStats, ranks: list[RankRecord]) -> None:
        """What an astronomer needs comes first, then the warnings, and then ranks and timings."""
        config, log, partitions = self.config, self.log, self.plan.partitions
        findings = []
        for index in range(len(config.terms)):
            of_term = [(partitions[key[0]], stats[index]) for key, stats in chunks.items()]
            findings.append(TermFindings(self.plan.setup, index, of_term))
        terms = {term.name: self._term_result(term) for term in findings}
        usable, flagged, empty, invalid = (int(n) for n in self.counts)
        log.say(f"\n{self._headlines(findings)}\n\n{table(*terms_table(terms))}\n")
        log.say(
            f"Cross-correlations: {usable:,} used, {flagged:,} flagged, {empty:,} with no "
            f"weight or a value of 0, {invalid:,} invalid."
        )
        self._report_flags()
        if invalid:
            log.warn(
                f"{count(invalid, 'unflagged visibility')} had a NaN, an infinity or a negative "
                "weight, and took no part in the solve."
            )
        for term in findings:
            lines, warnings = transfer_findings(term.name, term.term.options, term.total.transfer)
            for line in lines:
                log.say(line)
            for warning in [*warnings, *term.warnings()]:
                log.warn(warning)
        for warning in loss_warnings(self.unflagged_in, self.lost_in, config):
            log.warn(warning)
        if self.n_moving:
            repeats = config.solver.until_converged
            log.warn(
                f"The chain was still moving in {self.n_moving} of {count(self.n_done, 'task')}. "
                + ("Raise solver.max_epochs." if repeats else "Set solver.until_converged=true.")
            )

        peaks = [rank.peak_bytes for rank in ranks]
        log.say(f"\n{_stages_table(ranks)}\n")
        log.say(f"Peak memory: {size(max(peaks))} on one rank, {size(sum(peaks))} on all.")
        if max(peaks) > self.budget.limit and self.is_measured:
            log.warn(
                f"That is over the limit of {size(self.budget.limit)}. Please report it as a bug."
            )
        if self.trace:
            write_trace(self.trace, ranks, self.hosts)
            log.say(f"The timeline is in {self.trace}. Perfetto opens it.")
        store = open_store(config)
        outcome = f"Gains are in {config.output.gain_directory}" if store else "Nothing was written"
        self._result = Result(
            gain_directory=str(store.path) if store else None,
            terms=terms,
            samples=dict(zip(SAMPLE_KINDS, map(int, self.counts), strict=True)),
            lost={cause: int(n) for cause, n in (+self.lost).items()},
            warnings=log.warnings,
            seconds=time.monotonic() - self.started,
            peak_bytes=max(peaks),
        )
        if store:
            save_record(store.path, self._result, ranks, self.hosts, self.sample)
        log.say(f"Finished in {self._result.seconds:.1f} s. {outcome}.")

    def _headlines(self, findings: list[TermFindings]) -> str:
        setup, output = self.plan.setup, self.config.output
        lines = {"Fields": listed(list(dict.fromkeys(self.fields.values())))}
        n_used = sum(term.of_antennas("reference") for term in findings)
        if np.any(n_used):
            lines["Reference antenna"] = antenna_label(setup, np.argmax(n_used))
        solved = [term.total for term in findings if any(term.total.iterations)]
        if chi2 := [total.chi2_after / total.n_after for total in solved if total.n_after]:
            lines["chi2 of the chain"] = f"{chi2[-1]:.5g} for each datum"
        n_all, n_lost = int(self.counts.sum()), self._newly_flagged().total()
        if self.config.mpi.only_task is None:
            left = percent(max(0, n_all - self.counts[1] - n_lost), n_all)
            columns = f"{', '.join(output.columns)}, {left} unflagged" if output.columns else "none"
            lines["Columns written"] = columns
            lines["Newly flagged"] = f"{percent(min(n_lost, n_all), n_all)} of the data"
        faults: dict[int, str] = {}
        for term in findings:
            for ant, fault in term.bad_antennas():
                faults.setdefault(ant, fault)
        bad = [f"{antenna_label(setup, ant)} ({faults[ant]})" for ant in sorted(faults)]
        lines["Bad antennas"] = listed(bad) or "none"
        return "\n".join(f"{name + ':':19}{text}" for name, text in lines.items())

    def _newly_flagged(self) -> Counter[str]:
        flagged = self.lost.copy() if self.config.output.flags else Counter()
        if not self.config.solver.propagate_flags:
            del flagged["flagged gains"]
        return flagged

    def _term_result(self, term: TermFindings) -> TermResult:
        total = term.total
        return TermResult(
            type=self.config.terms[term.name].type,
            iterations=int(sum(total.iterations)),
            converged=float(total.converged_fraction) if any(total.iterations) else None,
            chi2_before=float(total.chi2_before / total.n_before) if total.n_before else None,
            chi2_after=float(total.chi2_after / total.n_after) if total.n_after else None,
            flagged=term.flagged_shares(),
        )

    def _report_flags(self) -> None:
        output, lost = self.config.output, self.lost
        left = lost - self._newly_flagged()

        def by_cause(counts: Counter[str]) -> str:
            return ", ".join(f"{n:,} {cause}" for cause, n in (+counts).items())

        if output.flags:
            self.log.say(f"Visibilities newly flagged: {by_cause(lost - left) or 'none'}.")
        elif lost["outliers"]:
            self.log.say(f"Outliers found: {lost['outliers']:,}.")
        if output.split_path and lost["flagged gains"] and not self.config.solver.propagate_flags:
            self.log.warn(
                f"In {output.split_path}, {lost['flagged gains']:,} visibilities under flagged "
                "gains are not right, and are not flagged because solver.propagate_flags is false."
            )
        if output.products and +left:
            option = "solver.propagate_flags" if output.flags else "output.flags"
            self.log.warn(
                f"Some visibilities of {', '.join(output.columns or [])} are not right, and are "
                f"not flagged because {option} is false: {by_cause(left)}."
            )


def _stages_table(ranks: list[RankRecord]) -> str:
    seconds = np.array([[rank.seconds.get(stage, 0) for stage in STAGES] for rank in ranks])
    measures = {"mean": seconds.mean(axis=0), "most": seconds.max(axis=0)}
    rows = [(name, *(f"{s:.2f}" for s in row)) for name, row in measures.items()]
    return table(["Seconds per rank", *STAGES], rows)
