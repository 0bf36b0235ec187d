"""Each way through the engine must land where the slow solver does."""

import pytest
from numpy.testing import assert_allclose
from planting import EYE, World
from running import options, solve, term
from slow_solver import solve_term

from mpical.config.load import load_config
from mpical.plan.planner import make_plan
from mpical.plan.strategy import choose_reduction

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
def test_each_turn_finds_the_least_squares_fit(name):
    chain = CHAINS[name]
    n_dir = 2 if any(own.get("direction_dependent") for own in chain) else 1
    world = World(seed=1, n_ant=5, n_time=8, n_chan=8, n_dir=n_dir, polarised=0.3)
    world.observe(
        world.plant("complex", phase=0.4), snr=10, flagged=0.0 if "tiny" in name else 0.05
    )
    world.weights *= world.rng.uniform(0.3, 3, world.weights.shape)
    world.flags[:, :, 0] = False
    terms = {f"T{at}": own for at, own in enumerate(chain)}
    path = world.write()
    plan = make_plan(load_config(options(path, terms, recipe=world.recipe)))
    if len(chain) > 1:
        assert choose_reduction(plan.setup, plan.tasks[0]).keeps_samples == ("shared" not in name)

    for at, own in enumerate(chain):
        # After a short epoch, this term has the last turn, so the others are stored as it saw them.
        recipe = f"solver.iter_recipe={[3] * (len(chain) + at) + [400]}"
        store, _ = solve(
            path, terms, recipe, "solver.convergence_criteria=1e-8", recipe=world.recipe
        )
        fast = [world.solved(store[own]) for own in terms]
        slow = [*fast[:at], solve_term(world, fast[:at], own, fast[at + 1 :]), *fast[at + 1 :]]
        is_full = any(earlier["type"] == "complex" for earlier in chain[: at + 1])
        seen = ~world.flags[..., None, None] * (1 if is_full else EYE)
        # The tolerance is for float32 sums, and the slow solver's last step.
        assert_allclose(world.predict(*fast) * seen, world.predict(*slow) * seen, atol=3e-5)
