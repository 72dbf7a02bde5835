"""Building HTML in which all text is escaped unless it is already `Html`."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: white;
  max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere;
  print-color-adjust: exact; -webkit-print-color-adjust: exact; }
h1 { margin-bottom: 0; line-height: 1.2; }
h2 { margin: 2rem 0 .6rem; border-bottom: 1px solid #c8ced8; }
h3 { margin: 1.8rem 0 .3rem; font-size: 1.2rem; }
figure { margin: 1rem 0; }
img { display: block; max-width: 100%; }
.note, figcaption { color: #505a68; font-size: .85rem; }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.2rem .2rem 0; }
th { overflow-wrap: normal; font-size: .85rem; vertical-align: bottom; }
td { max-width: 22rem; }
tr { border-bottom: 1px solid #e0e4ea; }
.halves { display: flex; flex-wrap: wrap; column-gap: 2rem; align-items: start; font-size: .85rem; }
.causes td { max-width: none; }
.causes td + td { width: 47%; }
code { font-size: .85rem; white-space: pre-wrap; }
.bar { display: inline-block; height: .7rem; margin-right: .4rem; background: #0072b2; }
.box { padding: .5rem .9rem; margin: .5rem 0; border-left: 4px solid; white-space: pre-line; }
.grade { padding: .05rem .5rem; border-left: 4px solid; display: inline-block; }
td .grade { white-space: nowrap; }
.answer { font-size: 1.2rem; font-weight: 600; background: #eaf2f9; border-color: #0072b2; }
.good { background: #e6f4ea; border-color: #2e7d4a; }
.fair, .doubtful { background: #fdf3d7; border-color: #c98a00; }
.poor, .warning { background: #fce8e3; border-color: #c2321f; }
.unknown, .untested { background: #f0f2f5; border-color: #8792a2; }
@page { margin: 16mm; }
@media print {
  html { font-size: 13px; }
  img { zoom: .78; }
  body { font-size: 12.5px; margin: 0; padding: 0; max-width: none; }
  h2, h3, h3 + .box { break-after: avoid; }
  section, figure, tr, .box, .shares { break-inside: avoid; }
}
"""
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
DOTS_AN_INCH = 150


class Html(str):
    """Text that is safe to put in the page as it is."""


def join(parts: Iterable[object]) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(str(part)) for part in parts))


def tag(name: str, *children: object, **attributes: object) -> Html:
    """Write ``class_`` for the attribute ``class``."""
    listed = "".join(f' {k.rstrip("_")}="{escape(str(v))}"' for k, v in attributes.items())
    end = "" if name in ("img", "meta") else f"</{name}>"
    return Html(f"<{name}{listed}>{join(children)}{end}")


def note(text: str) -> Html:
    return tag("p", text, class_="note")


def table(header: Sequence[object], rows: Iterable[Sequence[object]], **attributes: object) -> Html:
    head = [tag("thead", tag("tr", *(tag("th", cell) for cell in header)))] if header else []
    body = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    return tag("table", *head, tag("tbody", *body), **attributes)


def figure(picture: Any, caption: str) -> Html:
    """Embed a Matplotlib figure. The caption also stands for it, to those who cannot see it."""
    data = io.BytesIO()
    picture.savefig(data, format="png", dpi=DOTS_AN_INCH, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()
    image = tag("img", src=source, alt=caption, width=round(96 * picture.get_figwidth()))
    return tag("figure", image, tag("figcaption", caption))


def document(title: str, body: Iterable[Html]) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": POLICY}),
        Html('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", title),
        tag("style", Html(STYLE)),
    )
    return "<!DOCTYPE html>\n" + tag("html", head, tag("body", Html("\n".join(body))), lang="en")
