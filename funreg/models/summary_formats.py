"""A statsmodels `Summary` in which the user's names stay text in every format."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from funreg._latex import as_latex

WIDTH = 78


@dataclass
class Grid:
    """The cells of a table with `headers` and a first column of labels, or of a heading with a `title`."""

    rows: list[list[str]]
    headers: list[str] | None = None
    title: str | None = None

    @classmethod
    def of(cls, table: SimpleTable) -> "Grid":
        """The cells that a table has now."""
        lines = [[str(cell.data).strip() for cell in row] for row in table]
        has_headers = table[0][-1].datatype == "header"
        return cls(lines[has_headers:], lines[0] if has_headers else None, table.title or None)

    @property
    def lines(self) -> list[list[str]]:
        return [self.headers, *self.rows] if self.headers else self.rows

    def widths(self, total: int = 0) -> list[int]:
        """The columns' widths, stretched until they add up to `total` with the spaces between them."""
        widths = [max(map(len, column)) + 1 for column in zip(*self.lines, strict=True)]
        stretched = range(1, len(widths)) if self.headers else (1, 3)
        for j in range(total - sum(widths) - len(widths) + 1):
            widths[stretched[j % len(stretched)]] += 1
        return widths

    def table(self, escape: Callable[[str], str] = str, width: int = 0) -> SimpleTable:
        rows = [[escape(cell) for cell in row] for row in self.rows]
        widths = self.widths(width)
        text = {**fmt_params, "colsep": " ", "colwidths": widths, "data_fmts": ["%s"], "stubs_align": "l"}
        latex: dict[str, object] = {"replacements": {}}
        title = self.title and escape(self.title)
        if self.headers:
            stubs = [row[0] for row in rows]
            headers = list(map(escape, self.headers[1:]))
            return SimpleTable([row[1:] for row in rows], headers, stubs, title, txt_fmt=text, ltx_fmt=latex)
        text["data_aligns"] = "lrlr"
        rows = [[a, b, " " + c, d] for a, b, c, d in rows]
        return SimpleTable(rows, title=title, txt_fmt=text, ltx_fmt={**latex, "data_aligns": "lrlr"})


class LiteralSummary(Summary):
    """statsmodels writes cells as they are, so that a level such as `<5` or `a, b` would break the output."""

    def __init__(self, grids: list[Grid], notes: list[str]) -> None:
        super().__init__()
        width = max(WIDTH, *(sum(widths := grid.widths()) + len(widths) - 1 for grid in grids))
        self.tables = [grid.table(width=width) for grid in grids]
        self._own = list(self.tables)
        self._unwrapped = {textwrap.fill(note, width, subsequent_indent="  "): note for note in notes}
        self.extra_txt = "\n".join(self._unwrapped)

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add lines below the notes. statsmodels would replace them, and with them the fit's warnings."""
        lines = [etext] if isinstance(etext, str) else list(etext)
        self.extra_txt = "\n".join([self.extra_txt, *lines] if self.extra_txt else lines)

    @property
    def _notes(self) -> list[str]:
        text = self.extra_txt or ""
        for wrapped, note in self._unwrapped.items():
            text = text.replace(wrapped, note)
        return text.splitlines()

    def _escaped(self, escape: Callable[[str], str]) -> list[SimpleTable]:
        """The tables as they now stand. Those that the user added are left as they are."""
        is_own = {id(table) for table in self._own}
        return [Grid.of(table).table(escape) if id(table) in is_own else table for table in self.tables]

    def as_html(self) -> str:
        tables = (table.as_html() for table in self._escaped(html.escape))
        # Jupyter would take the text between two dollar signs for mathematics.
        body = "\n".join([*tables, f"<p>{'<br/>'.join(map(html.escape, self._notes))}</p>"])
        return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'

    def as_latex(self) -> str:
        tables = (table.as_latex_tabular() for table in self._escaped(as_latex))
        return "\n\n".join([*tables, " \\newline\n".join(map(as_latex, self._notes))])

    def as_csv(self) -> str:
        text = io.StringIO()
        for lines in (*(Grid.of(table).lines for table in self.tables), [[note] for note in self._notes]):
            csv.writer(text, lineterminator="\n").writerows([*([_inert(cell) for cell in line] for line in lines), []])
        return text.getvalue()


def _inert(cell: str) -> str:
    """A cell that a spreadsheet reads as a number or as text, never as a formula."""
    if re.fullmatch(r"-?[\d,.]*(e[-+]\d+)?%?", cell):
        return cell.replace(",", "")
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
