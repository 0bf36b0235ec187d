import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from casacore.tables import table
from numpy.testing import assert_allclose, assert_array_equal
from planting import World, stored, take_rows
from running import in_process, launch, options, refusal, solve, term

TERMS = {"G": term("diag_complex", 2)}
IN_PLACE = [
    "output.products=[corrected_data]",
    "output.columns=[DATA]",
    "output.flags=true",
    "input_ms.time_chunk=2",
]


@pytest.fixture
def world():
    world = World(seed=1, n_scan=2, n_time=4)
    world.observe(world.plant("diag_complex"), snr=1e3)
    world.data[1, 3] = np.nan
    return world


def contents(path):
    return {column: stored(path, column) for column in ("DATA", "FLAG", "FLAG_ROW")}


def assert_contents(path, expected):
    for column, values in contents(path).items():
        assert_array_equal(values, expected[column])


def assert_corrected_once(path, world):
    good = ~stored(path, "FLAG")
    assert_allclose(stored(path, "DATA")[good], world.columns()["MODEL_DATA"][good], atol=0.02)
    assert np.flatnonzero(stored(path, "FLAG_ROW")).tolist() == [31]


def test_changed_flags_are_saved_first_and_the_log_says_how_to_get_them_back(world, name):
    path = world.write("my " + name)
    before = contents(path)
    run = launch(*options(path, TERMS, *IN_PLACE, "output.backup_directory=old flags"), ranks=3)
    assert len([*Path("old flags").glob("*-FLAG.bkp.qc")]) == 1
    assert "DATA is both an input and an output" in run.out and "a rerun would calibrate" in run.out
    assert_corrected_once(path, world)
    command = shlex.split(re.search("old flags back: (.*)", run.out)[1])
    assert in_process(*command[1:]).code == 0
    assert_contents(path, before | {"DATA": stored(path, "DATA")})


def test_without_output_flags_none_is_written(world, name):
    before = contents(world.write(name))
    solve(name, TERMS, "output.flags=false")
    assert_contents(name, before)


def test_a_run_that_fails_leaves_its_inputs_as_they_were(world, name, monkeypatch):
    from mpical.run.task import run_task

    before = contents(world.write(name))
    with monkeypatch.context() as patch:
        patch.setattr(
            "mpical.run.task.run_task",
            lambda worker, task, *more: run_task(worker, task, *more) if task.number < 3 else 1 / 0,
        )
        with pytest.raises(ZeroDivisionError):
            solve(name, TERMS, *IN_PLACE)
    assert_contents(name, before)
    assert "Another run" in refusal(*options(name, TERMS, *IN_PLACE, store="other.qc"))
    solve(name, TERMS, *IN_PLACE)
    assert_corrected_once(name, world)


def test_a_commit_that_is_cut_short_is_finished_and_never_applied_twice(world, name, monkeypatch):
    from mpical.ms.casa_writer import CasaWriter

    owner, method = (CasaWriter, "_write") if name.endswith(".ms") else (Path, "replace")
    original, calls = getattr(owner, method), []

    def failing(*arguments):
        if (
            record := Path(name, ".mpical-staged/job.json")
        ).exists() and "sealed" in record.read_text():
            calls.append(1 / (len(calls) < 4))
        return original(*arguments)

    world.write(name)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(owner, method, failing)
        solve(name, TERMS, *IN_PLACE)
    run = in_process(*options(name, TERMS, *IN_PLACE))
    assert run.code == 1 and "has now been finished" in run.err
    assert_corrected_once(name, world)


def test_a_rank_that_finds_the_table_busy_stages_its_products_and_goes_on(world, monkeypatch):
    from mpical.ms.casa_writer import CasaWriter

    prepare = CasaWriter.prepare
    monkeypatch.setattr(
        CasaWriter,
        "prepare",
        lambda self, *a, **k: (prepare(self, *a, **k), (self.staging / "writing").mkdir()),
    )
    solve(world.write("data.ms"), TERMS, *IN_PLACE, "output.columns=[NEW]")
    good = ~stored("data.ms", "FLAG")
    assert_allclose(stored("data.ms", "NEW")[good], world.columns()["MODEL_DATA"][good], atol=0.02)


def test_a_read_only_set_is_found_before_the_solve(world, name):
    Path(world.write(name), "table.dat" if name.endswith(".ms") else "MAIN/MAIN_0/FLAG").chmod(
        0o555
    )
    assert "is read-only" in refusal(*options(name, TERMS, "output.flags=true"))
    solve(name, TERMS)


