"""DS9 region files, which divide the sky into directions."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from mpical.arrays import Array, slices
from mpical.errors import DataError
from mpical.sky.coordinates import Position, frame, position_of, unit_vectors
from mpical.sky.parsing import DEGREE, BadField, angle, fault, field, lines, position, read_text

SKY_FRAMES = ("fk5", "icrs", "j2000")
OTHER_FRAMES = r"image|physical|fk4|b1950|galactic|ecliptic|linear|amplifier|detector|wcs\w?"
DRAWINGS = ("global", "text", "line", "vector", "ruler", "compass", "projection", "segment")
SIZES = {"point": (), "circle": ("radius",), "ellipse": ("radius",) * 2, "box": ("side",) * 2}
COMMAND = re.compile(r"([+-]?)\s*(?:\w+\s+(?=point\b))?([a-z]\w*)(.*)")
LABEL = re.compile(r"\btext\s*=\s*(?:\{([^{}]*)\}|\"([^\"]*)\"|'([^']*)'|([^\s,]+))", re.IGNORECASE)
REGION_SLAB_SOURCES = 1 << 16

in_degrees = partial(angle, colon_unit=DEGREE, bare_unit=DEGREE)


@dataclass(frozen=True)
class Shape:
    kind: str
    label: str
    is_excluded: bool
    centre: Position
    numbers: Array
    """A polygon's (n, 3) corners, or else the sizes, and then the angle from west through north."""

    @property
    def is_flat(self) -> bool:
        """Whether a size is 0, or all the corners lie on one line."""
        if self.kind != "polygon":
            return not self.numbers[:-1].all()
        sides = (self.numbers - self.numbers[0]) @ frame(*self.centre)[:2].T
        return bool(np.linalg.matrix_rank(sides, tol=1e-12) < 2)

    def holds(self, vectors: Array) -> Array:
        """Test (n, 3) vectors on the tangent plane: facets that share corners leave no gaps."""
        axes = frame(*self.centre)
        east, north, towards = (vectors @ axes.T).T
        x, y = np.array([-east, north]) / np.maximum(towards, 1e-9)
        if self.kind == "polygon":
            corners = self.numbers @ axes.T
            xs, ys = -corners[:, 0] / corners[:, 2], corners[:, 1] / corners[:, 2]
            inside = np.zeros(len(x), bool)
            for x1, y1, x2, y2 in zip(xs, ys, np.roll(xs, 1), np.roll(ys, 1), strict=True):
                is_left = ((x2 - x1) * (y - y1) > (x - x1) * (y2 - y1)) == (y2 > y1)
                inside ^= ((y1 > y) != (y2 > y)) & is_left
            return inside & (towards > 0)
        rotated = (x + 1j * y) * np.exp(-1j * self.numbers[-1])
        sizes = np.tan(self.numbers[[0, -2]] / (2 if self.kind == "box" else 1))
        along, across = abs(rotated.real) / sizes[0], abs(rotated.imag) / sizes[1]
        reach = np.maximum(along, across) if self.kind == "box" else np.hypot(along, across)
        return (reach <= 1) & (towards > 0)


class Regions:
    """Shapes with one label are one direction. Points name the shapes that hold them, as in
    WSClean's facet files. In a file of points alone, each has the sky that is nearest to it.
    """

    def __init__(self, shapes: list[Shape]) -> None:
        points = [shape for shape in shapes if shape.kind == "point"]
        areas = [shape for shape in shapes if shape.kind != "point"]
        self.excluded = [area for area in areas if area.is_excluded]
        self.shapes = [area for area in areas if not area.is_excluded] or points
        self.centres: dict[str, Position] = {}
        """Of the directions that a point marks."""
        marks = np.reshape([unit_vectors(*point.centre) for point in points], (-1, 3))
        self.labels = []
        for number, shape in enumerate(self.shapes, start=1):
            inside = [number - 1] if shape.kind == "point" else np.flatnonzero(shape.holds(marks))
            label = shape.label or (points[inside[0]].label if len(inside) else "")
            self.labels.append(label or f"region{number}")
            if len(inside):
                self.centres.setdefault(self.labels[-1], points[inside[0]].centre)
        self.names = list(dict.fromkeys(self.labels))

    def index_of(self, vectors: Array) -> Array:
        """Return the index in `names`, or -1, of (n, 3) vectors. Of two shapes, the first wins."""
        centres = np.array([unit_vectors(*shape.centre) for shape in self.shapes])
        found = np.full(len(vectors), -1)
        for slab in slices(len(vectors), REGION_SLAB_SOURCES):
            if self.shapes[0].kind == "point":
                found[slab] = (vectors[slab] @ centres.T).argmax(axis=1)
            else:
                for number, shape in reversed(list(enumerate(self.shapes))):
                    found[slab][shape.holds(vectors[slab])] = number
            for shape in self.excluded:
                found[slab][shape.holds(vectors[slab])] = -1
        return np.array([*map(self.names.index, self.labels), -1])[found]


