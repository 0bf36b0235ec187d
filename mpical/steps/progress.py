"""Which steps have begun and finished. It is kept beside the logs, for output.resume."""

from pathlib import Path
from typing import Any

import msgspec

from mpical.config.load import as_tree
from mpical.config.steps import CALIBRATE, JobStep, StepList
from mpical.config.values import local_path
from mpical.errors import ConfigError
from mpical.run.destinations import ms_path, open_store
from mpical.run.fingerprint import FREE, digest
from mpical.run.journal import Journal
from mpical.storage import files
from mpical.storage.zarr_groups import read_json, write_json


class StepProgress:
    """A step cannot tell by itself that it is done, since later ones change the flags it read."""

    def __init__(self, job: StepList, outputs: dict[int, list[Path]]) -> None:
        """`outputs` has the stores and sets of each step, by its number."""
        folder = local_path("output.log_directory", job.output.log_directory)
        if not files.can_make(folder):
            raise ConfigError(f"Cannot write in {folder}. Choose another output.log_directory.")
        first = job.steps[0].config
        of_set = digest(str(ms_path(first).resolve()) if first.input_ms.path else "")[:12]
        self.job, self.outputs, self.path = job, outputs, folder / f"steps-{of_set}.json"
        self.noted: dict[str, dict[str, Any]] = read_json(self.path) if self.path.exists() else {}

    def left(self) -> list[JobStep]:
        """Return the steps to run. Only the first may resume, and only if it had begun."""
        steps = list(self.job.chosen)
        while self.job.output.resume and steps and self._is_finished(steps[0]):
            steps.pop(0)
        for step in steps:
            output, note = step.config.output, self.noted.get(step.name)
            was_cut = bool(output.resume and step is steps[0] and note and not note["finished"])
            output.resume = False
            if note and was_cut:
                is_same, versions = note["options"] == _options(step), self._versions(step)
                store = open_store(step.config) if step.kind == CALIBRATE else None
                is_touched = versions != note["before"] or bool(store and Journal.find(store))
                output.resume = is_same and (is_touched or not versions)
                # Whatever else lies under these names, this step left there itself.
                output.overwrite |= note["may_replace"] and set(versions) == set(note["before"])
        return steps

    def was_cut(self, step: JobStep) -> bool:
        """Whether this step or a later one began and did not finish."""
        notes = [self.noted.get(later.name) for later in self.job.steps[step.number - 1 :]]
        return any(note and not note["finished"] for note in notes)

    def begin(self, step: JobStep) -> None:
        """What the later steps once made no longer follows from this one."""
        earlier = self.noted.get(step.name, {})
        for later in self.job.steps[step.number - 1 :]:
            self.noted.pop(later.name, None)
        self.noted[step.name] = {
            "options": _options(step),
            "before": earlier["before"] if step.config.output.resume else self._versions(step),
            "may_replace": step.config.output.overwrite or not any(self._versions(step).values()),
            "finished": False,
        }
        write_json(self.path, self.noted)

    def finish(self, step: JobStep, lines: list[str]) -> None:
        """`lines` are for the report."""
        self.noted[step.name] |= {"finished": True, "lines": lines}
        write_json(self.path, self.noted)

    def _is_finished(self, step: JobStep) -> bool:
        note = self.noted.get(step.name, {})
        is_there = all(self._versions(step).values())
        return bool(note.get("finished") and note["options"] == _options(step) and is_there)

    def _versions(self, step: JobStep) -> dict[str, str]:
        """Return a digest of each output's listing, or "" where it is not there."""
        paths = self.outputs[step.number]
        return {str(path): files.version(path) if path.exists() else "" for path in paths}


def _options(step: JobStep) -> str:
    """Return a digest of the options that bear on a step's results."""
    bearing = {
        f"{section}.{key}": value
        for section, values in as_tree(step.config).items()
        for key, value in values.items()
        if not f"{section}.{key}".startswith((*FREE, "output.report"))
    }
    return digest([bearing, msgspec.to_builtins(step.options)])
