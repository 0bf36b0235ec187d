"""Checks every step, runs them in turn on all ranks, and writes one report."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from mpical.config.steps import JobStep, StepList, naming
from mpical.config.values import local_path
from mpical.errors import ConfigError
from mpical.ms.metadata import remembering
from mpical.parallel import Spread, check_stop, stopping
from mpical.report import html
from mpical.report.text import table
from mpical.results import Result
from mpical.run.mpi import World
from mpical.run.signals import stopping_on_signals
from mpical.steps.kinds import KINDS, Rehearsal
from mpical.steps.progress import StepProgress
from mpical.steps.promises import Promises
from mpical.storage.files import can_make


def check_steps(job: StepList, how: Rehearsal) -> tuple[StepProgress, list[tuple[JobStep, str]]]:
    """Return the steps that are to run, each with its work in words. Nothing is written."""
    makers: dict[Path, JobStep] = {}
    for step in job.steps:
        with naming(step.label):
            for path in KINDS[step.kind](step).outputs():
                if path in makers:
                    raise ConfigError(
                        f"It would replace {path}, which {makers[path].title} makes. Give each "
                        "step its own output.gain_directory, and its own name for any other output."
                    )
                makers[path] = step
    page = _page(job)
    if page and (not can_make(page.parent) or (page.exists() and not html.is_report(page))):
        raise ConfigError(f"mpical cannot write or will not replace {page}. Change output.report.")
    outputs = {s.number: [path for path in makers if makers[path] is s] for s in job.steps}
    progress, promises, described = StepProgress(job, outputs), Promises(makers), []
    for step in progress.left():
        kind = KINDS[step.kind](step)
        with naming(step.label):
            described.append((step, kind.check(promises, how)))
        promises.sets |= dict.fromkeys(outputs[step.number], step)
        how = how._replace(is_unsettled=how.is_unsettled or progress.was_cut(step))
    return progress, described


def run_steps(job: StepList, world: World, started: float) -> Result:
    """Collective. The result is the last calibration's, with every step's in `steps`."""
    with remembering() as metadata:
        return _run(job, world, started, metadata.clear)


def _run(job: StepList, world: World, started: float, forget_sets: Callable[[], None]) -> Result:
    checked = world.on_root(lambda: check_steps(job, Rehearsal(world.hosts, world.spread)))
    steps = world.share(checked and [step for step, _ in checked[1]])
    progress: Any = checked and checked[0]  # Only rank 0 has it.
    results = {}

    def say(text: str) -> None:
        if world.rank == 0 and job.output.log_to_terminal:
            print(text, flush=True)

    for step in job.chosen[: len(job.chosen) - len(steps)]:
        say(f"{step.label} has finished already.")
    with stopping_on_signals():
        for step in steps:
            with naming(step.label):
                if any(world.comm.allgather(stopping.is_set())):
                    stopping.set()
                    world.on_root(check_stop)
                say(f"\n==== {step.label}, of {len(job.steps)} ====")
                world.on_root(partial(StepProgress.begin, progress, step))
                config = msgspec.structs.replace(step.config, is_sampled=_is_drawn(job, step))
                kind = KINDS[step.kind](step._replace(config=config))
                results[step.name] = kind.run(world)
                if config.output.split_path:
                    forget_sets()
                world.on_root(partial(StepProgress.finish, progress, step, kind.lines))
    news = world.on_root(lambda: _write_report(job, progress, world.map))

    rows = [
        (step.number, step.name, f"{result.seconds:.1f}", len(result.warnings) or "none")
        for step, result in zip(steps, results.values(), strict=True)
    ]
    if rows:
        say(f"\n{table(['Step', 'Name', 'Seconds', 'Warnings'], rows)}\n")
    seconds = world.share(time.monotonic() - started)
    say(f"Finished in {seconds:.1f} s. {news or ''}".rstrip())
    return replace(
        next((result for result in reversed(results.values()) if result.terms), Result(None)),
        warnings=[f"{name}: {text}" for name, one in results.items() for text in one.warnings],
        seconds=seconds,
        peak_bytes=max((result.peak_bytes for result in results.values()), default=0),
        steps=results,
    )


def _is_drawn(job: StepList, step: JobStep) -> bool:
    """A step whose own output.report is empty has no figures."""
    return bool(job.output.report and step.config.output.report)


def _page(job: StepList) -> Path | None:
    return local_path("output.report", job.output.report) if job.output.report else None


def _write_report(job: StepList, progress: StepProgress, spread: Spread) -> str:
    """It covers every step whose results stand, whichever run made them."""
    if not (page := _page(job)):
        return ""
    sections = []
    for step in job.steps[: job.chosen[-1].number]:
        store, note = KINDS[step.kind](step).store(), progress.noted.get(step.name, {})
        store = store if store and store.exists() else None
        if store or note:
            lines, is_drawn = note.get("lines", ()), _is_drawn(job, step)
            sections.append(html.ReportStep(step.name, store, lines, is_drawn=is_drawn))
    return html.write_report(page, sections, spread)
