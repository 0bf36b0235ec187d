"""Predicts a model image with ducc0's w-gridder."""

import numpy as np

from mpical.arrays import Array
from mpical.errors import optional
from mpical.kernels.jit import n_workers
from mpical.sky.coordinates import LIGHT_SPEED, frame
from mpical.sky.geometry import FieldGeometry, RowGeometry, corr_factors, stokes_seen
from mpical.sky.image import Image

DEGRID_EPSILON = 1e-6
"""The rms error that ducc0 is asked for, over the rms of the visibilities."""
MIN_BOX_PIXELS = 32


class Degridder:
    """As `DftPredictor`. Only the box around the image's flux is transformed.

    V = Σ I(l, m) exp(2πi ν/c uvw · (l, m, n − 1)) over the pixels, with I in Jy per pixel.
    """

    def __init__(self, image: Image, field: FieldGeometry) -> None:
        self.image, self.field = image, field
        self.stokes = stokes_seen(image.stokes_present, field.corr_names)
        self.corr_factors, self.n_output = (
            corr_factors(self.stokes, field.corr_names),
            len(self.stokes),
        )
        self.corner = np.array([image.x.min(), image.y.min()])
        extent = np.array([image.x.max(), image.y.max()]) + 1 - self.corner
        self.shape = np.maximum(extent + extent % 2, MIN_BOX_PIXELS)
        self.corner -= (self.shape - extent) // 2

    def predict(self, rows: RowGeometry) -> Array:
        """Return (n_row, 2 n_outputs, n_chan) Jy, in real and imaginary planes."""
        image, grid, freq_hz = self.image, self.image.grid, self.field.freq_hz
        out = np.zeros((len(rows.uvw), 2 * self.n_output, len(freq_hz)), np.float32)
        # The image may have another centre than the data. Its pixels are then reached from there.
        uvw = rows.uvw @ (frame(*self.field.centre) @ frame(*grid.centre).T)
        shift_m = uvw[:, 2] - rows.uvw[:, 2]
        # ducc0 has the phase −2πi (u x + v y − w (n − 1)), and x and y rise with the pixel.
        signs = np.sign(grid.step)
        uvw[:, :2] *= -signs
        middle = signs * (grid.first + (self.corner + self.shape // 2) * grid.step)
        bands, _ = image.bands_of(freq_hz)
        for plane in image.planes:
            chans = np.flatnonzero(bands == plane.band)
            if plane.stokes not in self.stokes or len(chans) == 0:
                continue
            chans = chans[np.argsort(freq_hz[chans])]
            pixels = np.zeros(self.shape)
            x, y = image.x[plane.pixels] - self.corner[0], image.y[plane.pixels] - self.corner[1]
            pixels[x, y] = plane.flux_jy
            values = optional("ducc0.wgridder", "Model images").dirty2vis(
                uvw=uvw,
                freq=freq_hz[chans],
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
                values *= np.exp(2j * np.pi / LIGHT_SPEED * np.outer(shift_m, freq_hz[chans]))
            first = 2 * self.stokes.index(plane.stokes)
            out[:, first, chans], out[:, first + 1, chans] = values.real, values.imag
        return out
