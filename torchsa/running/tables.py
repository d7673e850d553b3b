"""Results as tables, for a terminal and for a notebook. Users' text in them stays text."""

import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple


class Table(NamedTuple):
    """Rows of cells under a header, and notes. The first `left` columns are aligned left."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    left: int = 1

    def text(self) -> str:
        table = [[as_text(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*table)]
        lines = [
            "  ".join(
                cell.ljust(width) if place < self.left else cell.rjust(width)
                for place, (cell, width) in enumerate(zip(row, widths))
            ).rstrip()
            for row in table
        ]
        notes = [textwrap.fill(as_text(note), 100, subsequent_indent="  ") for note in self.notes]
        return "\n".join([lines[0], "-" * max(map(len, lines)), *lines[1:], *notes])

    def html(self) -> str:
        head = f"<thead><tr>{as_html('th', self.header)}</tr></thead>"
        body = "".join(f"<tr>{as_html('td', row)}</tr>" for row in self.rows)
        return f"<table>{head}<tbody>{body}</tbody></table>{as_html('p', self.notes)}"


class Tabular:
    """A result that prints as its table."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def html_of(shown: str | Tabular) -> str:
    """A result's table, or plain text with a paragraph for each line."""
    return as_html("p", shown.splitlines()) if isinstance(shown, str) else shown._repr_html_()


def as_text(text: str) -> str:
    """Without control characters, which a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def as_html(tag: str, texts: Sequence[str]) -> str:
    """An element for each text, all on one line."""
    return "".join(f"<{tag}>{html.escape(as_text(text))}</{tag}>" for text in texts)
