"""mpical plot, report, export and fluxscale."""

import contextlib
import math
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path

from mpical.errors import ConfigError, choose, optional
from mpical.gains.fluxscale import scale_fluxes
from mpical.gains.h5parm import ENDINGS
from mpical.gains.read import StoredTerm, open_term, open_terms
from mpical.plan.selection import find_ids
from mpical.report import figures, html, selected
from mpical.report.data_figures import data_figures, field_styles, flux_figures
from mpical.report.quantities import EVERYTHING, Range, quantity_names
from mpical.report.record import load_record
from mpical.report.survey import survey_term
from mpical.report.text import count
from mpical.storage import files
from mpical.storage.files import is_remote, locate
from mpical.storage.publish import is_within, making
from mpical.storage.zarr_groups import our_attrs


def plot(parser: ArgumentParser, arguments: list[str]) -> None:
    """Draw a gain store, or one term."""
    add, pair = parser.add_argument, partial(parser.add_argument, type=float, nargs=2)
    add("store", type=partial(locate, "STORE"), metavar="STORE[/TERM]")
    add("folder", nargs="?", type=Path, help="default: STORE.plots, in this folder")
    pair("--time-range", default=EVERYTHING, metavar=("FROM", "TO"), help="as TIME: MJD seconds")
    pair("--freq-range", default=EVERYTHING, metavar=("FROM", "TO"), help="in hertz")
    about = "names, numbers, ranges or patterns, with commas between; !NAME leaves one out"
    add("--select-antennas", "--antennas", default="", metavar="LIST", help=about)
    about = "fix a quantity's range, in the units drawn, as in --limits phase -10 10"
    repeated = partial(add, action="append", default=[], help=f"{about}; may be repeated")
    repeated("--limits", nargs=3, metavar=("NAME", "LOW", "HIGH"))
    pair("--fig-size", metavar=("WIDTH", "HEIGHT"), help="in inches")
    add("--colourmap", help="one of matplotlib's")
    add("--nworker", type=int, help="accepted for QuartiCal's sake, and ignored")
    title = "QuartiCal's selection; any of these replaces the usual set"
    add = parser.add_argument_group(title).add_argument
    each_figure = "a figure for each (default: all but time and frequency)"
    selecting = [
        add("--plot-var", help="the array to draw (default: gains)"),
        add("--flag-var", help="the array that masks it (default: its own flags)"),
        add("--xaxis", help="an axis, such as gain_freq (default: time)"),
        add("--transform", choices=selected.TRANSFORMS, help="(default: raw, the real part)"),
        add("--iter-attrs", nargs="*", help="a folder for each (default: field, DDID and scan)"),
        add("--iter-axes", nargs="*", help=each_figure),
        add("--mean-axis", help="an axis to average over"),
        add("--colourize-axis", help="an axis to show by colour"),
    ]
    asked = parser.parse_args(arguments)
    terms = open_terms(asked.store)
    store = terms[0].store
    folder = asked.folder or Path(f"{store.name}.plots")
    if is_within(folder, store):
        raise ConfigError(f"{folder} is inside the gain store. Name another folder.")
    if asked.fig_size and not all(1 <= inches <= 100 for inches in asked.fig_size):
        raise ConfigError("--fig-size is in inches. Give two numbers from 1 to 100.")
    if asked.colourmap:
        maps = optional("matplotlib", "Figures").colormaps
        choose(asked.colourmap, maps, "matplotlib", "colour map")
    is_selected = any(getattr(asked, option.dest) is not None for option in selecting)
    if is_selected and (asked.select_antennas or asked.limits):
        raise ConfigError(
            "--select-antennas and --limits are for the usual figures. Leave out either them or "
            "QuartiCal's options."
        )
    every = (
        (f"{figures.file_name(term.name)}/{name}", draw)
        for term in terms
        for name, draw in selected.figures(term, asked)
    )
    n_drawn = 0
    with figures.drawing():
        for name, draw in every if is_selected else _usual_figures(terms, asked):
            files.write(folder / f"{name}.png", figures.as_png(draw()))
            n_drawn += 1
    if not n_drawn:
        raise ConfigError("No solution lies within --time-range and --freq-range. Widen them.")
    print(f"Drew {count(n_drawn, 'figure')} in {folder}")


def _usual_figures(terms: list[StoredTerm], asked: Namespace) -> figures.Figures:
    """Yield each term's in a folder, and then a whole store's of the data and the flux scale."""
    store, ranges = terms[0].store, (asked.time_range, asked.freq_range)
    antennas, limits = _antennas(terms[0], asked.select_antennas), _limits(terms, asked.limits)
    fields = field_styles([store])
    style = (*ranges, asked.colourmap, asked.fig_size, antennas, limits, fields.names)
    for term in terms:
        painter = figures.Painter(survey_term(term), *style)
        for name, draw in painter.every_figure():
            yield f"{figures.file_name(term.name)}/{name}", draw
    if asked.store.resolve() == store.resolve():
        if record := load_record(store):
            yield from data_figures(record.sample, fields, *ranges, antennas, limits)
        yield from flux_figures(our_attrs(store).get("fluxes", []), fields)


def _antennas(term: StoredTerm, text: str) -> list[int]:
    items = [item.strip() for item in text.split(",") if item.strip()]
    names = dict(enumerate(term.antennas))
    return find_ids("--select-antennas", items, names, "antenna", term.store) if items else []


