"""Reads the sky models that a recipe names, and divides them into directions."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.config.values import Ingredient, Recipe, local_path
from mpical.errors import ConfigError, DataError, suggest
from mpical.sky import component_list
from mpical.sky.catalogue import Catalogue, Listing
from mpical.sky.coordinates import Position, position_of
from mpical.sky.image import Image, find_images, read_image
from mpical.sky.parsing import read_text
from mpical.sky.regions import read_regions
from mpical.sky.tigger_html import read_tigger_html
from mpical.sky.tigger_text import read_tigger_text

Sky = Catalogue | Image
OPTION = "input_model.recipe"
REST = "rest"
EVERY_PATCH = ("patch", "patches", "cluster", "clusters")
MAX_DIRECTIONS = 1000


@dataclass(frozen=True)
class Direction:
    """The columns and skies that add up to one direction's model, each with its sign."""

    name: str
    position: Position | None = None
    """Unknown for columns."""
    columns: list[tuple[int, str]] = field(default_factory=list)
    skies: list[tuple[int, Sky]] = field(default_factory=list)

    def flux_jy(self, freq_hz: float) -> float:
        """Return the total Stokes I of the skies, before any beam."""
        return sum(sign * sky.flux_jy(freq_hz) for sign, sky in self.skies)


class Division(NamedTuple):
    names: list[str]
    indices: Array
    """(n_source,): for each component or pixel, its index in `names`, or -1 for the rest."""
    centres: dict[str, Position]


def read_directions(
    recipe: Recipe, columns: Collection[str], warnings: list[str], standard: Direction | None = None
) -> list[Direction]:
    """Signs apply to the first direction of each ingredient. Its other directions follow.

    standard : what the word standard stands for
    """
    read = cache(lambda path: _read_sky(path, warnings))

    def directions_of(item: Ingredient) -> list[Direction]:
        if standard and names_standard(item, columns):
            return [standard]
        if _is_column(item, columns):
            return [Direction(item.name, columns=[(1, item.name)])]
        return _divide(item, *read(local_path(OPTION, item.name)), warnings)

    directions = []
    for ingredients in recipe:
        parts = list(map(directions_of, ingredients))
        if sum(len(part) > 1 for part in parts) > 1:
            raise ConfigError(
                f"{OPTION} adds or subtracts two models that each have several directions. "
                "Separate them with ':'."
            )
        firsts = [(item.sign, part[0]) for item, part in zip(ingredients, parts, strict=True)]
        name = "".join(("~" if sign < 0 else "+") + first.name for sign, first in firsts)
        added = [first.position for sign, first in firsts if sign > 0 or len(firsts) == 1]
        signed_columns = [(sign, column) for sign, first in firsts for _, column in first.columns]
        skies = [(sign, sky) for sign, first in firsts for _, sky in first.skies]
        position = next(filter(None, added), None)
        directions.append(Direction(name.removeprefix("+"), position, signed_columns, skies))
        directions += [direction for part in parts for direction in part[1:]]
    return directions


def read_listing(path: Path) -> Listing:
    """The kind of catalogue is told from what the file holds."""
    text = read_text(path)
    if re.search(r"mdltype\s*=", text[:100_000], re.IGNORECASE):
        listing = read_tigger_html(path, text)
    elif any(map(component_list.FORMAT_LINE.match, map(str.strip, text[:100_000].split("\n")))):
        listing = component_list.read_component_list(path, text)
    else:
        listing = read_tigger_text(path, text)
    if not listing.components:
        raise DataError(f"{path} holds no sources. Check the file, or take it out of {OPTION}.")
    if len(set(listing.names)) < len(listing.names):
        copies = Counter(zip(listing.names, listing.components, strict=True))
        if repeated := [name or "no name" for (name, _), n in copies.items() if n > 1]:
            listing.warnings.append(
                f"{path} lists {len(repeated):,} source(s) more than once ({repeated[0]} is the "
                "first), and every copy adds its flux. Remove the copies."
            )
    return listing


def names_standard(ingredient: Ingredient, columns: Collection[str]) -> bool:
    """A column or a sky model that has this very name comes first."""
    name = ingredient.name
    return name.lower() == "standard" and name not in columns and _is_column(ingredient, columns)


