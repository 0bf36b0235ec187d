"""Selections pick what a plain comparison of the columns picks, in every command."""

import re
from pathlib import Path

import numpy as np
import pytest
from planting import stored
from running import in_process, options, refusal, solve, term
from tracks import track

from mpical.config.load import load_config
from mpical.ms.forms import open_ms
from mpical.ms.metadata import read_metadata
from mpical.ms.rows import find_rows
from mpical.plan.selection import select, time_ranges

FREQ_HZ = np.linspace(0.9e9, 1.6e9, 16).reshape(2, 8)
START_S = 5.2e9  # 2023-08-29 04:26:40 UTC


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("selection") / "data.ms"
    return path, track(str(path))


def picked(path, *arguments):
    """Return the (n_row, n_chan, n_corr) mask of a selection."""
    with open_ms(path) as ms:
        metadata = read_metadata(ms)
        selection = select(load_config(arguments).input_ms, ms, metadata)
        mask = np.zeros((ms.n_rows, 8, 4), bool)
        for keys, some in time_ranges(selection.integrations):
            rows, ddid = find_rows(ms, keys, some)[0], keys["DATA_DESC_ID"]
            rows = rows[selection.rows.passes(ms, rows, metadata.windows[ddid].freq_hz)]
            mask[np.ix_(rows, selection.chans[ddid], selection.corrs[ddid])] = True
    return mask


def test_each_form_picks_its_data(written):
    path, columns = written
    keys = "FIELD_ID", "SCAN_NUMBER", "DATA_DESC_ID", "ANTENNA1", "ANTENNA2", "TIME"
    field, scan, ddid, p, q, time = (columns[key][:, None, None] for key in keys)
    time, length = time - START_S, np.hypot(*columns["UVW"].T[:2])[:, None, None]
    freq, chan = FREQ_HZ[ddid[:, 0, 0]][..., None], np.arange(8)[:, None]
    waves = length * freq.mean(axis=1, keepdims=True) / 299792458
    cases = {
        "fields=NGC 253,0": field != 1,
        "fields=j0217+0144": field == 1,
        "fields=J*,!J19*": field == 1,
        "fields=1~2": field > 0,
        "fields=[!0, !2]": field == 1,
        "intents=bandpass,target": field != 1,
        "intents=*PHASE*": field == 1,
        "intents=!CALIBRATE_FLUX": field != 0,
        "scans=1~2,4": scan != 3,
        "scans=<3": scan < 3,
        "scans=>1,!3": scan % 2 == 0,
        "ddids=!0": ddid == 1,
        "antennas=A001": (p == 1) | (q == 1),
        "antennas=!A001,3": ~np.isin(p, [1, 3]) & ~np.isin(q, [1, 3]),
        "antennas=[A002&A000, A001&A004]": (p == 0) & (q == 2) | (p == 1) & (q == 4),
        "antennas=0~2&": (q <= 2) & (p != q),
        "antennas=0,1&&1,2": (p <= 1) & (q >= 1) & (q <= 2),
        "antennas=*&&&;!A004": (p == q) & (p != 4),
        "times=2023/08/29/04:26:48~04:29:12": (time >= 8) & (time <= 152),
        "times=>2023-08-29T04:29": time > 140,
        "times=<04:27,!04:26:50": (time < 20) & (time != 8),
        "times=2023/08/29": time >= 0,
        "channels=1~3,6": np.isin(chan, [1, 2, 3, 6]),
        "channels=1:0~6^3;7": (ddid == 1) & np.isin(chan, [0, 3, 6, 7]),
        "channels=*:1000~1100MHz": (freq >= 1e9) & (freq <= 1.1e9),
        "channels=!1100MHz~1.4GHz,!0:0": ((freq < 1.1e9) | (freq > 1.4e9)) & (freq > 0.9e9),
        "channels=1.59GHz": freq == 1.6e9,
        "corr=YY,1": np.isin(np.arange(4), [1, 3]),
        "uv_range=>1.5km": length > 1500,
        "uv_range=[1000,2500]": (length > 1000) & (length < 2500),
        "uv_range=1000m~9klambda": (length > 1000) & (waves < 9000),
        "uv_range=<9klambda": waves < 9000,
    }
    for text, expected in cases.items():
        assert (picked(path, f"input_ms.select_{text}") == expected).all(), text


