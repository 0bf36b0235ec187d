"""H5parms in and out, and CASA tables, judged by h5py and python-casacore. See also peers/."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from casacore.tables import table
from numpy.testing import assert_allclose, assert_array_equal
from outcomes import spoilt
from planting import World, stored
from running import CORRECTED, in_process, options, refusal, solve, term

from mpical.export.solutions import ExportAxis


def export(*arguments):
    run = in_process("export", *arguments)
    assert run.code == 0, run.err
    return run.out


def test_the_nearest_point_to_every_integration_holds_its_solution():
    rng = np.random.default_rng(0)
    for _ in range(300):
        times = np.cumsum(rng.choice([1, 1, 1, 9], 20)) * rng.choice([-1.0, 1.0])
        parts = np.split(times, np.unique(rng.integers(1, 20, rng.integers(6))))
        axis = ExportAxis(np.array([p.mean() for p in parts]), np.sort([p[[0, -1]] for p in parts]))
        points = axis.points()
        found = axis.nearest(points)[abs(times[:, None] - points).argmin(axis=1)]
        assert_array_equal(found, np.repeat(range(len(parts)), list(map(len, parts))))


@pytest.mark.parametrize("kind", ["complex", "diag_complex"])
def test_gains_come_back_from_an_h5parm(kind):
    terms = {"G": term(kind, 3, 3)}
    (first,) = solve(spoilt("my däta.ms"), terms)[0]["G"]
    export("gains.qc/G/", "my gäins.h5")
    terms["G"]["load_from"] = "my gäins.h5"
    (again,) = solve("my däta.ms", terms, iterations=0, store="b.qc")[0]["G"]
    good = first.gain_flags.values == 0
    assert_allclose(again.gains.values[good], first.gains.values[good], atol=1e-12)
    with h5py.File("my gäins.h5") as file:
        assert not file["sol000/phase000/weight"][:, 0, 5].any()
        assert_allclose(file["sol000/antenna"]["position"], stored_positions("my däta.ms"), 1e-6)


def stored_positions(path):
    with table(f"{path}/ANTENNA", ack=False) as antennas:
        return antennas.getcol("POSITION")


def test_directions_are_exported_together_or_one_by_one():
    world = World(n_dir=2)
    world.observe(world.plant("diag_complex", n_dir=2))
    terms = {"dE": term("diag_complex", direction_dependent=True, pinned_directions=[])}
    gains = solve(world.write(), terms, recipe=world.recipe)[0]["dE"][0].gains.values[0, 0]
    export("gains.qc/dE", "a.h5")
    with h5py.File("a.h5") as file:
        assert list(file["sol000/phase000/dir"]) == [b"[MODEL_DATA]", b"[MODEL_1]"]
        assert_allclose(file["sol000/amplitude000/val"][0, 0], abs(gains[..., ::3]))
    assert "--direction" in refusal("export", "gains.qc/dE", "a.cal")
    export("gains.qc/dE", "a.cal", "--direction", "MODEL_1")
    with table("a.cal", ack=False) as cal:
        assert_allclose(cal.getcol("CPARAM")[:, 0], gains[:, 1, ::3], 1e-6)


def test_channels_and_hands_that_were_not_solved_are_flagged():
    more = ["input_ms.select_channels=[4~11]", "input_ms.select_corr=[3]"]
    solve(spoilt("a.ms"), {"G": term("diag_complex", 0, 4)}, *more)
    export("gains.qc/G", "a.cal")
    with table("a.cal", ack=False) as cal:
        solved = np.argwhere(~cal.getcell("FLAG", 0))
    assert_array_equal(solved, [[chan, 1] for chan in range(4, 12)])


def test_nothing_is_overwritten_unasked_and_the_impossible_is_refused():
    solve(spoilt("a.ms"), {"G": term("diag_complex"), "F": {"type": "feed_flip"}})
    for out in ("a.h5", "a.cal"):
        export("gains.qc/G", out)
        assert "Add --overwrite" in refusal("export", "gains.qc/G", out)
        export("gains.qc/G", out, "--overwrite")
    assert "one in the other" in refusal("export", "gains.qc/G", "a.ms", "--overwrite")
    assert "will not replace" in refusal("export", "gains.qc/G", "logs.qc", "--overwrite")
    assert "0 on their diagonal" in refusal("export", "gains.qc/F", "f.cal")
    assert "Add /TERM" in refusal("export", "gains.qc", "b.h5")
    Path("a.ms").rename("b.ms")
    assert "--ms" in refusal("export", "gains.qc/G", "b.cal")
    export("gains.qc/G", "b.cal", "--ms", "b.ms")


def write_h5parm(world, axes, **tables):
    """In losoto's manner: any order of axes, and none that is not needed."""
    coordinates = {
        "ant": np.array([f"A{n:03}" for n in range(world.n_ant)][::-1], "S"),
        "time": world.times,
        "pol": np.array(["RR", "LL"], "S"),
    }
    with h5py.File("a.h5", "w") as file:
        for kind, values in tables.items():
            group = file.create_group(f"sol001/{kind}000")
            group.attrs["TITLE"] = np.bytes_(kind)
            group.update({axis: coordinates[axis] for axis in axes})
            group.update({"val": values[::-1], "weight": np.ones(values.shape, "f2")})
            group["val"].attrs["AXES"] = np.bytes_(",".join(axes))


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("phase", ["phase"]),
        ("delay_and_offset", ["clock"]),
        ("tec_and_offset", ["tec", "phase"]),
        ("delay_tec_and_offset", ["clock", "tec"]),
    ],
)
def test_parameters_in_an_h5parm_give_the_phases_of_its_convention(kind, names):
    world = World().observe(World().plant("phase"))
    per_unit = {"phase": 1, "clock": 2 * np.pi * world.freq, "tec": -8.44797245e9 / world.freq}
    scales = {"phase": 1, "clock": 1e-9, "tec": 0.5}
    tables = {n: scales[n] * world.rng.normal(size=(world.n_ant, world.n_time, 2)) for n in names}
    write_h5parm(world, ["ant", "time", "pol"], **tables)
    store, _ = solve(world.write(), {"K": term(kind, 1, load_from="a.h5")}, iterations=0)
    phase = sum(tables[n][..., None] * per_unit[n] * np.ones(world.n_chan) for n in names)
    found = world.solved(store["K"])[:, :, :, 0].diagonal(axis1=-2, axis2=-1)
    assert_allclose(found, np.exp(1j * phase).transpose(1, 3, 0, 2), atol=1e-5)