@pytest.mark.parametrize(
    "more, message",
    [
        ("output.products=[residual]", "Give each product one column"),
        ("output.products=[residual,weight] output.columns=[A,A]", "A twice"),
        ("output.products=[residual] output.columns=[../A]", "cannot name a column"),
        ("output.products=[residual] output.columns=[FLAG]", "needs complex visibilities"),
        ("output.products=[weight] output.columns=[WEIGHT]", "of shape (16, 4)"),
        ("output.products=[residuals] output.columns=[A]", "Did you mean residual?"),
        ("output.subtract_directions=[1]", "directions are 0 to 0"),
        ("output.net_gains=[G,B]", "no term B"),
        ("output.apply_baseline_corrections=1", "needs output.compute_baseline_corrections"),
        ("mad_flags.enable=1 mad_flags.whitening=robust", "needs solver.robust"),
        ("output.flags=1 output.backup_directory=gains.qc/old", "a folder of its own"),
    ],
)
def test_outputs_that_cannot_be_written_are_refused(world, name, more, message):
    assert message in refusal(*options(world.write(name), TERMS, *more.split()))


def test_a_dysco_column_is_read_but_never_rewritten(real_ms):
    path = real_ms("lofar_3c48_dysco")
    assert "Dysco" in refusal(*options(path, TERMS, *IN_PLACE, recipe=None))
    solve(path, TERMS, *IN_PLACE, "output.columns=[CORRECTED_DATA]", recipe=None)
    assert np.isfinite(stored(path, "CORRECTED_DATA")).all()


@pytest.mark.parametrize(
    "column, other",
    [("DATA", "MODEL_DATA"), ("WEIGHT", "SIGMA"), ("INTERVAL", "EXPOSURE"), ("UVW", "UVW")],
)
def test_any_column_is_restored_to_its_own_rows_in_either_form(world, name, column, other):
    columns, subtables = world.columns(), world.observation.subtables("ab")
    columns |= {"FIELD_ID": columns["SCAN_NUMBER"] - 1, "INTERVAL": world.rng.uniform(1, 8, 224)}
    columns = take_rows(columns, world.rng.permutation(224))
    world.write("source.ms", columns, subtables)
    assert (
        in_process("backup", "source.ms", "saved", column, "--label", "x", "--field-id", 1).code
        == 0
    )
    assert "Give another label" in refusal("backup", "source.ms", "saved", column, "--label", "x")

    world.write(name, columns | {other: np.zeros_like(columns[column])}, subtables)
    assert in_process("restore", f"saved/x-source.ms-{column}.bkp.qc", name, other).code == 0
    expected = columns[column].copy()
    expected[columns["FIELD_ID"] == 0] = 0
    assert_array_equal(stored(name, other), expected)


@pytest.mark.parametrize("column", ["LOFAR_FULL_RES_FLAG", "STATE_ID"])
def test_columns_of_bytes_and_integers_are_restored(real_ms, column):
    path = real_ms("lofar_3c48")
    before = stored(path, column)
    assert in_process("backup", path, "saved", column, "--label", "x").code == 0
    with table(str(path), readonly=False, ack=False) as ms:
        ms.putcol(column, before * 0 + 7)
    assert in_process("restore", f"saved/x-{path.name}-{column}.bkp.qc", path, column).code == 0
    assert_array_equal(stored(path, column), before)


def test_a_backup_is_not_restored_where_it_does_not_fit(world):
    path, backup = world.write("data.ms"), "saved/x-data.ms-DATA.bkp.qc"
    assert "Did you mean DATA?" in refusal("backup", path, "saved", "DAT")
    assert in_process("backup", path, "saved", "DATA", "--label", "x").code == 0
    assert "Choose another column" in refusal("restore", backup, path, "WEIGHT_SPECTRUM")
    assert "no backup" in refusal("restore", "saved", path, "DATA")
    with table(path, ack=False) as ms:
        ms.selectrows(np.arange(200)).copy("fewer.ms", deep=True).close()
    assert "are not those" in refusal("restore", backup, "fewer.ms", "DATA")


@pytest.mark.parametrize("is_clean", [True, False])
@pytest.mark.parametrize("product", ["corrected_data", "residual"])
def test_a_bad_model_flags_a_row_that_is_not_fitted_only_if_a_product_uses_it(product, is_clean):
    world = World()
    world.observe(world.plant("diag_complex", 0, 0))
    columns = world.columns()
    columns["FLAG"] = np.zeros_like(columns["FLAG"])
    columns["ANTENNA2"][5] = columns["ANTENNA1"][5]
    columns["MODEL_DATA"][[5] if is_clean else [5, 9], 3] = np.nan
    path = world.write("a.zarr", columns, world.observation.subtables())
    writing = [f"output.products={product}", "output.columns=OUT", "output.flags=true"]
    solve(path, {"G": term("diag_complex")}, *writing)
    flagged = [5] * (product == "residual") + [9] * (not is_clean)
    assert np.argwhere(stored(path, "FLAG")[..., 0]).tolist() == [[row, 3] for row in flagged]
