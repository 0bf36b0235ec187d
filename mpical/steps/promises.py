"""What the earlier steps will have made, so that a step can be checked before they have run."""

import re
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec import structs

from mpical.arrays import Array, run_means
from mpical.config.schema import STORED_TYPE, Config, InputMs
from mpical.config.steps import JobStep
from mpical.errors import ConfigError, suggest
from mpical.gains.h5parm import H5parmAddress
from mpical.ms.metadata import Metadata, SpectralWindow, read_metadata
from mpical.plan.bins import averaging_lengths, channel_bins
from mpical.plan.loading import NotYetMade
from mpical.plan.planner import open_input
from mpical.plan.selection import Selection, select
from mpical.run.destinations import ms_path
from mpical.split.sets import set_path
from mpical.storage.files import locate

COLUMNS = ["DATA", "FLAG", "SIGMA", "WEIGHT", "WEIGHT_SPECTRUM"]


class SetPreview:
    """A set that an earlier step will split off, for choosing data and models beforehand.

    It has the new fields, windows, channels and columns; but the source's rows, unaveraged.
    """

    def __init__(self, path: Path, maker: Config, source: Any, old: Metadata) -> None:
        self.path, self.source, self.added = path, source, list[str]()
        chosen, pattern = select(maker.input_ms, source, old), maker.output.split_path or ""
        fields = np.unique(chosen.integrations["FIELD_ID"]).tolist()
        fields = [n for n in fields if set_path(pattern, n, old.fields[n]).resolve() == path]
        times = chosen.integrations[np.isin(chosen.integrations["FIELD_ID"], fields)]
        self.ids = {key: np.unique(times[key]) for key in ("FIELD_ID", "DATA_DESC_ID")}
        for key, ids in self.ids.items():
            times[key] = ids.searchsorted(times[key])
        in_time, in_freq = averaging_lengths(maker)
        windows = {}
        for new, ddid in enumerate(self.ids["DATA_DESC_ID"].tolist()):
            window, chans = old.windows[ddid], chosen.chans[ddid]
            edges = channel_bins(chans, window.width_hz[chans], in_freq)
            freq_hz = run_means(window.freq_hz[chans], edges)
            width_hz = np.add.reduceat(window.width_hz[chans], edges[:-1])
            correlations = tuple(window.correlations[corr] for corr in chosen.corrs[ddid])
            windows[new] = SpectralWindow(new, freq_hz, width_hz, correlations)
        names = [old.fields[n] for n in fields]
        self.metadata = replace(old, fields=names, windows=windows, integrations=times)
        self.has_new_times = in_time != (1, False) or getattr(source, "has_new_times", False)

    def select(self, inputs: InputMs) -> Selection:
        inputs = structs.replace(inputs, select_times=[]) if self.has_new_times else inputs
        return select(inputs, self, self.metadata)  # type: ignore[arg-type]

    def require(self, *columns: str | None) -> None:
        for name in set(filter(None, columns)) - set(self.columns()):
            hint = suggest(name, self.columns())
            raise ConfigError(f"{self.path} will have no column {name}. {hint}")

    def columns(self) -> list[str]:
        return [*COLUMNS, *self.added]

    def subtable(self, name: str, column: str) -> list[Any]:
        cells = self.source.subtable(name, column)
        return [cells[n] for n in self.ids["FIELD_ID"]] if name == "FIELD" else cells

    def read(self, column: str, rows: Array) -> Array:
        values, ids = self.source.read(column, rows), self.ids.get(column)
        if ids is None:
            return values
        return np.where(np.isin(values, ids), ids.searchsorted(values), -1)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.source, name)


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
