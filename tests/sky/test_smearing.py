"""Smeared predictions, against a fine average over each integration and channel."""

import re
from typing import NamedTuple

import erfa
import numpy as np
import pytest
from planting import take_rows
from running import in_process, options
from skies import (
    ARCSEC,
    CENTRE,
    Beam,
    Field,
    Source,
    at_lm,
    predicted,
    total_flux,
    visibilities,
    write_image,
    write_tigger,
)

from mpical.sky.smearing import n_subsamples, subsamples

SMEARING = "input_model.smearing=true"
FINE = (np.arange(24) + 0.5) / 24 - 0.5


class Setting(NamedTuple):
    offset_deg: float
    freq_hz: float
    width_hz: float
    longest_m: float


MEERKAT, LOFAR = Setting(1, 1.3e9, 836e3, 9e3), Setting(2, 144e6, 98e3, 100e3)


class Turning(Field):
    """An array that is fixed to the Earth, whose rows and channels each have their own extent."""

    def __init__(self, setting, sign=1, **sizes):
        super().__init__(**{"n_ant": 6, "n_time": 2, "n_chan": 4} | sizes)
        self.setting, self.flags[:] = setting, False
        self.freq = setting.freq_hz * np.linspace(0.9, 1.1, self.n_chan)
        self.widths = np.full(self.n_chan, setting.width_hz)
        offsets = self.observation.offsets_m
        baselines = np.tile(offsets[self.ant2] - offsets[self.ant1], (self.n_time, 1))
        self.baselines = (
            sign * baselines * setting.longest_m / np.linalg.norm(baselines, axis=1).max()
        )
        self.row_times = self.times.repeat(len(self.ant1))
        self.durations = np.full(len(baselines), 8.0)

    def uvw_at(self, time_s):
        """Thompson, Moran & Swenson (2017), equation 4.1, with the IAU 2006 rotation to J2000."""
        date = 2400000.5, time_s / 86400
        x, y, z = np.einsum("rij,ri->jr", erfa.c2t06a(*date, *date, 0, 0), self.baselines)
        ra, dec = CENTRE
        towards = np.cos(ra) * x + np.sin(ra) * y
        u = np.cos(ra) * y - np.sin(ra) * x
        v, w = np.cos(dec) * z - np.sin(dec) * towards, np.cos(dec) * towards + np.sin(dec) * z
        return np.stack([u, v, w], axis=1)

    def tables(self):
        subtables = self.observation.subtables()
        subtables["SPECTRAL_WINDOW"][0].update(
            CHAN_FREQ=self.freq[None], CHAN_WIDTH=self.widths[None]
        )
        rows = {"UVW": self.uvw_at(self.row_times), "TIME": self.row_times}
        return self.columns() | rows | {"INTERVAL": self.durations}, subtables

    def save(self, name="data.zarr", order=slice(None)):
        columns, subtables = self.tables()
        return self.write(name, take_rows(columns, order), subtables)

    def sources(self):
        """Two points and a Gaussian, in different directions."""
        places = np.radians(self.setting.offset_deg) * np.exp([0.3j, 2j, 4j])
        size = 0.5 * 3e8 / self.setting.freq_hz / self.setting.longest_m
        shapes = [(0, 0, 0), (0, 0, 0), (size, size / 2, 1.0)]
        return [
            Source(*at_lm(lm.real, lm.imag), (1.0, 0.1, -0.2, 0.05), (-0.7,), shape=shape)
            for lm, shape in zip(places, shapes, strict=True)
        ]

    def averaged(self, sources, sign=1, jones=lambda freq: None):
        tracks = [sign * self.uvw_at(self.row_times + t * self.durations) for t in FINE]
        total = 0
        for freq in self.freq + np.outer(FINE, self.widths):
            seen = jones(freq)
            total += sum(visibilities(sources, uvw, freq, jones=seen) for uvw in tracks)
        return total / len(FINE) ** 2

    def miss(self, found, expected, sources):
        error = (abs(found - expected).max(axis=(0, 2, 3)) / total_flux(sources, self.freq)).max()
        print(f"{error:.1e} of the flux")
        return error

    def warnings(self, recipe, *more, name="data.zarr"):
        run = in_process("plan", *options(name, {"G": {}}, *more, recipe=recipe))
        assert run.code == 0, run.err
        return re.findall("WARNING: (.*)", run.out)


