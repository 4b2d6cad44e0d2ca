"""The frame of a report: one HTML page that needs no network and runs no script."""

from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version
from importlib.resources import files

from stim_insitu._base.progress import progress
from stim_insitu._report import markup
from stim_insitu._report.markup import Html, tag
from stim_insitu._report.subject import Unavailable

_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">"
    '<link rel="icon" href="data:,">'
)


def document(
    title: str, header: Iterable[Html], contents: Mapping[str, tuple[str, Iterator[Html]]]
) -> str:
    """The page's text. `contents` has each section's heading and parts, by its id."""
    written = []
    with progress("drawing", total=len(contents), unit="sections") as advance:
        for name, (heading, parts) in contents.items():
            written.append(tag("section", tag("h2", heading), *or_reason(parts), id=name))
            advance(1)
    links = (tag("a", heading, href=f"#{name}") for name, (heading, _) in contents.items())
    style = Html(files(__package__).joinpath("page.css").read_text(encoding="utf-8"))
    page = tag(
        "html",
        tag("head", _HEAD, tag("title", title), tag("style", style)),
        tag(
            "body",
            tag("header", *header),
            tag("nav", tag("div", *links)),
            tag("main", *written),
            tag("footer", f"Made by stim-insitu {version('stim-insitu')}."),
        ),
        lang="en",
    )
    # In ASCII, the page survives whatever encoding it is saved in.
    return f"<!DOCTYPE html>\n{page}\n".encode("ascii", "xmlcharrefreplace").decode()


def or_reason(parts: Iterator[Html]) -> Iterator[Html]:
    """A section's parts, and then the reason if the rest cannot be given."""
    try:
        yield from parts
    except Unavailable as reason:
        yield markup.absent(str(reason))


def card(section: str, name: str, value: str, detail: str, style: str = "") -> Html:
    return tag("a", name, tag("strong", value), detail, href=f"#{section}", class_=f"card {style}")
