"""The grammar of the `input_ms.select_*` options, after CASA's (casacore note 263).

This needs no data. `plan/selection.py` finds what the words stand for in a Measurement Set.
"""

import math
import re
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from mpical.config.values import HERTZ, NUMBER
from mpical.errors import ConfigError

Items = Sequence[str | float]

METRES = {"m": 1.0, "km": 1e3}
WAVELENGTHS = {
    prefix + unit: scale
    for prefix, scale in {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}.items()
    for unit in ("lambda", "λ")
}
MJD_ZERO = datetime(1858, 11, 17)
MOMENT = re.compile(
    r"(?:(\d{4})[/-](\d\d?)[/-](\d\d?)[/T ]?)?"
    r"(?:([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d\.?\d*))?)?Z?"
)
FORMS = {
    "select_channels": "Give channels or frequencies, such as [4~59, 62], 1.3~1.4GHz or 0:4~59.",
    "select_uv_range": "Give one range, such as '>150m', 1~20km, '<45klambda' or [100, 5000].",
    "select_times": "Give UTC, such as 2024/03/01/10:00:00~11:30:00 or '>10:15'.",
    "select_antennas": "Give antennas or baselines, such as m001, '!m002' or 'm001&m003'.",
}


def malformed(option: str, text: object) -> ConfigError:
    return ConfigError(f"input_ms.{option} cannot hold {text!r}. {FORMS[option]}")


def negation(item: str | float) -> tuple[bool, str]:
    """Return whether an item starts with '!', and the rest of it."""
    text = str(item).strip()
    return text.startswith("!"), text.removeprefix("!").strip()


def ends(text: str) -> tuple[str, str]:
    """Return the ends of `a~b`, `>a` or `<b`, with "" for an open one. `a` is both."""
    if text.startswith(("<", ">")):
        return ("", text[1:].strip()) if text[0] == "<" else (text[1:].strip(), "")
    first, tilde, last = (part.strip() for part in text.partition("~"))
    return first, last if tilde else first


def parse_numbers(text: str) -> tuple[float, float] | None:
    """Return the first and last of `3`, `1~8`, `1-8`, `<9` or `>2`; or None for other text."""
    if match := re.fullmatch(r"(\d+)(?:\s*[~-]\s*(\d+))?", text):
        return int(match[1]), int(match[2] or match[1])
    if match := re.fullmatch(r"([<>])\s*(\d+)", text):
        return (0, int(match[2]) - 1) if match[1] == "<" else (int(match[2]) + 1, math.inf)
    return None


def _quantities(option: str, text: str, units: Sequence[str]) -> list[tuple[float, str]]:
    """Return the amount and unit of both ends. An open end is NaN; a bare one has the other's."""
    words = ends(text.lower())
    matches = [re.fullmatch(rf"(?:({NUMBER})\s*({'|'.join(units)})?)?", word) for word in words]
    if not (matches[0] and matches[1] and any(words)):
        raise malformed(option, text)
    (first, first_unit), (last, last_unit) = matches[0].groups(""), matches[1].groups("")
    return [
        (float(first or "nan"), first_unit or last_unit),
        (float(last or "nan"), last_unit or first_unit),
    ]


class UvLimit(NamedTuple):
    amount: float = 0.0
    """0 is no limit."""
    in_wavelengths: bool = False


def parse_uv_range(items: Items) -> tuple[UvLimit, UvLimit]:
    """Return the shortest and longest projected baseline, from one range or from its two ends."""
    text, scales = "~".join(map(str, items or [0, 0])), METRES | WAVELENGTHS
    if not re.search("[~<>]", text):
        raise malformed("select_uv_range", text)
    shortest, longest = (
        UvLimit(0.0 if math.isnan(amount) else amount * scales.get(unit, 1), unit in WAVELENGTHS)
        for amount, unit in _quantities("select_uv_range", text, list(scales))
    )
    if 0 < longest.amount <= shortest.amount and shortest.in_wavelengths == longest.in_wavelengths:
        raise ConfigError(
            f"input_ms.select_uv_range {text} selects nothing. Give the shorter length first."
        )
    return shortest, longest


