"""A table as CSV, Markdown and LaTeX. In each of them, text stays text."""

import csv
import io
import itertools
import re
import string
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from tabulate import tabulate

from sqdp_cli.reports import terminal

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",
    "*": "{*}",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "<=": r"$\leq$",
    ">=": r"$\geq$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
    "→": r"$\to$",
    "\N{MINUS SIGN}": "$-$",
}
_SYMBOLS = {
    "mu": r"\mu",
    "lambda0": r"\lambda_0",
    "eps": r"\varepsilon",
    "alpha": r"\alpha",
    "beta": r"\beta",
    "x0": "x_0",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lamda mu nu xi pi rho sigma tau phi chi psi omega"
# The first line makes the file a document of its own, unless it is read by \input inside one.
_LATEX_START = (
    r"\ifx\documentclass\usepackage\def\sqdpend{}\else\documentclass{article}"
    r"\usepackage[a3paper,landscape,margin=1cm]{geometry}\begin{document}\def\sqdpend{\end{document}}\fi"
)


class Mark(NamedTuple):
    """A caveat on a cell. It is a letter with a footnote, or `words` in CSV, which has no footnotes."""

    words: str
    footnote: str
    share: str = ""  # of the cell's runs, if not all


class Cell(NamedTuple):
    text: str
    marks: Sequence[Mark] = ()


@dataclass
class Table:
    caption: str
    headers: list[tuple[str, str]]  # a column's group, which may be empty, and its own name
    rows: Sequence[Sequence[str | Cell]]
    text_columns: int = 1  # the rest are figures
    notes: list[str] = field(default_factory=list)

    def flat_headers(self) -> list[str]:
        return [f"{group}: {name}" if group else name for group, name in self.headers]

    def to_csv(self) -> str:
        def in_words(mark: Mark) -> str:
            return f"{mark.share}: {mark.words}" if mark.share else mark.words

        rows = [[_marked(cell.text, map(in_words, cell.marks)) for cell in row] for row in self._cells()]
        return csv_text(self.flat_headers(), rows)

    def to_terminal(self) -> str:
        rows, notes = self._footnoted()
        columns = [
            terminal.Column(
                _one_line(group), _one_line(name), [_one_line(row[i]) for row in rows], i < self.text_columns
            )
            for i, (group, name) in enumerate(self.headers)
        ]
        caption = terminal.wrapped(_one_line(self.caption))
        notes = [terminal.wrapped(_one_line(note), later="    ") for note in notes]
        return "\n".join([caption, "", terminal.fitted(columns), *notes]) + "\n"

    def to_markdown(self) -> str:
        rows, notes = self._footnoted()
        headers = [markdown(header) for header in self.flat_headers()]
        alignment = ["left" if i < self.text_columns else "right" for i in range(len(headers))] if rows else None
        cells = [[markdown(cell) for cell in row] for row in rows]
        body = str(tabulate(cells, headers, tablefmt="pipe", disable_numparse=True, colalign=alignment))
        caption = [f"**{markdown(self.caption)}**"] if self.caption else []
        return "\n\n".join([*caption, body, *map(markdown, notes)]) + "\n"

    def to_latex(self) -> str:
        def line(cells: Iterable[str]) -> str:
            return " & ".join(cells) + r" \\ \hline"

        rows, notes = self._footnoted()
        lines = [
            _LATEX_START,
            r"\begin{table}[ht]",
            r"\centering",
            r"\begin{tabular}{|" + "c|" * len(self.headers) + "}",
            r"\hline",
        ]
        if any(group for group, _ in self.headers):
            spans = [
                (group, len(list(columns))) for group, columns in itertools.groupby(group for group, _ in self.headers)
            ]
            lines.append(line(rf"\multicolumn{{{span}}}{{|c|}}{{{_with_symbols(group)}}}" for group, span in spans))
        lines.append(line(_with_symbols(name) for _, name in self.headers))
        lines += [line(map(latex, row)) for row in rows]
        caption = _with_symbols(" ".join([self.caption.removesuffix(".") + ".", *notes]))
        return "\n".join([*lines, r"\end{tabular}", rf"\caption{{{caption}}}", r"\end{table}", r"\sqdpend", ""])

    def _cells(self) -> list[list[Cell]]:
        return [[Cell(cell) if isinstance(cell, str) else cell for cell in row] for row in self.rows]

    def _footnoted(self) -> tuple[list[list[str]], list[str]]:
        """The rows with a letter for each mark, and the footnotes followed by the table's other notes."""
        cells = self._cells()
        footnotes = dict.fromkeys(mark.footnote for row in cells for cell in row for mark in cell.marks)
        letters = {footnote: _letter(number) for number, footnote in enumerate(footnotes)}

        def as_letter(mark: Mark) -> str:
            return f"{letters[mark.footnote]}: {mark.share}" if mark.share else letters[mark.footnote]

        rows = [[_marked(cell.text, map(as_letter, cell.marks)) for cell in row] for row in cells]
        return rows, [f"({letter}) {footnote}" for footnote, letter in letters.items()] + self.notes


def _letter(number: int) -> str:
    """a to z, then a1 to z1, and so on."""
    lap, place = divmod(number, len(string.ascii_lowercase))
    return f"{string.ascii_lowercase[place]}{lap or ''}"


def _marked(text: str, marks: Iterable[str]) -> str:
    listed = "; ".join(marks)
    return f"{text} ({listed})".strip() if listed else text


def status_mark(status: str, share: str = "") -> Mark:
    """For a run that did not converge."""
    words = status.replace("_", " ")
    footnote = f"Stopped at the {words}, without converging." if status.endswith("limit") else f"{words.capitalize()}."
    return Mark(words, footnote, share)


def csv_text(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def as_text(cell: Any) -> Any:
        """A spreadsheet would run a cell such as =1+1. A leading apostrophe marks it as text."""
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return "'" + cell if is_formula and not re.match(r"-[\d.e+-]+($|/| \()", cell) else cell

    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerows([map(as_text, headers), *(map(as_text, row) for row in rows)])
    return file.getvalue()


def _one_line(text: str) -> str:
    return " ".join("".join(char if char.isprintable() else " " for char in text).split())


def markdown(text: str) -> str:
    return re.sub(r"([\\`*_|<>\[\]~$&#])", r"\\\1", _one_line(text))


def latex(text: str) -> str:
    signs = re.findall("[<>]=|.", unicodedata.normalize("NFC", _one_line(text)))
    return "".join(_LATEX.get(sign) or _latex_letter(sign) for sign in signs)


def _latex_letter(char: str) -> str:
    """LaTeX's default fonts have most accented Latin letters, and Greek in formulas."""
    name = unicodedata.name(unicodedata.normalize("NFKC", char)[0], "")
    is_accented = ord(char) < 256 and re.match("LATIN.* WITH ", name)
    if char.isascii() or is_accented or char in "ßæÆøØœŒ°±€\N{MULTIPLICATION SIGN}":
        return char
    if name.startswith("GREEK SMALL LETTER") and (letter := name.split()[-1].lower()) in _GREEK.split():
        return "$\\" + letter.replace("lamda", "lambda") + "$"
    plain = unicodedata.normalize("NFKD", char).encode("ascii", "ignore").decode()
    return plain if plain.isalnum() else f"(U+{ord(char):04X})"


def _with_symbols(text: str) -> str:
    pattern = rf"(?<![\w\\])({'|'.join(_SYMBOLS)})(?= =)|^lambda0$"
    return re.sub(pattern, lambda found: f"${_SYMBOLS[found[0]]}$", latex(text))