@pytest.mark.parametrize("setting", [MEERKAT, LOFAR])
@pytest.mark.parametrize("inverts, order", [(True, 1), (True, -1), (False, 1)])
@pytest.mark.parametrize("which", [0, 2])
def test_a_point_or_gaussian_agrees_with_a_fine_average(setting, inverts, order, which):
    field = Turning(setting, order)
    field.freq, field.widths = field.freq[::order], field.widths * order
    sources = [field.sources()[which]]
    path, recipe = field.save(), write_tigger("sky.lsm.html", sources)
    expected = field.averaged(sources, 1 if inverts else -1)
    found, log = predicted(path, recipe, SMEARING, f"input_model.invert_uvw={inverts}")
    assert field.miss(found, expected, sources) < 1e-3  # The fine average is no better.
    assert "smearing may" not in log and "smearing needs" not in log
    sharp, _ = predicted(path, recipe, f"input_model.invert_uvw={inverts}")
    assert abs(sharp - expected).max() > 0.03 * total_flux(sources, field.freq).max()


@pytest.mark.parametrize("n_ant", [5, 14])
def test_each_row_and_channel_has_its_own_extent(name, n_ant):
    """With 14 antennas, points are predicted from the antennas' phasors."""
    field = Turning(LOFAR, n_ant=n_ant, n_time=1)
    field.durations = field.rng.uniform(1, 30, len(field.durations))
    field.widths = field.widths * [1, 0.2, 2, 0.7]
    sources, order = field.sources(), field.rng.permutation(len(field.durations))
    recipe = write_tigger("sky.lsm.html", sources)
    found, _ = predicted(field.save(name, order), recipe, SMEARING, "input_ms.freq_chunk=3")
    assert field.miss(found, field.averaged(sources)[order], sources) < 2e-3


def test_sources_are_smeared_through_a_beam():
    field, beam = Turning(MEERKAT), Beam(n=(33, 33))
    sources, angles = field.sources(), field.parallactic()

    def jones(freq):
        seen = {id(s): field.at_both_ends(beam.towards(s, angles, freq)) for s in sources}
        return lambda source: seen[id(source)]

    found, _ = predicted(field.save(), write_tigger("s.lsm.html", sources), beam.write(), SMEARING)
    expected = field.averaged(sources, jones=jones)
    assert abs(found - expected).max() < 2e-3 * abs(expected).max()


@pytest.mark.parametrize("setting", [MEERKAT, LOFAR])
@pytest.mark.parametrize("is_centred", [True, False])
def test_an_image_agrees_with_a_fine_average(monkeypatch, setting, is_centred):
    monkeypatch.setattr("mpical.sky.degrid.MIN_SUBSAMPLES", 200)
    field, pixels = Turning(setting), np.zeros((64, 64))
    field.freq, offset = field.freq[::-1], np.radians(setting.offset_deg)
    pixels[4, 32], pixels[50, 10] = 1, 0.2
    centre, pixel = (CENTRE, offset / 28) if is_centred else (at_lm(offset, 0), 5 * ARCSEC)
    sources = write_image("a-model.fits", pixels, (1e8, 2e9), 1, centre, pixel / ARCSEC)
    found, _ = predicted(field.save(), "a-model.fits", SMEARING)
    assert field.miss(found, field.averaged(sources), sources) < 5e-3


def test_enough_subsamples_are_taken_for_any_fringe():
    for cycles in np.geomspace(1e-3, 30, 400):
        nodes, weights = subsamples(n_subsamples(cycles))
        assert abs(np.cos(2 * np.pi * cycles * nodes) @ weights - np.sinc(cycles)) < 3.1e-3


