"""A run, or several steps, as one HTML page that needs no other file, and runs no script.

All text is escaped.
"""

import base64
import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from mpical.errors import ConfigError
from mpical.gains.read import StoredTerm, open_terms
from mpical.parallel import Spread, alone
from mpical.report.data_figures import FieldStyles, data_figures, field_styles, flux_figures
from mpical.report.figures import Painter, as_png, can_draw, drawing
from mpical.report.panels import new_figure
from mpical.report.record import Rank, Record, load_record, terms_table
from mpical.report.survey import Survey, survey_term
from mpical.report.text import count, percent, size
from mpical.storage.files import is_remote
from mpical.storage.publish import making
from mpical.storage.zarr_groups import our_attrs

MARK = '<meta name="generator" content="mpical">'
HEAD = f"""<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">{MARK}
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }}
h1, h2, h3, a, td, li {{ overflow-wrap: anywhere }} h2 {{ margin-top: 2.5rem }} nav a {{ margin-right: 1rem; display: inline-block }}
table {{ border-collapse: collapse }} img {{ max-width: 100%; display: block; margin: 1rem 0 }}
th, td {{ text-align: left; padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #ddd }}
#s0 {{ border-left: 5px solid #d55e00; padding-left: 1rem }} #s0.well {{ border-color: #009e73 }}
pre {{ background: #f5f5f5; padding: 1rem; white-space: pre-wrap; overflow-wrap: anywhere }}
summary {{ cursor: pointer; font-weight: 600; margin: .5rem 0 }}
</style>"""  # noqa: E501
UNFOLDED_ROWS, MOST_DRAWN_DIRECTIONS, LEAST_DRAWN_FLAGS = 30, 3, 0.01
UNKNOWN = "<p>The store does not record this: another program made it, or its run was cut.</p>"
NO_FIGURES = "It has no figures, since those need matplotlib. Run `pip install matplotlib`."
FOLDED = ("Timeline", "Configuration")


class ReportStep(NamedTuple):
    name: str
    store: Path | None = None
    """Its finished gain store, if it made one. The warnings that are recorded there are shown."""
    lines: Sequence[str] = ()
    warnings: Sequence[str] = ()
    is_drawn: bool = True


def is_report(path: Path) -> bool:
    is_small = path.is_file() and path.stat().st_size < 1 << 30
    return is_small and MARK.encode() in path.read_bytes()[:200]


def write_report(path: Path, steps: Sequence[ReportStep], spread: Spread = alone) -> str:
    """Write one page on some steps, in their order, and return a sentence for the user.

    Only an earlier report is replaced. Without matplotlib the page has no figures, and the
    sentence says so. Call it on one rank; `spread` lets the others draw a step each.

    A step gets the panels of corrected data, χ² and flags if its run had `Config.is_sampled` set,
    as by `msgspec.structs.replace(config, is_sampled=True)`. It needs no product or flags for
    that. A store that `scale_fluxes` made gets the flux scale's fit.
    """
    if is_remote(path):
        raise ConfigError(f"A report cannot be written to {path}. Write it to a disk.")
    with making(path, True, is_report, [step.store for step in steps if step.store]) as output:
        output.partial.write_text(_page(steps, spread), "utf-8", errors="xmlcharrefreplace")
    return f"Wrote {path}" if can_draw() else f"Wrote {path}. {NO_FIGURES}"


def _page(steps: Sequence[ReportStep], spread: Spread) -> str:
    """What needs attention in any step comes first."""
    stores = [open_terms(step.store)[0].store for step in steps if step.store]
    fields = field_styles(stores)
    is_alone = len(steps) == 1
    described = spread(partial(_describe, fields, is_alone), list(steps), [""] * len(steps))
    attention, sections = [], []
    for step, (faults, parts) in zip(steps, described, strict=True):
        if is_alone:
            attention, sections = faults, list(parts.items())
            continue
        attention += [f"<h3>{escape(step.name)}</h3>", *faults] if faults else []
        folded = [_fold(name, part, name not in FOLDED) for name, part in parts.items()]
        sections.append((step.name, folded))
    sections.insert(0, ("Needs attention", attention or ["<p>Nothing stands out.</p>"]))
    configs = [our_attrs(store).get("config", {}) for store in stores]
    data = next((config["input_ms"]["path"] for config in configs if config), None)
    title = steps[0].name if is_alone else count(len(steps), "step")
    title = escape(f"{title}, from {data}" if data else title)
    lines = [f"{HEAD}<title>{title}</title></head><body><h1>{title}</h1><nav>"]
    lines += [f'<a href="#s{n}">{escape(name)}</a>' for n, (name, _) in enumerate(sections)]
    lines.append("</nav>" if can_draw() else f"</nav><p>{NO_FIGURES}</p>")
    for n, (name, section) in enumerate(sections):
        lines += [f'<section id="s{n}" class="{"" if attention else "well"}">']
        lines += [f"<h2>{escape(name)}</h2>", *section, "</section>"]
    return "\n".join([*lines, "</body></html>\n"])


