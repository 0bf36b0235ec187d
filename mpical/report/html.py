"""A run as one HTML page that needs no other file, and runs no script. All text is escaped."""

import base64
import math
from collections.abc import Iterator, Sequence
from html import escape
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from mpical.gains.read import StoredTerm, open_terms
from mpical.report.figures import Painter, as_png, drawing, new_figure
from mpical.report.record import Record, load_record, terms_table
from mpical.report.survey import Survey, survey_term
from mpical.report.text import count, percent, size
from mpical.storage.zarr_groups import our_attrs

MARK = '<meta name="generator" content="mpical">'
HEAD = f"""<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">{MARK}
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }}
h1, td, li {{ overflow-wrap: anywhere }} h2 {{ margin-top: 2.5rem }} nav a {{ margin-right: 1rem }}
table {{ border-collapse: collapse }} img {{ max-width: 100%; display: block; margin: 1rem 0 }}
th, td {{ text-align: left; padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #ddd }}
#attention {{ border-left: 5px solid #d55e00; padding-left: 1rem }} #attention.well {{ border-color: #009e73 }}
pre {{ background: #f5f5f5; padding: 1rem; white-space: pre-wrap }} summary {{ cursor: pointer }}
</style>"""  # noqa: E501
UNFOLDED_ROWS, MOST_DRAWN_DIRECTIONS = 30, 3
UNKNOWN = "<p>The store does not record this: another program made it, or its run was cut.</p>"


def is_report(path: Path) -> bool:
    is_small = path.is_file() and path.stat().st_size < 1 << 30
    return is_small and MARK.encode() in path.read_bytes()[:200]


def page(path: Path) -> str:
    surveys = [survey_term(term) for term in open_terms(path)]
    store = surveys[0].term.store
    record, config = load_record(store), our_attrs(store).get("config", {})
    attention = list(_attention(surveys, record, config))
    options = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
    with drawing():
        sections = {
            "Needs attention": attention or ["<p>Nothing stands out.</p>"],
            "Gains": [part for survey in surveys for part in _gains(survey)],
            "χ²": list(_chi2(surveys, record)) or [UNKNOWN],
            "Timeline": list(_timeline(record)) if record else [UNKNOWN],
            "Configuration": [f"<pre>{escape(options)}</pre>"] if config else [UNKNOWN],
        }
    ids = ["attention", "gains", "chi2", "timeline", "configuration"]
    data = config.get("input_ms", {}).get("path")
    title = escape(f"{store.name}, from {data}" if data else store.name)
    lines = [f"{HEAD}<title>{title}</title></head><body><h1>{title}</h1><nav>"]
    lines += [f'<a href="#{key}">{name}</a>' for key, name in zip(ids, sections, strict=True)]
    lines.append("</nav>")
    for key, (name, parts) in zip(ids, sections.items(), strict=True):
        lines += [f'<section id="{key}" class="{"" if attention else "well"}"><h2>{name}</h2>']
        lines += [*parts, "</section>"]
    return "\n".join([*lines, "</body></html>\n"])


def _attention(surveys: list[Survey], record: Record | None, config: Any) -> Iterator[str]:
    if record and record.result.warnings:
        yield "<h3>Warnings</h3><ul>"
        yield from (f"<li>{escape(warning)}</li>" for warning in record.result.warnings)
        yield "</ul>"
    if faults := sorted((ant, s.term.name, why) for s in surveys for ant, why in s.bad_antennas()):
        yield "<h3>Antennas</h3>" + _table(["Antenna", "Term", "What stands out"], faults)
    least = config.get("solver", {}).get("convergence_fraction", 0.99)
    if chunks := [row for survey in surveys for row in _unconverged(survey.term, least)]:
        header = ["Term", "Field", "DDID", "Scan", "Time chunk", "Frequency chunk", "Converged"]
        yield "<h3>Chunks that did not converge</h3>" + _table(header, chunks)
    if record and record.result.lost:
        n_all, flags = sum(record.result.samples.values()), config["output"]["flags"]
        rows = [(k, f"{n:,}", percent(min(n, n_all), n_all)) for k, n in record.result.lost.items()]
        yield "<h3>Data lost</h3>" + _table(["Cause", "Samples", "Share of the data"], rows)
        yield "" if flags else "<p>These were not flagged, because output.flags is false.</p>"


def _unconverged(term: StoredTerm, least: float) -> Iterator[Sequence[object]]:
    """Yield a row of a table for each chunk in which too small a share of solutions converged."""
    if "conv_perc" not in term:
        return
    convergence = term.arrays("conv_perc", "conv_iter")
    for group, (shares, n_iter) in zip(term.groups, convergence, strict=True):
        keys = [group.attrs.get(key, "-") for key in ("FIELD_NAME", "DATA_DESC_ID", "SCAN_NUMBER")]
        for time, freq in np.argwhere((shares < least) & (n_iter > 0)):
            yield term.name, *keys, time, freq, percent(float(shares[time, freq]))


def _gains(survey: Survey) -> Iterator[str]:
    painter, term = Painter(survey), survey.term
    yield f"<h3>{escape(f'{term.name}: {term.type}')}</h3><p>Flagged: {survey.causes()}.</p>"
    drawn = filter(None, (list(painter.figures(d)) for d in range(len(survey.directions))))
    for figures in islice(drawn, MOST_DRAWN_DIRECTIONS):
        for name, draw in figures:
            if "waterfall" not in name:
                yield _image(f"{term.name} {name}", draw())
    if next(drawn, None):
        yield "<p>There are more directions. <code>mpical plot</code> draws them all.</p>"
    if survey.flagged.any():
        yield _image(f"{term.name} flags", painter.flags())


def _chi2(surveys: list[Survey], record: Record | None) -> Iterator[str]:
    if record:
        counts = ", ".join(f"{n:,} {kind}" for kind, n in record.result.samples.items())
        yield _table(*terms_table(record.result.terms))
        yield f"<p>χ² is near 1 for weights of 1/variance. Samples: {escape(counts)}.</p>"
    for survey in surveys:
        if survey.chi2.any():
            yield _image(f"{survey.term.name} chi2", Painter(survey).chi2())


def _timeline(record: Record) -> Iterator[str]:
    ranks, result = record.ranks, record.result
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
    yield (
        f"<p>{result.seconds:.1f} s on {count(len(ranks), 'rank')} and "
        f"{count(len({rank.host for rank in ranks}), 'host')}. The largest rank took "
        f"{size(result.peak_bytes)}.</p>{_image('timeline', figure)}"
    )


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """The rows of a long table are folded away, but for the first."""

    def line(tag: str, row: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(value))}</{tag}>" for value in row) + "</tr>"

    def html(part: Sequence[Sequence[object]]) -> str:
        return f"<table>{line('th', header)}{''.join(line('td', row) for row in part)}</table>"

    text = html(rows[:UNFOLDED_ROWS])
    if rest := rows[UNFOLDED_ROWS:]:
        text += f"<details><summary>{len(rest):,} more</summary>{html(rest)}</details>"
    return text


def _image(name: str, figure: Any) -> str:
    encoded = base64.b64encode(as_png(figure)).decode()
    return f'<img alt="{escape(name)}" src="data:image/png;base64,{encoded}">'
