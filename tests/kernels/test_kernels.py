import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mpical.grid import Axis
from mpical.kernels.expression import Formulas
from mpical.kernels.phasors import phasor
from mpical.kernels.planes import (
    CROSS_DATA,
    EMPTY,
    FLAGGED,
    INVALID,
    MODEL,
    PARALLEL_DATA,
    USABLE,
    screen,
)
from mpical.solve import totals
from mpical.solve.accumulate import NormalSums
from mpical.solve.minimise import invert_blocks


@pytest.mark.parametrize("seed", range(20))
def test_a_program_computes_what_numpy_does_for_a_random_formula(seed):
    rng = np.random.default_rng(seed)
    planes = rng.normal(size=(5, 6, 37)).astype("f4")
    factors = rng.normal(size=(1, 3, 2, 37)).astype("f4")
    ant1, ant2 = rng.integers(3, size=(2, 5))
    formulas = Formulas()
    pairs = [(formulas.load(k, k + 1), planes[:, k] + 1j * planes[:, k + 1]) for k in (0, 2)]
    pairs += [(formulas.load(4), planes[:, 4] + 0j), (formulas.symbol(2j), np.full((5, 37), 2j))]
    for side, ant in enumerate((ant1, ant2)):
        pairs.append((formulas.factor(side, 0, 1), factors[0, ant, 0] + 1j * factors[0, ant, 1]))
    operations = [
        lambda a, b: a + b,
        lambda a, b: a - b.conjugate(),
        lambda a, b: a * b,
        lambda a, b: -0.5 * a.conjugate() * b,
        lambda a, b: a.real + a.imag * b,
    ]
    for _ in range(12):
        operation = operations[rng.integers(len(operations))]
        first, second = (pairs[k] for k in rng.integers(len(pairs), size=2))
        pairs.append((operation(first[0], second[0]), operation(first[1], second[1])))

    program = formulas.compile({number: symbol for number, (symbol, _) in enumerate(pairs)})
    edges = np.arange(38) if seed % 2 else np.array([0, 1, 20, 37])
    out = np.zeros((5, len(program.outputs), len(edges) - 1))
    line = np.arange(5) * out.shape[1]
    index = np.stack([np.arange(5), ant1, ant2, 0 * ant1, np.arange(5), line], axis=1)
    program.run(planes, factors, index, edges, out.reshape(-1, out.shape[2]), np.arange(line[1]))
    for number, (_, expected) in enumerate(pairs):
        parts = [
            out[:, k] * 1j**part for k, (name, part) in enumerate(program.outputs) if name == number
        ]
        tolerance = 2e-5 * max(1, abs(expected).max())
        assert_allclose(sum(parts), np.add.reduceat(expected, edges[:-1], axis=1), atol=tolerance)


