"""The pieces of a self-contained HTML page. Every function takes plain text and returns markup."""

from __future__ import annotations

import io
import re
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

from ..drawing import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 1.2  # for each point, so that two plots fit side by side
_DRAWING = threading.Lock()
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 66rem; margin: 0 auto;
  padding: 1.5rem 1rem 4rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; margin: 0; line-height: 1.25; }
h2 { font-size: 1.3rem; margin: 2.2rem 0 .6rem; padding-bottom: .2rem; border-bottom: 1px solid #d5dae1; }
h3 { font-size: 1.05rem; margin: 1.6rem 0 .3rem; }
.note, figcaption { color: #556070; font-size: .9rem; }
.verdict { border-left: 6px solid; padding: .7rem 1rem; margin: .8rem 0; border-radius: 4px; }
.verdict strong { display: block; font-size: 1.1rem; }
.good { border-color: #2b8a3e; background: #ebf7ee; }
.fair { border-color: #d9950a; background: #fff6e0; }
.poor { border-color: #c92a2a; background: #fdeeee; }
.figures { display: flex; flex-wrap: wrap; gap: 1rem 2rem; align-items: flex-start; margin: .8rem 0; }
figure { margin: 0; max-width: 100%; break-inside: avoid; }
figcaption { width: 0; min-width: 100%; }
svg { max-width: 100%; height: auto; display: block; }
.table { overflow-x: auto; margin: .8rem 0; }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums; overflow-wrap: break-word; }
td:first-child { min-width: 4rem; }
th, td { padding: .25rem .9rem .25rem 0; text-align: left; vertical-align: top; border-bottom: 1px solid #e4e8ed; }
"""


def document(title: str, body: Iterable[str]) -> str:
    """A whole page around pieces of markup. Its policy forbids scripts and any request."""
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">\n"
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        + "\n".join([tag("h1", title), *body])
        + "\n</body>\n</html>\n"
    )


def tag(name: str, text: object, style: str = "") -> str:
    """One element, with a CSS class if `style` is given."""
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{escape(str(text), quote=False)}</{name}>"


def verdict(grade: str, headline: str, text: str) -> str:
    """A box coloured as "good", "fair" or "poor"."""
    return f'<div class="verdict {grade}">{tag("strong", headline)}{tag("span", text)}</div>'


def bullets(items: Sequence[str]) -> str:
    """A list, or nothing."""
    return "<ul>" + "".join(tag("li", item) for item in items) + "</ul>" if items else ""


def table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    """A table, whose floats get four significant digits."""
    lines = ["".join(tag("th", cell) for cell in header)]
    lines += ["".join(tag("td", number(cell) if isinstance(cell, float) else cell) for cell in row) for row in rows]
    return '<div class="table"><table>' + "".join(f"<tr>{line}</tr>" for line in lines) + "</table></div>"


def figures(plots: Iterable[tuple[Callable[[], Axes], str]]) -> str:
    """Plots side by side, each from a function that draws it and a caption."""
    drawn = [f"<figure>{_svg(draw)}{tag('figcaption', caption)}</figure>" for draw, caption in plots]
    return '<div class="figures">' + "".join(drawn) + "</div>"


def _svg(draw: Callable[[], Axes]) -> str:
    import matplotlib

    # The SVG writer takes its options only from rcParams, so they are set for one drawing and then put back.
    settings: Any = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    settings |= {"svg.fonttype": "none", "svg.hashsalt": "qqgp", "axes.formatter.limits": (-3, 5)}
    stream = io.StringIO()
    with _DRAWING, matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")  # the browser's job
        figure: Any = draw().figure
        unsigned = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(stream, format="svg", bbox_inches="tight", metadata=unsigned)
    svg = stream.getvalue()
    svg = re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])  # these ids would repeat from plot to plot
    svg = re.sub(r'(width|height)="([0-9.]+)pt"', lambda m: f'{m[1]}="{float(m[2]) * _PIXELS:.0f}"', svg, count=2)
    return re.sub(r' xmlns(:xlink)?="[^"]*"', "", svg, count=2).replace("<svg", '<svg role="img"', 1)
