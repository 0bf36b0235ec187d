"""Checks every step, runs them in turn on all ranks, and writes one report."""

import time
from dataclasses import replace
from pathlib import Path

from mpical.config.steps import Step, StepList, naming
from mpical.config.values import local_path
from mpical.errors import ConfigError
from mpical.parallel import check_stop, stopping
from mpical.report import html
from mpical.report.text import table
from mpical.results import Result
from mpical.run.mpi import World
from mpical.run.signals import stopping_on_signals
from mpical.steps.kinds import KINDS, Rehearsal
from mpical.steps.progress import StepProgress
from mpical.steps.promises import Promises
from mpical.storage.files import can_make
from mpical.storage.publish import making


def check_steps(job: StepList, how: Rehearsal) -> tuple[StepProgress, list[tuple[Step, str]]]:
    """Return the steps that are to run, each with its work in words. Nothing is written."""
    makers: dict[Path, Step] = {}
    for step in job.steps:
        with naming(step.label):
            for path in KINDS[step.kind](step).outputs():
                if path in makers:
                    raise ConfigError(
                        f"It would replace {path}, which {makers[path].title} makes. Give each "
                        "step its own output.gain_directory, and its own name for any other output."
                    )
                makers[path] = step
    if (page := _page(job)) and (
        not can_make(page.parent) or (page.exists() and not html.is_report(page))
    ):
        raise ConfigError(f"mpical cannot write or will not replace {page}. Change output.report.")
    outputs = {s.number: [path for path in makers if makers[path] is s] for s in job.steps}
    progress, promises, described = StepProgress(job, outputs), Promises(makers), []
    for step in progress.left():
        kind = KINDS[step.kind](step)
        with naming(step.label):
            described.append((step, kind.check(promises, how)))
        promises.sets += [path.resolve() for path in kind.sets()]
        how = how._replace(is_unsettled=how.is_unsettled or progress.was_cut(step))
    return progress, described


def run_steps(job: StepList, world: World, started: float) -> Result:
    """Collective. The result is the last calibration's, with every step's in `steps`."""
    checked = world.on_root(lambda: check_steps(job, Rehearsal(world.hosts, world.spread)))
    steps = world.share(checked and [step for step, _ in checked[1]])
    progress, results = checked and checked[0], {}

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
                world.on_root(lambda: progress.begin(step))  # type: ignore[union-attr]  # noqa: B023
                results[step.name] = KINDS[step.kind](step).run(world)
                world.on_root(lambda: progress.finish(step))  # type: ignore[union-attr]  # noqa: B023
    page = world.on_root(lambda: _write_report(job))

    rows = [
        (step.number, step.name, f"{result.seconds:.1f}", len(result.warnings) or "none")
        for step, result in zip(steps, results.values(), strict=True)
    ]
    if rows:
        say(f"\n{table(['Step', 'Name', 'Seconds', 'Warnings'], rows)}\n")
    seconds = world.share(time.monotonic() - started)
    say(f"Finished in {seconds:.1f} s.{f' The report is {page}.' if page else ''}")
    return replace(
        next((result for result in reversed(results.values()) if result.terms), Result(None)),
        warnings=[f"{name}: {text}" for name, one in results.items() for text in one.warnings],
        seconds=seconds,
        peak_bytes=max((result.peak_bytes for result in results.values()), default=0),
        steps=results,
    )


def _page(job: StepList) -> Path | None:
    return local_path("output.report", job.output.report) if job.output.report else None


def _write_report(job: StepList) -> Path | None:
    """It covers the steps up to the last that was chosen, whichever run made their stores."""
    steps = job.steps[: job.chosen[-1].number]
    stores = [s for step in steps if (s := KINDS[step.kind](step).store()) and s.exists()]
    if not (stores and (page := _page(job))):
        return None
    with making(page, True, html.is_report, stores) as output:
        output.partial.write_text(html.page(stores[-1]), "utf-8", errors="xmlcharrefreplace")
    return page