def test_a_program_prints_its_instructions():
    formulas = Formulas()
    weight, data, gain = formulas.load(0), formulas.load(1), formulas.factor(1, 4)
    program = formulas.compile({"whitened": 2 * weight.inverse_root() * (data * gain)})
    assert str(program).splitlines() == [
        "r2 = factors_q[4]",
        "r3 = row[1]",
        "r4 = 1 r2 r3",
        "r3 = row[0]",
        "r2 = 1/√r3 if r3 > 0 else 0",
        "out[0] += 2 r4 r2 + 0 r0 r0",
    ]


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_the_totals_follow_their_definition_for_any_part_of_the_sums(seed, is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr(totals, "TILED_BYTES", 0)
        monkeypatch.setattr(totals, "CACHE_BYTES", 0)
    rng = np.random.default_rng(seed)
    n_baseline, n_time, n_freq = rng.integers(1, [25, 4, 150 if seed % 2 else 20])
    antennas = np.array([rng.permutation(5)[:2] for _ in range(n_baseline)])
    antennas = antennas[np.argsort(antennas[:, 0])] if seed % 3 else antennas
    x, y = (0, 0, 0), (0, 1, 1)
    linear, quadratic = ((x, ()), (y, ())), ((x, x), (y, y))
    sums = NormalSums(antennas, Axis.singles(n_time), Axis.singles(n_freq))
    by_row = rng.normal(size=(n_baseline, n_time, 3, n_freq + 5)).astype("f4")
    sums.planes = np.moveaxis(by_row, 2, 0)[..., 2:-3]
    sums.first_plane = {quadratic: 0, linear: 1}
    gain, fixed = (
        dict(zip([(0, 0), (1, 1)], values, strict=True))
        for values in rng.normal(size=(2, 2, 5, 1, n_time * n_freq, 2)).view(complex)[..., 0]
    )
    sums.fixed = fixed if seed % 4 else {}
    f_x, f_y = (value[:, 0] if sums.fixed else 1 + 0 * value[:, 0] for value in fixed.values())
    g_x, g_y = gain[0, 0][:, 0] * f_x, gain[1, 1][:, 0] * f_y

    expected, chi2 = np.zeros((6, *g_x.shape), complex), 0
    planes = sums.planes.reshape(3, n_baseline, -1).astype(float)
    for (p, q), (h, real, imag) in zip(antennas, planes.swapaxes(0, 1), strict=True):
        b = real + 1j * imag
        expected[0, p] += b * g_y[q] * f_x[p].conj()
        expected[1, q] += b.conj() * g_x[p] * f_y[q].conj()
        expected[2, p] += h * abs(g_y[q] * f_x[p]) ** 2
        expected[3, q] += h * abs(g_x[p] * f_y[q]) ** 2
        expected[4, p] += h * abs(f_y[q] * f_x[p]) ** 2
        expected[5, q] += h * abs(f_y[q] * f_x[p]) ** 2
        chi2 += (b * g_x[p].conj() * g_y[q]).real + h * abs(g_x[p] * g_y[q]) ** 2

    whole, kept = totals.Coefficients(sums, [linear, quadratic], 5), rng.random(len(chi2)) < 0.9
    for coefficients, cells in ((whole, slice(None)), (whole.subset(kept), kept)):
        found, its_chi2 = coefficients.totals({e: value[..., cells] for e, value in gain.items()})
        assert_allclose([found[u] for u in linear + quadratic], expected[:4, :, cells], atol=1e-11)
        assert_allclose(its_chi2, chi2[cells], atol=1e-11)
    found = totals.Coefficients(sums, [quadratic], 5).unit_totals()
    assert_allclose([found[u] for u in quadratic], expected[4:], atol=1e-11)


def test_phasors_have_double_precision():
    angles = np.random.default_rng(0).uniform(-100, 100, (3, 1001))
    assert_allclose(phasor(angles), np.exp(1j * angles), rtol=0, atol=1e-13)


def test_blocks_are_inverted_at_any_scale_and_singular_ones_are_named():
    root = np.random.default_rng(0).normal(size=(6, 3, 5)) * [[1e-9], [1], [1e9]]
    root[0, 2] = 1e18 * root[0, 0]
    blocks = root @ root.swapaxes(1, 2)
    inverse, singular = invert_blocks(np.moveaxis(blocks, 0, -1))
    assert np.argwhere(singular).tolist() == [[2, 0]]
    assert_allclose(np.moveaxis(inverse, -1, 0)[1:], np.linalg.inv(blocks[1:]), rtol=1e-9)
    assert_allclose(inverse[:2, :2, 0], np.linalg.inv(blocks[0, :2, :2]), rtol=1e-9)


@pytest.mark.parametrize("mixes", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_screen_follows_its_definition_in_ordinary_rows_and_extreme_ones(seed, mixes):
    rng = np.random.default_rng(seed)
    cube = rng.uniform(0.5, 2, (900, 4, 5, 19)).astype("f4")  # Of each: weight, data, model.
    cube *= rng.choice([1, 1e-20, 6e9], (900, 1, 1, 1)).astype("f4")
    odd = [0, -0.0, -1, np.nan, np.inf, -np.inf, 8e9, 1e12, 1e20]
    cube.flat[rng.integers(cube.size, size=900)] = rng.choice(odd, 900)
    for row, chan in rng.integers((900, 19), size=(200, 2)):
        cube[row, rng.random(4) < 0.5, 1:3, chan] = 0
    cube[::7, :, 3:] = 0
    flags = (rng.random((900, 4, 19)) < 0.1) | (rng.random((900, 1, 19)) < 0.1)
    weight = cube[:, :, 0].astype(float)
    with np.errstate(invalid="ignore"):
        power = cube[:, :, 1::2].astype(float) ** 2 + cube[:, :, 2::2].astype(float) ** 2
        is_valid = (weight >= 0)[:, :, None] & (np.maximum(1, weight[:, :, None]) * power < 1e30)
    is_empty = ((weight == 0) | (power[:, :, 0] == 0)) & is_valid[:, :, 0]
    is_empty[:, 1:3] &= is_empty[:, ::3].any(axis=1, keepdims=True)
    is_empty, is_invalid = is_empty & ~flags, ~is_valid.all(axis=2) & ~flags
    is_bad = flags | is_empty | is_invalid
    is_bad |= is_bad.any(axis=1, keepdims=True) & mixes
    states = [is_invalid.any(axis=1), is_empty.any(axis=1), is_bad.all(axis=1)]

    def masks(found):
        return np.packbits(found, axis=1, bitorder="little")[:, 0].copy()

    order, kinds = [0, 3, 1, 2], [PARALLEL_DATA] * 2 + [CROSS_DATA] * 2
    checks = [[5 * c, 5 * c + 1, kind, 1 << c] for c, kind in zip(order, kinds, strict=True)]
    checks = np.array(checks + [[5 * c, 5 * c + 3, MODEL, 1 << c] for c in order])
    planes, has_signal = cube.reshape(900, 20, 19), np.empty((900, 8), "u1")
    state, spoilt = np.empty((2, 900, 19), "u1")
    rules = checks, 4, mixes, False
    screen(planes, planes.view("u4"), masks(flags), *rules, state, spoilt, has_signal)
    assert_array_equal(state, np.select(states, [INVALID, EMPTY, FLAGGED], USABLE))
    assert_array_equal(spoilt, masks(is_bad))
    assert_array_equal(cube[:, :, 0], np.where(is_bad, 0, weight))
    assert_array_equal(has_signal, (power != 0).any(axis=3)[:, order].swapaxes(1, 2).reshape(-1, 8))
    assert np.isfinite(planes).all() and len(np.unique(state)) == 4