def test_no_table_of_an_h5parm_is_passed_over_in_silence():
    world = World().observe(World().plant("phase"))
    ones = np.ones(world.n_ant)
    write_h5parm(world, ["ant"], amplitude=2 * ones, phase=0.5 * ones, tec=ones)
    Path("junk.h5").write_text("junk")
    path = world.write()

    def loading(kind, address):
        return options(path, {"G": term(kind, load_from=address)}, iterations=0)

    assert "each table a term" in refusal(*loading("diag_complex", "a.h5"))
    assert "Did you mean sol001" in refusal(*loading("phase", "a.h5/sol000"))
    assert "as an H5parm" in refusal(*loading("phase", "junk.h5"))
    assert "no such file" in refusal(*loading("phase", "absent.h5"))
    address = "a.h5/sol001/amplitude000,phase000"
    store, _ = solve(path, {"G": term("complex", load_from=address)}, iterations=0)
    assert_allclose(store["G"][0].gains[0, 0, 3, 0], 2 * np.exp(0.5j) * np.eye(2).ravel())


def test_a_real_h5parm_loads_and_applies(real_ms, real_data):
    path = real_ms("lofar_3c48")
    h5parm = shutil.copy(real_data / "gains/integration_field_solutions.h5", "a.h5")
    assert "@NAME" in refusal(*options(path, {"G": term("phase", load_from=h5parm)}, recipe=None))
    terms = {"G": term("diag_complex", 3, load_from="a.h5@Patch_4")}
    _, log = solve(path, terms, *CORRECTED, "output.flags=true", iterations=0, recipe=None)
    with h5py.File(h5parm) as file:
        phase = file["sol000/phase000/val"][:, 0, :, 3].repeat(3, axis=0)
    integration = np.unique(stored(path, "TIME"), return_inverse=True)[1]
    angle = (
        phase[integration, stored(path, "ANTENNA2")] - phase[integration, stored(path, "ANTENNA1")]
    )
    expected, flags = stored(path, "DATA") * np.exp(1j * angle)[:, None, None], stored(path, "FLAG")
    assert "RS307HBA" in log and flags[np.isnan(angle)].all() and flags.mean() < 0.5
    assert_allclose(stored(path, "CORRECTED_DATA")[~flags], expected[~flags], 1e-5, 1e-10)
