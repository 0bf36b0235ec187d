"""What the earlier steps will have made, so that a step can be checked before they have run."""

import re
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from mpical.config.schema import STORED_TYPE, Config
from mpical.config.steps import JobStep
from mpical.errors import ConfigError, suggest
from mpical.gains.h5parm import H5parmAddress
from mpical.ms.metadata import read_metadata
from mpical.plan.loading import NotYetMade
from mpical.plan.planner import open_input
from mpical.run.destinations import ms_path
from mpical.steps.preview import SetPreview
from mpical.storage.files import locate


class PromisedTerm(NamedTuple):
    type: str
    fields: dict[int, str]
    """Their names, by id."""

    def find(self, word: str, option: str) -> set[int]:
        """Return the ids of the fields that a name or an id stands for."""
        found = {n for n, name in self.fields.items() if word in (name.strip(), str(n))}
        if not found:
            hint = suggest(word, self.fields.values())
            raise ConfigError(f"{option} has {word}, which will have no solutions. {hint}")
        return found


@dataclass
class Promises:
    makers: dict[Path, JobStep]
    """Of every store and set that the list makes."""
    stores: dict[Path, dict[str, PromisedTerm]] = field(default_factory=dict)
    sets: dict[Path, JobStep] = field(default_factory=dict)
    columns: dict[Path, dict[str, str | None]] = field(default_factory=dict)
    """For each set, the columns that it will gain, each with one that can stand in for it."""

    def term(self, step: JobStep, option: str, text: str) -> PromisedTerm | None:
        """Return what an earlier step will make at STORE/TERM, or None if it is there already."""
        if H5parmAddress.parse(path := locate(option, text).resolve()):
            return None
        if terms := self.stores.get(path.parent):
            if path.name not in terms:
                maker = self.makers[path.parent].title
                hint = suggest(path.name, terms)
                raise ConfigError(f"{option} is {text}, but {maker} makes no such term. {hint}")
            return terms[path.name]
        if path in self.stores:
            term = next(iter(self.stores[path]))
            raise ConfigError(f"{option} names a whole store. Add a term, as in {text}/{term}.")
        self._require(step, f"{option} is {text}", path, self.makers.get(path.parent))
        return None

    def awaited_set(self, step: JobStep) -> SetPreview | None:
        """Return the Measurement Set that a step reads, if an earlier step will make it."""
        if step.config.input_ms.path is None:
            raise ConfigError("input_ms.path is not set. Give it the Measurement Set.")
        path = ms_path(step.config).resolve()
        if path not in self.sets or self.sets[path].number >= step.number:
            described = f"input_ms.path is {step.config.input_ms.path}"
            self._require(step, described, path, self.makers.get(path))
            return None
        maker = self.sets[path]
        if earlier := self.awaited_set(maker):
            preview = SetPreview(path, maker.config, earlier, earlier.metadata)
        else:
            with open_input(maker.config) as ms:
                preview = SetPreview(path, maker.config, ms, read_metadata(ms))
        preview.added += self.columns.get(path, {})
        return preview

    def trial(self, step: JobStep) -> Config:
        """Return a step's configuration, changed to read nothing that is still to come."""
        config = deepcopy(step.config)
        for name, options in config.terms.items():
            option, text = f"{name}.load_from", options.load_from
            if not (text and (promised := self.term(step, option, text))):
                continue
            if options.type not in (STORED_TYPE, promised.type):
                raise ConfigError(
                    f"{option}, {text}, will hold gains of type {promised.type}, not "
                    f"{options.type}. Set the term's type to that."
                )
            for word in options.load_fields:
                if word.lower() != "nearest":
                    promised.find(word, f"{name}.load_fields")
            options.type, options.load_from = promised.type, NotYetMade(text)
        inputs, model = config.input_ms, config.input_model
        coming = self.columns.get(ms_path(config).resolve(), {})

        def stand_in(recipe: str | None) -> str | None:
            return recipe and re.sub(r"[^~+:\s]+", lambda m: coming.get(m[0]) or m[0], recipe)

        inputs.data_column = coming.get(inputs.data_column) or inputs.data_column
        if inputs.weight_column in coming:
            inputs.weight_column = None
        if isinstance(model.recipe, dict):
            model.recipe = {name: stand_in(recipe) for name, recipe in model.recipe.items()}
        else:
            model.recipe = stand_in(model.recipe)
        return config

    def _require(self, step: JobStep, described: str, path: Path, maker: JobStep | None) -> None:
        """What a later step is about to replace is no input, though an older one may be there."""
        if maker and maker.number >= step.number:
            raise ConfigError(
                f"{described}, which no earlier step makes: {maker.title} does. Change the "
                "order of the steps, or the name."
            )
        if not path.exists():
            remedy = f"Run {maker.title} too." if maker else "Check the name."
            cause = "no step before it in this run" if maker else "no earlier step"
            raise ConfigError(f"{described}, which is not there, and {cause} makes it. {remedy}")
