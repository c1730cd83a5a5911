"""The times of Tables 6 and 7: on the default solver, and on a library as the authors timed them."""

import math

from sqdp_cli.core.names import counted
from sqdp_cli.experiments.plan import shown
from sqdp_cli.paper.results import NOT_COMPARABLE, Results, Section, Verdict, ratio, span, table, verdict
from sqdp_cli.paper.timing import Ratio, time_ratio
from sqdp_cli.reports.stored import Frame

_LARGE_LAMBDA, _SMALL_LAMBDA = 1e5, 1.0  # the paper has one row between them
_MUCH = 1.5  # the paper's least ratio beyond its small lambda0 is 1.7
_ON_A_LIBRARY = {"multistage": "library_multistage", "multistage_averaged": "library_averaged"}


def paired(runs: Frame) -> tuple[Frame, Frame]:
    """SQDP's and SDDP's figures by case, as means over the instances."""
    sqdp, sddp = (
        runs[runs.method == name].groupby("case", sort=False).mean(numeric_only=True) for name in ("sqdp", "sddp")
    )
    return sqdp, sddp


def speed(number: int, config: str, results: Results) -> Section:
    runs, library = results.beside_paper(config), _ON_A_LIBRARY[config]
    sqdp, sddp = paired(runs)
    published = sddp.cpu_seconds_paper / sqdp.cpu_seconds_paper
    timings = {results.solver_of(config): _ratios(runs)}  # the last that has a claim's rows decides it
    text = (
        f"Each figure below is SDDP's over SQDP's. Much faster means a factor above {_MUCH:g} on every row with "
        f"lambda0 of {shown(_LARGE_LAMBDA)} or more. The paper does not say where large begins. Its own ratio at the "
        "next lambda0 lies between those of its large and its small ones, so the verdict leaves that row out, and "
        "gives its ratio."
    )
    library_runs = results.runs_if_any(library)
    if library_runs is not None and (name := results.solver_of(library)) not in timings:
        timings[name] = _ratios(library_runs)
        instances = counted(library_runs.groupby(["case", "method"]).size().max(), "instance")
        text += (
            " The authors timed a library solver, whose solves take nearly all the time. Our default solver is so "
            "fast that a run's fixed costs, which both methods share, count for much. So a verdict uses the times on "
            f"{name} if all its rows have them. [{library}/table.md]({library}/table.md) gives those, for {instances} "
            "a row."
        )
    columns = {
        f"CPU time on {name}": {case: str(each) for case, each in ratios.items()} for name, ratios in timings.items()
    }
    if config == "multistage" and len(timings) > 1 and (start := results.runs_if_any("library_first_row")) is not None:
        begun = {
            case: f"{each} in its first {start.iterations.max()} iterations" for case, each in _ratios(start).items()
        }
        columns[list(columns)[-1]] |= begun
    columns["in the paper"] = published.map(ratio).to_dict()
    columns |= {name.title(): (sddp[name] / sqdp[name]).map(ratio).to_dict() for name in ("iterations", "solves")}
    rows = [[case, *(column.get(case, "") for column in columns.values())] for case in sqdp.index]

    is_large, is_small = sqdp.lambda0 >= _LARGE_LAMBDA, sqdp.lambda0 <= _SMALL_LAMBDA
    claim = f"Table {number}: SQDP is much faster than SDDP for large lambda0"
    much, between = (
        _judge(claim, published[own], timings, _MUCH, math.inf) for own in (is_large, ~is_large & ~is_small)
    )
    aside = f"at lambda0 = {span(sqdp.lambda0[~is_large & ~is_small], 'g')}, which is not counted"
    verdicts = [
        much._replace(evidence=f"{much.evidence}; {aside}, {between.evidence}"),
        _judge(f"Table {number}: for small lambda0 the times are of one order", published[is_small], timings, 0.1, 10),
    ]
    return Section([text, table(["Case", *columns], rows)], verdicts)


def _ratios(runs: Frame) -> dict[str, Ratio]:
    """SDDP's time over SQDP's, for the cases in which both did the work that was asked."""
    return {
        case: time_ratio(own[own.method == "sddp"], own[own.method == "sqdp"])
        for case, own in runs.groupby("case", sort=False)
        if (own.status != "time_limit").all()
    }


def _judge(claim: str, published: Frame, timings: dict[str, dict[str, Ratio]], least: float, most: float) -> Verdict:
    """The claim holds if the intervals of all these cases lie in the range, and fails if one lies outside it."""
    whole = {
        name: [ratios[case] for case in published.index]
        for name, ratios in reversed(timings.items())
        if set(published.index) <= set(ratios)
    }
    if not whole:
        return Verdict(claim, NOT_COMPARABLE, "some runs stopped at their time limit")
    ours = [f"{span(each.median for each in ratios)} times as long on {name}" for name, ratios in whole.items()]
    evidence = f"SDDP takes {' and '.join(ours)} (paper: {span(published)})"
    deciding = next(iter(whole.values()))
    is_refuted = any(each.high < least or each.low > most for each in deciding)
    holds = all(least <= each.low and each.high <= most for each in deciding)
    return verdict(claim, holds, evidence) if holds or is_refuted else Verdict(claim, "tie", evidence)
