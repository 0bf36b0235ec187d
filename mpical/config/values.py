"""The small languages inside option values: paths, lengths, channel ranges and model recipes."""

import re
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from mpical.errors import ConfigError

SECONDS = {"s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0}
HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}


def local_path(option: str, text: str | None) -> Path:
    assert text is not None
    text = text.removeprefix("file://")
    if "://" in text:
        raise ConfigError(f"{option} is a URL, and mpical cannot use those yet. Give a local path.")
    return Path(text.replace("::", "/")).expanduser()


class Length(NamedTuple):
    """An extent along time or frequency: a count of samples, or seconds or hertz. 0 is all."""

    amount: float
    has_units: bool


def parse_length(option: str, text: str, units: dict[str, float]) -> Length:
    scales = {unit.lower(): scale for unit, scale in units.items()}
    match = re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?)\s*([a-z]*)", text.lower())
    if match and match[2] in scales:
        return Length(float(match[1]) * scales[match[2]], has_units=True)
    if match and not match[2] and float(match[1]).is_integer():
        return Length(float(match[1]), has_units=False)
    raise ConfigError(
        f"{option} cannot be {text!r}. Give a whole number, or a value in {', '.join(units)}."
    )


def parse_channels(items: list[str]) -> list[range]:
    ranges = []
    for item in items:
        match = re.fullmatch(r"(\d+)(?:\s*[~-]\s*(\d+))?", item)
        if not match or int(match[2] or match[1]) < int(match[1]):
            raise ConfigError(
                f"input_ms.select_channels cannot hold {item!r}. "
                "Give channels, or ranges from first to last, such as [4~59, 62]."
            )
        ranges.append(range(int(match[1]), int(match[2] or match[1]) + 1))
    return ranges


class Ingredient(NamedTuple):
    sign: int
    name: str
    """Of a column or a sky model."""
    selectors: tuple[str, ...] = ()
    """What follows '@': tags, patches, or a region file."""


Recipe = list[list[Ingredient]]
"""The ingredients between one ':' and the next."""

RECIPE_WORD = r"""(?:'[^']*+'|"[^"]*+"|[^:+~@,'"])++"""


def parse_recipe(text: str | None) -> Recipe:
    """Return no directions for an empty recipe, which stands for the unit model.

    Spaces are dropped, except between quotes, where no character has a meaning.
    """
    if text is None:
        return []
    names = [
        "".join(a or b or c.strip() for a, b, c in re.findall(r"""'([^']*)'|"([^"]*)"|(.)""", word))
        for word in re.findall(RECIPE_WORD, text)
    ]
    has_text = iter(names)
    outline = re.sub(RECIPE_WORD, lambda _: "w" if next(has_text) else "", text)
    ingredient = r"w(@w(,w)*)?"
    direction = rf"~?{ingredient}([+~]{ingredient})*"
    if not re.fullmatch(rf"{direction}(:{direction})*", outline):
        raise ConfigError(
            f"input_model.recipe {text!r} lacks a name beside one of its ':', '+', '~', '@' or "
            "',', or has one out of place. Write it like MODEL_DATA~PEEL:PEEL or sky.lsm.html@dE."
        )
    words = filter(None, names)
    return [
        [
            Ingredient(-1 if sign == "~" else 1, next(words), tuple(islice(words, tail.count("w"))))
            for sign, tail in re.findall(r"([+~]?)w([@,w]*)", part)
        ]
        for part in outline.split(":")
    ]
