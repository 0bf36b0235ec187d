"""A configuration with `steps:`, as an ordered list of whole configurations."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from msgspec import Struct

from mpical.config.load import STEPS, Tree, merge, read_layers, read_section, typed
from mpical.config.schema import SECTIONS, Config, OutputOptions, Solver
from mpical.errors import ConfigError, MpicalError, suggest

CALIBRATE = "calibrate"
COMMAND_SECTIONS = ("input_ms", "output", "mpi")


class FlagOptions(Struct):
    """What to flag, within the selection of `input_ms`."""

    selected: bool = False
    """Flag all that is selected."""
    autocorrelations: bool = False
    """Flag each antenna's baseline to itself."""
    shadowing: bool = False
    """Flag antennas while another dish blocks their view."""
    scan_start: str = "0"
    """Flag the start of each scan: a count of integrations, or a duration such as 10s."""
    interference: bool = False
    """Flag what AOFlagger finds. This needs the extra mpical[aoflagger]."""
    column: str | None = None
    """The column to search for interference. Empty is input_ms.data_column."""
    strategy: str | None = None
    """AOFlagger's strategy, a Lua file. Empty is its generic one."""


class FluxScaleOptions(Struct):
    """Measures the secondaries' fluxes, and scales their gains."""

    primary: str | None = None
    """STORE/TERM, solved against the true flux. Required."""
    secondary: str | None = None
    """STORE/TERM, solved against 1 Jy. Empty is the same."""
    out: str | None = None
    """A new store, for the scaled gains. Required."""
    primary_field: str | None = None
    """A name or an id, if there are several."""
    secondary_fields: list[str] = []
    """Empty is all the others."""


class SplitOptions(Struct):
    """Writes the selection of `input_ms`, and its data_column, to a new Measurement Set."""

    out: str | None = None
    """Its name. {field} gives one for each field. Required."""
    average_time: str = "1"
    """Integrations to average, or a duration such as 16s."""
    average_freq: str = "1"
    """Channels to average, or a bandwidth such as 1MHz."""


COMMANDS: dict[str, type[Struct]] = {
    "flag": FlagOptions,
    "fluxscale": FluxScaleOptions,
    "split": SplitOptions,
}


class JobStep(NamedTuple):
    number: int
    """From 1."""
    name: str
    kind: str
    """CALIBRATE, or one of COMMANDS."""
    config: Config
    options: Any = None
    """Those of a command. It takes its set and its selections from `config`."""

    @property
    def label(self) -> str:
        return f"Step {self.number} ({self.name})"

    @property
    def title(self) -> str:
        """The label, within a sentence."""
        return f"step {self.number} ({self.name})"


class StepList(NamedTuple):
    steps: list[JobStep]
    chosen: list[JobStep]
    """The range that output.steps asks for."""
    output: OutputOptions
    """The common section."""


@contextlib.contextmanager
def naming(label: str) -> Iterator[None]:
    """Start the message of any fault with the step that it is in."""
    try:
        yield
    except MpicalError as error:
        error.args = (f"{label}: {error}",)
        raise


def load_job(arguments: Sequence[Any]) -> Config | StepList:
    """Each step has the common sections, then its own, and then any `section.key=value`."""
    layers, overrides = read_layers(arguments)
    listed: list[Any] = [layer.pop(STEPS) for layer in layers if STEPS in layer]
    common, last = merge(layers), merge(overrides)
    if not listed:
        config = typed(merge([common, last]))
        if config.output.steps:
            raise ConfigError("output.steps is set, but the configuration has no steps. Unset it.")
        return config
    entries = listed[-1]
    if not (entries and isinstance(entries, list)):
        raise ConfigError("steps must be a list. Start each step with a dash, as in `- name: K`.")
    steps = [_step(number, entry, common, last) for number, entry in enumerate(entries, 1)]
    for step in steps:
        if twin := next((s for s in steps[: step.number - 1] if s.name == step.name), None):
            raise ConfigError(f"{twin.label} and step {step.number} share a name. Change one.")
    terms = [name for step in steps if step.kind == CALIBRATE for name in step.config.terms]
    if unused := [name for name in common | last if name not in (*SECTIONS, *terms)]:
        hint = suggest(unused[0], [*SECTIONS, *terms])
        raise ConfigError(f"{unused[0]} is neither a section nor a term of any step. {hint}")
    shared = read_section(merge([common, last]), "output", OutputOptions)
    return StepList(steps, _choose(shared.steps, steps), shared)


def _step(number: int, entry: Any, common: Tree, last: Tree) -> JobStep:
    entry = {entry: None} if isinstance(entry, str) and entry in COMMANDS else entry
    if not (entry and isinstance(entry, dict)):
        raise ConfigError(f"Step {number} holds no sections. Give it some, or remove it.")
    sections = dict(entry)
    kinds = [kind for kind in COMMANDS if kind in sections] or [CALIBRATE]
    name = sections.pop("name", None) or f"{kinds[0]}{number}"
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z_][\w.+-]*", name)):
        raise ConfigError(f"{name!r} cannot name step {number}. Use one word, not a number.")
    with naming(f"Step {number} ({name})"):
        if kinds[1:]:
            raise ConfigError(f"It has both {' and '.join(kinds)}. Give each a step of its own.")
        for section, values in sections.items():
            if not isinstance(values, dict | None):
                raise ConfigError(f"{section} is not a section. Indent each option under its own.")
            if kinds != [CALIBRATE] and section not in (*kinds, *COMMAND_SECTIONS):
                raise ConfigError(
                    f"{kinds[0]} has no use for {section}. Give it a step of its own."
                )
        if "steps" in (sections.get("output") or {}):
            raise ConfigError("output.steps is for the whole list. Move it out of the step.")
        tree = merge([common, sections, last])
        tree.get("output", {}).pop("steps", None)
        options = read_section(tree, kinds[0], COMMANDS[kinds[0]]) if kinds[0] in COMMANDS else None
        # Common options of a term hold for the steps that have it.
        used = (*SECTIONS, *read_section(tree, "solver", Solver).terms, *sections)
        if options is not None:
            used = COMMAND_SECTIONS
        config = typed({k: v for k, v in tree.items() if k in used})
        output = config.output
        if options is not None:
            output.split_path = None
        if isinstance(options, SplitOptions):
            output.average_time, output.average_freq = options.average_time, options.average_freq
            output.split_path = options.out
    return JobStep(number, name, kinds[0], config, options)


def _choose(text: str | None, steps: list[JobStep]) -> list[JobStep]:
    numbers = {word: step.number for step in steps for word in (step.name, str(step.number))}
    first, tilde, last = (word.strip() for word in (text or "~").partition("~"))
    ends = first or "1", (last or str(len(steps))) if tilde else first
    if unknown := [word for word in ends if word not in numbers]:
        hint = suggest(unknown[0], [step.name for step in steps])
        raise ConfigError(
            f"output.steps: there is no step {unknown[0]} among the {len(steps)}. {hint}"
        )
    if numbers[ends[0]] > numbers[ends[1]]:
        raise ConfigError(f"output.steps, {text}, runs backwards. Give the earlier step first.")
    return steps[numbers[ends[0]] - 1 : numbers[ends[1]]]
