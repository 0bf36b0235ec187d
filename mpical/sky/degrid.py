"""Predicts a model image with ducc0's w-gridder."""

from functools import cached_property
from itertools import product

import numpy as np

from mpical.arrays import Array, slices
from mpical.errors import optional
from mpical.kernels.jit import n_workers
from mpical.sky.coordinates import LIGHT_SPEED, frame, offsets
from mpical.sky.geometry import FieldGeometry, RowGeometry
from mpical.sky.image import Image
from mpical.sky.smearing import n_subsamples, subsamples

DEGRID_EPSILON = 1e-6
"""The rms error that ducc0 is asked for, over the rms of the visibilities."""
MIN_BOX_PIXELS = 32
MIN_SUBSAMPLES = 1 << 18
"""However few the rows, so many sub-samples share one FFT."""


class Degridder:
    """As `DftPredictor`. Only the box around the image's flux is transformed.

    V = Σ I(l, m) exp(2πi ν/c uvw · (l, m, n − 1)) over the pixels, with I in Jy per pixel.
    """

    def __init__(self, image: Image, field: FieldGeometry) -> None:
        self.image, self.field = image, field
        self.stokes, self.corr_factors = field.outputs(image.stokes_present)
        self.n_output = len(self.stokes)
        self.corner = np.array([image.x.min(), image.y.min()])
        extent = np.array([image.x.max(), image.y.max()]) + 1 - self.corner
        self.shape = np.maximum(extent + extent % 2, MIN_BOX_PIXELS)
        self.corner -= (self.shape - extent) // 2

    def predict(self, rows: RowGeometry) -> Array:
        """Return (n_row, 2 n_outputs, n_chan) Jy, in real and imaginary planes."""
        n_chan = len(self.field.freq_hz)
        out = np.zeros((len(rows.uvw), 2 * self.n_output, n_chan), np.float32)
        if rows.uvw_change is None:
            self._fill(out, slice(None), rows.uvw[:, None], 1)
            return out
        n_time = self._n_subsamples(rows.uvw_change, self.field.freq_hz)
        n_freq = self._n_subsamples(rows.uvw, self.field.width_hz)
        most = np.maximum(n_time, n_freq)
        for group in (np.flatnonzero(most == n) for n in np.unique(most)):
            (times, _), n_in_chan = subsamples(n_time[group].max()), n_freq[group].max()
            n_rows = max(len(out), MIN_SUBSAMPLES // n_chan) // (len(times) * n_in_chan)
            for span in slices(len(group), max(1, n_rows)):
                some = group[span]
                uvw = rows.uvw[some, None] + times[:, None] * rows.uvw_change[some, None]
                self._fill(out, some[:, None], uvw, n_in_chan)
        return out

    def _n_subsamples(self, metres: Array, hertz: Array) -> Array:
        """Return as many as the image's fastest fringe needs, for each of (n_row, 3) lengths."""
        return n_subsamples(abs(metres @ self.bounds.T).max(axis=1) * hertz.max() / LIGHT_SPEED)

    @cached_property
    def bounds(self) -> Array:
        """(8, 3): the corners of a box in l, m and n − 1 that holds all the flux."""
        lmn = offsets(self.image.vectors, self.field.centre)
        return np.array([*product(*zip(lmn.min(axis=0), lmn.max(axis=0), strict=True))])

    def _fill(self, out: Array, rows: Array | slice, tracks: Array, n_freq: int) -> None:
        """Set rows of out to means over (n_row, n_time, 3) UVWs, and n_freq points in a channel."""
        image, grid, field = self.image, self.image.grid, self.field
        (_, time_weights), (nodes, freq_weights) = subsamples(tracks.shape[1]), subsamples(n_freq)
        weights, tracks = np.outer(time_weights, freq_weights), tracks.reshape(-1, 3)
        # The image may have another centre than the data. Its pixels are then reached from there.
        uvw = tracks @ (frame(*field.centre) @ frame(*grid.centre).T)
        shift_m = uvw[:, 2] - tracks[:, 2]
        # ducc0 has the phase −2πi (u x + v y − w (n − 1)), and x and y rise with the pixel.
        signs = np.sign(grid.step)
        uvw[:, :2] *= -signs
        middle = signs * (grid.first + (self.corner + self.shape // 2) * grid.step)
        bands, _ = image.bands_of(field.freq_hz)
        for plane in image.planes:
            chans = np.flatnonzero(bands == plane.band)
            if plane.stokes not in self.stokes or len(chans) == 0:
                continue
            chans = chans[np.argsort(field.freq_hz[chans])]
            freq_hz = (field.freq_hz[chans, None] + nodes * field.width_hz[chans, None]).ravel()
            pixels = np.zeros(self.shape)
            x, y = image.x[plane.pixels] - self.corner[0], image.y[plane.pixels] - self.corner[1]
            pixels[x, y] = plane.flux_jy
            values = optional("ducc0.wgridder", "Model images").dirty2vis(
                uvw=uvw,
                freq=freq_hz,
                dirty=pixels,
                pixsize_x=abs(grid.step[0]),
                pixsize_y=abs(grid.step[1]),
                center_x=middle[0],
                center_y=middle[1],
                epsilon=DEGRID_EPSILON,
                do_wgridding=True,
                divide_by_n=False,
                nthreads=n_workers(),
            )
            if abs(shift_m).max() * freq_hz.max() / LIGHT_SPEED > DEGRID_EPSILON / 10:
                values *= np.exp(2j * np.pi / LIGHT_SPEED * np.outer(shift_m, freq_hz))
            if weights.size > 1:
                values = values.reshape(-1, len(weights), len(chans), n_freq)
                values = np.einsum("rtcf,tf->rc", values, weights)
            first = 2 * self.stokes.index(plane.stokes)
            out[rows, first, chans], out[rows, first + 1, chans] = values.real, values.imag
