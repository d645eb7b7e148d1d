"""A report as one HTML file that needs nothing else: no script, and its plots inline."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

from agent.trial.report import TITLES, Report, conclusions, format_estimate, headline, table

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 66em; margin: 2em auto;
  padding: 0 1em }
h1 { font-size: 1.35em } h2 { font-size: 1.1em; margin-top: 1.8em }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
td, th { text-align: left; padding: .35em .8em; border-bottom: 1px solid #dde3ea }
.finding { background: #eef4fb; border-left: 4px solid #2563c9; padding: .6em 1em }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(20em, 1fr)); gap: 1em 2em }
figure { margin: 0 } figcaption { font-weight: 600 } svg { width: 100%; font-size: 12px }
.note { color: #5b6675 }
"""
_WIDTH, _ROW_HEIGHT = 340, 44
_METHOD = (
    "Intervals are 95%, from resampling playbacks and devices. A fallback counts against the arm "
    "that the playback was assigned to. Looking again and again until a difference shows raises "
    "the chance of a false one, so fix the trial's length beforehand."
)


def render_page(report: Report) -> str:
    arms = report["arms"]
    findings = "".join(f'<p class="finding">{escape(line)}</p>' for line in conclusions(report))
    plots = "".join(_plot(metric, {n: arm[metric] for n, arm in arms.items()}) for metric in TITLES)
    compared = {name: arm["minus_baseline"] for name, arm in list(arms.items())[1:]}
    differences = [["", *compared]] + [
        [title, *(format_estimate(m, leads[m], signed=True) for leads in compared.values())]
        for m, (title, _) in TITLES.items()
    ]
    details = [
        [
            key.title(),
            *(", ".join(f"{k}: {n}" for k, n in arm[key].items()) for arm in arms.values()),
        ]
        for key in ("endings", "players")
    ]
    against = (
        f"<h2>Against {escape(report['baseline'])}</h2>{_table(differences)}" if compared else ""
    )
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f"<title>Linkwise trial report</title><style>{_STYLE}</style>"
        f'<h1>{escape(headline(report))}</h1>{findings}<div class="plots">{plots}</div>'
        f"<h2>Arms</h2>{_table(table(report) + details)}{against}"
        f'<p class="note">{_METHOD}</p></html>\n'
    )


def _table(rows: Sequence[Iterable[str]]) -> str:
    def row(cells: Iterable[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{row(rows[0], 'th')}{''.join(row(cells, 'td') for cells in rows[1:])}</table>"


def _plot(metric: str, estimates: Mapping[str, dict[str, float | None]]) -> str:
    known = [value for e in estimates.values() for value in e.values() if value is not None]
    if not known:
        return ""
    lowest, span = min(known), max(known) - min(known) or 1.0
    marks = []
    for index, (name, estimate) in enumerate(estimates.items()):
        y = _ROW_HEIGHT * index + 30
        label = f"{name}: {format_estimate(metric, estimate)}"
        marks.append(f'<text y="{y - 12}">{escape(label)}</text>')
        marks.append(f'<path d="M0 {y}H{_WIDTH}" stroke="#dde3ea"/>')
        x = {
            k: 8 + (v - lowest) / span * (_WIDTH - 16) for k, v in estimate.items() if v is not None
        }
        if "low" in x:
            bar = f"M{x['low']:.1f} {y}H{x['high']:.1f}"
            marks.append(f'<path d="{bar}" stroke="#8db1ea" stroke-width="6"/>')
        if "mean" in x:
            marks.append(f'<circle cx="{x["mean"]:.1f}" cy="{y}" r="5" fill="#2563c9"/>')
    box = f"0 0 {_WIDTH} {_ROW_HEIGHT * len(estimates)}"
    caption = f"<figcaption>{TITLES[metric][0]}</figcaption>"
    return f'<figure>{caption}<svg viewBox="{box}" role="img">{"".join(marks)}</svg></figure>'
