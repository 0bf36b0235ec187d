"""The small languages inside option values: paths, lengths, sizes, ranges and model recipes."""

import re
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from mpical.config.casa_words import length_hint
from mpical.errors import ConfigError

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?"
SECONDS = {"s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}


def local_path(option: str, text: str | None) -> Path:
    assert text is not None
    text = text.removeprefix("file://")
    if "://" in text:
        raise ConfigError(f"{option} cannot be this URL. Give a local path, or s3:// for a store.")
    return Path(text.replace("::", "/")).expanduser()


class Length(NamedTuple):
    """An extent along time or frequency: integrations or channels, or else s or Hz. 0 is all."""

    amount: float
    has_units: bool


def parse_length(option: str, text: str, units: dict[str, float]) -> Length:
    scales = {unit.lower(): scale for unit, scale in units.items()}
    match = re.fullmatch(rf"({NUMBER})\s*([a-z]*)", text.lower())
    if match and match[2] in scales:
        return Length(float(match[1]) * scales[match[2]], has_units=True)
    if match and not match[2] and float(match[1]).is_integer():
        return Length(float(match[1]), has_units=False)
    hint = length_hint(text) or f"Give a whole number, or a value in {', '.join(units)}."
    raise ConfigError(f"{option} cannot be {text!r}. {hint}")


def parse_size(option: str, text: str) -> int:
    """As in SLURM, a bare G or M is a power of 1024."""
    match = re.fullmatch(rf"({NUMBER})\s*([kmgt])(i?b)?", text.lower())
    if not match:
        raise ConfigError(f"{option} cannot be {text!r}. Give a size such as 500MB or 4GiB.")
    return int(float(match[1]) * (1000 if match[3] == "b" else 1024) ** " kmgt".index(match[2]))


def _parse_range(text: str) -> range:
    """Both ends are included. The range is empty if the text is none."""
    match = re.fullmatch(r"(\d+)(?:\s*[~-]\s*(\d+))?", text.strip())
    return range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)


def parse_pins(items: list[str]) -> list[tuple[str, range]]:
    """An item that names no host belongs to the host before it, as in `node1:0,2`."""
    pins: list[tuple[str, range]] = []
    for item in items:
        host, _, numbers = (part.strip() for part in item.rpartition(":"))
        if not (_parse_range(numbers) and (host or pins)):
            raise ConfigError(f"mpi.pins cannot hold {item!r}. Write it like [node1:0~3, node2:4].")
        pins.append((host or pins[-1][0], _parse_range(numbers)))
    return pins


class Ingredient(NamedTuple):
    sign: int
    name: str
    """Of a column or a sky model."""
    selectors: tuple[str, ...] = ()
    """What follows '@': tags, patches, or a region file."""


Recipe = list[list[Ingredient]]
"""The ingredients between one ':' and the next."""

RECIPE_WORD = r"""(?:'[^']*+'|"[^"]*+"|[^:+~@,'"])++"""


def _unquote(word: str) -> str:
    pieces = re.findall(r"""'([^']*)'|"([^"]*)"|(.)""", word)
    return "".join(single or double or bare.strip() for single, double, bare in pieces)


def parse_recipe(text: str | None) -> Recipe:
    """Return no directions for an empty recipe, which stands for the unit model.

    Spaces are dropped, except between quotes, where no character has a meaning.
    """
    if text is None:
        return []
    names = [_unquote(word) for word in re.findall(RECIPE_WORD, text)]
    has_text = iter(names)
    # The grammar is checked on an outline, with a "w" for each name: A~B@dE:C is w~w@w:w.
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