def test_a_row_of_averaged_data_is_smeared_over_its_whole_interval():
    field = Turning(LOFAR)
    n_baseline, sources = len(field.ant1), field.sources()
    is_long = np.arange(2 * n_baseline) % n_baseline % 2 == 0
    field.row_times[is_long], field.durations[is_long] = field.times.mean(), 16
    kept = np.flatnonzero(~is_long | (np.arange(2 * n_baseline) < n_baseline))
    recipe = write_tigger("sky.lsm.html", sources)
    found, log = predicted(field.save(order=kept), recipe, SMEARING, "input_ms.is_bda=true")
    assert field.miss(found, field.averaged(sources)[kept], sources) < 1e-3
    assert "smearing needs" not in log


@pytest.mark.parametrize("setting", [MEERKAT, LOFAR])
def test_smearing_that_is_not_predicted_gets_one_warning_with_its_size(setting):
    field = Turning(setting, n_chan=3)
    source = field.sources()[0]
    field.save()
    (warning,) = field.warnings(recipe := write_tigger("sky.lsm.html", [source]))
    print(warning)
    assert f"sky.lsm.html, {setting.offset_deg}° from the centre" in warning
    assert "input_model.smearing=true" in warning
    sharp = visibilities([source], field.uvw_at(field.row_times), field.freq)
    loss = (1 - field.averaged([source])[:, 1, 0, 0] / sharp[:, 1, 0, 0]).real.max()
    assert abs(int(re.search(r"takes (\d+)%", warning)[1]) - 100 * min(1, loss)) <= 1
    assert not field.warnings(recipe, "input_model.smearing=false")
    assert not field.warnings(recipe, SMEARING)


def test_the_warning_weighs_sources_by_their_apparent_flux():
    field = Turning(MEERKAT._replace(offset_deg=1.5))
    field.save()
    far, centre = field.sources()[0], Source(*CENTRE)
    assert field.warnings(write_tigger("equal.lsm.html", [far, centre]))
    assert not field.warnings("equal.lsm.html", Beam().write())
    bright = Source(*CENTRE, (100.0, 0.0, 0.0, 0.0))
    assert not field.warnings(write_tigger("faint.lsm.html", [far, bright]))
    far.shape = (0.01, 0.01, 0.0)
    assert not field.warnings(write_tigger("resolved.lsm.html", [far, centre]))


def test_an_image_is_warned_of_too():
    field, pixels = Turning(MEERKAT), np.zeros((64, 64))
    field.save()
    pixels[2, 32] = 1
    write_image("a-model.fits", pixels, (1e9, 2e9), pixel_arcsec=120)
    (warning,) = field.warnings("a-model.fits")
    assert "a-model.fits, 1° from the centre" in warning


@pytest.mark.parametrize("fraction, duration_s", [(0.03, 8), (0.15, 8), (1e-5, 1200)])
def test_the_factors_separate_to_one_per_cent_or_there_is_a_warning(fraction, duration_s):
    """Wide channels on baselines that lose about half in each factor, and a curved track."""
    longest_m = 9e3 if duration_s > 8 else 15 / fraction
    field = Turning(Setting(1, 1.3e9, 1.3e9 * fraction, longest_m), n_ant=8, n_time=1)
    field.durations[:] = duration_s if duration_s > 8 else fraction * 1e4
    sources = field.sources()[:1]
    found, log = predicted(field.save(), write_tigger("sky.lsm.html", sources), SMEARING)
    is_right = field.miss(found, field.averaged(sources), sources) < 0.01
    assert is_right == (fraction == 0.03)
    assert is_right or "smearing may be wrong" in log


@pytest.mark.parametrize("interval_s", [0, np.nan, 0.04, 80])
def test_an_interval_that_does_not_fit_the_times_gets_a_warning(interval_s):
    field = Turning(MEERKAT)
    field.durations[:] = interval_s
    recipe = write_tigger("sky.lsm.html", field.sources())
    found, log = predicted(field.save(), recipe, SMEARING)
    assert np.isfinite(found).all() and "needs the true INTERVAL" in log
