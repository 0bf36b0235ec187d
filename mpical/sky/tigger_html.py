"""Tigger's .lsm.html. Values are read as literals; nothing in the file is ever run."""

import ast
import html
import re
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from mpical.sky.catalogue import Component, Listing
from mpical.sky.parsing import MAX_NUMBER, BadField, fault, quoted

MAX_TAG_DEPTH, MAX_LITERAL_CHARS = 32, 4096

# Unlike html.parser, this passes in one step over a value and the tags that only display it.
TAG = re.compile(
    r"<!--.*?(?:-->|\Z)"
    r"|<(/?)(\w++)(?: mdltype=float mdlval=\"([^\"]++)\"|((?:[^<>\"']++|\"[^\"]*+\"|'[^']*+')*+))>"
    r"(?:\s*+<a>[^<]*+</a>)?(\s*+</\2>)?",
    re.IGNORECASE | re.DOTALL,
)
ATTRIBUTE = re.compile(
    r"mdl(type|attr|val)\s*+=\s*+(?:\"([^\"]*+)\"|'([^']*+)'|([^\s\"']++))", re.IGNORECASE
)
WRAPPED = re.compile(
    r"(?:np|numpy)\.(?:(?:float|int|bool|str)\w*\((.*)\)|(True|False)_)|(-?\d+)L|b('.*')"
)
"""A value as NumPy 2 writes it, a long integer of Python 2, or bytes."""
FLUXES = {
    "Flux": ("I",),
    "Polarization": ("I", "Q", "U", "V"),
    "PolarizationWithRM": ("I", "Q", "U", "V", "rm", "freq0"),
}


@dataclass(slots=True)
class HtmlNode:
    """An object of the model. `start` is its offset in the text."""

    kind: str
    start: int
    items: list[Any] = field(default_factory=list)
    named: dict[str, Any] = field(default_factory=dict)

    def arguments(self, *names: str) -> dict[str, Any]:
        return dict(zip(names, self.items, strict=False)) | self.named


def read_tigger_html(path: Path, text: str) -> Listing:
    reader = _HtmlReader()
    try:
        reader.parse(text)
        return reader.finish()
    except BadField as error:
        raise fault(path, text.count("\n", 0, reader.offset) + 1, error) from None


class _HtmlReader:
    def __init__(self) -> None:
        self.offset = 0
        self.model: HtmlNode | None = None
        self.objects = [HtmlNode("", 0)]
        self.open_tags: list[str] = []
        self.names: list[str | None] = []
        """Of each open tag's object: "" if that has none, and None if the tag is no object."""
        self.sources: list[tuple[int, tuple[Component, str, str, frozenset[str]]]] = []

    def parse(self, text: str) -> None:
        for match in TAG.finditer(text):
            is_end, tag, number, attributes, has_ended = match.groups()
            self.offset = match.start()
            if number and has_ended:  # Most of a file, so it takes the shortest way.
                self.objects[-1].items.append(_literal("float", number))
            elif tag:
                if is_end:
                    self._close(tag.lower())
                else:
                    self._open(tag.lower(), f'mdlval="{number}"' if number else attributes)
                if has_ended:
                    self._close(tag.lower())

    def _open(self, tag: str, text: str) -> None:
        kind, name, value, has_value = _attributes(text)
        if has_value:
            self._give(name, value)
        elif kind:
            self.objects.append(HtmlNode(kind, self.offset))
        # A tag that holds no object matters only if its end could be taken for an object's.
        if (kind and not has_value) or tag in self.open_tags:
            self.open_tags.append(tag)
            self.names.append(name if kind and not has_value else None)
        if len(self.open_tags) > MAX_TAG_DEPTH:
            raise BadField(f"tags are nested over {MAX_TAG_DEPTH} deep. Save the model with Tigger")

    def _close(self, tag: str) -> None:
        if tag not in self.open_tags:
            return
        closed = None
        while closed != tag:
            closed, name = self.open_tags.pop(), self.names.pop()
            if name is None:
                continue
            node = self.objects.pop()
            if node.kind == "Source":
                self.offset = node.start
                self.sources.append((node.start, _source(node)))
            elif node.kind == "SkyModel":
                self.model = node
            else:
                self._give(name, node.items if node.kind in ("list", "tuple") else node)

    def _give(self, name: str, value: Any) -> None:
        if name:
            self.objects[-1].named[name] = value
        else:
            self.objects[-1].items.append(value)

    def finish(self) -> Listing:
        """The model's own reference frequency comes after the sources that may need it."""
        if self.model is None or len(self.objects) > 1:
            raise BadField("the SkyModel is missing or cut short. Copy the file again")
        listing, (default_hz,) = Listing(), _numbers("SkyModel", self.model.named, "freq0")
        for start, (component, name, cluster, tags) in self.sources:
            self.offset = start
            if not (component.reference_hz and component.rm_reference_hz):
                hz = component.reference_hz or component.rm_reference_hz or default_hz
                rm_hz = component.rm_reference_hz or hz
                component = component._replace(reference_hz=hz, rm_reference_hz=rm_hz)
            listing.add(component, name, cluster, tags)
        return listing


