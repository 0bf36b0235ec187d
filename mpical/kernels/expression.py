"""Turns formulas into programs for `kernels.interpreter`.

A `Symbol` stands for one complex number per channel of a row. Arithmetic on symbols records what
to compute; zeros vanish, and a value that is needed twice is computed once.

    formulas = Formulas()
    weight, data = formulas.load(0), formulas.load(1, 2)
    program = formulas.compile({"chi2": weight * power(data)})
    print(program)
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from mpical.arrays import Array, aligned
from mpical.kernels import interpreter
from mpical.kernels.interpreter import ONE, ZERO
from mpical.kernels.jit import n_workers

Sum = dict[tuple[int, int], float]
"""A real value: the sum of scale × a × b over its items {(a, b): scale}; a and b are nodes."""

Node = tuple[int, tuple[int, ...], tuple[float, ...]]
"""An operation, its operands and its scales."""

REAL, IMAG = 0, 1
TILE_CHANS = 256
"""A program runs on this many channels at once, so that its registers stay in the CPU's cache."""
LOADS = (interpreter.LOAD, interpreter.LOAD_P, interpreter.LOAD_Q)


def _add(left: Sum, right: Sum, scale: float = 1) -> Sum:
    total = dict(left)
    for pair, value in right.items():
        total[pair] = total.get(pair, 0) + scale * value
    return {pair: value for pair, value in total.items() if value}


@dataclass(frozen=True)
class Symbol:
    formulas: Formulas
    re: Sum
    im: Sum

    def __bool__(self) -> bool:
        return bool(self.re or self.im)

    def __add__(self, other: Symbol | complex) -> Symbol:
        other = self.formulas.symbol(other)
        return Symbol(self.formulas, _add(self.re, other.re), _add(self.im, other.im))

    def __mul__(self, other: Symbol | complex) -> Symbol:
        other, times = self.formulas.symbol(other), self.formulas.times
        re = _add(times(self.re, other.re), times(self.im, other.im), -1)
        return Symbol(self.formulas, re, _add(times(self.re, other.im), times(self.im, other.re)))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Symbol:
        return self * -1

    def __sub__(self, other: Symbol | complex) -> Symbol:
        return self + -other

    def __rsub__(self, other: complex) -> Symbol:
        return -self + other

    def conjugate(self) -> Symbol:
        return Symbol(self.formulas, self.re, _add({}, self.im, -1))

    @property
    def real(self) -> Symbol:
        return Symbol(self.formulas, self.re, {})

    @property
    def imag(self) -> Symbol:
        return Symbol(self.formulas, self.im, {})

    def is_positive(self) -> Symbol:
        """Return 1 where the real part is positive, and else 0."""
        return self.formulas.apply(interpreter.NONZERO, self.re)

    def reciprocal(self) -> Symbol:
        """Return 1/x, and 0 for 0."""
        inverse_modulus = (self * self.conjugate()).inverse_root()
        return self.conjugate() * inverse_modulus * inverse_modulus

    def inverse_root(self) -> Symbol:
        """Return 1/√x where the real part x is positive, and else 0."""
        return self.formulas.apply(interpreter.INVERSE_ROOT, self.re)


@dataclass(frozen=True)
class Program:
    code: Array
    scales: Array
    n_register: int
    outputs: list[tuple[Any, int]]
    """The name of each output plane, and whether it is the REAL or IMAG part."""

    def __str__(self) -> str:
        """List the instructions. r0 is 0 and r1 is 1."""
        instructions = zip(self.code, self.scales, strict=True)
        return "\n".join(
            interpreter.MEANINGS[operation].format(target=target, a=a, b=b, c=c, d=d, e=e, s=s, t=t)
            for (operation, target, a, b, c, d, e), (s, t) in instructions
        )

    def run(
        self,
        planes: Array,
        factors: Array,
        index: Array,
        edges: Array,
        out: Array,
        lines: Array,
        sides: Array | int = 0,
    ) -> None:
        """Add the outputs, summed between the channel edges, to `out`. run_rows gives the shapes.

        lines : (n_output,) how far each output lies beyond the LINE of its row
        sides : (n_output,) 1 for those that lie beyond its second line instead
        """
        code = self.code.copy()
        emits = code[:, 0] == interpreter.EMIT
        code[emits, 6] = np.broadcast_to(sides, len(lines))[code[emits, 1]]
        code[emits, 1] = lines[code[emits, 1]]
        for start, stop in pairwise(_tile_edges(edges)):
            first, last = edges.searchsorted([start + 1, stop]) - (1, 0)
            tile = np.array([start, start - edges[0], first])
            inside = edges[first : last + 1].clip(start, stop) - start
            registers = aligned(np.zeros, (n_workers(), self.n_register, stop - start))
            registers[:, ONE] = 1
            interpreter.run_rows(
                code, self.scales, registers, planes, factors, index, tile, inside, out
            )


def _tile_edges(edges: Array) -> list[int]:
    """Cut the channels between cells, and a long cell at places that depend on no other."""
    tiles, end = [int(edges[0])], int(edges[-1])
    while end - tiles[-1] > TILE_CHANS:
        edge = int(edges[edges.searchsorted(tiles[-1] + TILE_CHANS, "right") - 1])
        tiles.append(edge if edge > tiles[-1] else tiles[-1] + TILE_CHANS)
    return [*tiles, end]


