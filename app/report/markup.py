"""HTML in which every plain string is escaped, so that a user's text stays text."""

import html
import math
from collections.abc import Iterable, Sequence

MAX_ROWS = 2000
MAX_CHARACTERS = 2000


class Html(str):
    """Already markup."""


def printable(text: object) -> str:
    """Without control characters, which an SVG cannot hold and which could reorder the text around them."""
    return "".join(c if c.isprintable() else " " for c in str(text))


def tag(name: str, /, *children: object, **attributes: str) -> Html:
    listed = "".join(
        f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items() if value
    )
    if name in ("img", "meta"):
        return Html(f"<{name}{listed}>")
    inner = "".join(c if isinstance(c, Html) else html.escape(str(c)) for c in children)
    return Html(f"<{name}{listed}>{inner}</{name}>")


def note(text: str) -> Html:
    return tag("p", text, class_="note")


def warnings(texts: Iterable[str]) -> list[Html]:
    return [tag("p", printable(text), class_="warning") for text in texts]


def table(headings: Sequence[str], rows: Sequence[Sequence[object]], align: str) -> Html:
    """`align` has a letter per column: `r` for numbers, `l` for short words, `t` for running text."""
    head = tag("tr", *(tag("th", text, class_=side) for text, side in zip(headings, align, strict=True)))
    body = [
        tag("tr", *(tag("td", _cell(cell), class_=side) for cell, side in zip(row, align, strict=True)))
        for row in rows[:MAX_ROWS]
    ]
    more = note(f"{len(rows) - MAX_ROWS} further rows are left out.") if len(rows) > MAX_ROWS else ""
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), more, class_="scroll")


def _cell(value: object) -> str:
    return value if isinstance(value, Html) else printable(str(value)[:MAX_CHARACTERS])


def number(value: object, digits: int = 3, scale: float = 1.0) -> str:
    """To `digits` significant figures, never with an exponent; a dash for what is not known."""
    if not isinstance(value, int | float) or not math.isfinite(value):
        return "–"
    value *= scale
    decimals = digits - 1 - math.floor(math.log10(abs(value))) if value else 0
    return f"{value:.{min(max(decimals, 0), 9)}f}".replace("-", "−")


def clock(t_s: float) -> str:
    """m:ss.s, or h:mm:ss.s."""
    minutes, tenths = divmod(round(10 * max(t_s, 0)), 600)
    hours, minutes = divmod(minutes, 60)
    return (f"{hours}:{minutes:02}" if hours else str(minutes)) + f":{tenths / 10:04.1f}"