def _describe(
    fields: FieldStyles, is_alone: bool, step: ReportStep
) -> tuple[list[str], dict[str, list[str]]]:
    """Return what needs attention in a step, and its other parts by their headings."""
    text = "\n".join(step.lines)
    parts = {"Summary": [f"<pre>{escape(text)}</pre>"] if text else []}
    faults = _warnings(step.warnings)
    if step.store:
        terms = open_terms(step.store)
        record, attrs = load_record(terms[0].store), our_attrs(terms[0].store)
        if record and not is_alone:  # What a step only loads is shown with the step that made it.
            solved = {name for name, t in record.result.terms.items() if t.converged is not None}
            terms = [term for term in terms if term.name in solved]
        elif "fluxes" in attrs and not is_alone:  # Likewise what it only scales.
            terms = []
        surveys, config = list(map(survey_term, terms)), attrs.get("config", {})
        faults = _warnings([*step.warnings, *(record.result.warnings if record else [])])
        faults += _attention(surveys, record, config)
        options = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
        unknown = [UNKNOWN] if is_alone and "fluxes" not in attrs else []
        data = data_figures(record.sample if record else {}, fields)
        surveys = surveys if step.is_drawn else []
        with drawing() if can_draw() else contextlib.nullcontext():
            parts |= {
                "Flux scale": list(_fluxes(attrs.get("fluxes", []), fields)),
                "Data": [_image(name, draw) for name, draw in data if can_draw()],
                "Gains": [part for survey in surveys for part in _gains(survey, fields)],
                "χ²": list(_chi2(surveys, record)) or unknown,
                "Timeline": list(_timeline(record, is_alone)) if record else unknown,
                "Configuration": [f"<pre>{escape(options)}</pre>"] if config else unknown,
            }
    return faults, {name: part for name, part in parts.items() if part}


def _warnings(warnings: Sequence[str]) -> list[str]:
    items = "".join(f"<li>{escape(warning)}</li>" for warning in dict.fromkeys(warnings))
    return [f"<h4>Warnings</h4><ul>{items}</ul>"] if items else []


def _fluxes(fluxes: list[dict[str, Any]], fields: FieldStyles) -> Iterator[str]:
    rows = []
    for flux in fluxes:
        level = f"{flux['flux_jy']:.5g} ± {flux.get('flux_error', math.nan):.2g}"
        index = f"{flux['alpha']:.3f} ± {flux['alpha_error']:.3f}" if "alpha_error" in flux else "-"
        at_mhz = f"{flux['freq_hz'] / 1e6:.1f}"
        rows.append((flux["field"], level, at_mhz, index, flux["n_antennas"]))
    if rows:
        yield _table(["Field", "Flux (Jy)", "At (MHz)", "Spectral index", "Antennas"], rows)
        yield from (_image(name, draw) for name, draw in flux_figures(fluxes, fields))


def _attention(surveys: list[Survey], record: Record | None, config: Any) -> Iterator[str]:
    if faults := sorted((ant, s.term.name, why) for s in surveys for ant, why in s.bad_antennas()):
        yield "<h4>Antennas</h4>" + _table(["Antenna", "Term", "What stands out"], faults)
    least = config.get("solver", {}).get("convergence_fraction", 0.99)
    if chunks := [row for survey in surveys for row in _unconverged(survey.term, least)]:
        header = ["Term", "Field", "DDID", "Scan", "Time chunk", "Frequency chunk", "Converged"]
        yield "<h4>Chunks that did not converge</h4>" + _table(header, chunks)
    if record and record.result.lost:
        n_all, flags = sum(record.result.samples.values()), config["output"]["flags"]
        rows = [(k, f"{n:,}", percent(min(n, n_all), n_all)) for k, n in record.result.lost.items()]
        yield "<h4>Data lost</h4>" + _table(["Cause", "Visibilities", "Share of the data"], rows)
        where = "only in the new sets" if config["output"].get("split_path") else "nowhere"
        yield "" if flags else f"<p>These are flagged {where}, because output.flags is false.</p>"