def _is_column(ingredient: Ingredient, columns: Collection[str]) -> bool:
    """A plain word that names nothing is taken for a column, and reported as a missing one."""
    name, path = ingredient.name, local_path(OPTION, ingredient.name)
    if name in columns and ingredient.selectors:
        raise ConfigError(f"{OPTION} divides the column {name}. Only sky models can take '@'.")
    if name not in columns and not path.exists() and not find_images(path):
        _refuse_minus(name, columns)
    is_word = re.fullmatch(r"[\w-]+", name) and not ingredient.selectors
    return name in columns or bool(is_word and not path.is_file() and not find_images(path))


def _refuse_minus(name: str, columns: Collection[str]) -> None:
    """Explain a name that stands for nothing, if what comes before a '-' in it is a model."""
    for dash in re.finditer("[-−–]", name):
        first, rest = name[: dash.start()], name[dash.end() :]
        if first and rest and (first in columns or local_path(OPTION, first).is_file()):
            raise ConfigError(
                f"{OPTION} names {name}, and there is no such column or file. It is '~' that "
                f"subtracts, as in {first}~{rest}."
            )


def _read_sky(path: Path, warnings: list[str]) -> tuple[Sky, Listing | None]:
    if images := find_images(path):
        return read_image(images, warnings), None
    if not path.exists():
        raise ConfigError(
            f"{OPTION} names {path}, and there is no such column or file. A name with a space, "
            "':', '+', '~', '@' or ',' in it must stand in quotes."
        )
    listing = read_listing(path)
    warnings += listing.warnings
    return Catalogue.of(listing.components), listing


def _divide(
    ingredient: Ingredient, sky: Sky, listing: Listing | None, warnings: list[str]
) -> list[Direction]:
    """What no selector picks comes first, if there is any."""
    name, selectors, vectors = ingredient.name, ingredient.selectors, sky.vectors
    if len(selectors) == 1 and _is_region_file(selectors[0]):
        regions = read_regions(local_path(OPTION, selectors[0]), warnings)
        division = Division(regions.names, regions.index_of(vectors), regions.centres)
    elif selectors and (listing is None or any(map(_is_region_file, selectors))):
        raise ConfigError(f"{OPTION}: after {name}@, give one DS9 region file, such as facets.reg.")
    elif listing and selectors:
        division = _by_tags(name, selectors, listing)
    else:
        division = Division([Path(name).name], np.zeros(len(sky), int), {})
    if len(division.names) > MAX_DIRECTIONS:
        raise ConfigError(
            f"{OPTION} divides {name} into {len(division.names):,} directions, and the most is "
            f"{MAX_DIRECTIONS:,}. Group its components into patches, clusters or regions."
        )
    directions, brightness = [], sky.brightness + 1e-30
    for index, label in enumerate([REST, *division.names], start=-1):
        is_member, centre = division.indices == index, division.centres.get(label)
        if is_member.any():
            centre = centre or position_of(brightness[is_member] @ vectors[is_member])
            directions.append(Direction(label, centre, skies=[(1, sky[is_member])]))
        elif index >= 0:
            warnings.append(f"The direction {label} holds nothing of {name}, so its model is 0.")
            directions.append(Direction(label, centre))
    return directions


def _is_region_file(selector: str) -> bool:
    return selector.lower().endswith((".reg", ".ds9"))


def _by_tags(name: str, selectors: tuple[str, ...], listing: Listing) -> Division:
    """A selector is a tag, the name or pattern of patches, or a word for them all."""
    tags = sorted(frozenset().union(*set(listing.tags)))
    groups = [group for group in dict.fromkeys(listing.groups) if group]
    wanted_tags, wanted_groups = set(), set()
    for selector in selectors:
        pattern = "*" if selector.lower() in EVERY_PATCH else selector
        for fold in (str, str.lower):
            hit_tags = [tag for tag in tags if fold(tag) == fold(selector)]
            hit_groups = [g for g in groups if g == selector or fnmatchcase(fold(g), fold(pattern))]
            if hit_tags or hit_groups:
                break
        else:
            known = [*tags, *groups][:100]
            choices = suggest(selector, known) if known else "It has none."
            raise ConfigError(f"{OPTION}: {name} has no tag or patch {selector}. {choices}")
        wanted_tags.update(hit_tags)
        wanted_groups.update([] if hit_tags else hit_groups)
    indices: dict[str, int] = {}
    found = []
    for source, group, its_tags in zip(listing.names, listing.groups, listing.tags, strict=True):
        is_wanted = group in wanted_groups or not wanted_tags.isdisjoint(its_tags)
        found.append(indices.setdefault(group or source, len(indices)) if is_wanted else -1)
    return Division(list(indices), np.array(found), listing.centres)
