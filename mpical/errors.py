"""Faults that the user can mend. They are shown as one message, without a traceback."""

import difflib
import errno
import importlib
import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

Chosen = TypeVar("Chosen")

MOST_CHOICES = 40
_FREE_SPACE = "Free some space, and go on with output.resume=true."
REMEDIES = {
    errno.ENOSPC: _FREE_SPACE,
    errno.EDQUOT: _FREE_SPACE,
    errno.EFBIG: "Raise the limit that `ulimit -f` shows, or write to another file system.",
    errno.EMFILE: "Raise the limit that `ulimit -n` shows.",
    errno.ENFILE: "The host has too many files open. Use fewer ranks on it.",
    errno.EACCES: "Check its owner and its permissions.",
    errno.EROFS: "Write to another file system.",
    errno.EIO: "Check the disk, or ask whoever runs the file system.",
}
"""For the system's errors, none of which means that the data are damaged."""


class MpicalError(Exception):
    """A fault in the input or the environment; the message names the way out."""


class ConfigError(MpicalError):
    """The options are wrong, or do not fit the data."""


class DataError(MpicalError):
    """A Measurement Set or gain store is missing, damaged or of an unsupported kind."""


class Stopped(MpicalError):
    """A signal asked the run to stop, and it has. It can be resumed."""


def explain(error: BaseException, action: str = "") -> str:
    """Return the message of one of our errors, or of the system's."""
    if isinstance(error, MemoryError):
        return "Out of memory. Lower mpi.memory_limit, or raise the limit that `ulimit -v` shows."
    if not isinstance(error, OSError) or not (action or error.errno in REMEDIES):
        return str(error)
    verb = "write" if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else "use"
    action = action or f"{verb} {error.filename or 'a file'}"
    return f"Cannot {action}: {error.strerror}. {REMEDIES.get(error.errno or 0, '')}".rstrip()


def nearest(word: str, choices: Iterable[str]) -> str | None:
    """Return the choice that a word most resembles. One with the same numbers is preferred."""

    def numbers(text: str) -> list[str]:
        return [digits.lstrip("0") for digits in re.findall(r"\d+", text)]

    by_lower, wanted = {choice.lower(): choice for choice in choices}, numbers(word)
    alike = [choice for choice in by_lower if wanted and numbers(choice) == wanted]
    found = difflib.get_close_matches(word.lower(), alike, n=1, cutoff=0.2)
    found = found or difflib.get_close_matches(word.lower(), by_lower, n=1)
    return by_lower[found[0]] if found else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice nearest to `word`, or else all of them."""
    choices = list(dict.fromkeys(choices))
    if found := nearest(word, choices):
        return f"Did you mean {found}?"
    more = f" and {len(choices) - MOST_CHOICES:,} more" if choices[MOST_CHOICES:] else ""
    listed = f"Choose from: {', '.join(choices[:MOST_CHOICES])}{more}."
    return listed if choices else "There are none."


def choose(word: str, choices: Mapping[str, Chosen], owner: object, noun: str) -> Chosen:
    if word.strip() not in choices:
        raise ConfigError(f"{owner} has no {noun} {word}. {suggest(word, choices)}")
    return choices[word.strip()]


def optional(module: str, purpose: str) -> Any:
    """Import a module that only the extra `all` installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MpicalError(f"{purpose} need {package}. Run `pip install {package}`.") from error
