"""A run is killed at each rename and sync in turn, with and without a power cut.

Each kill takes the next kind of loss. With MPICAL_EVERY_KILL set, each takes all three.
"""

import os
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal
from outcomes import assert_alike, outcome, spoilt
from planting import stored
from power_cuts import LOSSES, Disk, Executioner, lay_down
from running import in_process, options, term
from tables import make_multi_ms

EVERY = bool(os.environ.get("MPICAL_EVERY_KILL"))
COLUMNS = ["DATA", "LEFT", "FLAG", "FLAG_ROW"]
JOB = ["output.products=[corrected_data,residual]", "output.columns=[DATA,LEFT]"]
JOB += ["output.flags=true", "input_ms.time_chunk=2", "output.log_directory=gains.qc"]


@pytest.fixture
def executioner(tmp_path_factory):
    with Executioner(tmp_path_factory.mktemp("kills") / "report") as executioner:
        yield executioner


def chosen(events):
    """Return every event. Without the flag, of those that only force new files, every seventh."""
    is_dull = [kind == "fsync" and ("/G/" in path or "/MAIN_0" in path) for kind, path in events]
    is_dull = [
        dull or ".bkp.qc.partial/" in path for dull, (_, path) in zip(is_dull, events, strict=True)
    ]
    step = 1 if EVERY else 7
    return [n for n, dull in enumerate([*is_dull, False]) if not dull or n % step == 0]


@pytest.mark.parametrize("name", ["data.zarr", "data.ms", *(["data.mms"] if EVERY else [])])
def test_resuming_after_any_kill_gives_the_unbroken_result(name, executioner):
    path = spoilt(name.replace(".mms", ".ms"), n_time=4, n_chan=4, n_ant=6)
    path = make_multi_ms(path, name, 2) if name.endswith(".mms") else path
    arguments = options(path, {"G": term("diag_complex", 0, 2)}, *JOB)
    start, old_flags = Disk().image("nothing"), stored(path, "FLAG")
    events, _ = executioner.kill(arguments, 10**9)
    expected, tried = outcome(path, columns=COLUMNS), set()
    assert {kind for kind, _ in events} == {"fsync", "rename", "replace"}
    assert expected["FLAG"].sum() > old_flags.sum()
    for number in chosen(events):
        lay_down(start)
        for loss, image in zip(LOSSES, executioner.kill(arguments, number)[1], strict=True):
            if not EVERY and loss != LOSSES[number % 3]:
                continue
            where = (number, events[number : number + 1], loss)
            lay_down(image)
            run = in_process(*arguments, "output.resume=true", "output.overwrite=false")
            assert run.code == 0, (where, run.err)
            try:
                assert_alike(outcome(path, columns=COLUMNS), expected, tolerance=0)
                (backup,) = Path("backups.qc").glob("*.bkp.qc")
                assert in_process("restore", backup, path, "FLAG").code == 0
                assert_array_equal(stored(path, "FLAG"), old_flags)
            except Exception as error:
                raise AssertionError(where) from error
            tried.add((number, loss))
    assert len(tried) > 70
    print(f"{len(events)} renames and syncs, {len(tried)} resumed")


@pytest.mark.parametrize("command", ["convert", "backup"])
def test_a_killed_command_leaves_the_old_output_or_the_new(name, command, executioner):
    path = spoilt(name, n_time=2, n_chan=4, n_ant=6)
    out = "out" if command == "convert" else f"saved/x-{name}-DATA.bkp.qc"
    arguments = ["backup", path, "saved", "DATA", "--label", "x"]
    if command == "convert":
        arguments = ["convert", path, out, "--overwrite"]
    start = Disk().image("nothing")
    events, (whole, *_) = executioner.kill(arguments, 10**9)

    def sizes(image):
        return {k: sizes(v) for k, v in image.items()} if isinstance(image, dict) else len(image[0])

    def part(image):
        for folder in Path(out).parts:
            image = image.get(folder, {})
        return sizes(image)

    renames = [number for number, (kind, _) in enumerate(events) if kind == "rename"]
    for number in (len(events) // 2, renames[-1], renames[-1] + 1, len(events)):
        lay_down(start)
        images = executioner.kill(arguments, number)[1]
        for image in filter(part, images):
            assert part(image) == part(whole), number
    assert all(part(image) for image in images)
