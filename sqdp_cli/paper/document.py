"""README.md of a results folder: how far the paper reproduces."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from sqdp_cli.core.errors import InputError
from sqdp_cli.core.files import write_atomically
from sqdp_cli.paper import deterministic, fair, stochastic
from sqdp_cli.paper.discrepancies import discrepancies
from sqdp_cli.paper.results import MissingResultsError, Results, Section, Verdict, table
from sqdp_cli.paper.timing import FEWEST_PAIRS, MARGIN, NOISE
from sqdp_cli.reports.terminal import wrapped

_FAIR = "Our question: a fair comparison on Tables 1-5"
_SECTIONS: dict[str, Callable[[Results], Section]] = {
    **{
        f"Table {number}: {name}": partial(deterministic.paper_table, config)
        for number, (config, name) in enumerate(deterministic.TABLES.items(), 1)
    },
    "Two readings of two rivals": deterministic.readings,
    "Figure 1: two cuts": deterministic.figure_1,
    "Figure 2: MXHILB": deterministic.figure_2,
    "Table 6: SQDP and SDDP": stochastic.table_6,
    "Table 7: ten instances a row": stochastic.table_7,
    "SQDP and SDDP to a given accuracy": stochastic.to_accuracy,
    "Table 8: the assembly model": stochastic.table_8,
    "Where we differ, and why": discrepancies,
    "The level method's box": deterministic.level_box,
    _FAIR: fair.fair_comparison,
    "Our addition: Kelley beside QCSC": deterministic.kelley,
    "Our extension: matrix curvature": stochastic.matrix_curvature,
}
_INTRODUCTION = (
    "`sqdp report` wrote this page from the runs in this folder; `make tables` makes both afresh. The paper is "
    "Guigues and Washington, *Stochastic Quadratic Dynamic Programming*. Times from different machines and solvers "
    "compare badly, so only ratios of CPU times between methods are compared. The methods of a case are timed in "
    "turns, round after round. A ratio is the median over the rounds, or over the instances, with its 95% interval in "
    f"brackets. With fewer than {FEWEST_PAIRS} pairs, as for slow runs, the brackets allow a factor of {NOISE:g} "
    f"instead. A method is faster only if the whole interval is beyond a factor of {MARGIN:.2f}, and else it is a tie. "
    "Iteration counts agree if they are within 15%. That allows for rounding, which moves the count of a long run by "
    "some percent from one processor to another."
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
            section = Section([f"No results: {missing}."], [] if title.startswith("Our ") else [verdict])  # no claim
        except InputError:
            raise
        except (KeyError, AttributeError, IndexError, ValueError) as error:
            raise InputError(
                f"{folder}: the runs for '{title}' are not those of the bundled configs ({error})"
            ) from None
        verdicts += section.verdicts
        body += [f"## {title}", *section.blocks]
    if not results.read:
        raise InputError(
            f"{folder}: holds no results of the paper's configs; run `make tables` or `sqdp run maxquad` first"
        )

    sources = {_source(stored.provenance) for stored in results.read.values()}
    tally = ", ".join(f"{count} {kind}" for kind, count in Counter(each.verdict for each in verdicts).most_common())
    head = [
        "# How far the paper reproduces",
        f"Of {len(verdicts)} claims: {tally}.",
        table(["Claim", "Verdict", "Evidence"], verdicts, 3),
    ]
    head.append(f"{_INTRODUCTION} Run on: {'; '.join(sorted(sources))}.")
    fallbacks, by_config = _fallbacks(results)
    body += ["## Solvers and fallbacks", " ".join(fallbacks), by_config]
    write_atomically(folder / "README.md", "\n\n".join(head + body) + "\n")
    width = 2 + max(len(each.verdict) for each in verdicts)
    lines = [wrapped(each.claim, each.verdict.ljust(width), " " * width) for each in verdicts]
    return "\n".join([*lines, "", *map(wrapped, fallbacks), f"The report is in {folder / 'README.md'}"])


def _fallbacks(results: Results) -> tuple[list[str], str]:
    """Return a sentence for each solver that was asked for, and a table of the configs."""
    rows = [
        (config, results.solver_of(config), stored.runs.solves.sum(), stored.runs.fallbacks.sum())
        for config, stored in sorted(results.read.items())
    ]
    sentences = []
    for solver in dict.fromkeys(row[1] for row in rows):
        own = [(solves, fallbacks) for _, name, solves, fallbacks in rows if name == solver]
        solves, fallbacks = map(sum, zip(*own, strict=True))
        sentences.append(f"On {solver}, {solves:,} solves had {fallbacks:,} fallbacks.")
    sentences.append("In a fallback, an answer fails the check and its subproblem goes to the next solver.")
    return sentences, table(["Config", "Solver", "Solves", "Fallbacks"], rows, 2)


def _source(provenance: dict[str, Any]) -> str:
    commit = provenance["commit"] or "unknown"
    source = f"{provenance['cpu']}, {provenance['parallelism']} with one thread each, commit {commit[:10]}"
    return f"{source} with changes" if commit.endswith("modified") else source
