"""Follows the manual's examples, for tests/test_manual.py; and draws its figures, as a script."""

import contextlib
import re
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

DOCS = Path(__file__).parents[1] / "docs"
PLOTS = {
    "bandpass": ("bandpass.qc/B", "B/amplitude-freq"),
    "calibrators": ("gains.qc", "corrected"),
    "fluxscale": ("fluxscale.qc", "flux-scale"),
    "leakage": ("leakage.qc/D", "D/off_diagonal_amplitude-freq"),
}
"""For each figure that `mpical plot` draws: the gains, and the file's name."""
N_PIXELS, PIXEL_ARCMIN = 320, 0.055


def blocks(page: Path) -> list[tuple[str, str]]:
    """Return the language and the text of each fenced block."""
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def file_name(text: str) -> str | None:
    """A block whose first line is `# NAME.EXT` is a file for the reader to save."""
    match = re.match(r"# ([\w-]+\.\w+)\n", text)
    return match and match[1]


def follow(page: Path, run: Callable[[list[str]], object]) -> None:
    """Save a page's files in this folder, and give `run` each of its shell commands, in order."""
    for language, text in blocks(page):
        if name := file_name(text):
            Path(name).write_text(text)
        elif language == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                if words := shlex.split(line, comments=True):
                    run(words)


def dirty_image(path: str, column: str, is_polarised: bool = False) -> np.ndarray:
    """Return (n_l, n_m) Jy/beam of the target, in Stokes I or |Q + iU|, with natural weights."""
    from casacore import tables
    from ducc0.wgridder import ms2dirty

    with tables.table(f"{path}/SPECTRAL_WINDOW", ack=False) as windows:
        freq_hz = windows.getcell("CHAN_FREQ", 0)
    is_target = f"[select NAME from {path}::FIELD][FIELD_ID] == 'NGC0001'"
    with tables.taql(f"select from {path} where ANTENNA1 != ANTENNA2 and {is_target}") as rows:
        xx, xy, yx, yy = np.moveaxis(rows.getcol(column), -1, 0)
        weight = (rows.getcol("WEIGHT_SPECTRUM") * ~rows.getcol("FLAG")).min(axis=-1)
        uvw = rows.getcol("UVW") * [-1, -1, 1]  # ducc0 takes u and v with the other sign.
    pixel = np.radians(PIXEL_ARCMIN / 60)
    images = [
        ms2dirty(uvw, freq_hz, vis / 2, weight, N_PIXELS, N_PIXELS, pixel, pixel, 0, 0, 1e-4, True)
        for vis in ([xx - yy, xy + yx] if is_polarised else [xx + yy])
    ]
    return (np.hypot(*images) if is_polarised else images[0]) / weight.sum()


def draw_images(name: str, panels: dict[str, tuple[np.ndarray, float]]) -> None:
    """`panels` has, by title, an image and the Jy/beam at the top of its scale."""
    from matplotlib.figure import Figure

    from mpical.simulate.raw import NEIGHBOUR_LM

    figure = Figure((3.1 * len(panels), 2.7), layout="constrained")
    edge = N_PIXELS * PIXEL_ARCMIN / 2
    for number, (title, (image, top)) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(1, len(panels), number, title=title, xlabel="East (arcmin)")
        extent = (edge, -edge, -edge, edge)
        shown = axes.imshow(image.T[::-1, ::-1], "magma", extent=extent, vmin=0, vmax=top)
        axes.plot(*np.degrees(NEIGHBOUR_LM) * 60, "co", fillstyle="none", markersize=16, mew=0.6)
        axes.set_ylabel("North (arcmin)" if number == 1 else "")
        figure.colorbar(shown, label="Jy/beam" if number == len(panels) else "", shrink=0.9)
    figure.savefig("images.png", dpi=100)
    keep(Path("images.png"), name)


def keep(drawn: Path, name: str) -> None:
    """Few colours keep the repository small."""
    from PIL import Image

    image = Image.open(drawn).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE)
    image.save(DOCS / "figures" / f"{name}.png", optimize=True)


def draw_demo() -> None:
    subprocess.run(["mpirun", "-n", "2", "mpical", "demo", "."], check=True)
    target = "calibrated/NGC0001.ms"
    panels = {
        "Raw, Stokes I": (dirty_image("obs.ms", "DATA"), 0.15),
        "Calibrated, Stokes I": (dirty_image(target, "DATA"), 0.15),
        "Calibrated, |Q + iU|": (dirty_image(target, "DATA", is_polarised=True), 0.015),
    }
    draw_images("demo", panels)


def draw_tutorial() -> None:
    follow(DOCS / "tutorial.md", lambda words: subprocess.run(words, check=True))
    for name, (gains, drawn) in PLOTS.items():
        subprocess.run(["mpical", "plot", f"gains/{gains}", name], check=True)
        keep(Path(name, f"{drawn}.png"), name)
    columns = ("CORRECTED_DATA", "PEELED_DATA")
    draw_images("peeling", {c: (dirty_image("calibrated/NGC0001.ms", c), 0.15) for c in columns})


if __name__ == "__main__":
    for draw in (draw_demo, draw_tutorial):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            draw()
