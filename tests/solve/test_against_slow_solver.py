"""Each gain type, and each way through the engine, must land where the slow solver does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from planting import EYE, World
from running import options, solve, term
from skies import Beam, Field, random_sources, write_tigger
from slow_solver import START, fitted_correlations, gain_of, solve_pointing, solve_term

from mpical.config.load import load_config
from mpical.plan.planner import make_plan
from mpical.plan.strategy import choose_reduction
from mpical.terms.registry import BUILT_IN

EXACTLY = "solver.convergence_criteria=1e-8"
ATOL = 3e-5
"""On visibilities of about 1 Jy: for float32 sums, and the slow solver's last step."""

DD = {"direction_dependent": True}
CHAINS = {
    "diagonal": [term("diag_complex", 4, 4)],
    "phase": [term("phase", 2, 0)],
    "delay": [term("delay_and_offset", 1, 0)],
    "full": [term("complex", 0, 4)],
    "full in tiny cells": [term("complex", 1, 1)],
    "two diagonals, in shared cells": [term("phase", 2, 0), term("diag_complex", 0, 1)],
    "full over diagonal": [term("diag_complex", 0, 0), term("complex", 0, 0), term("phase", 1, 2)],
    "diagonal over full": [term("delay_and_offset", 1, 0), term("complex", 4, 4)],
    "diagonal over full, in shared cells": [term("phase", 0, 4), term("complex", 0, 0)],
    "diagonal under full": [term("complex", 0, 0), term("diag_complex", 1, 2)],
    "diagonal under full, in shared cells": [term("complex", 0, 0), term("diag_complex", 4, 0)],
    "full under full": [term("complex", 0, 0), term("complex", 2, 2)],
    "full under full, in shared cells": [term("complex", 0, 0), term("complex", 4, 0)],
    "directions": [term("diag_complex", 0, 4, **DD, pinned_directions=[])],
    "pinned direction": [term("phase", 1, 1), term("diag_complex", 0, 0, **DD)],
    "pinned, in shared cells": [term("phase", 4, 0), term("diag_complex", 0, 0, **DD)],
    "directions outermost": [term("diag_complex", 0, 0, **DD), term("complex", 2, 2)],
    "full directions": [term("complex", 0, 0, **DD, pinned_directions=[1]), term("phase", 2, 2)],
}


@pytest.mark.parametrize("name", CHAINS)
def test_each_update_finds_the_least_squares_fit(monkeypatch, name):
    # In tiny cells two directions can cancel, and the slow solver flags nothing.
    monkeypatch.setattr("mpical.solve.chain.find_no_signal", lambda solutions: [])
    chain = CHAINS[name]
    n_dir = 2 if any(settings.get("direction_dependent") for settings in chain) else 1
    world = World(seed=1, n_ant=5, n_time=8, n_chan=8, n_dir=n_dir, polarised=0.3)
    world.observe(
        world.plant("complex", phase=0.4), snr=10, flagged=0.0 if "tiny" in name else 0.05
    )
    world.weights *= world.rng.uniform(0.3, 3, world.weights.shape)
    world.flags[:, :, 0] = False
    terms = {f"T{index}": settings for index, settings in enumerate(chain)}
    path = world.write()
    plan = make_plan(load_config(options(path, terms, recipe=world.recipe)))
    if len(chain) > 1:
        assert choose_reduction(plan.setup, plan.tasks[0]).keeps_vis == ("shared" not in name)

    for index, settings in enumerate(chain):
        # After a short epoch, this term is updated last, so the others are stored as it saw them.
        recipe = f"solver.iter_recipe={[3] * (len(chain) + index) + [400]}"
        store, _ = solve(path, terms, recipe, EXACTLY, recipe=world.recipe)
        fast = [world.solved(store[key]) for key in terms]
        slow = [
            *fast[:index],
            solve_term(world, fast[:index], settings, fast[index + 1 :]),
            *fast[index + 1 :],
        ]
        is_full = any(earlier["type"] == "complex" for earlier in chain[: index + 1])
        seen = ~world.flags[..., None, None] * (1 if is_full else EYE)
        assert_allclose(world.predict(*fast) * seen, world.predict(*slow) * seen, atol=ATOL)


def small_field(circular=False, **more):
    field = Field(circular, seed=2, n_ant=5, n_time=4, polarised=0.3, **{"n_chan": 8} | more)
    field.models = (field.models + field.models.swapaxes(-1, -2)) / 2  # XY = YX, for null_v.
    return field


def observe(field, *gains):
    """Add noise and flags, and make the weights uneven, so that only the right fit agrees."""
    field.observe(*gains, snr=10, flagged=0.05)
    field.weights *= field.rng.uniform(0.3, 3, field.weights.shape)


