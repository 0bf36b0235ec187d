"""Other programs take what we export, and must arrive at our corrected data."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import programs
import pytest
import quartical
from casacore.tables import table
from numpy.testing import assert_allclose, assert_array_equal
from outcomes import spoilt
from planting import World, stored
from running import CORRECTED, in_process, launch, options, solve, term

import mpical

pytestmark = pytest.mark.peers

# No interval divides its axis, so the last of each is short.
CASES = {
    "gain": (term("diag_complex", 3), "G Jones"),
    "bandpass": (term("diag_complex", 5, 3), "B Jones"),
    "delay": (term("delay", 6), "K Jones"),
    "offset": (term("delay_and_offset", 1), "B Jones"),
    "leakage": (term("leakage"), "Dgen Jones"),
    "full": (term("complex", 4, 7), "Dfgen Jones"),
}


def calibrate(options):
    """Solve on a.ms, and leave b.ms as it was."""
    world = World(n_time=7, n_scan=2, polarised=0.1)
    kind = options["type"] if "delay" in options["type"] else "complex"
    world.observe(world.plant(kind, phase=0.1 if options["type"] == "leakage" else 3))
    world.flags[:7, (world.ant1 == 5) | (world.ant2 == 5)] = True
    columns = world.columns()
    shutil.copytree(world.write("a.ms", columns | {"SIGMA": columns["WEIGHT"] ** -0.5}), "b.ms")
    solve("a.ms", {"G": options}, *CORRECTED, "output.flags=true")


def export(out, *more):
    run = in_process("export", "gains.qc/G", out, *more)
    assert run.code == 0, run.err
    return run.out


def assert_same_corrected(ours="a.ms", theirs="b.ms"):
    flags, expected = stored(ours, "FLAG"), stored(ours, "CORRECTED_DATA")
    assert_array_equal(stored(theirs, "FLAG"), flags)
    assert flags.mean() < 0.6
    tolerance = 1e-5 * abs(expected[~flags]).max()
    assert_allclose(stored(theirs, "CORRECTED_DATA")[~flags], expected[~flags], 0, tolerance)


def applycal(path, h5parm, *more):
    step = [f"applycal.{own}" for own in (f"parmdb={h5parm}", *more)]
    programs.dp3(
        f"msin={path}", "msout=.", "msout.datacolumn=CORRECTED_DATA", "steps=[applycal]", *step
    )


@pytest.mark.parametrize("case", CASES)
def test_dp3_applies_our_h5parm(case):
    calibrate(CASES[case][0])
    export("g.h5")
    steps = ["steps=[a,p]", "a.correction=amplitude000", "p.correction=phase000"]
    full = ["correction=fulljones", "soltab=[amplitude000,phase000]"]
    applycal("b.ms", "g.h5", *(full if case in ("leakage", "full") else steps))
    assert_same_corrected()


@pytest.mark.parametrize("case", CASES)
def test_casa_applies_our_tables(case):
    calibrate(CASES[case][0])
    assert CASES[case][1] in export("g.cal")
    tables = sorted(map(str, Path().glob("g.cal*")))
    programs.casa(
        f"applycal('b.ms', gaintable={tables}, interp={['nearest'] * len(tables)}, calwt=False, "
        "flagbackup=False)"
    )
    assert_same_corrected()


@pytest.mark.parametrize("name", ["vla_j1008_ka", "vlba_m87"])
def test_casa_applies_tables_from_the_zarr_form_of_real_data(real_ms, name):
    path = real_ms(name)
    assert in_process("convert", path, "a.zarr").code == 0
    more = [*CORRECTED, "output.flags=true", "input_ms.weight_column=WEIGHT"]
    solve("a.zarr", {"G": term("phase", 20, 24)}, *more, recipe=None)
    export("g.cal")
    assert in_process("convert", "a.zarr", "a.ms").code == 0
    programs.casa(f"applycal('{path}', gaintable='g.cal', interp='nearest', calwt=False)")
    assert_same_corrected(theirs=path)


def test_we_apply_a_real_h5parm_as_dp3_does(real_ms, real_data):
    path, h5parm = real_ms("lofar_3c48"), real_data / "gains/integration_field_solutions.h5"
    shutil.copytree(path, "b.ms")
    applycal("b.ms", h5parm, "correction=phase000", "direction=[Patch_2]")
    terms = {"G": term("phase", 3, load_from=f"{h5parm}@Patch_2")}
    solve(path, terms, *CORRECTED, "output.flags=true", iterations=0, recipe=None)
    assert_same_corrected(ours=path)


def test_losoto_reads_our_h5parm():
    calibrate(CASES["bandpass"][0])
    export("g.h5")
    programs.run(
        programs.ROOT / ".venv-losoto/bin/python",
        "-c",
        "import numpy; from losoto.h5parm import h5parm\n"
        "solset = h5parm('g.h5').getSolset('sol000'); table = solset.getSoltab('phase000')\n"
        "assert 'A003' in solset.getAnt() and table.getType() == 'phase' and solset.getSou()\n"
        "table.setSelection(ant='A003', pol='YY')\n"
        "numpy.save('phases', table.getValues(retAxesVals=False).squeeze())",
    )
    gains = mpical.open_gains("gains.qc")["G"][0].gains.values[0, 0, 3, 0, 3]
    assert_allclose(np.load("phases.npy")[0, 0], np.angle(gains))


def test_quartical_plots_our_store():
    solve(spoilt("a.ms"), {"G": term("diag_complex", 2)})
    more = ["--iter-axes", "antenna", "--transform", "phase"]
    quartical.run("gains.qc/G", "plots", *more, program="goquartical-plot")
    assert len(list(Path("plots").rglob("*.png"))) == 8


def test_quartical_calibrates_our_zarr_form_of_real_data(real_ms):
    path = real_ms("lofar_3c48")
    assert in_process("convert", path, "a.zarr").code == 0
    terms, found = {"G": term("diag_complex", 1)}, []
    for form in ("a.zarr", path):
        found.append(quartical.solve(*options(form, terms, recipe="CORRECTED_DATA"))["G"][0])
    assert not found[0].gain_flags.all()
    assert_allclose(found[0].gains, found[1].gains, rtol=1e-5)


RECIPE = """
_include: (mpical)cab.yaml
opts: {backend: {select: native}}
calibrate:
  steps:
    solve:
      cab: mpical
      params:
        launcher: mpirun -n 2
        config: [base.yaml]
        input_ms.path: my data.ms
        output.gain_directory: cab.qc
        output.flags: false
        output.net_gains: [[K, G]]
        solver.terms: [K, G]
        solver.iter_recipe: [50, 50]
        K.type: delay
        K.time_interval: 2
        K.freq_interval: 0
    again:
      cab: mpical
      params:
        input_ms.path: my data.ms
        output.gain_directory: again.qc
        G.type: diag_complex
        G.load_from: "{previous.output.gain_directory}/G"
