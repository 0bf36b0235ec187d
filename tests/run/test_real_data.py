"""Observatory data, judged by python-casacore and NumPy alone."""

import numpy as np
import pytest
from casacore.tables import table
from running import launch, overrides, term

import mpical

LEFT = [
    ("vla_j1008_ka", 0, 0, 0.9162, 1.001),
    ("vla_j1008_ka", 0, 8, 0.9135, 1.001),
    ("lofar_3c48", 1, 0, 0.04271, 1.02),
    ("lofar_3c48", 0, 0, 0.06944, 1.02),
    ("lofar_3c48_dysco", 1, 0, 0.04249, 1.02),
    ("lofar_3c48_bda", 0, 0, 0.05212, 1.02),
    ("vla_2spw_tiny", 0, 0, 0.9202, 1.02),
    ("wsrt_3c343", 1, 0, 0.04561, 1.02),
    ("vlba_m87", 1, 0, 0.02233, 1.02),
]
"""The share of weighted power that 1000 damped StEFCal steps leave, against a 1 Jy point."""


def weight_column(path):
    with table(str(path), ack=False) as ms:
        return "WEIGHT_SPECTRUM" if "WEIGHT_SPECTRUM" in ms.colnames() else "WEIGHT"


def calibrate(path, options):
    inputs = {"path": path, "weight_column": weight_column(path)}
    run = launch(*overrides(input_ms=inputs, output={"flags": False}, G=options), ranks=2)
    assert run.code == 0, run.err
    return mpical.open_gains("gains.qc")["G"], run.out


def power_left(path, datasets, times, chans):
    left = total = 0.0
    for dataset in datasets:
        keys = " && ".join(
            f"{k}=={dataset.attrs[k]}" for k in ("FIELD_ID", "DATA_DESC_ID", "SCAN_NUMBER")
        )
        with table(str(path), ack=False) as ms, ms.query(keys) as rows:
            data, weights = rows.getcol("DATA"), rows.getcol(weight_column(path))
            ant1, ant2 = rows.getcol("ANTENNA1"), rows.getcol("ANTENNA2")
            unused = rows.getcol("FLAG") | (rows.getcol("FLAG_ROW") | (ant1 == ant2))[:, None, None]
            time = np.unique(rows.getcol("TIME"), return_inverse=True)[1] // (times or 10**9)
        weights = np.where(unused, 0, weights if weights.ndim == 3 else weights[:, None])[
            ..., [0, -1]
        ]
        data = np.where(unused, 0, data)[..., [0, -1]].astype(complex)
        gains = (dataset.gains * (1 - dataset.gain_flags)).values[:, :, :, 0][..., [0, -1]]
        gains = gains[:, np.arange(data.shape[1]) // (chans or 10**9)]
        left += (
            weights * abs(data - gains[time, :, ant1] * gains[time, :, ant2].conj()) ** 2
        ).sum()
        total += (weights * abs(data) ** 2).sum()
    return left / total


@pytest.mark.parametrize("name, times, chans, expected, allowance", LEFT)
def test_a_real_set_is_fitted_as_well_as_stefcal_fits_it(
    real_ms, name, times, chans, expected, allowance
):
    path = real_ms(name)
    datasets, _ = calibrate(path, term("diag_complex", times, chans))
    left = power_left(path, datasets, times, chans)
    print(f"{name} ({times}, {chans}): {left:.5f}, {left / expected:.4f} of StEFCal's")
    assert 0.9 * expected < left < allowance * expected


@pytest.mark.parametrize("name", sorted({name for name, *_ in LEFT}))
def test_a_real_set_runs_with_the_default_term(real_ms, name):
    datasets, _ = calibrate(real_ms(name), {})
    assert all(np.isfinite(dataset.gains).all() for dataset in datasets)
    assert not all(dataset.gain_flags.all() for dataset in datasets)


def test_a_wholly_flagged_set_ends_with_flagged_gains_and_a_loud_warning(real_ms):
    (dataset,), log = calibrate(real_ms("meerkat_cdfs_flagged"), term("diag_complex", 1))
    assert dataset.gain_flags.all()
    assert "WARNING: ALL GAINS OF G ARE FLAGGED" in log
