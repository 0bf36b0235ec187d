"""The component lists of WSClean and DP3."""

import math
import re
from pathlib import Path

from mpical.config.load import BOOLEANS
from mpical.sky.catalogue import Component, Listing, Polarisation
from mpical.sky.parsing import ARCSEC, DEGREE, BadField, fault, field, lines, number, position

FORMAT_LINE = re.compile(r"[#\s]*+(?:format\s*=(.*)|\((.*)\)\s*=\s*format\b)", re.IGNORECASE)
QUOTED = r"\[[^\[\]]*+\]|'[^']*+'|\"[^\"]*+\""
AT_COMMAS = re.compile(rf"((?:{QUOTED}|[^,#])*+)(,|#.*|$)")
AT_SPACES = re.compile(rf"(?:{QUOTED}|[^\s#])++|#.*")
NAMES = """Name Type Patch Ra Dec I Q U V ReferenceFrequency SpectralIndex LogarithmicSI
    MajorAxis MinorAxis Orientation OrientationIsAbsolute RotationMeasure PolarizedFraction
    PolarizationAngle Category Dummy"""
FIELDS = {name.lower(): name for name in NAMES.split()}
NO_TAGS: frozenset[str] = frozenset()


def read_component_list(path: Path, text: str) -> Listing:
    listing, has_commas, line_no = Listing(), True, 0
    names: list[str] = []
    defaults: dict[str, str] = {}
    try:
        for line_no, line in lines(path, text):
            if header := FORMAT_LINE.match(line):
                has_commas = "," in re.sub(QUOTED, "", header[1] or header[2] or "")
                names, defaults = _header(_split(header[1] or header[2] or "", has_commas))
                listing.warnings += [
                    f"{path}, line {line_no}: the column {name} is unknown, and left out."
                    for name in names
                    if name and name.lower() not in FIELDS
                ]
            elif any(values := _split(line, has_commas)):
                if any(values[len(names) :]):
                    raise BadField(f"there are more values than the format's {len(names)} columns")
                given = {name: value for name, value in zip(names, values, strict=False) if value}
                _add(defaults | given, listing)
    except BadField as error:
        raise fault(path, line_no, error) from None
    return listing


def _split(line: str, has_commas: bool) -> list[str]:
    if has_commas:
        return [value.strip().strip("'\"") for value, _ in AT_COMMAS.findall(line)]
    return [value.strip("'\"") for value in AT_SPACES.findall(line) if value[0] != "#"]


def _header(items: list[str]) -> tuple[list[str], dict[str, str]]:
    names, defaults = [], {}
    for item in items:
        name, _, default = (part.strip() for part in item.partition("="))
        names.append(FIELDS.get(name.lower(), name))
        if default := default.strip("'\""):
            defaults[names[-1]] = default
    while names and not names[-1]:
        names.pop()
    return names, defaults


def _add(row: dict[str, str], listing: Listing) -> None:
    def value(name: str) -> float:
        return field(name, row[name], number) if name in row else 0.0

    def ra_dec() -> tuple[float, float]:
        return position(row["Ra"], row["Dec"], ("Ra", "Dec"))

    if "Name" not in row and "Patch" in row and not value("I"):
        if "Ra" in row and "Dec" in row and any(ra_dec()):  # 0, 0 stands for no position.
            listing.centres[row["Patch"]] = ra_dec()
        return
    if missing := [name for name in ("Ra", "Dec", "I") if name not in row]:
        raise BadField(f"{missing[0]} is missing. Give each component Ra, Dec and I")
    kind = row.get("Type", "point").lower()
    if kind not in ("point", "gaussian"):
        raise BadField(f"Type cannot be {row['Type'][:60]!r}. Give POINT or GAUSSIAN")
    major, minor = value("MajorAxis") * ARCSEC, value("MinorAxis") * ARCSEC
    shape = major, minor, value("Orientation") * DEGREE
    i, q, u, v = map(value, "IQUV")
    polarisation, rm = Polarisation.CONSTANT, value("RotationMeasure")
    if fraction := value("PolarizedFraction"):
        polarisation, phase = Polarisation.FRACTION, 2 * value("PolarizationAngle")
        q, u = fraction * math.cos(phase), fraction * math.sin(phase)
    spectrum = field("SpectralIndex", row.get("SpectralIndex", ""), _numbers)
    if is_logarithmic := field("LogarithmicSI", row.get("LogarithmicSI", "true"), _boolean):
        spectrum = tuple(c * math.log(10) ** -order for order, c in enumerate(spectrum))
    component = Component(
        *ra_dec(),
        (i, q, u, v),
        value("ReferenceFrequency"),
        spectrum,
        is_logarithmic,
        polarisation,
        rm,
        # Q and U that are given outright hold at the reference frequency; a fraction, at λ = 0.
        math.inf if fraction or not (q or u) else value("ReferenceFrequency"),
        shape if kind == "gaussian" else (0.0, 0.0, 0.0),
        field("OrientationIsAbsolute", row.get("OrientationIsAbsolute", "false"), _boolean),
    )
    listing.add(component, row.get("Name", ""), row.get("Patch", ""), NO_TAGS)


def _numbers(text: str) -> tuple[float, ...]:
    if text.startswith("[") != text.endswith("]"):
        raise BadField("Write it like [-0.7, 0.1]")
    words = text.strip("[]").replace(",", " ").split()
    return tuple(field("A term", word, number) for word in words)


def _boolean(text: str) -> bool:
    meaning = BOOLEANS.get({"t": "true", "f": "false"}.get(text.lower(), text.lower()))
    if meaning is None:
        raise BadField("Give true or false")
    return meaning