def compare_type(kind, is_in_chain, circular=False):
    field, is_per_array = small_field(circular), kind.startswith("crosshand")
    terms = {"T": term(kind, 2, 0, solve_per="array" if is_per_array else "antenna")}
    spread = 0.05 if "tec" in kind or "delay" in kind else 0.4  # Phases stay within a radian or so.
    params = START[kind] + field.uniform(spread, 2, 0, len(START[kind]))
    if is_per_array:
        params[:] = params[:, :, :1]
    planted, recipe = [gain_of(kind, params, field.freq)], [400]
    if is_in_chain:
        terms = {"OUTER": term("complex"), **terms, "INNER": term("diag_complex", 0, 4)}
        planted = [field.plant("complex", phase=0.4), *planted, field.plant("phase", phase=0.4)]
        recipe = [3, 3, 3, 3, 400]
    observe(field, *planted)
    store, _ = solve(field.save(), terms, f"solver.iter_recipe={recipe}", EXACTLY)

    gains = [field.solved(store[name]) for name in terms]
    index = list(terms).index("T")
    outer, fast, inner = gains[:index], gains[index], gains[index + 1 :]
    slow = solve_term(field, outer, terms["T"], inner)
    assert abs(slow - EYE).max() > 1000 * ATOL, "there was nothing to solve"
    if is_per_array:  # No freedom is left, except that null_v finds θ only up to π.
        power = 2 if kind.endswith("null_v") else 1
        assert_allclose(fast**power, slow**power, atol=ATOL)
    else:
        seen = fitted_correlations(slow, outer)
        found, expected = (field.predict(*outer, gain, *inner) * seen for gain in (fast, slow))
        assert_allclose(found, expected, atol=ATOL)


@pytest.mark.parametrize("is_in_chain", [False, True], ids=["alone", "in a chain"])
@pytest.mark.parametrize("kind", START)
def test_each_type_finds_the_minimum_of_its_objective(kind, is_in_chain):
    compare_type(kind, is_in_chain)


@pytest.mark.parametrize("kind", [kind for kind in START if kind.startswith(("rot", "cross"))])
def test_polarisation_types_have_the_same_matrix_for_circular_feeds(kind):
    compare_type(kind, is_in_chain=False, circular=True)


@pytest.mark.parametrize("circular", [False, True], ids=["linear", "circular"])
def test_leakage_is_fitted_through_the_feed_rotation_of_either_kind_of_feed(circular):
    field = small_field(circular, receptor_angle=0.2)
    rotation = field.feed_matrices(field.parallactic()).swapaxes(1, 2)[:, :, :, None]
    observe(field, gain_of("leakage", field.uniform(0.1, 0, 0, 4), field.freq), rotation)
    terms = {"D": term("leakage"), "P": term("parallactic_angle")}
    store, _ = solve(field.save(), terms, EXACTLY, iterations=400)
    slow = solve_term(field, [], terms["D"], [rotation])
    assert_allclose(field.solved(store["D"]), slow, atol=ATOL)


def bilinear_beam():
    """Return a beam that interpolation leaves without kinks.

    mpical takes a beam's slope across a whole pixel. On a curved beam that is not the derivative of
    the interpolated one, and the two fits differ, though by far less than the noise.
    """
    beam = Beam(n=(17, 17))
    x, y, _ = np.meshgrid(*map(np.degrees, beam.grids), beam.freq, indexing="ij")
    x, y = x[..., None, None], y[..., None, None]
    shape = 1 + x * [[0.2, 0.1], [-0.1, -0.15]] + y * [[0.15, -0.2], [0.1, 0.2]] + 0.03 * x * y
    beam.cube = (shape * [[1, 0.05j], [0.04 - 0.03j, 0.8 + 0.3j]]).astype(np.complex64)
    return beam


@pytest.mark.parametrize("circular, n_tied", [(False, 1), (True, 1), (False, 3)])
def test_pointing_finds_the_least_squares_fit(circular, n_tied):
    field, beam = small_field(circular, receptor_angle=0.2, n_chan=4), bilinear_beam()
    sources, angles = random_sources(field.rng, 3, radius_deg=0.8), field.parallactic()
    for index, source in enumerate(sources):
        source.tags, source.cluster = ["dE"], f"P{index}"

    def predict(offsets):
        """The gain E(x − Δ) E(x)⁻¹ on a model E(x) P B Pᴴ E(x)ᴴ leaves E(x − Δ) P."""

        def jones(source):
            shifted = beam.towards(source, angles, field.freq, offsets)
            return field.at_both_ends(shifted @ field.feed_matrices(angles))

        return field.expected(sources, jones).reshape(field.data.shape)

    field.models = predict(np.radians(0.04) * field.normal(2, 5).repeat(2, axis=0))[None]
    observe(field, EYE + 0 * field.plant("phase"))
    terms, recipe = {"P": term("pointing", 2)}, write_tigger("sky.lsm.html", sources) + "@dE"
    more = [beam.write("rl" if circular else "xy"), "input_model.apply_p_jones=true", EXACTLY]
    more += [f"P.tie_antennas=['A00[0-{n_tied - 1}]']"] * (n_tied > 1)
    store, _ = solve(field.save(), terms, *more, recipe=recipe, iterations=50)
    fast = (store["P"][0].params.values[:, 0, :, 0] @ [1, 1j]).repeat(2, axis=0)
    slow = solve_pointing(field, terms["P"], predict, (np.arange(5) - n_tied + 1).clip(0))
    assert_allclose(predict(fast), predict(slow), atol=ATOL)


def test_every_built_in_type_that_is_solved_is_compared():
    solved = {name for name, kind in BUILT_IN.items() if not getattr(kind, "intervals", None)}
    assert solved == {*START, "pointing"}
