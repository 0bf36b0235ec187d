"""A run as one HTML page that needs no other file, and runs no script. All text is escaped."""

import base64
from collections.abc import Iterator
from html import escape
from itertools import islice
from pathlib import Path
from typing import Any

import yaml

from mpical.gains.read import open_terms
from mpical.report import drawing
from mpical.report.figures import Painter
from mpical.report.record import Record, load_record, terms_table
from mpical.report.survey import Survey
from mpical.report.text import Table, count, percent, size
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
MOST_ROWS, MOST_DIRECTIONS = 30, 3


def page(path: Path) -> str:
    terms = open_terms(path)
    store = next(iter(terms.values()))[0].path.parent.parent
    surveys = [Survey(name, groups) for name, groups in terms.items()]
    record, config = load_record(store), our_attrs(store).get("config", {})
    unknown = [
        "<p>The store does not record this: another program made it, or its run was cut.</p>"
    ]
    attention = list(_attention(surveys, record, config))
    options = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
    with drawing.drawing():
        sections = {
            "Needs attention": attention or ["<p>Nothing stands out.</p>"],
            "Gains": [part for survey in surveys for part in _gains(survey)],
            "χ²": list(_fit(surveys, record)) or unknown,
            "Timeline": list(_timeline(record)) if record else unknown,
            "Configuration": [f"<pre>{escape(options)}</pre>"] if config else unknown,
        }
    ids = ["attention", "gains", "chi2", "timeline", "configuration"]
    data = config.get("input_ms", {}).get("path")
    title = escape(f"{store.name}, from {data}" if data else store.name)
    lines = [f"{HEAD}<title>{title}</title></head><body><h1>{title}</h1><nav>"]
    lines += [f'<a href="#{own}">{name}</a>' for own, name in zip(ids, sections, strict=True)]
    lines.append("</nav>")
    for own, (name, parts) in zip(ids, sections.items(), strict=True):
        lines += [f'<section id="{own}" class="{"" if attention else "well"}"><h2>{name}</h2>']
        lines += [*parts, "</section>"]
    return "\n".join([*lines, "</body></html>\n"])


def _attention(surveys: list[Survey], record: Record | None, config: Any) -> Iterator[str]:
    if record and record.result.warnings:
        yield "<h3>Warnings</h3><ul>"
        yield from (f"<li>{escape(own)}</li>" for own in record.result.warnings)
        yield "</ul>"
    antennas = [(name, own.name, fault) for own in surveys for name, fault in own.bad_antennas()]
    if antennas:
        yield "<h3>Antennas</h3>" + _table(
            (["Antenna", "Term", "What stands out"], [*sorted(antennas)])
        )
    least = config.get("solver", {}).get("convergence_fraction", 0.99)
    chunks = [
        (
            own.name,
            *(group.attrs.get(k, "-") for k in ("FIELD_NAME", "DATA_DESC_ID", "SCAN_NUMBER")),
            *chunk,
            percent(share),
        )
        for own in surveys
        for group, chunk, share in own.unconverged(least)
    ]
    if chunks:
        header = ["Term", "Field", "DDID", "Scan", "Time chunk", "Frequency chunk", "Converged"]
        yield "<h3>Chunks that did not converge</h3>" + _table((header, [*chunks]))
    if record and record.result.lost:
        n_all, flags = sum(record.result.samples.values()), config["output"]["flags"]
        rows = [(k, f"{n:,}", percent(min(n, n_all), n_all)) for k, n in record.result.lost.items()]
        yield "<h3>Data lost</h3>" + _table((["Cause", "Samples", "Share of the data"], [*rows]))
        yield "" if flags else "<p>These were not flagged, because output.flags is false.</p>"


def _gains(survey: Survey) -> Iterator[str]:
    painter = Painter(survey)
    yield f"<h3>{escape(f'{survey.name}: {survey.type}')}</h3><p>Flagged: {survey.causes()}.</p>"
    drawn = filter(None, (list(painter.figures(at)) for at in range(len(survey.directions))))
    for figures in islice(drawn, MOST_DIRECTIONS):
        lines = [own for own in figures if "waterfall" not in own[0]]
        yield from (_image(f"{survey.name} {name}", draw()) for name, draw in lines)
    if next(drawn, None):
        yield "<p>There are more directions. <code>mpical plot</code> draws them all.</p>"
    if survey.flagged.any():
        yield _image(f"{survey.name} flags", painter.flags())


def _fit(surveys: list[Survey], record: Record | None) -> Iterator[str]:
    if record:
        counts = ", ".join(f"{n:,} {kind}" for kind, n in record.result.samples.items())
        yield _table(terms_table(record.result.terms))
        yield f"<p>χ² is near 1 for weights of 1/variance. Samples: {escape(counts)}.</p>"
    for survey in (own for own in surveys if own.chi2.any()):
        yield _image(f"{survey.name} chi2", Painter(survey).chi2())


def _timeline(record: Record) -> Iterator[str]:
    ranks, result = record.ranks, record.result
    figure = drawing.new_figure((11, min(8, 1.6 + 0.15 * len(ranks))))
    tasks, stages = figure.subplots(1, 2, sharey=True)
    first = min(
        (own.tasks[0].start - own.seconds["start-up"] for own in ranks if own.tasks), default=0
    )
    names = list(dict.fromkeys(name for own in ranks for name in own.seconds))
    for at, rank in enumerate(ranks):
        spans = [(own.start - first, own.stop - own.start) for own in rank.tasks]
        tasks.broken_barh(spans, (at - 0.4, 0.8), facecolors=["#0072b2", "#56b4e9"])
    before = [0.0] * len(ranks)
    for name in names:
        seconds = [own.seconds.get(name, 0) for own in ranks]
        stages.barh(range(len(ranks)), seconds, left=before, label=name)
        before = [a + b for a, b in zip(before, seconds, strict=True)]
    tasks.set(title="Tasks", xlabel="Seconds", ylabel="Rank", xlim=(0, max(before)))
    tasks.set_ylim(len(ranks) - 0.5, -0.5)
    tasks.set_yticks(range(0, len(ranks), -(-len(ranks) // 16)))
    stages.set(title="Time in each stage", xlabel="Seconds")
    figure.legend(loc="outside right center", frameon=False, ncols=2)
    yield (
        f"<p>{result.seconds:.1f} s on {count(len(ranks), 'rank')} and "
        f"{count(len({own.host for own in ranks}), 'host')}. The largest rank took "
        f"{size(result.peak_bytes)}.</p>{_image('timeline', figure)}"
    )


def _table(table: Table) -> str:
    """The rows of a long table are folded away, but for the first."""

    def html(rows: list[Any]) -> str:
        cells = [("th", table[0]), *(("td", row) for row in rows)]
        lines = ("".join(f"<{tag}>{escape(str(own))}</{tag}>" for own in row) for tag, row in cells)
        return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"

    first, rest = table[1][:MOST_ROWS], table[1][MOST_ROWS:]
    more = f"<details><summary>{len(rest):,} more</summary>{html(rest)}</details>"
    return html(first) + more * bool(rest)


def _image(name: str, figure: Any) -> str:
    encoded = base64.b64encode(drawing.as_png(figure)).decode()
    return f'<img alt="{escape(name)}" src="data:image/png;base64,{encoded}">'
