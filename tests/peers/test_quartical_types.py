"""QuartiCal 0.2.7 on the same data. It compiles for a minute or so for each type."""

import numpy as np
import pytest
import quartical
from formulas import plant
from numpy.testing import assert_allclose, assert_array_equal
from planting import World
from running import options, solve, term

from mpical.terms.phase import LinearPhase
from mpical.terms.registry import BUILT_IN

pytestmark = pytest.mark.peers


PHASE_LIKE = [name for name, kind in BUILT_IN.items() if issubclass(kind, LinearPhase)]


def both(kind, polarised, n_time=4):
    """Return the world, and our solution and QuartiCal's."""
    world = World(seed=1, n_time=n_time, n_chan=32, polarised=polarised)
    if "null_v" in kind:
        world.models = (world.models + world.models.swapaxes(-1, -2)) / 2
    planted = "phase" if kind == "feed_flip" else kind
    world.observe(plant(world, planted, 2, angle=0.3, delay_turns=0.1, tec_turns=0.03)[1], snr=30)
    terms = {"G": term(kind, 2) | ({"solve_per": "array"} if "crosshand" in kind else {})}
    path, more = (
        world.write(),
        ["solver.convergence_fraction=1", "solver.convergence_criteria=1e-7"],
    )
    (ours,) = solve(path, terms, *more, iterations=500)[0]["G"]
    (theirs,) = quartical.solve(*options(path, terms, *more, iterations=500))["G"]
    return world, ours, theirs


@pytest.mark.parametrize("kind", ["phase", "delay", "delay_and_offset", "crosshand_phase"])
def test_where_we_differ_on_a_polarised_source_the_planted_gains_decide(kind):
    world, *datasets = both(kind, polarised=0.3, n_time=80)
    ours, theirs = (
        np.mean(abs(world.predict(world.solved([own])) - world.noiseless) ** 2) for own in datasets
    )
    print(f"{kind}: QuartiCal's squared error is {theirs / ours:.2f} times ours")
    assert ours < theirs


@pytest.mark.parametrize(
    "kind", sorted(set(BUILT_IN) - {"parallactic_angle", "crosshand_phase", "pointing"})
)
def test_quartical_stores_the_same_solution(kind):
    world, ours, theirs = both(kind, polarised=0 if kind in PHASE_LIKE else 0.3)
    assert theirs.attrs.items() <= ours.attrs.items()
    for name, values in theirs.variables.items():
        if name != "jhj" or kind != "feed_flip":
            assert (ours[name].dims, ours[name].dtype) == (values.dims, values.dtype), name
        if name in theirs.coords and values.dtype.kind == "f":
            assert_allclose(ours[name], values, rtol=1e-15)
        elif name in theirs.coords or "flags" in name:
            assert_array_equal(ours[name], values)

    if "params" in ours:
        difference, errors = (ours.params - theirs.params).values, ours.param_errors.values
        is_angle = np.array(["offset" in name for name in ours.param_name.values])
        difference = np.where(is_angle, np.angle(np.exp(1j * difference)), difference)
        mine, other = (world.predict(world.solved([own])) for own in (ours, theirs))
        assert np.linalg.norm(mine - other) < np.linalg.norm(mine - world.noiseless)
    else:
        overlap = (theirs.gains * ours.gains.conj()).sum(["antenna", "correlation"])
        common_phase = overlap / abs(overlap) if kind == "complex" else 1
        difference, errors = (
            (ours.gains * common_phase - theirs.gains).values,
            ours.gain_errors.values,
        )
    worst = (abs(difference) / (errors + 1e-300))[errors > 0].max(initial=0)
    print(f"{kind}: differs by at most {worst:.2f} standard errors")
    # The worst of up to 84 parameters, where QuartiCal's phase-like fit has noise of its own.
    assert (
        worst < (1.3 if kind in PHASE_LIKE else 0.2)
        and abs(difference[errors == 0]).max(initial=0) < 1e-9
    )


@pytest.mark.parametrize("circular", [False, True])
def test_parallactic_angles_and_their_gains_agree(circular):
    world = World(seed=3)
    world.times = 5.0e9 + 5000.0 * np.arange(8)
    subtables = world.observation.subtables()
    subtables["POLARIZATION"][0]["CORR_TYPE"] -= 4 * circular
    for feed in subtables["FEED"]:
        feed["RECEPTOR_ANGLE"][:], feed["POLARIZATION_TYPE"][:] = (
            0.4,
            list("RL" if circular else "XY"),
        )
    path = world.observe(world.plant("phase"), flagged=0).write("data.ms", subtables=subtables)
    terms = {"P": {"type": "parallactic_angle"}}
    (ours,), (theirs,) = (
        solve(path, terms)[0]["P"],
        quartical.solve(*options(path, terms, iterations=0))["P"],
    )
    print(f"differs by at most {abs(ours.params - theirs.params).max().item():.1e} rad")
    for name in ("params", "gains"):
        assert_allclose(ours[name], theirs[name], rtol=0, atol=3e-4)  # We take UT1 as UTC.


@pytest.mark.parametrize("kind", ["complex", "delay_and_offset"])
def test_quartical_loads_our_store(kind):
    world = World(seed=2, n_time=4, n_chan=32, n_scan=2, polarised=0.3)
    path, terms = (
        world.observe(plant(world, kind, 2, 16)[1], flagged=0).write(),
        {"G": term(kind, 2, 16)},
    )
    ours = solve(path, terms, "input_ms.time_chunk=2")[0]["G"]
    theirs = quartical.solve(*options(path, terms, "G.load_from=gains.qc/G", iterations=0))["G"]
    assert_allclose(world.solved(theirs), world.solved(ours), atol=1e-6)
