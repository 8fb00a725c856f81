"""The page: no script, nothing to fetch, and all text escaped here."""

import html
from collections.abc import Iterator, Sequence
from importlib.resources import files
from itertools import groupby

from flowprice.report.content import Chart, Section, Table, Verdict
from flowprice.report.svg import inline
from flowprice.report.wording import legible

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_MARKS = {"good": "✓", "bad": "✕", "neutral": "i"}
_ROWS_IN_PLAIN_VIEW = 16
_LETTERS_AT_HALF_WIDTH = 66


def page(sections: Sequence[Section], svgs: Iterator[bytes], title: str | None) -> str:
    """``svgs`` has one for each chart, in order."""
    several = len(sections) > 1
    heading = title or ("Report" if several else sections[0].name)
    lines = [
        "<!doctype html>",
        '<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f'<title>{_text(heading)} · flowprice</title><link rel="icon" href="data:,">',
        f"<style>\n{files(__package__).joinpath('page.css').read_text('utf-8')}</style>",
        f'</head><body><header><span class="brand">flowprice</span><h1>{_text(heading)}</h1>',
        "</header><main>",
        *(_overview(sections) if several else ()),
    ]
    for number, section in enumerate(sections, 1):
        lines += _section(section, f"s{number}", svgs, named=several)
    return "\n".join([*lines, "</main></body></html>", ""])


def _text(text: str) -> str:
    return html.escape(legible(text))


def _mark(verdict: Verdict) -> str:
    return f'<span class="mark" aria-hidden="true">{_MARKS[verdict.tone]}</span>'


def _overview(sections: Sequence[Section]) -> Iterator[str]:
    yield '<nav aria-label="Verdicts">'
    for number, section in enumerate(sections, 1):
        verdict = section.verdict
        yield f'<a class="{verdict.tone}" href="#s{number}">{_mark(verdict)}'
        yield f"<strong>{_text(verdict.headline)}</strong><span>{_text(section.name)}</span></a>"
    yield "</nav>"


def _section(section: Section, anchor: str, svgs: Iterator[bytes], named: bool) -> Iterator[str]:
    verdict = section.verdict
    subject = f"{section.name} · {section.subject}" if named else section.subject
    yield f'<section id="{anchor}"><div class="verdict {verdict.tone}">{_mark(verdict)}<div>'
    yield f'<p class="subject">{_text(subject)}</p><h2>{_text(verdict.headline)}</h2>'
    yield f"<p>{_text(verdict.detail)}</p></div></div>"
    if section.facts:
        yield '<dl class="facts">'
        for label, value in section.facts:
            yield f"<div><dt>{_text(label)}</dt><dd>{_text(value)}</dd></div>"
        yield "</dl>"
    if section.notes:
        yield '<ul class="notes">'
        yield from (f"<li>{_text(note)}</li>" for note in section.notes)
        yield "</ul>"
    yield '<div class="cards">'
    for pair, charts in groupby(section.charts, lambda chart: chart.pair):
        figures = [_figure(chart, next(svgs), f"{anchor}-{chart.name}") for chart in charts]
        together = pair and len(figures) > 1
        yield from ['<div class="cards wide">', *figures, "</div>"] if together else figures
    for table in section.tables:
        yield from _table(table)
    yield "</div></section>"


def _figure(chart: Chart, svg: bytes, anchor: str) -> str:
    return (
        f'<figure id="{anchor}" class="card">'
        f"<h3>{_text(chart.title)}</h3>"
        f"{inline(svg, f'{anchor}-')}<figcaption>{_text(chart.caption)}</figcaption></figure>"
    )


def _table(table: Table) -> Iterator[str]:
    def row(cells: Sequence[str], tag: str) -> str:
        opening = [
            f'{tag} class="t"' if j in table.text_columns else tag for j in range(len(cells))
        ]
        texts = (
            f"<{start}>{_text(cell)}</{tag}>" for start, cell in zip(opening, cells, strict=True)
        )
        return f"<tr>{''.join(texts)}</tr>"

    columns = zip(table.header, *table.rows, strict=True)
    wide = sum(max(map(len, column)) + 2 for column in columns) > _LETTERS_AT_HALF_WIDTH
    long = len(table.rows) > _ROWS_IN_PLAIN_VIEW
    title = _text(table.title)
    yield f'<div class="card{" wide" * wide}{" long" * long}">'
    yield (
        f"<h3>{title} <small>{len(table.rows):,} rows</small></h3>" if long else f"<h3>{title}</h3>"
    )
    yield f'<div class="scroll" tabindex="0" role="region" aria-label="{title}"><table>'
    yield f"<thead>{row(table.header, 'th')}</thead><tbody>"
    yield from (row(cells, "td") for cells in table.rows)
    yield "</tbody></table></div>"
    yield f'<p class="caption">{_text(table.caption)}</p></div>'
