"""YAML as people save it, read into dictionaries, lists, strings and None.

Scalars stay text until the schema says what they are, so that `1e-6` is a number, an antenna
called `NO` is not a boolean, and no tag builds an object.
"""

import codecs
from pathlib import Path
from typing import Any

import yaml

from mpical.errors import ConfigError

MAX_YAML_BYTES = 1 << 20
MAX_YAML_NODES = 20_000
MAX_YAML_DEPTH = 8
UNDECODABLE = "\ufffd"


class NegationLoader(yaml.SafeLoader):
    """Reads `!m005` as text. To YAML it is a tag on an empty value, which would select all."""

    def fetch_tag(self) -> None:
        if self.peek(1) == "!":
            super().fetch_tag()
        else:
            self.fetch_plain()


def decode(raw: bytes, fallback: str | None = None) -> str:
    """Decode by the byte-order mark, or else as UTF-8. Bad bytes become UNDECODABLE.

    fallback : the encoding of text that has no mark and is not UTF-8
    """
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    text = raw.decode(encoding, errors="replace")
    if fallback and encoding == "utf-8-sig" and UNDECODABLE in text:
        text = raw.removeprefix(codecs.BOM_UTF8).decode(fallback, errors="replace")
    # Text pasted from a web page brings no-break and zero-width spaces with it.
    for invisible, plain in (("\xa0", " "), ("\u200b", ""), ("\ufeff", ""), ("\x1a", "")):
        text = text.replace(invisible, plain)
    return text


def read_yaml(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_YAML_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"Cannot read {path}: {error.strerror}. Check the name.") from error
    if len(raw) > MAX_YAML_BYTES:
        raise ConfigError(f"{path} is over 1 MiB, too large for a configuration. Check the name.")
    return parse_yaml(decode(raw), str(path))


def parse_yaml(text: str, origin: str) -> Any:
    text = "\n".join(line.rstrip() for line in text.splitlines())
    try:
        return _Walker(origin).value(yaml.compose(text, NegationLoader), depth=0)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        line = mark.line if mark else 0
        has_tab = "\t" in text.split("\n")[line]
        problem = "YAML allows no tab here; use spaces" if has_tab else error.problem
        if "alias" in f"{error.context} {problem}" and "*" in text.split("\n")[line]:
            problem = f"{problem}. A pattern that starts with * must stand in quotes"
        raise ConfigError(f"{origin}, line {line + 1}: {problem}.") from error
    except (yaml.YAMLError, RecursionError) as error:
        raise ConfigError(f"{origin} is not YAML text. Check the name.") from error


class _Walker:
    """Turns YAML nodes into plain values, and stops aliases that multiply without end."""

    def __init__(self, origin: str) -> None:
        self.origin = origin
        self.n_nodes = 0

    def fault(self, node: yaml.Node, problem: str) -> ConfigError:
        return ConfigError(f"{self.origin}, line {node.start_mark.line + 1}: {problem}")

    def value(self, node: yaml.Node | None, depth: int) -> Any:
        if node is None or node.tag.endswith(":null"):
            return None
        self.n_nodes += 1
        if self.n_nodes > MAX_YAML_NODES or depth > MAX_YAML_DEPTH:
            raise self.fault(node, "too large or too deeply nested. Check its aliases.")
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node, depth + 1)
        if UNDECODABLE in node.value:
            raise self.fault(node, "this text is not UTF-8. Save the file as UTF-8.")
        if not getattr(node, "style", None) and node.value.startswith(("“", "‘")):
            raise self.fault(node, "these are typographic quotes. Use plain ones, or none.")
        return node.value

    def mapping(self, node: yaml.MappingNode, depth: int) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        explicit: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key, value = self.value(key_node, depth), self.value(value_node, depth)
            if not isinstance(key, str):
                raise self.fault(key_node, "expected the name of an option.")
            if key in explicit:
                raise self.fault(key_node, f"{key} is given twice. Remove one of them.")
            if key != "<<":
                explicit[key] = value
                continue
            for parent in value if isinstance(value, list) else [value]:
                if not isinstance(parent, dict):
                    raise self.fault(key_node, "<< must be given a section to copy.")
                inherited = parent | inherited
        return inherited | explicit
