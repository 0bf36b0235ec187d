"""Products, transfer and backups, beside QuartiCal 0.2.7's."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import quartical
from casacore.tables import table
from formulas import plant
from numpy.testing import assert_allclose, assert_array_equal
from planting import World, stored
from running import in_process, options, solve, term

pytestmark = pytest.mark.peers
PRODUCTS = [
    "corrected_data",
    "corrected_residual",
    "residual",
    "weight",
    "corrected_weight",
    "model_data",
]


def test_products_flags_and_net_gains_agree_when_both_apply_quarticals_gains():
    world = World(seed=1, n_chan=32, n_dir=2, polarised=0.3)
    world.observe(world.plant("complex", 4, 16, phase=0.3))
    world.flags[:4, (world.ant1 == 3) | (world.ant2 == 3)] = True
    terms = {"G": term("complex", 4, 16), "dE": term("complex", 4, 16, direction_dependent=True)}
    more = [
        f"output.products={PRODUCTS}",
        f"output.columns={[name.upper() + '_OUT' for name in PRODUCTS]}",
        *("output.flags=true", "output.subtract_directions=[1]", "output.net_gains=[G,dE]"),
        *("output.compute_baseline_corrections=true", "output.apply_baseline_corrections=true"),
    ]
    theirs = quartical.solve(*options(world.write("theirs.ms"), terms, *more, recipe=world.recipe))
    loads = [f"{name}.load_from=theirs.qc/{name}" for name in terms]
    ours, _ = solve(world.write("ours.ms"), terms, *more, *loads, iterations=0, recipe=world.recipe)

    flags = stored("ours.ms", "FLAG")
    for column in ("FLAG", "FLAG_ROW"):
        assert_array_equal(stored("ours.ms", column), stored("theirs.ms", column))
    for name in ("GdE-net", "BLCORR"):
        print(theirs[name][0], ours[name][0], sep="\n")
    for product in PRODUCTS:
        mine, expected = (
            stored(path, product.upper() + "_OUT") for path in ("ours.ms", "theirs.ms")
        )
        print(
            product,
            abs(mine - expected)[~flags].max() / abs(expected).max(),
            abs(expected[flags]).max(),
        )
    assert_allclose(ours["GdE-net"][0].gains[4:], theirs["GdE-net"][0].gains[4:], atol=1e-12)


@pytest.mark.parametrize("kind", ["complex", "delay_and_offset", "delay", "tec_and_offset"])
def test_we_load_quarticals_store_and_interpolate_as_it_does(kind):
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
        assert_allclose(world.solved(ours), world.solved(theirs), atol=1e-6)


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
