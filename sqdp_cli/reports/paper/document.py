"""README.md of a results folder: how far the paper reproduces."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from sqdp_cli.core.errors import InputError
from sqdp_cli.core.files import write_atomically
from sqdp_cli.reports.paper import deterministic, stochastic
from sqdp_cli.reports.paper.discrepancies import discrepancies
from sqdp_cli.reports.paper.results import MissingResultsError, Results, Section, Verdict, table
from sqdp_cli.reports.terminal import wrapped

_SECTIONS: dict[str, Callable[[Results], Section]] = {
    **{
        f"Table {number}: {name}": partial(deterministic.paper_table, config)
        for number, (config, name) in enumerate(deterministic.TABLES.items(), 1)
    },
    "A fair comparison on Tables 1-5": deterministic.fair_comparison,
    "Figure 1: two cuts": deterministic.figure_1,
    "Figure 2: MXHILB": deterministic.figure_2,
    "Table 6: SQDP and SDDP": stochastic.table_6,
    "Table 7: ten instances a row": stochastic.table_7,
    "SQDP and SDDP to a given accuracy": stochastic.to_accuracy,
    "Table 8: the assembly model": stochastic.table_8,
    "Where we differ, and why": discrepancies,
    "The level method's box": deterministic.level_box,
    "Our addition: Kelley beside QCSC": deterministic.kelley,
    "Our extension: matrix curvature": stochastic.matrix_curvature,
}
_VERDICT_WIDTH = 16
_INTRODUCTION = (
    "`sqdp report` wrote this page from the runs in this folder; `make tables` makes both afresh. The paper is "
    "Guigues and Washington, *Stochastic Quadratic Dynamic Programming*. Times from different machines and solvers "
    "compare badly, so only ratios between methods are compared. Times within a factor of 1.5 are a tie, since "
    "noise moves them as much, and much faster means more than that. Iteration counts agree if they are within 15%. "
    "That allows for rounding, by which QCSC takes from 174 to 186 iterations on MaxQuad with mu = 1, depending on the "
    "processor. A value has settled if it is within 1%."
)


def write_report(folder: Path) -> str:
    """Returns a summary for the terminal."""
    results = Results(folder)
    verdicts: list[Verdict] = []
    body = []
    for title, make in _SECTIONS.items():
        try:
            section = make(results)
        except MissingResultsError as missing:
            verdict = Verdict(title, missing.verdict, str(missing).replace("`", ""))
            section = Section([f"No results: {missing}."], [verdict])
        except InputError:
            raise
        except (KeyError, AttributeError, IndexError, ValueError) as error:
            raise InputError(
                f"{folder}: the runs for '{title}' are not those of the bundled configs ({error})"
            ) from None
        verdicts += section.verdicts
        body += [f"## {title}", *section.blocks]
    if not results.provenance:
        raise InputError(
            f"{folder}: holds no results of the paper's configs; run `make tables` or `sqdp run maxquad` first"
        )

    sources = set(map(_source, results.provenance.values()))
    tally = ", ".join(f"{count} {kind}" for kind, count in Counter(each.verdict for each in verdicts).most_common())
    head = [
        "# How far the paper reproduces",
        f"Of {len(verdicts)} claims: {tally}.",
        table(["Claim", "Verdict", "Evidence"], verdicts, 3),
    ]
    head.append(f"{_INTRODUCTION} Run on: {'; '.join(sorted(sources))}.")
    write_atomically(folder / "README.md", "\n\n".join(head + body) + "\n")
    lines = [wrapped(each.claim, each.verdict.ljust(_VERDICT_WIDTH), " " * _VERDICT_WIDTH) for each in verdicts]
    return "\n".join([*lines, f"\nThe report is in {folder / 'README.md'}"])


def _source(provenance: dict[str, Any]) -> str:
    commit = provenance["commit"] or "unknown"
    source = f"{provenance['cpu']}, {provenance['parallelism']} with one thread each, commit {commit[:10]}"
    return f"{source} with changes" if commit.endswith("modified") else source