def _unconverged(term: StoredTerm, least: float) -> Iterator[Sequence[object]]:
    """Yield a row of a table for each chunk in which too small a share of solutions converged."""
    if "conv_perc" not in term:
        return
    convergence = term.arrays("conv_perc", "conv_iter")
    for group, (shares, n_iter) in zip(term.groups, convergence, strict=True):
        keys = [group.attrs.get(key, "-") for key in ("FIELD_NAME", "DATA_DESC_ID", "SCAN_NUMBER")]
        for time, freq in np.argwhere((shares < least) & (n_iter > 0)):
            yield term.name, *keys, time, freq, percent(float(shares[time, freq]))


def _gains(survey: Survey, fields: FieldStyles) -> Iterator[str]:
    painter, term = Painter(survey, fields=fields.names), survey.term
    yield f"<h3>{escape(f'{term.name}: {term.type}')}</h3><p>Flagged: {survey.causes()}.</p>"
    drawn = filter(None, (list(painter.figures(d)) for d in range(len(survey.directions))))
    for figures in islice(drawn, MOST_DRAWN_DIRECTIONS):
        for name, draw in figures:
            if "waterfall" not in name:
                yield _image(f"{term.name} {name}", draw)
    if next(drawn, None):
        yield "<p>There are more directions. <code>mpical plot</code> draws them all.</p>"
    if (survey.flagged % 1 > LEAST_DRAWN_FLAGS).any():  # Antennas that are all flagged are named.
        yield _image(f"{term.name} flags", painter.flags)


def _chi2(surveys: list[Survey], record: Record | None) -> Iterator[str]:
    if record:
        counts = ", ".join(f"{n:,} {kind}" for kind, n in record.result.samples.items())
        yield _table(*terms_table(record.result.terms))
        yield f"<p>χ² is near 1 for weights of 1/variance. Visibilities: {escape(counts)}.</p>"
    for survey in [survey for survey in surveys if survey.chi2.any()][-1:]:  # The last solved.
        yield _image(f"{survey.term.name} chi2", Painter(survey).chi2)


def _timeline(record: Record, is_drawn: bool) -> Iterator[str]:
    ranks, result = record.ranks, record.result
    yield (
        f"<p>{result.seconds:.1f} s on {count(len(ranks), 'rank')} and "
        f"{count(len({rank.host for rank in ranks}), 'host')}. The largest rank took "
        f"{size(result.peak_bytes)}.</p>"
    )
    if is_drawn:
        yield _image("timeline", partial(_draw_timeline, ranks))


def _draw_timeline(ranks: list[Rank]) -> Any:
    figure = new_figure((11, min(8, 1.6 + 0.15 * len(ranks))))
    tasks, stages = figure.subplots(1, 2, sharey=True)
    starts = [rank.tasks[0].start - rank.seconds["start-up"] for rank in ranks if rank.tasks]
    names = list(dict.fromkeys(name for rank in ranks for name in rank.seconds))
    first = min(starts, default=0)
    for number, rank in enumerate(ranks):
        spans = [(task.start - first, task.stop - task.start) for task in rank.tasks]
        tasks.broken_barh(spans, (number - 0.4, 0.8), facecolors=["#0072b2", "#56b4e9"])
    before = [0.0] * len(ranks)
    for name in names:
        seconds = [rank.seconds.get(name, 0) for rank in ranks]
        stages.barh(range(len(ranks)), seconds, left=before, label=name)
        before = [a + b for a, b in zip(before, seconds, strict=True)]
    tasks.set(title="Tasks", xlabel="Seconds", ylabel="Rank", xlim=(0, max(before)))
    tasks.set_ylim(len(ranks) - 0.5, -0.5)
    tasks.set_yticks(range(0, len(ranks), math.ceil(len(ranks) / 16)))
    stages.set(title="Time in each stage", xlabel="Seconds")
    figure.legend(loc="outside right center", frameon=False, ncols=2)
    return figure


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """The rows of a long table are folded away, but for the first."""

    def line(tag: str, row: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(value))}</{tag}>" for value in row) + "</tr>"

    def html(part: Sequence[Sequence[object]]) -> str:
        return f"<table>{line('th', header)}{''.join(line('td', row) for row in part)}</table>"

    text = html(rows[:UNFOLDED_ROWS])
    if rest := rows[UNFOLDED_ROWS:]:
        text += _fold(f"{len(rest):,} more", [html(rest)])
    return text


def _fold(heading: str, parts: list[str], is_open: bool = False) -> str:
    state = " open" if is_open else ""
    return f"<details{state}><summary>{heading}</summary>{''.join(parts)}</details>"


def _image(name: str, draw: Callable[[], Any]) -> str:
    if not can_draw():
        return ""
    encoded = base64.b64encode(as_png(draw())).decode()
    return f'<img alt="{escape(name)}" src="data:image/png;base64,{encoded}">'
