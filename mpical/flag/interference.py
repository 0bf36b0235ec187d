"""Hands one baseline at a time to AOFlagger (Offringa, van de Gronde & Roerdink 2012)."""

from pathlib import Path

import numpy as np

from mpical.arrays import Array
from mpical.errors import ConfigError, MpicalError

WORKING_BYTES = 220
"""For each integration and channel of a baseline. The generic strategy was measured to take 175."""


class Searcher:
    def __init__(self, strategy: Path | None) -> None:
        """Without a file, this has AOFlagger's generic strategy."""
        try:
            import aoflagger
        except ImportError as error:
            raise MpicalError(
                "Flagging interference needs the package aoflagger. Run `pip install aoflagger`, "
                "or leave interference to mad_flags.enable in a calibration."
            ) from error
        self.flagger = aoflagger.AOFlagger()
        self.path = strategy or self.flagger.find_strategy_file(aoflagger.TelescopeId.Generic)
        if not (self.path and Path(self.path).is_file()):
            raise ConfigError(
                f"There is no strategy at {self.path}. Give a Lua file of AOFlagger's."
            )
        try:
            self.strategy = self.flagger.load_strategy_file(str(self.path))
        except RuntimeError as error:
            raise self._fault(error) from error

    def search(self, data: Array, is_flagged: Array) -> Array:
        """Return (n_time, n_chan): where there is interference. Both arguments are overwritten.

        AOFlagger has one mask for all correlations. So it ignores, and returns, a visibility of
        which any correlation is flagged or not finite, unless that correlation is so throughout.

        data, is_flagged : (n_time, n_chan, n_corr)
        """
        is_flagged |= ~np.isfinite(data)
        data[is_flagged] = 0
        live = np.flatnonzero(~is_flagged.all(axis=(0, 1)))
        if not len(live):
            return is_flagged[..., 0]
        ignored, size = is_flagged[..., live].any(axis=2), data.shape[:2]
        corrs = np.resize(live, 4 if len(live) > 2 else len(live))  # It takes 1, 2 or 4.
        images = self.flagger.make_image_set(*size, 2 * len(corrs))
        for index, corr in enumerate(corrs):
            images.set_image_buffer(2 * index, data[..., corr].real.T.astype(float, "C"))
            images.set_image_buffer(2 * index + 1, data[..., corr].imag.T.astype(float, "C"))
        mask = self.flagger.make_flag_mask(*size)
        mask.set_buffer(ignored.T.copy())
        try:
            return ignored | self.strategy.run(images, mask).get_buffer().T
        except RuntimeError as error:
            raise self._fault(error) from error

    def _fault(self, error: RuntimeError) -> ConfigError:
        cause = " ".join(str(error).split()).rstrip(".")
        return ConfigError(f"AOFlagger cannot run {self.path}: {cause}. Mend it, or use another.")
