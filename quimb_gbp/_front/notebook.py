"""Tables for notebooks."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape


def html_table(cells: Sequence[Sequence[str]], caption: str = "") -> str:
    """The first row is the head. All text stays plain."""
    rows = [
        "".join(f"<{tag}>{escape(text)}</{tag}>" for text in row)
        for tag, row in zip(["th", *["td"] * len(cells)], cells)
    ]
    top = f"<caption>{escape(caption)}</caption>" if caption else ""
    return f"<table>{top}{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