class Formulas:
    """The graph of all values so far. Each distinct operation is one numbered node."""

    def __init__(self) -> None:
        self.nodes: list[Node] = [(-1, (), ()), (-1, (), ())]  # ZERO and ONE
        self.numbers: dict[Node, int] = {}

    def load(self, *planes: int) -> Symbol:
        """Return the value whose real, and maybe imaginary, parts are these planes of the row."""
        return self._load(interpreter.LOAD, planes)

    def factor(self, side: int, *planes: int) -> Symbol:
        """As `load`, from the factors of the row's antenna p (side 0) or q (side 1)."""
        return self._load(interpreter.LOAD_P + side, planes)

    def symbol(self, value: Symbol | complex) -> Symbol:
        if isinstance(value, Symbol):
            return value
        return Symbol(self, _add({}, {(ONE, ONE): value.real}), _add({}, {(ONE, ONE): value.imag}))

    def times(self, left: Sum, right: Sum) -> Sum:
        if not left or not right:
            return {}
        for constant, other in ((left, right), (right, left)):
            if constant.keys() == {(ONE, ONE)}:
                return _add({}, other, constant[ONE, ONE])
        (a, s), (b, t) = self._evaluate(left), self._evaluate(right)
        return {(max(a, b), min(a, b)): s * t}

    def apply(self, operation: int, value: Sum) -> Symbol:
        if not value:
            return self.symbol(0)
        node, scale = self._evaluate(value)
        if scale != 1:
            node = self._node(interpreter.PRODUCT, (node, ONE), (scale,))
        return Symbol(self, {(self._node(operation, (node,)), ONE): 1}, {})

    def _load(self, operation: int, planes: tuple[int, ...]) -> Symbol:
        parts: list[Sum] = [{(self._node(operation, (plane,)), ONE): 1} for plane in planes]
        return Symbol(self, parts[0], parts[1] if len(parts) > 1 else {})

    def _node(
        self, operation: int, operands: tuple[int, ...], scales: tuple[float, ...] = ()
    ) -> int:
        node = (operation, operands, scales)
        if node not in self.numbers:
            self.numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self.numbers[node]

    def _evaluate(self, value: Sum) -> tuple[int, float]:
        """Return a node and a scale whose product is the value."""
        items = sorted(value.items())
        (a, b), scale = items[0]
        if len(items) == 1:
            return (a if b == ONE else self._node(interpreter.PRODUCT, (a, b), (1,))), scale
        total = ZERO
        for operands, (s, t) in _in_pairs(items):
            total = self._node(interpreter.PRODUCTS, (*operands, total), (s / scale, t / scale))
        return total, scale

    def compile(self, outputs: dict[Any, Symbol]) -> Program:
        """Return the program that emits each part of each output, unless it is always 0."""
        names: list[tuple[Hashable, int]] = []
        steps: list[tuple[int, Node]] = []
        done = {ZERO, ONE}

        def schedule(target: int, node: Node) -> None:
            # No recursion: a sum over many directions is a long chain of nodes.
            waiting = [(target, node)]
            while waiting:
                if missing := [needed for needed in _inputs(waiting[-1][1]) if needed not in done]:
                    done.add(missing[0])
                    waiting.append((missing[0], self.nodes[missing[0]]))
                else:
                    steps.append(waiting.pop())

        for name, symbol in outputs.items():
            for part, value in ((REAL, symbol.re), (IMAG, symbol.im)):
                if len(value) > 2:
                    node, scale = self._evaluate(value)
                    value = {(node, ONE): scale}
                for operands, scales in _in_pairs(sorted(value.items())):
                    schedule(len(names), (interpreter.EMIT, operands, scales))
                    names.append((name, part))
        return Program(*_assign_registers(steps), names)


def _in_pairs(items: list[tuple[tuple[int, int], float]]) -> list[tuple[Any, tuple[float, float]]]:
    padded = [*items, ((ZERO, ZERO), 0.0)]
    return [
        ((*first, *second), (s, t))
        for (first, s), (second, t) in zip(padded[0::2], padded[1::2], strict=False)
    ]


def _inputs(node: Node) -> tuple[int, ...]:
    return () if node[0] in LOADS else node[1]


def _assign_registers(steps: list[tuple[int, Node]]) -> tuple[Array, Array, int]:
    """Return a Program's code, scales and n_register. A register is reused after its last read."""
    last_read = {operand: step for step, (_, node) in enumerate(steps) for operand in _inputs(node)}
    released = defaultdict(list)
    for operand, step in last_read.items():
        if operand > ONE:
            released[step].append(operand)
    code, scales = np.zeros((len(steps), 7), np.int64), np.zeros((len(steps), 2), np.float32)
    register, n_register = {ZERO: ZERO, ONE: ONE}, 2
    free: list[int] = []
    for step, (target, (operation, operands, node_scales)) in enumerate(steps):
        if operation != interpreter.EMIT:
            register[target] = free.pop() if free else n_register
            target = register[target]
            n_register = max(n_register, target + 1)
        if operation not in LOADS:
            operands = tuple(register[operand] for operand in operands)
        code[step, : 2 + len(operands)] = operation, target, *operands
        scales[step, : len(node_scales)] = node_scales
        free += [register[operand] for operand in released[step]]
    return code, scales, n_register
