"""mpical plot"""

import argparse
from functools import partial
from pathlib import Path

from mpical.errors import ConfigError, choose, optional
from mpical.gains.read import open_terms
from mpical.report import drawing, selected
from mpical.report.figures import Figures, Painter
from mpical.report.quantities import EVERYTHING
from mpical.report.survey import Survey
from mpical.report.text import count
from mpical.storage import files
from mpical.storage.publish import is_within
from mpical.storage.zarr_groups import Group


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("mpical plot", description="Draw a gain store, or one term.")
    add, pair = parser.add_argument, partial(parser.add_argument, type=float, nargs=2)
    add("store", type=partial(files.locate, "STORE"), metavar="STORE[/TERM]")
    add("folder", nargs="?", type=Path, help="default: STORE.plots, in this folder")
    pair("--time-range", default=EVERYTHING, metavar=("FROM", "TO"), help="as TIME: MJD seconds")
    pair("--freq-range", default=EVERYTHING, metavar=("FROM", "TO"), help="in hertz")
    pair("--fig-size", metavar=("WIDTH", "HEIGHT"), help="in inches")
    add("--colourmap", help="one of matplotlib's")
    add("--nworker", type=int, help="accepted for QuartiCal's sake, and ignored")
    add = parser.add_argument_group(
        "QuartiCal's selection; any of these replaces the usual set"
    ).add_argument
    selecting = [
        add("--plot-var", help="the array to draw (default: gains)"),
        add("--flag-var", help="the array that masks it (default: its own flags)"),
        add("--xaxis", help="an axis, such as gain_freq (default: time)"),
        add("--transform", choices=selected.TRANSFORMS, help="(default: raw, the real part)"),
        add("--iter-attrs", nargs="*", help="a folder for each (default: field, DDID and scan)"),
        add(
            "--iter-axes", nargs="*", help="a figure for each (default: all but time and frequency)"
        ),
        add("--mean-axis", help="an axis to average over"),
        add("--colourize-axis", help="an axis to show by colour"),
    ]
    asked = parser.parse_args(arguments)
    terms = open_terms(asked.store)
    store = next(iter(terms.values()))[0].path.parent.parent
    folder = asked.folder or Path(f"{store.name}.plots")
    if is_within(folder, store):
        raise ConfigError(f"{folder} is inside the gain store. Name another folder.")
    if asked.fig_size and not all(1 <= own <= 100 for own in asked.fig_size):
        raise ConfigError("--fig-size is in inches. Give two numbers from 1 to 100.")
    if asked.colourmap:
        maps = optional("matplotlib", "Figures").colormaps
        choose(asked.colourmap, maps, "matplotlib", "colour map")
    is_selected = any(getattr(asked, own.dest) is not None for own in selecting)
    n_drawn = 0
    with drawing.drawing():
        for term, groups in terms.items():
            for name, draw in (selected.figures if is_selected else _usual)(groups, asked):
                files.write(
                    folder / drawing.file_name(term) / f"{name}.png", drawing.as_png(draw())
                )
                n_drawn += 1
    if not n_drawn:
        raise ConfigError("No solution lies within --time-range and --freq-range. Widen them.")
    print(f"Drew {count(n_drawn, 'figure')} in {folder}")


def _usual(groups: list[Group], asked: argparse.Namespace) -> Figures:
    survey, has_any = Survey(groups[0].path.parent.name, groups), False
    painter = Painter(survey, asked.time_range, asked.freq_range, asked.colourmap, asked.fig_size)
    for at, direction in enumerate(survey.directions):
        folder = f"{at}-{drawing.file_name(direction)}/" if survey.directions[1:] else ""
        for name, draw in painter.figures(at):
            has_any = True
            yield folder + drawing.file_name(name), draw
    if has_any:
        yield "flags", painter.flags
        if survey.chi2.any():
            yield "chi2", painter.chi2