"""


def test_stimela_runs_a_recipe_with_our_cab():
    terms = {"K": term("delay", 2), "G": term("diag_complex")}
    expected, _ = solve(spoilt("my data.ms"), terms)
    base = {
        "input_ms": {"weight_column": "WEIGHT_SPECTRUM"},
        "input_model": {"recipe": "MODEL_DATA"},
    }
    Path("base.yaml").write_text(json.dumps(base | {"G": terms["G"]}))
    Path("recipe.yaml").write_text(RECIPE)
    folder = programs.ROOT / ".venv-stimela/bin"
    environment = {"PATH": f"{folder}:{os.environ['PATH']}", "HOME": str(Path.cwd())}
    programs.run(folder / "stimela", "run", "recipe.yaml", **environment)
    found = mpical.open_gains("cab.qc")
    assert "KG-net" in found and mpical.open_gains("again.qc")
    for name in terms:
        assert_allclose(found[name][0].gains, expected[name][0].gains, atol=1e-5)


def test_stimela_runs_a_file_of_steps():
    spoilt("data.ms")
    steps = [{"G": term("phase"), "output": {"gain_directory": f"{n}.qc"}} for n in range(3)]
    Path("all.yaml").write_text(json.dumps({"output": {"report": None}, "steps": steps}))
    params = {"config": ["all.yaml"], "input_ms.path": "data.ms", "output.steps": "2~3"}
    recipe = {"_include": "(mpical)cab.yaml", "opts": {"backend": {"select": "native"}}}
    recipe["calibrate"] = {"steps": {"all": {"cab": "mpical", "params": params}}}
    Path("recipe.yaml").write_text(json.dumps(recipe))
    folder = programs.ROOT / ".venv-stimela/bin"
    environment = {"PATH": f"{folder}:{os.environ['PATH']}", "HOME": str(Path.cwd())}
    programs.run(folder / "stimela", "run", "recipe.yaml", **environment)
    assert [Path(f"{n}.qc").exists() for n in range(3)] == [False, True, True]


@pytest.mark.parametrize("axis", ["scan", "spw"])
def test_casa_reads_a_multi_ms_that_it_made_and_we_calibrated(axis):
    assert in_process("simulate", "a.ms", "--scans", 3, "--times", 4, "--windows", 2).code == 0
    with table("a.ms", readonly=False, ack=False) as ms:
        ms.putcell("DATA", 700, np.full_like(ms.getcell("DATA", 700), np.nan))
    cutting = f"separationaxis={axis!r}, numsubms=3, datacolumn='all', flagbackup=False"
    programs.casa(f"partition('a.ms', 'a.mms', {cutting})")
    terms = {"B": term("diag_complex", 0, 1)}
    for path in ("a.ms", "a.mms"):
        run = launch(*options(path, terms, *CORRECTED, "output.flags=true"), ranks=2)
        assert run.code == 0, run.err
    assert "Antennas" in in_process("summary", "a.mms").out
    assert "not copied" not in (run := in_process("convert", "a.mms", "a.zarr")).out
    assert run.code == 0, run.err
    programs.casa("split('a.mms', 'split.ms', datacolumn='corrected', keepmms=False)")

    def in_order(path, column):
        with table(path, ack=False) as ms:
            return ms.sort("DATA_DESC_ID,TIME,ANTENNA1,ANTENNA2").getcol(column)

    assert in_order("split.ms", "FLAG_ROW").sum() == in_order("a.ms", "FLAG_ROW").sum() > 0
    assert_array_equal(in_order("split.ms", "FLAG"), in_order("a.ms", "FLAG"))
    assert_allclose(in_order("split.ms", "DATA"), in_order("a.ms", "CORRECTED_DATA"), atol=1e-3)
