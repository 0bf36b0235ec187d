"""Numbers and angles in text files, and faults that name the file, line and field."""

import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from mpical.config.text import decode
from mpical.errors import DataError
from mpical.sky.coordinates import Position

Value = TypeVar("Value")

MAX_SKY_BYTES = 512 << 20
MAX_LINE_CHARS = 100_000
MAX_NUMBER = 1e15
DEGREE = math.pi / 180
HOUR, ARCSEC = 15 * DEGREE, DEGREE / 3600
UNITS = {
    **dict.fromkeys(["rad", "r"], 1.0),
    **dict.fromkeys(["deg", "d", "°"], DEGREE),
    **dict.fromkeys(["arcmin", "'"], DEGREE / 60),
    **dict.fromkeys(["arcsec", '"'], ARCSEC),
    "h": HOUR,
}
SEXAGESIMAL = re.compile(
    r"([+-]?)(\d{1,3})([:.hd°])(\d{1,2})(?:[:.m'](\d{1,2}(?:\.\d*)?)[s\"]?|m)", re.ASCII
)
WITH_UNIT = re.compile(r"([-+.\d]+(?:e[-+]?\d+)?)\s*([a-z°'\"]*)")


class BadField(ValueError):
    """Says what is wrong with a value, before its line in the file is known."""


def read_text(path: Path) -> str:
    try:
        if (n_bytes := path.stat().st_size) > MAX_SKY_BYTES:
            raise DataError(f"{path} is over {MAX_SKY_BYTES >> 20} MiB. Split it, or use an image.")
        with path.open("rb") as file:
            raw = file.read(n_bytes)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the name.") from error
    text = decode(raw, fallback="cp1252")
    if "\0" in text:
        raise DataError(f"{path} is not a text file. If it is compressed, unpack it.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("−", "-")


def lines(path: Path, text: str) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank, with its number."""
    for number, line in enumerate(text.split("\n"), start=1):
        if len(line) > MAX_LINE_CHARS:
            problem = f"it is over {MAX_LINE_CHARS:,} characters long. Check the file"
            raise fault(path, number, problem)
        if line := line.strip():
            yield number, line


def fault(path: Path, line: int, problem: object) -> DataError:
    return DataError(f"{path}, line {line}: {problem}.")


def quoted(text: str) -> str:
    """Return text for a message, without its middle if it is long."""
    return repr(text if len(text) <= 80 else f"{text[:38]}...{text[-38:]}")


def field(name: str, text: str, parse: Callable[[str], Value]) -> Value:
    try:
        return parse(text)
    except BadField as error:
        raise BadField(f"{name} cannot be {quoted(text)}. {error}") from None


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not abs(value) < MAX_NUMBER:
        raise BadField(f"Give a number below {MAX_NUMBER:.0e}")
    return value


def angle(text: str, colon_unit: float, bare_unit: float | None = None) -> float:
    """Return radians from 1:02:03.4, 1.02.03.4, 1h02m03.4s, 1d02m03.4s or a number with a unit.

    colon_unit : that of the first of three parts with colons between them
    bare_unit  : that of a plain number, if one is allowed
    """
    text = text.lower()
    if match := SEXAGESIMAL.fullmatch(text):
        sign, whole, mark, minutes, seconds = match.groups()
        # Writers that round do give 60 seconds.
        if int(minutes) > 60 or float(seconds or 0) > 60:
            raise BadField("Minutes and seconds go up to 60")
        size = int(whole) + int(minutes) / 60 + float(seconds or 0) / 3600
        return (-size if sign == "-" else size) * {":": colon_unit, "h": HOUR}.get(mark, DEGREE)
    if (match := WITH_UNIT.fullmatch(text)) and (unit := UNITS.get(match[2])):
        return number(match[1]) * unit
    if match and not match[2] and (bare_unit or number(text) == 0):
        return number(text) * (bare_unit or 0)
    example = "01:02:03.4" if colon_unit == HOUR else "-01.02.03.4"
    raise BadField(f"Write it like {example}, or as a number with deg or rad")


def position(ra: str, dec: str, names: tuple[str, str], bare_unit: float | None = None) -> Position:
    """Return right ascension and declination in radians. `names` are those of the two fields."""
    return (
        field(names[0], ra, lambda text: angle(text, HOUR, bare_unit)),
        declination(field(names[1], dec, lambda text: angle(text, DEGREE, bare_unit))),
    )


def declination(value: float) -> float:
    if abs(value) > math.pi / 2 + 1e-9:
        raise BadField(f"the declination, {value / DEGREE:g}°, lies beyond the pole. Correct it")
    return value
