"""Products, transfer and backups, beside QuartiCal 0.2.7's."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import quartical
import xarray
from casacore.tables import table
from formulas import plant
from numpy.testing import assert_allclose, assert_array_equal
from planting import World, stored
from running import ALL_PRODUCTS, PRODUCTS, in_process, options, solve, term

pytestmark = pytest.mark.peers


@pytest.mark.parametrize("n_dir", [1, 2])
def test_products_flags_and_net_gains_agree_when_both_apply_quarticals_gains(n_dir):
    world = World(seed=1, n_chan=32, n_dir=n_dir, polarised=0.3)
    world.observe(world.plant("complex", 4, 16, phase=0.3))
    world.flags[:4, (world.ant1 == 3) | (world.ant2 == 3)] = True
    terms = {"G": term("complex", 4, 16)}
    more = [*ALL_PRODUCTS, "output.flags=true"]
    if n_dir == 1:  # With more, QuartiCal's baseline corrections differ.
        more += ["output.compute_baseline_corrections=1", "output.apply_baseline_corrections=1"]
    else:
        terms["dE"] = term("complex", 4, 16, direction_dependent=True)
        more += ["output.subtract_directions=[1]", "output.net_gains=[G,dE]"]
    theirs = quartical.solve(*options(world.write("theirs.ms"), terms, *more, recipe=world.recipe))
    loads = [f"{name}.load_from=theirs.qc/{name}" for name in terms]
    ours, _ = solve(world.write("ours.ms"), terms, *more, *loads, iterations=0, recipe=world.recipe)

    for column in ("FLAG", "FLAG_ROW"):
        assert_array_equal(stored("ours.ms", column), stored("theirs.ms", column))
    # In the first half, antenna 3 is flagged in their solve, and bridged when we load it.
    for product in PRODUCTS:
        mine, expected = (stored(own, f"{product.upper()}_OUT") for own in ("ours.ms", "theirs.ms"))
        compared = ~stored("ours.ms", "FLAG_ROW")
        worst = abs(mine - expected)[compared].max() / abs(expected).max()
        print(f"{product}: differs by at most {worst:.1e} of its largest value")
        assert worst < 1e-5
    (mine,), (expected,) = (
        store["BLCORR" if n_dir == 1 else "GdE-net"] for store in (ours, theirs)
    )
    assert expected.attrs.items() <= mine.attrs.items()
    xarray.testing.assert_allclose(
        *(own.isel(gain_time=slice(4, None), missing_dims="ignore") for own in (mine, expected)),
        atol=1e-5,
    )


@pytest.mark.parametrize("kind", ["complex", "delay_and_offset", "delay", "tec_and_offset"])
def test_we_load_quarticals_store_and_interpolate_delays_as_it_does(kind):
    world = World(seed=2, n_time=4, n_chan=32, n_scan=2, polarised=0.3)
    gain = plant(world, kind, 2, 16, angle=0.3, delay_turns=0.1, tec_turns=0.02)[1]
    path = world.observe(gain, flagged=0).write("data.ms")
    terms = {"G": term(kind, 2, 16)}
    solved = quartical.solve(*options(path, terms))["G"]
    shutil.move("theirs.qc", "solved.qc")
    ours = solve(path, terms, "G.load_from=solved.qc/G", iterations=0)[0]["G"]
    assert_allclose(world.solved(ours), world.solved(solved), atol=1e-9)
    if kind != "tec_and_offset":  # QuartiCal does not reproduce that one.
        arguments = [path, {"G": term(kind, 1, 16)}, "G.load_from=solved.qc/G"]
        theirs = quartical.solve(*options(*arguments, iterations=0))["G"]
        ours = solve(*arguments, iterations=0)[0]["G"]
        ours, theirs = world.solved(ours), world.solved(theirs)
        assert_allclose(ours[[0, -1]], theirs[[0, -1]], atol=1e-6)
        # Between solutions, we follow the arc of a phase, and QuartiCal its chord. We also take
        # QuartiCal's `complex` gains to one reference first, so those cannot be compared there.
        if kind != "complex":
            assert_allclose(ours, theirs, atol=1e-6 if kind == "delay" else 5e-3)


@pytest.mark.parametrize("maker", ["ours", "theirs"])
def test_each_restores_the_others_backup(maker):
    world = World(seed=3, n_scan=2)
    world.observe(world.plant("phase"))
    columns = world.columns()
    order = world.rng.permutation(len(columns["TIME"]))
    path = world.write("data.ms", {name: values[order] for name, values in columns.items()})
    if maker == "ours":
        assert in_process("backup", path, "saved", "FLAG", "--label", "a").code == 0
    else:
        quartical.run(path, "saved", "FLAG", "--label", "a", program="goquartical-backup")
    with table(path, readonly=False, ack=False) as ms:
        ms.putcol("FLAG", np.ones_like(columns["FLAG"]))
    backup = Path("saved/a-data.ms-FLAG.bkp.qc").resolve()
    if maker == "ours":
        quartical.run(backup, path, "FLAG", program="goquartical-restore")
    else:
        assert in_process("restore", backup, path, "FLAG").code == 0
    assert_array_equal(stored(path, "FLAG"), columns["FLAG"][order])
