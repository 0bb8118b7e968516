"""A table of text, and the formats that it is shown in."""

import re
from typing import NamedTuple

from tabulate import tabulate


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    notes: tuple[str, ...] = ()
    bold: frozenset[tuple[int, int]] = frozenset()  # in LaTeX, as (row, column)
    bold_means: str = ""

    def _format(self, style: str) -> str:
        # tabulate 0.9 cannot align a table with no rows.
        align = ["left"] + ["right"] * (len(self.header) - 1) if self.rows else None
        return tabulate(self.rows, self.header, style, disable_numparse=True, colalign=align)

    def as_text(self) -> str:
        return "\n".join([self.title, self._format("simple"), *self.notes])

    def as_markdown(self) -> str:
        header, *rows = (
            [re.sub(r"([|<*`\\])", r"\\\1", cell) for cell in row]
            for row in [self.header, *self.rows]
        )
        table = self._replace(header=header, rows=rows)._format("pipe")
        return "\n\n".join([f"**{self.title}**", table, *self.notes])

    def as_latex(self) -> str:
        texts = filter(None, (self.title, *self.notes, self.bold_means))
        comments = [f"% {' '.join(text.split())}" for text in texts]
        # tabulate escapes every cell, so the bold ones pass through it between control characters.
        rows = [
            [f"\2{cell}\3" if (r, c) in self.bold else cell for c, cell in enumerate(row)]
            for r, row in enumerate(self.rows)
        ]
        table = self._replace(rows=rows)._format("latex_booktabs").replace("±", r"$\pm$")
        return "\n".join([*comments, re.sub("\2(.*?)\3", r"\\textbf{\1}", table)])


def percent(value: float | None, digits: int = 2) -> str:
    return "-" if value is None else f"{value:.{digits}f}"
