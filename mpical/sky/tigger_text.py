"""Tigger's ASCII format: columns with spaces between them, named by a `#format:` line."""

import math
import re
from pathlib import Path

from mpical.sky.catalogue import Component, Listing
from mpical.sky.parsing import ARCSEC, DEGREE, HOUR, BadField, fault, field, lines, number

FORMAT_LINE = re.compile(r"#[#\s]*format\s*:([^#]*)", re.IGNORECASE)
DEFAULT = "name ra_h ra_m ra_s dec_d dec_m dec_s i q u v spi rm emaj_s emin_s pa_d freq0 tags..."
UNITS = {"rad": 1.0, "d": DEGREE, "h": HOUR, "m": DEGREE / 60, "s": ARCSEC}
KNOWN = re.compile(
    rf"name|[iquv]|spi\d*|rm|freq0|pol_frac|dec_sign|tags|:.*|.*_err(_\w+)?"
    rf"|(ra|dec|emaj|emin|pa|pol_pa)_({'|'.join(UNITS)})"
)
FALSE = ("", "0", "0.0", "false", "none")


def read_tigger_text(path: Path, text: str) -> Listing:
    listing, columns, line_no = Listing(), _Columns(DEFAULT), 0
    try:
        for line_no, line in lines(path, text):
            if header := FORMAT_LINE.match(line):
                columns = _Columns(header[1])
                listing.warnings += [
                    f"{path}, line {line_no}: the column {name} is unknown, and left out."
                    for name in columns.indices
                    if not KNOWN.fullmatch(name)
                ]
            elif words := re.split(r"(?:^|\s)#", line, maxsplit=1)[0].split():
                columns.add(words, listing)
    except BadField as error:
        raise fault(path, line_no, error) from None
    return listing


class _Columns:
    """Where a name is repeated, its last column counts. A short row ends in zeros."""

    def __init__(self, header: str) -> None:
        names = [name.removesuffix("...") for name in header.replace(",", " ").split()]
        self.n_columns = len(names)
        self.indices = {name.lower(): k for k, name in enumerate(names)}
        self.extras = {k: n.rpartition(":")[2] for k, n in enumerate(names) if n[:1] == ":"}
        self.spectrum = ["spi"]
        while f"spi{len(self.spectrum) + 1}" in self.indices:
            self.spectrum.append(f"spi{len(self.spectrum) + 1}")
        self.angles = {n: self._parts(n) for n in ("ra", "dec", "emaj", "emin", "pa", "pol_pa")}
        if not (self.angles["ra"] and self.angles["dec"] and "i" in self.indices):
            raise BadField("the format needs a position and a flux. Name ra_d, dec_d and i in it")
        self.needed = ["i", *(name for name, _ in self.angles["ra"] + self.angles["dec"])]

    def _parts(self, name: str) -> list[tuple[str, float]]:
        """Return the columns of an angle and their units. Later parts are sixtieths."""
        present = [unit for unit in UNITS if f"{name}_{unit}" in self.indices]
        if not present or present[0] not in ("d", "h"):
            return [(f"{name}_{unit}", UNITS[unit]) for unit in present[:1]]
        shares = {present[0]: 1, "m": 1 / 60, "s": 1 / 3600}
        return [(f"{name}_{u}", UNITS[present[0]] * shares[u]) for u in present if u in shares]

    def add(self, words: list[str], listing: Listing) -> None:
        if words[0].endswith(","):
            raise BadField(
                "values with commas between them need a line like Format = Name, Ra, Dec"
            )
        row = {name: words[k] for name, k in self.indices.items() if k < len(words)}
        if missing := [name for name in self.needed if name not in row]:
            raise BadField(f"{missing[0]} is missing. Check that a format line names the columns")
        if len(words) > self.n_columns and "tags" not in row:
            raise BadField(f"there are {len(words)} values for {self.n_columns} columns. Name all")

        def value(name: str) -> float:
            return field(name, row[name], number) if name in row else 0.0

        def angle(name: str) -> float:
            parts = [value(column) * unit for column, unit in self.angles[name]]
            # The sign of -00 survives in a float.
            is_negative = any(math.copysign(1, part) < 0 for part in parts)
            return sum(map(abs, parts)) * (-1 if is_negative else 1)

        i, q, u, v = map(value, "iquv")
        if fraction := field("pol_frac", row.get("pol_frac", "0"), _fraction):
            q, u = (i * fraction * trig(2 * angle("pol_pa")) for trig in (math.cos, math.sin))
        is_south = row.get("dec_sign", "+")[0] in "-Ss"
        component = Component(
            angle("ra"),
            -abs(angle("dec")) if is_south else angle("dec"),
            (i, q, u, v),
            value("freq0"),
            tuple(map(value, self.spectrum)),
            rm=value("rm"),
            rm_reference_hz=value("freq0"),
            shape=(angle("emaj"), angle("emin"), angle("pa")),
        )
        tags = {name: words[k] for k, name in self.extras.items() if k < len(words)}
        if "tags" in row:
            is_last = self.indices["tags"] == self.n_columns - 1
            tags |= _tags(",".join(words[self.indices["tags"] :]) if is_last else row["tags"])
        name = row.get("name", str(len(listing.names) + 1))
        set_tags = frozenset(key for key, text in tags.items() if text.lower() not in FALSE)
        listing.add(component, name, tags.get("cluster", ""), set_tags)


def _fraction(text: str) -> float:
    return number(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


def _tags(text: str) -> dict[str, str]:
    tags = {}
    for word in filter(None, text.split(",")):
        name, equals, value = word.lstrip("+-!").partition("=")
        tags[name] = value.strip("'\"") if equals else str(word[0] not in "-!")
    return tags