def test_a_bare_negation_in_yaml_is_not_lost(written, tmp_path):
    path, columns = written
    (tmp_path / "a.yaml").write_text("input_ms:\n  select_antennas: !A000\n")
    assert (picked(path, "a.yaml")[:, 0, 0] == (columns["ANTENNA1"] != 0)).all()


def test_intents_are_known_for_any_integrations(name):
    track(name)
    with open_ms(Path(name)) as ms:
        metadata = read_metadata(ms)
    scan = metadata.integrations[metadata.integrations["SCAN_NUMBER"] == 1]
    assert metadata.intents(scan) == ["CALIBRATE_BANDPASS#ON_SOURCE", "CALIBRATE_FLUX#ON_SOURCE"]


def test_every_command_refuses_alike(written):
    path = written[0]
    for texts, said in {
        "fields=J1939-6324": "Did you mean J1939-6342?",
        "fields=!*": "leaves no field",
        "fields=0 scans=2": "No row of",
        "intents=POLARISATION": "no such intent",
        "scans=9~12": "Choose from [1, 2, 3, 4]",
        "antennas=!A01": "Did you mean A001?",
        "antennas=A001&A001": "No row of",
        "antennas=&&": "cannot hold",
        "times=05:00~06:00": "runs from 2023-08-29T04:26:40",
        "times=2023/13/01": "cannot hold",
        "channels=2~3GHz": "900 to 1600 MHz",
        "channels=0:1~2,1": "Write *:1",
        "channels=1~2km": "cannot hold",
        "uv_range=>90km": "No row of",
        "uv_range=100": "cannot hold",
    }.items():
        given = [f"input_ms.select_{text}" for text in texts.split()]
        message = refusal("summary", path, *given)
        assert said in message and message == refusal("flag", path, *given)
        assert message == refusal(*options(path, {"G": term("phase")}, *given, recipe=None))


def test_a_number_that_names_another_antenna_is_refused():
    def renumber(_, subtables):
        subtables["ANTENNA"][0]["NAME"] = np.array(list("12345"))

    track("data.zarr", change=renumber)
    assert "name:2 or id:2" in refusal("summary", "data.zarr", "--select-antennas", "!2")
    assert in_process("summary", "data.zarr", "--select-antennas", "!name:2").code == 0


def test_a_summary_counts_what_is_selected(written):
    path, columns = written
    text = in_process("summary", path, "--select-intents=phase", "--select-antennas", "*&").out
    rows = (columns["FIELD_ID"] == 1) & (columns["ANTENNA1"] != columns["ANTENNA2"])
    share = (columns["FLAG"] | columns["FLAG_ROW"][:, None, None])[rows].mean()
    assert re.search(rf": {rows.sum()} rows .* {share:.1%} flagged", text)


def test_a_calibration_ignores_the_rest_and_its_backup_restores(name):
    def spoil(columns, _):
        columns["DATA"][(columns["ANTENNA1"] == 0) | (columns["TIME"] == START_S)] *= 1j * 50
        columns["DATA"][50, 0] = np.nan

    columns = track(name, n_ant=6, change=spoil)
    given = "input_ms.select_antennas=!A000", "input_ms.select_times=04:26:45~04:27:10"
    gains, log = solve(name, {"G": term("diag_complex")}, *given, "output.flags=1", recipe=None)
    assert [group.SCAN_NUMBER for group in gains["G"]] == [1, 1]
    assert abs(gains["G"][0].gains.values[:, :, 1:, :, ::3] / np.sqrt(10) - 1).max() < 0.05
    assert log.count("WARNING") == 1 and "had a NaN" in log and "A000" not in log
    assert set(np.nonzero(stored(name, "FLAG") != columns["FLAG"])[0]) <= {
        50,
        *np.flatnonzero(columns["FLAG_ROW"]),
    }
    assert in_process(*re.search(r"mpical (restore .*)", log)[1].split()).code == 0
    assert (stored(name, "FLAG") == columns["FLAG"]).all()
