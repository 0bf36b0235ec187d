"""mpical fluxscale"""

import argparse
import math
from functools import partial

from mpical.gains.fluxscale import scale_fluxes
from mpical.storage.files import locate


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "mpical fluxscale",
        description="Measure a secondary calibrator's flux, and scale its gains to the primary's.",
    )
    store = partial(locate, "A gain store")
    parser.add_argument("primary", type=store, help="STORE/TERM, solved against the true flux")
    parser.add_argument(
        "secondary", type=store, help="STORE/TERM, solved against 1 Jy; may be the same"
    )
    parser.add_argument(
        "out", type=store, help="a new gain store, for the secondary's scaled gains"
    )
    parser.add_argument("--primary-field", help="a name or an id, if the term holds several fields")
    parser.add_argument(
        "--secondary-field", action="append", default=[], help="default: all others"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a gain store at out")
    parsed = parser.parse_args(arguments)
    paths = parsed.primary, parsed.secondary, parsed.out
    for flux in scale_fluxes(
        *paths, parsed.primary_field, parsed.secondary_field, parsed.overwrite
    ):
        index = f"spectral index {flux.alpha:.3f} ± {flux.alpha_error:.3f}"
        print(
            f"{flux.field}: {flux.flux_jy:.5g} ± {flux.flux_error:.2g} Jy "
            f"at {flux.freq_hz / 1e6:.1f} MHz, "
            f"{'no spectral index from one frequency' if math.isnan(flux.alpha) else index} "
            f"({flux.n_antennas} antennas)"
        )
    print(f"The scaled gains are in {parsed.out / parsed.secondary.resolve().name}")