def _limits(terms: list[StoredTerm], given: list[list[str]]) -> dict[str, Range]:
    names = {name: name for term in terms for name in quantity_names(term)} if given else {}
    limits = {}
    for name, *ends in given:
        try:
            low, high = map(float, ends)
        except ValueError:
            low = high = math.nan
        if not 0 < high - low < math.inf:
            raise ConfigError(f"--limits {name} needs two numbers. Give the lower one first.")
        limits[choose(name, names, "--limits", "quantity")] = low, high
    return limits


def report(parser: ArgumentParser, arguments: list[str]) -> None:
    """Write one HTML page on one or more runs, with what needs attention first."""
    parser.usage = "%(prog)s [-h] STORE [STORE ...] [PAGE.html]"
    about = "gain stores, in order; then the page (default: STORE.html, or report.html for several)"
    parser.add_argument("paths", nargs="+", type=partial(locate, "STORE"), help=about)
    stores = parser.parse_args(arguments).paths
    last = stores[-1]
    # A last name that is like the first is a store, even if it is misspelt.
    is_like = bool(last.suffix) and last.suffix == stores[0].suffix
    is_unlike = len(stores) == 2 and not (last.is_dir() or is_like)
    if stores[1:] and (is_unlike or last.suffix.lower() in (".html", ".htm")):
        path = stores.pop()
    else:
        path = Path("report.html" if stores[1:] else f"{last.resolve().name}.html")
    names = [open_terms(store)[0].store.name for store in stores]
    names = names if len(set(names)) == len(names) else list(map(str, stores))
    print(html.write_report(path, list(map(html.ReportStep, names, stores))))


def export(parser: ArgumentParser, arguments: list[str]) -> None:
    """Write a term as an H5parm, if OUT ends in .h5, or else as a CASA table."""
    import h5py

    from mpical.export import caltable, h5parm, solutions
    from mpical.ms.base import is_ms
    from mpical.ms.forms import open_ms

    add = parser.add_argument
    add("term", type=partial(locate, "STORE/TERM"), metavar="STORE/TERM")
    add("out", type=partial(locate, "OUT"), metavar="OUT")
    add("--ms", type=partial(locate, "--ms"), help="the Measurement Set, if it has moved")
    add("--field", help="only this field: a name or an id")
    add("--ddid", help="only this DATA_DESC_ID")
    add("--direction", help="only this direction: a name or a number")
    add("--overwrite", action="store_true", help="replace such a file at OUT")
    parsed = parser.parse_args(arguments)
    path, out, overwrite = parsed.term.resolve(), parsed.out, parsed.overwrite
    if is_remote(out):
        raise ConfigError(f"Neither format can be written to S3. Give a path on a disk for {out}.")
    term = solutions.select(open_term(path), parsed.field, parsed.ddid)
    directions = list(range(term.gain_windows[0].n_dir))
    if parsed.direction:
        named = dict(zip(term.gain_windows[0].direction_names, directions, strict=False))
        named |= {str(number): number for number in directions}
        directions = [choose(parsed.direction, named, path, "direction")]
    ms = open_ms(parsed.ms) if parsed.ms else None
    if not ms and (recorded := our_attrs(term.store).get("ms")):
        ms = open_ms(ms_path) if is_ms(ms_path := locate("--ms", recorded)) else None
    inputs = [term.store, ms.path / "ANTENNA"] if ms else [term.store]
    with ms or contextlib.nullcontext(), contextlib.ExitStack() as outputs:
        if out.suffix.lower() in ENDINGS:
            output = outputs.enter_context(making(out, overwrite, h5py.is_hdf5, inputs))
            h5parm.write(output.partial, term, directions, ms)
            news = f"Wrote {out}, with amplitude000 and phase000 in sol000."
            news += "" if ms else " It lacks the antennas' positions, which --ms would give."
        else:
            if not ms:
                raise ConfigError("A CASA table needs its Measurement Set. Name that with --ms.")
            if len(directions) > 1:
                raise ConfigError(
                    f"A CASA table holds one direction, and {path} has {len(directions)}. Choose "
                    "one with --direction, or export an H5parm."
                )
            tables = dict(zip(caltable.kinds_of(term), [out, Path(f"{out}.D")], strict=False))
            staged = {
                kind: outputs.enter_context(making(table, overwrite, caltable.is_caltable, inputs))
                for kind, table in tables.items()
            }
            for kind, output in staged.items():
                caltable.write(output.partial, kind, term, directions[0], ms)
            news = "Wrote " + " and ".join(f"{tables[kind]} ({kind} Jones)" for kind in tables)
            news += ". Apply both." if len(tables) > 1 else "."
    print(news)


def fluxscale(parser: ArgumentParser, arguments: list[str]) -> None:
    """Measure a secondary calibrator's flux, and scale its gains to the primary's."""
    store = partial(locate, "A gain store")
    add = parser.add_argument
    add("primary", type=store, help="STORE/TERM, solved against the true flux")
    add("secondary", type=store, help="STORE/TERM, solved against 1 Jy; may be the same")
    add("out", type=store, help="a new gain store, for the secondary's scaled gains")
    add("--primary-field", help="a name or an id, if the term holds several fields")
    add("--secondary-field", action="append", default=[], help="default: all with no model")
    add("--overwrite", action="store_true", help="replace a gain store at out")
    parsed = parser.parse_args(arguments)
    paths = parsed.primary, parsed.secondary, parsed.out
    fields = parsed.primary_field, parsed.secondary_field
    for flux in scale_fluxes(*paths, *fields, parsed.overwrite):
        print(flux)
    print(f"The scaled gains are in {parsed.out / parsed.secondary.resolve().name}")