@lru_cache(maxsize=1024)
def _attributes(text: str) -> tuple[str, str, Any, bool]:
    """Return a tag's type, name and value, and whether it has a value."""
    found = {key.lower(): a or b or c for key, a, b, c in ATTRIBUTE.findall(text)}
    kind, name = found.get("type", ""), html.unescape(found.get("attr", ""))
    return kind, name, _literal(name or kind, found.get("val", "0")), "val" in found


def _literal(name: str, text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        text = html.unescape(text).strip()
    if wrapped := WRAPPED.fullmatch(text):
        text = "".join(wrapped.groups(""))
    if text[:1] == text[-1:] == "'" and text.count("'") == 2 and "\\" not in text:
        return text[1:-1]
    try:
        if len(text) <= MAX_LITERAL_CHARS:
            return float(text) if text in ("nan", "inf") else ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        pass
    raise BadField(f"{name} cannot be {quoted(text)}. Give a plain number or string")


def _source(node: HtmlNode) -> tuple[Component, str, str, frozenset[str]]:
    parts = node.arguments("name", "pos", "flux", "shape", "spectrum")
    position = _arguments(parts.get("pos"), "position", {"Position": ("ra", "dec")}, 2)
    flux = _arguments(parts.get("flux"), "flux", FLUXES, 1)
    spectrum = _arguments(parts.get("spectrum"), "spectrum", {"SpectralIndex": ("spi", "freq0")})
    shape = _arguments(parts.get("shape"), "shape", {"Gaussian": ("ex", "ey", "pa")})
    spi = spectrum.get("spi", ())
    spi = spi if isinstance(spi, list | tuple) else [spi]
    ra, dec = _numbers("position", position, "ra", "dec")
    rm, rm_reference_hz = _numbers("flux", flux, "rm", "freq0")
    component = Component(
        ra,
        dec,
        _numbers("flux", flux, "I", "Q", "U", "V"),
        _numbers("spectrum", spectrum, "freq0")[0],
        tuple(_numbers("spectrum", {"spi": term}, "spi")[0] for term in spi),
        rm=rm,
        rm_reference_hz=rm_reference_hz,
        shape=_numbers("shape", shape, "ex", "ey", "pa"),
    )
    extra = node.named | getattr(node.named.get("tags"), "named", {})
    tags = frozenset(key for key, item in extra.items() if item and not isinstance(item, HtmlNode))
    return component, _label(parts.get("name", "")), _label(extra.get("cluster") or ""), tags


def _arguments(
    node: Any, role: str, kinds: dict[str, tuple[str, ...]], n_needed: int = 0
) -> dict[str, Any]:
    if node is None and not n_needed:
        return {}
    kind = getattr(node, "kind", "missing")
    if kind not in kinds:
        raise BadField(f"the source's {role} is {kind}. Give it a {' or '.join(kinds)}")
    arguments = node.arguments(*kinds[kind])
    if missing := [name for name in kinds[kind][:n_needed] if arguments.get(name) is None]:
        raise BadField(f"the source's {role} lacks {missing[0]}. Give it one")
    return arguments


def _numbers(role: str, arguments: dict[str, Any], *names: str) -> tuple[float, ...]:
    values = tuple(arguments.get(name) or 0.0 for name in names)
    for name, value in zip(names, values, strict=True):
        if not (isinstance(value, float | int) and abs(value) < MAX_NUMBER):
            raise BadField(f"{name} of the {role} cannot be {quoted(str(value))}. Give a number")
    return values


def _label(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)
