"""HTML from text and from Matplotlib. Whatever is not `Html` already is escaped."""

import base64
import html
import io
import re
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from stim_insitu._base.table import Table
from stim_insitu._report import marks
from stim_insitu._report.draw.chip import TOOLTIP
from stim_insitu._report.subject import Unavailable

_MOST_DOWNLOADED_ROWS = 8000
_LOOK = {
    "svg.fonttype": "none",
    "font.size": 9.5,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), marks.INK),
}
_LINK = re.compile(rf'<a xlink:href="{TOOLTIP}([^"]*)"[^>]*>(.*?)</a>', re.S)


class Html(str):
    """Markup that is safe as it stands."""


def _safe(part: str) -> str:
    return part if isinstance(part, Html) else html.escape(marks.printable(part))


def join(parts: Iterable[str]) -> Html:
    """The parts, one after the other."""
    return Html("".join(map(_safe, parts)))


def tag(element: str, *parts: str, **attributes: str) -> Html:
    """An element. An attribute's name may end in an underscore, to get past Python's keywords.

    >>> tag("p", "<script>", tag("b", "&"), class_="note")
    '<p class="note">&lt;script&gt;<b>&amp;</b></p>'
    """
    pairs = "".join(f' {name.rstrip("_")}="{_safe(value)}"' for name, value in attributes.items())
    if element == "input":  # It has no content and no closing tag.
        return Html(f"<{element}{pairs}>")
    return Html(f"<{element}{pairs}>{join(parts)}</{element}>")


def text(words: str, *, class_: str = "text") -> Html:
    """A paragraph, in which `backquotes` mark code."""
    parts = words.split("`") if words.count("`") % 2 == 0 else [words]
    return tag("p", *(tag("code", p) if k % 2 else p for k, p in enumerate(parts)), class_=class_)


def table(heads: Sequence[str], rows: Iterable[Sequence[str]], *, total: int = 0) -> Html:
    """A table. If it shows fewer rows than the `total`, it says so."""
    body = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    caption = Html()
    if total > len(body):
        caption = tag("caption", f"The first {len(body):,} of {total:,} rows.")
    head = tag("thead", tag("tr", *(tag("th", name) for name in heads)))
    return tag("div", tag("table", caption, head, tag("tbody", *body)), class_="scroll")


def folded(summary: str, *parts: str) -> Html:
    """Parts that stay hidden until the reader opens them."""
    return tag("details", tag("summary", summary), *parts)


def download(name: str, rows: Table) -> Html:
    """A link that saves the table as CSV, unless that would swell the page."""
    if len(rows) > _MOST_DOWNLOADED_ROWS:
        return Html()
    address = "data:text/csv;base64," + base64.b64encode(rows.to_csv().encode()).decode()
    link = tag("a", f"Save the numbers as {name}", href=Html(address), download=name)
    return tag("p", link, class_="save")


def tabs(name: str, panes: Sequence[tuple[str, Html]]) -> Html:
    """Panes of which one shows at a time. Radio buttons do it, so that the page needs no script."""
    if len(panes) == 1:
        return panes[0][1]
    parts = []
    for k, (title, pane) in enumerate(panes):
        state = {} if k else {"checked": ""}
        parts.append(tag("input", type="radio", name=name, id=f"{name}-{k}", **state))
        parts += [tag("label", title, for_=f"{name}-{k}"), tag("div", pane, class_="pane")]
    return tag("div", *parts, class_="tabs")


def pair(*parts: Html) -> Html:
    """Two figures side by side."""
    return tag("div", *parts, class_="pair")


def figure(
    draw: Callable[[Axes], None], caption: str, *, height: float, wide: bool = False
) -> Html:
    """A plot as inline SVG, or the reason why there is none. `height` is in inches."""
    # The salt keeps one drawing's ids from another's, and equal pages equal.
    look = {**_LOOK, "svg.hashsalt": f"{zlib.crc32(ascii(caption).encode())}"}
    with style.context(["default", look]), warnings.catch_warnings():
        # The browser draws the text, with fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        canvas, out = Figure((10.6 if wide else 5.2, height), layout="constrained"), io.StringIO()
        try:
            draw(canvas.add_subplot())
        except Unavailable as reason:
            return absent(str(reason))
        no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        canvas.savefig(out, format="svg", dpi=170, metadata=no_metadata, transparent=True)
    return tag("figure", tag("figcaption", caption), _inline(out.getvalue()))


def absent(reason: str) -> Html:
    """The paragraph that stands in for a plot that cannot be given."""
    return text(reason, class_="absent")


def _inline(svg: str) -> Html:
    """Matplotlib's SVG with real tooltips, no fixed size, and less text: no ids, fewer digits."""
    svg = _LINK.sub(r"<g><title>\1</title>\2</g>", svg[svg.index("<svg") :])
    svg = re.sub(r' xmlns(:xlink)?="[^"]*"| (?:width|height)="[\d.]+pt"', "", svg, count=4)
    svg = re.sub(r'<g id="[^"]*">', "<g>", svg.replace('<g id="core">', '<g class="core">'))

    def shorten(found: re.Match[str]) -> str:
        element = re.sub(r"\s+", " ", found[0])
        if element.startswith("<use"):
            return re.sub(r'(?<=\.\d\d)\d+(?=")', "", element)
        return (
            re.sub(r"(?<=\.\d\d)\d+(?= )", "", element) if "transform" not in element else element
        )

    svg = re.sub(r"<(?:path|use) [^>]*>", shorten, svg)
    svg = re.sub(r'(?<=data:image/png;base64,)[^"]{20000,}', _with_palette, svg)
    return Html(re.sub(r">\n\s*<", "><", svg))


def _with_palette(found: re.Match[str]) -> str:
    """A large image in 256 colours, which takes a fraction of the bytes."""
    out = io.BytesIO()
    with Image.open(io.BytesIO(base64.b64decode(found[0]))) as image:
        image.quantize(256, Image.Quantize.FASTOCTREE).save(out, "png")
    return base64.b64encode(out.getvalue()).decode()