class ChannelRange(NamedTuple):
    is_negated: bool
    ddids: tuple[float, float]
    first: float
    last: float
    """Channels, or else Hz. Both ends are included."""
    in_hz: bool
    step: int


def parse_channels(items: Items) -> list[ChannelRange]:
    """Each item is `[!][DDIDS:]RANGE[;RANGE…]`, and a range may end in `^STEP`."""
    ranges, scales = [], {unit.lower(): scale for unit, scale in HERTZ.items()}
    has_windows = any(re.match(r"[^!*].*:", str(item)) for item in items)
    for item in items:
        is_negated, text = negation(item)
        window, _, spans = (part.strip() for part in text.rpartition(":"))
        if not (ddids := (0, math.inf) if window in ("", "*") else parse_numbers(window)):
            raise malformed("select_channels", item)
        for span in spans.split(";"):
            span, caret, step = (part.strip() for part in span.partition("^"))
            if not (numbers := parse_numbers(span)):
                (first, unit), (last, last_unit) = _quantities("select_channels", span, [*scales])
                if not unit:
                    raise malformed("select_channels", item)
                first = 0 if math.isnan(first) else first * scales[unit]
                last = math.inf if math.isnan(last) else last * scales[last_unit]
            elif has_windows and not (window or is_negated):  # To CASA, this would be a window.
                raise ConfigError(
                    f"input_ms.select_channels names windows, but not for {item}. Write *:{item} "
                    "for channels of every window."
                )
            else:
                first, last = numbers
            if first > last or (caret and not (step.isdecimal() and int(step))):
                raise malformed("select_channels", item)
            ranges.append(ChannelRange(is_negated, ddids, first, last, not numbers, int(step or 1)))
    return ranges


class Moment(NamedTuple):
    day_s: float | None
    """Midnight, in MJD seconds, if the date was given."""
    clock_s: float | None


def parse_times(text: str) -> list[Moment | None]:
    """Return both ends of a range of UTC, with None for an open one."""
    moments: list[Moment | None] = []
    for word in ends(text):
        if not (match := MOMENT.fullmatch(word)) or not any(ends(text)) or word == "Z":
            raise malformed("select_times", text)
        try:
            date = datetime(int(match[1]), int(match[2]), int(match[3])) if match[1] else None
        except ValueError:
            raise malformed("select_times", text) from None
        clock_s = 3600 * int(match[4] or 0) + 60 * int(match[5] or 0) + float(match[6] or 0)
        day_s = (date - MJD_ZERO).total_seconds() if date else None
        moments.append(Moment(day_s, clock_s if match[4] else None) if word else None)
    return moments


class Baselines(NamedTuple):
    """Those from any of some antennas to any of others."""

    is_negated: bool
    first: list[str]
    second: list[str]
    has_cross: bool
    has_auto: bool


def parse_antennas(items: Items) -> list[Baselines]:
    """As in CASA, `a,b&c,d` pairs two lists, `!` negates a whole list, and `;` ends one.

    So does a further `!` or `&`, which lets a YAML list hold one baseline in each item.
    """
    clauses = [""]
    for separator, word in re.findall(r"([,;]?)\s*([^,;]+)", ",".join(map(str, items))):
        if separator == ";" or word.startswith("!") or ("&" in word and "&" in clauses[-1]):
            clauses.append(word)
        else:
            clauses[-1] += f",{word}" if clauses[-1] else word
    parsed = []
    for is_negated, text in map(negation, filter(str.strip, clauses)):
        if not (match := re.fullmatch(r"([^&]+)(?:(&&?)([^&]*)|(&&&))?", text)):
            raise malformed("select_antennas", text)
        first = [word.strip() for word in match[1].split(",")]
        second = [word.strip() for word in (match[3] or "").split(",") if word.strip()]
        second = (second or first) if "&" in text else ["*"]
        parsed.append(Baselines(is_negated, first, second, not match[4], match[2] != "&"))
    return parsed