def read_regions(path: Path, warnings: list[str]) -> Regions:
    """A shape without an area, as a stray click leaves, is skipped with a warning."""
    shapes, system, line_no = [], "", 0
    skipped: list[tuple[int, Shape]] = []
    try:
        for line_no, line in lines(path, read_text(path)):
            commands, _, properties = line.partition("#")
            label = "".join(found.groups("")).strip() if (found := LABEL.search(properties)) else ""
            for command in filter(None, map(str.strip, commands.lower().split(";"))):
                if not (match := COMMAND.fullmatch(command)):
                    raise BadField('this is no DS9 region. Write it like circle(12.3, -45.6, 30")')
                sign, kind, rest = match.groups()
                if kind in SKY_FRAMES or re.fullmatch(OTHER_FRAMES, kind):
                    system = kind
                elif kind not in DRAWINGS:
                    if system not in SKY_FRAMES:
                        raise BadField(
                            f"the {kind[:60]} is in {system or 'no stated'} coordinates. "
                            "Save the regions in fk5 or icrs"
                        )
                    words = re.sub(r"[(),|]", " ", rest).split()
                    shape = Shape(kind, label, sign == "-", *_geometry(kind, words))
                    if shape.is_flat:
                        skipped.append((line_no, shape))
                    else:
                        shapes.append(shape)
    except BadField as error:
        raise fault(path, line_no, error) from None
    lacks_areas = all(shape.kind == "point" or shape.is_excluded for shape in shapes)
    for line_no, shape in skipped:
        if lacks_areas and not shape.is_excluded:
            raise fault(path, line_no, f"the {shape.kind} has no area, nor has any other. Draw one")
        warnings.append(
            f"{path}, line {line_no}: the {shape.kind} has no area, and is skipped. Remove it, or "
            "give it a size."
        )
    if not (regions := Regions(shapes)).shapes:
        raise DataError(f"{path} has no regions. Save some from DS9, in fk5 or icrs.")
    return regions


def _geometry(kind: str, words: list[str]) -> tuple[Position, Array]:
    """Return a Shape's centre and numbers, in radians."""

    def ra_dec(first: int) -> Position:
        ra, dec = words[first : first + 2]
        return position(ra, dec, ("the right ascension", "the declination"), DEGREE)

    if kind == "polygon":
        if not words or len(words) % 2:
            raise BadField("a polygon needs three corners or more, each with two coordinates")
        corners = np.array([unit_vectors(*ra_dec(first)) for first in range(0, len(words), 2)])
        if (corners @ corners.sum(axis=0) <= 0).any():
            raise BadField("the polygon covers over half the sky. Split it")
        return position_of(corners.sum(axis=0)), corners
    if kind not in SIZES:
        raise BadField(f"the shape {kind[:60]} cannot be used. Draw a polygon, {', '.join(SIZES)}")
    names = SIZES[kind]
    n_optional = 1 if len(names) == 2 else 0  # The angle of an ellipse or a box.
    if not 0 <= len(words) - 2 - len(names) <= n_optional:
        raise BadField(f"the {kind} cannot have {len(words)} numbers. Give it {2 + len(names)}")
    texts = zip((*names, "angle"), [*words[2:], "0"], strict=False)
    numbers = np.array([field(name, text, in_degrees) for name, text in texts])
    if (numbers[:-1] < 0).any():
        raise BadField(f"the {names[0]} cannot be negative. Remove its sign")
    if (numbers[:-1] >= np.pi / 2).any():
        raise BadField(f'the {names[0]} must be under 90°. Write arcseconds as 30"')
    return ra_dec(0), numbers
