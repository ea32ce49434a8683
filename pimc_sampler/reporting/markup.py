"""The pieces of an HTML page. Each escapes the text that it is given."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

from pimc_sampler.reporting import plots

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1c2430; margin: 1.5em auto; padding: 0 1em; }
table { border-collapse: collapse; margin: .6em 0; font-variant-numeric: tabular-nums; }
th, td { padding: .25em 1.2em .25em 0; text-align: left; border-bottom: 1px solid #d5dae1; }
th { overflow-wrap: normal; }
pre { font: inherit; white-space: pre-wrap; }
img { max-width: 100%; }
.runs { display: grid; gap: 0 1.5em; grid-auto-flow: column; grid-auto-columns: minmax(18em, 1fr); }
.runs > div { overflow-x: auto; overflow-wrap: anywhere; }
.verdict { border-left: .4em solid #1a7f37; background: #eaf6ed; padding: .5em 1em; }
.fault { border-color: #b54708; background: #fdf1e3; }
.verdict ul { margin: .3em 0; padding-left: 1.2em; }
"""


def page(sections: Iterable[str], n_columns: int) -> str:
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>pimc-sampler report</title><style>{_STYLE}</style></head>"
        f'<body style="max-width: {20 + 40 * n_columns}em"><h1>pimc-sampler report</h1>'
        f"{''.join(sections)}</body></html>"
    )


def section(title: str, columns: Iterable[tuple[str, str]]) -> str:
    """Set columns side by side under a title. Each has a label, perhaps empty, and its HTML."""
    cells = (
        f"<div>{f'<h3>{escape(label)}</h3>' if label else ''}{content}</div>"
        for label, content in columns
    )
    return f'<h2>{escape(title)}</h2><div class="runs">{"".join(cells)}</div>'


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"


def text(lines: str) -> str:
    return f"<pre>{escape(lines)}</pre>"


def verdict(headline: str, is_sound: bool, notes: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    style = "verdict" if is_sound else "verdict fault"
    return f'<div class="{style}"><b>{escape(headline)}</b><ul>{items}</ul></div>'


def image(title: str, draw: Callable[[], Any]) -> str:
    with plots.plain_text() as plt, plt.ioff(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the verdict has said all that these would
        open_before = set(plt.get_fignums())
        buffer = io.BytesIO()
        try:
            draw().savefig(buffer, format="png", dpi=95)
        except (ValueError, KeyError, IndexError, OverflowError) as error:
            # A run that is too short or too sick to plot is when its verdict is needed most.
            return f"<p>This could not be drawn: {escape(str(error))}</p>"
        finally:
            for number in set(plt.get_fignums()) - open_before:
                plt.close(number)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{encoded}">'
