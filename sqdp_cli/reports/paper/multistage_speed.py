"""The times of Tables 6 and 7: on the default solver, and on a library as the authors timed them."""

from sqdp_cli.core.names import counted
from sqdp_cli.experiments.plan import shown
from sqdp_cli.reports.paper.results import NOT_COMPARABLE, Results, Section, Verdict, ratio, span, table, verdict
from sqdp_cli.reports.paper.timing import Ratio, time_ratio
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
    runs = results.beside_paper(config)
    sqdp, sddp = paired(runs)
    published = sddp.cpu_seconds_paper / sqdp.cpu_seconds_paper
    own, own_name = _ratios(runs), results.solver_of(config)
    library_runs = results.runs_if_any(_ON_A_LIBRARY[config])
    library = {} if library_runs is None else _ratios(library_runs)
    library_name = results.solver_of(_ON_A_LIBRARY[config]) if library else ""
    cells = {case: str(each) for case, each in library.items()}
    start = results.runs_if_any("library_first_row") if library and config == "multistage" else None
    if start is not None:
        cells |= {case: f"{each}, in {start.iterations.max()} iterations" for case, each in _ratios(start).items()}

    def evidence(cases: list[str]) -> str:
        sides = [(library_name, library), (own_name, own)]
        ours = [
            f"{span(ratios[case].median for case in cases)} times as long on {name}"
            for name, ratios in sides
            if set(cases) <= set(ratios)
        ]
        return f"SDDP takes {' and '.join(ours)} (paper: {span(published[cases])})"

    large, small = (list(sqdp.index[rows]) for rows in (sqdp.lambda0 >= _LARGE_LAMBDA, sqdp.lambda0 <= _SMALL_LAMBDA))
    between = [case for case in sqdp.index if case not in large + small]
    judged = library if set(large) <= set(library) else own
    aside = "".join(
        f"; at lambda0 = {sqdp.lambda0[case]:g} it takes {ratio(own[case].median)} on {own_name} "
        f"(paper: {ratio(published[case])})"
        for case in between
        if case in own
    )
    claims = [
        f"Table {number}: SQDP is much faster than SDDP for large lambda0",
        f"Table {number}: for small lambda0 the times are of one order",
    ]
    verdicts = [Verdict(claim, NOT_COMPARABLE, "some runs stopped at a limit") for claim in claims]
    if set(large) <= set(judged):
        verdicts[0] = _within(claims[0], [judged[case] for case in large], _MUCH, float("inf"), evidence(large) + aside)
    if set(small) <= set(own):
        judged = library if set(small) <= set(library) else own
        verdicts[1] = _within(claims[1], [judged[case] for case in small], 0.1, 10, evidence(small))

    columns = {f"CPU time on {own_name}": {case: str(each) for case, each in own.items()}}
    if library:
        columns[f"CPU time on {library_name}{', again' * (library_name == own_name)}"] = cells
    columns["in the paper"] = published.map(ratio).to_dict()
    columns |= {name.title(): (sddp[name] / sqdp[name]).map(ratio).to_dict() for name in ("iterations", "solves")}
    rows = [[case, *(column.get(case, "") for column in columns.values())] for case in sqdp.index]
    text = (
        f"Each figure below is SDDP's over SQDP's. Much faster means a factor above {_MUCH:g} on every row with "
        f"lambda0 of {shown(_LARGE_LAMBDA)} or more. The paper does not say where large begins, so its row between large "
        "and small is reported beside the verdict."
    )
    if library and library_runs is not None:
        instances = library_runs.groupby(["case", "method"]).size().max()
        text += (
            " The authors timed a library solver, whose solves take nearly all the time. Our default solver is so "
            "fast that a run's fixed costs, which both methods share, count for much. So a verdict uses the times on "
            f"{library_name} where all its rows have them, which [{_ON_A_LIBRARY[config]}/table.md]"
            f"({_ON_A_LIBRARY[config]}/table.md) gives for {counted(instances, 'instance')} a row."
        )
    return Section([text, table(["Case", *columns], rows)], verdicts)


def _ratios(runs: Frame) -> dict[str, Ratio]:
    """SDDP's time over SQDP's, for the cases in which both did the work that was asked."""
    return {
        case: time_ratio(own[own.method == "sddp"], own[own.method == "sqdp"])
        for case, own in runs.groupby("case", sort=False)
        if (own.status != "time_limit").all()
    }


def _within(claim: str, ratios: list[Ratio], least: float, most: float, evidence: str) -> Verdict:
    """The claim holds if all intervals lie in this range, and fails if one lies outside it."""
    is_refuted = any(each.high < least or each.low > most for each in ratios)
    holds = all(least <= each.low and each.high <= most for each in ratios)
    return verdict(claim, holds, evidence) if holds or is_refuted else Verdict(claim, "tie", evidence)
