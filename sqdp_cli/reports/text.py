"""A table as CSV, Markdown and LaTeX. In each of them, text stays text."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from tabulate import tabulate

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


@dataclass
class Table:
    caption: str
    headers: list[tuple[str, str]]  # a column's group, which may be empty, and its own name
    rows: list[list[str]]
    text_columns: int = 1  # the rest are figures
    notes: list[str] = field(default_factory=list)

    def flat_headers(self) -> list[str]:
        return [f"{group}: {name}" if group else name for group, name in self.headers]

    def to_csv(self) -> str:
        return csv_text(self.flat_headers(), self.rows)

    def to_terminal(self) -> str:
        """Each group's name stands above its first column."""
        firsts = [group * (i == 0 or group != self.headers[i - 1][0]) for i, (group, _) in enumerate(self.headers)]
        headers = [
            f"{first}\n{name}" if any(firsts) else name for first, (_, name) in zip(firsts, self.headers, strict=True)
        ]
        rows = [[_one_line(cell) for cell in row] for row in self.rows]
        return "\n".join([_one_line(self.caption), "", self._tabulate(rows, headers, "simple"), *self.notes]) + "\n"

    def to_markdown(self) -> str:
        rows = [[markdown(cell) for cell in row] for row in self.rows]
        body = self._tabulate(rows, [markdown(header) for header in self.flat_headers()], "pipe")
        caption = [f"**{markdown(self.caption)}**"] if self.caption else []
        return "\n\n".join([*caption, body, *map(markdown, self.notes)]) + "\n"

    def to_latex(self) -> str:
        def line(cells: Iterable[str]) -> str:
            return " & ".join(cells) + r" \\ \hline"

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
        lines += [line(map(latex, row)) for row in self.rows]
        caption = _with_symbols(" ".join([self.caption.removesuffix(".") + ".", *self.notes]))
        return "\n".join([*lines, r"\end{tabular}", rf"\caption{{{caption}}}", r"\end{table}", r"\sqdpend", ""])

    def _tabulate(self, rows: list[list[str]], headers: list[str], style: str) -> str:
        alignment = ["left" if i < self.text_columns else "right" for i in range(len(headers))] if rows else None
        return str(tabulate(rows, headers, tablefmt=style, disable_numparse=True, colalign=alignment))


def csv_text(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def as_text(cell: Any) -> Any:
        """A spreadsheet would run a cell such as =1+1. A leading apostrophe marks it as text."""
        if (
            isinstance(cell, str)
            and cell.lstrip().startswith(("=", "+", "-", "@"))
            and not re.match(r"-[\d.e+-]+($|/| \()", cell)
        ):
            return "'" + cell
        return cell

    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerows([map(as_text, headers), *(map(as_text, row) for row in rows)])
    return file.getvalue()


def _one_line(text: str) -> str:
    return " ".join("".join(char if char.isprintable() else " " for char in text).split())


def markdown(text: str) -> str:
    return re.sub(r"([\\`*_|<>\[\]~$&#])", r"\\\1", _one_line(text))


def latex(text: str) -> str:
    return "".join(_LATEX.get(char) or _latex_letter(char) for char in unicodedata.normalize("NFC", _one_line(text)))


def _latex_letter(char: str) -> str:
    """LaTeX's default fonts have most accented Latin letters, and Greek in formulas."""
    name = unicodedata.name(unicodedata.normalize("NFKC", char)[0], "")
    if (
        char.isascii()
        or char in "ßæÆøØœŒ°±€\N{MULTIPLICATION SIGN}"
        or (ord(char) < 256 and re.match("LATIN.* WITH ", name))
    ):
        return char
    if name.startswith("GREEK SMALL LETTER") and (letter := name.split()[-1].lower()) in _GREEK.split():
        return "$\\" + letter.replace("lamda", "lambda") + "$"
    plain = unicodedata.normalize("NFKD", char).encode("ascii", "ignore").decode()
    return plain if plain.isalnum() else f"(U+{ord(char):04X})"


def _with_symbols(text: str) -> str:
    pattern = rf"(?<![\w\\])({'|'.join(_SYMBOLS)})(?= =)|^lambda0$"
    return re.sub(pattern, lambda found: f"${_SYMBOLS[found[0]]}$", latex(text))
