"""HTML in which text stays text: everything is escaped unless it is already `Html`."""

from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources
from numbers import Integral, Real

MARK = '<meta name="generator" content="gp-report">'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Html(str):
    """Markup that this package made."""


def joined(parts: Iterable[object]) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(shown(part)) for part in parts))


def shown(value: object) -> str:
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        return (
            ""
            if value != value
            else f"{float(value):,.0f}"
            if 1e4 <= abs(float(value)) < 1e9
            else f"{value:.4g}"
        )
    return "" if value is None else str(value)


def tag(name: str, *content: object, **attributes: str) -> Html:
    listed = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{listed}>" + ("" if name == "img" else f"{joined(content)}</{name}>\n"))


def table(names: Sequence[str], rows: Iterable[Sequence[object]], caption: str = "") -> Html:
    if not (rows := list(rows)):
        return Html()
    kinds = [
        "number" if any(isinstance(cell, Real) for cell in column) else "text"
        for column in zip(*rows, strict=True)
    ]

    def line(cells: Sequence[object], name: str) -> Html:
        return tag(
            "tr", *(tag(name, cell, class_=kind) for cell, kind in zip(cells, kinds, strict=True))
        )

    parts = tag("thead", line(names, "th")), tag("tbody", *(line(row, "td") for row in rows))
    return tag(
        "div", tag("table", tag("caption", caption) if caption else "", *parts), class_="table"
    )


def side_by_side(*parts: Html) -> Html:
    return tag("div", *parts, class_="row") if any(parts) else Html()


def page(title: str, lead: Html, sections: dict[str, Html]) -> str:
    style = (resources.files(__package__) / "style.css").read_text(encoding="utf-8")
    filled = {f"s{k}": item for k, item in enumerate(sections.items()) if item[1]}
    links = tag("nav", *(tag("a", name, href=f"#{key}") for key, (name, _) in filled.items()))
    body = (
        tag("section", tag("h2", name), content, id=key) for key, (name, content) in filled.items()
    )
    head = (
        f'<meta charset="utf-8">{MARK}<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width">{tag("title", title)}<style>{style}</style>'
    )
    whole = tag("body", tag("h1", title), lead, links, *body)
    return f'<!doctype html>\n<html lang="en"><head>{head}</head>{whole}</html>\n'
