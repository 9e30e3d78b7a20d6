"""Build every summary, as text, HTML and LaTeX."""

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from .._typing import Array

Cells = list[list[str]]  # A table's text, row by row.
Facts = list[tuple[str, str]]  # The labels and values at the head of a summary.

_WIDTH = 78
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?(e[-+]?\d+)?")
_LATEX = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    # LaTeX would read a bare bracket or star after a line break as an argument of the break.
    | {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}"}
)


def number(value: float) -> str:
    """Format a number with four decimals, or with more or an exponent if its size requires it."""
    size = abs(value)
    if size == float("inf"):
        return "unbounded"
    if size == 0 or 0.01 <= size < 1e6:
        return f"{value:.4f}" if size < 1e4 else f"{value:.1f}"
    return f"{value:.6f}" if 1e-4 <= size < 0.01 else f"{value:.3e}"


def column_format(estimates: Iterable[float], errors: Iterable[float]) -> Callable[[float], str]:
    """Choose one number format for a table, showing three digits of the smallest standard error."""
    least = min((error for error in errors if error > 0), default=1.0)
    largest = max((abs(value) for value in estimates if math.isfinite(value)), default=1.0)
    decimals = 2 - math.floor(math.log10(least))
    decimals = max(decimals, 4 if largest < 1e4 else 1)
    # Beyond thirteen characters, fixed-point notation is harder to read than scientific notation.
    spec = f".{decimals}f" if decimals <= 8 and largest < 10.0 ** (12 - decimals) else ".3e"
    return lambda value: "unbounded" if math.isinf(value) else format(value, spec)


def inference_header(use_t: bool, alpha: float) -> list[str]:
    """Return the column headings for the standard error, test and confidence interval."""
    letter = "t" if use_t else "z"
    return ["std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def coefficient_rows(
    names: list[str],
    estimates: Array,
    errors: Array,
    tests: Array,
    intervals: Array,
    labels: Mapping[int, str],
    shown: Callable[[float], str],
) -> Cells:
    """Format one row per parameter. A label, such as "fixed", replaces the standard error."""
    rows = []
    for j, (name, (t, p), (low, high)) in enumerate(zip(names, tests, intervals)):
        test = (
            ["", ""] if math.isnan(p) else [f"{t:.3f}" if abs(t) < 1e6 else f"{t:.2e}", f"{p:.3f}"]
        )
        inference = [shown(errors[j]), *test, shown(low), shown(high)]
        if j in labels:
            inference = [f"({labels[j]})", "", "", *(inference[-2:] if low < high else ["", ""])]
        rows.append([name, *map(shown, estimates[j]), *inference])
    return rows


def ratio_tables(rows: Cells, ratios: int) -> list[Cells]:
    """Split a table after the rows that hold ratios. The other parameters keep their heading."""
    header, *body = rows
    renamed = ["ratio" if label in ("coef", "mean") else label for label in header]
    return [[renamed, *body[:ratios]]] + [[header, *body[ratios:]]] * (len(body) > ratios)


def _text_table(rows: Cells, header: bool, aligns: str, width: int) -> list[str]:
    widths = [max(len(cell) for cell in column) for column in zip(*rows)]
    spare = width - sum(widths) - 2 * (len(widths) - 1)
    stretch = [j for j, align in enumerate(aligns) if align == "r"]
    for turn in range(max(spare, 0)):
        widths[stretch[turn % len(stretch)]] += 1
    lines = [
        "  ".join(
            cell.ljust(size) if align == "l" else cell.rjust(size)
            for cell, size, align in zip(row, widths, aligns)
        )
        for row in rows
    ]
    return [lines[0], "-" * len(lines[0]), *lines[1:]] if header else lines


def _csv_cell(cell: Any) -> str:
    """Prefix an apostrophe to a cell that a spreadsheet would otherwise run as a formula."""
    text = str(cell)
    runs = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if runs else text


def _csv(rows: Iterable[Iterable[Any]]) -> str:
    file = io.StringIO()
    # The writer quotes cells that contain a character of its line terminator, so use both CR and
    # LF.
    csv.writer(file, lineterminator="\r\n").writerows(map(_csv_cell, row) for row in rows)
    return file.getvalue().replace("\r\n", "\n")


class _Table(SimpleTable):
    """A statsmodels table whose CSV keeps each name in one cell, as text."""

    def as_csv(self, **options: Any) -> str:
        return _csv([[self.title]] * bool(self.title) + self.data).removesuffix("\n")


class _Summary(Summary):
    """A statsmodels summary in which names from the data stay text in every format.

    The statsmodels renderers pass HTML and several LaTeX characters through unescaped.
    """

    title = ""

    def _grids(self) -> list[tuple[Cells, bool, str]]:
        grids = []
        for position, table in enumerate(self.tables):
            rows = [[str(cell) for cell in row] for row in table.data]
            aligns = "l" + "r" * (len(rows[0]) - 1) if position else "lrlr"
            grids.append((rows, position > 0, aligns))
        return grids

    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        width = max(len(_text_table(*grid, _WIDTH)[0]) for grid in self._grids())
        lines = [self.title.center(width), "=" * width]
        for grid in self._grids():
            lines += [*_text_table(*grid, width), "=" * width]
        lines += [textwrap.fill(note, width, break_on_hyphens=False) for note in self._notes()]
        return "\n".join(line.rstrip() for line in lines)

    def as_csv(self) -> str:
        rows = [row for table in self.tables for row in table.data]
        return _csv([[self.title], *rows, *([note] for note in self._notes())])

    def as_html(self) -> str:
        parts = []
        for rows, header, aligns in self._grids():
            parts.append('<table class="simpletable">')
            if not header:
                parts.append(f"<caption>{html.escape(self.title)}</caption>")
            for i, row in enumerate(rows):
                tags = ["th" if align == "l" or (header and not i) else "td" for align in aligns]
                cells = (f"<{t}>{html.escape(c, quote=False)}</{t}>" for t, c in zip(tags, row))
                parts.append(f"<tr>{''.join(cells)}</tr>")
            parts.append("</table>")
        return "\n".join(parts + [f"<p>{html.escape(note)}</p>" for note in self._notes()])

    def as_latex(self) -> str:
        parts = [r"\begin{center}", rf"\textbf{{{self.title.translate(_LATEX)}}}", ""]
        for rows, header, aligns in self._grids():
            lines = [" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in rows]
            if header:
                lines.insert(1, r"\midrule")
            parts += [rf"\begin{{tabular}}{{{aligns}}}", r"\toprule", *lines, r"\bottomrule"]
            parts += [r"\end{tabular}", ""]
        notes = [note.translate(_LATEX) + "\n" for note in self._notes()]
        return "\n".join([*parts, r"\end{center}", *notes])


def build_summary(
    title: str, facts: Facts, tables: Sequence[Cells], notes: Sequence[str]
) -> Summary:
    """A summary with `facts` in two columns, then tables whose first rows are headers."""
    cells = [[f"{label}:", value] for label, value in facts] + [["", ""]] * (len(facts) % 2)
    half = len(cells) // 2
    top = [left + right for left, right in zip(cells[:half], cells[half:])]
    summary = _Summary()
    summary.title = title
    summary.tables = [_Table(top, title=title)]
    for header, *rows in tables:
        stubs = [row[0] for row in rows]
        body = [row[1:] for row in rows]
        table = _Table(body, headers=header[1:], stubs=stubs)
        table[0][0].data = header[0]
        summary.tables.append(table)
    if notes:
        summary.add_extra_txt(list(notes))
    return summary
