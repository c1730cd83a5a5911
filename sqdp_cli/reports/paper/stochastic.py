"""Tables 6-8, and our extension to matrix curvature."""

import numpy as np

from sqdp_cli.reports.paper.results import (
    NOT_COMPARABLE,
    TIME_NOISE,
    Frame,
    Results,
    Section,
    Verdict,
    ratio,
    span,
    table,
    verdict,
)

_LARGE_LAMBDA = 1e3


def paired(runs: Frame) -> tuple[Frame, Frame]:
    """SQDP's and SDDP's figures by case, as means over the instances."""
    sqdp, sddp = (
        runs[runs.method == name].groupby("case", sort=False).mean(numeric_only=True) for name in ("sqdp", "sddp")
    )
    return sqdp, sddp


def _speed(number: int, sqdp: Frame, sddp: Frame) -> list[Verdict]:
    ours = sddp.cpu_seconds / sqdp.cpu_seconds
    theirs = sddp.cpu_seconds_paper / sqdp.cpu_seconds_paper
    large = sqdp.lambda0 >= _LARGE_LAMBDA

    def evidence(rows: Frame) -> str:
        return f"SDDP takes {span(ours[rows])} times as long (paper: {span(theirs[rows])})"

    much = ours[large] >= TIME_NOISE
    return [
        verdict(
            f"Table {number}: SQDP is much faster than SDDP for large lambda0",
            much.all(),
            f"so on {much.sum()} of {len(much)} rows: {evidence(large)}; see point 6",
        ),
        verdict(
            f"Table {number}: for small lambda0 the times are of one order",
            ours[~large].between(0.1, 10).all(),
            evidence(~large),
        ),
    ]


def table_6(results: Results) -> Section:
    sqdp, sddp = paired(results.beside_paper("multistage"))

    def bounds(side: Frame, case: str, suffix: str) -> str:
        return f"{side.at[case, 'lower_bound' + suffix]:.9g} / {side.at[case, 'upper_bound' + suffix]:.9g}"

    rows = [
        [case, *(bounds(side, case, suffix) for side in (sqdp, sddp) for suffix in ("", "_paper"))]
        for case in sqdp.index
    ]
    apart = (sqdp.lower_bound / sddp.lower_bound - 1).abs().max()
    near = (sddp.lower_bound / sddp.lower_bound_paper - 1).abs() <= 0.01
    agreement = f"within 1% on {near.sum()} of {len(near)} rows, with other random data"
    if not near.all():
        agreement += "; see point 3"
    verdicts = [
        verdict(
            "Table 6: SQDP and SDDP reach the same value",
            apart <= 1e-4,
            f"the lower bounds differ by at most {apart:.0e}, relative",
        ),
        verdict("Table 6: the lower bounds", near.all(), agreement),
        *_speed(6, sqdp, sddp),
    ]
    blocks = [
        "Ours in the paper's layout: [multistage/table.md](multistage/table.md). The instances are our own draws. "
        "UB is the paper's statistical estimate, not a bound.",
        table(["Case", "SQDP LB / UB", "in the paper", "SDDP LB / UB", "in the paper"], rows),
        _ratios(sqdp, sddp),
    ]
    return Section(blocks, verdicts)


def table_7(results: Results) -> Section:
    sqdp, sddp = paired(results.beside_paper("multistage_averaged"))
    link = "Ours in the paper's layout: [multistage_averaged/table.md](multistage_averaged/table.md)."
    return Section([link, _ratios(sqdp, sddp)], _speed(7, sqdp, sddp))


def _ratios(sqdp: Frame, sddp: Frame) -> str:
    columns = [sddp[name] / sqdp[name] for name in ("cpu_seconds", "cpu_seconds_paper", "iterations", "solves")]
    rows = [[case, *(ratio(column[case]) for column in columns)] for case in sqdp.index]
    return table(
        ["Case", "CPU time, SDDP / SQDP", "in the paper", "Iterations, SDDP / SQDP", "Solves, SDDP / SQDP"], rows
    )


def to_accuracy(results: Results) -> Section:
    runs = results.runs("multistage_to_accuracy")
    sqdp, sddp = paired(runs)
    text = (
        "The paper's rule stops both methods at the same iteration, and so hides what the quadratic cuts gain. Until "
        f"the lower bound is within the smallest error below, SDDP needs {span(sddp.iterations / sqdp.iterations)} "
        f"times SQDP's iterations and {span(sddp.seconds / sqdp.seconds)} times its time."
    )
    unmet = (runs.status != "converged").sum()
    if unmet:
        text += f" {unmet} runs stopped at a limit first, and count with that."
    plot = "![Error of the lower bound](multistage_to_accuracy/convergence.png)"
    return Section([text, results.own_table("multistage_to_accuracy"), plot])


def seeds_by_label(results: Results, column: str) -> Frame:
    runs = results.runs("assembly_seeds")
    return runs.assign(excess=runs.true_cost - runs.optimum).pivot(index="seed", columns="label", values=column)


def table_8(results: Results) -> Section:
    runs = results.beside_paper("assembly")
    quadratic = runs.set_index("label").loc["SQDP"]
    rows = [
        [
            run.label,
            run.iterations,
            run.iterations_paper,
            ratio(run.cpu_seconds / quadratic.cpu_seconds),
            ratio(run.cpu_seconds_paper / quadratic.cpu_seconds_paper),
            f"{run.estimated_cost:.4f} ± {run.estimated_cost_half_width:.4f}",
            f"{run.estimated_cost_paper:.4f}",
            f"{run.true_cost:.4f}",
        ]
        for run in runs.itertuples()
    ]
    headers = ["Method"]
    for figure in ("Iterations", "CPU / SQDP's", "Estimated cost"):
        headers += [figure, "in the paper"]
    iterations, excess = (seeds_by_label(results, column).median() for column in ("iterations", "excess"))
    excesses = seeds_by_label(results, "excess")
    better = (excesses["Quadratic 400"] < excesses["Affine 400"]).sum()
    verdicts = [
        verdict(
            f"Section 7.2: the assembly model's optimum is {quadratic.optimum_paper}",
            round(quadratic.optimum, 2) == quadratic.optimum_paper,
            f"{quadratic.optimum:.6f} from the exact expected cost",
        ),
        Verdict(
            "Table 8: the iteration counts",
            NOT_COMPARABLE,
            f"the paper gives no stopping rule; ours gives {' and '.join(map(str, runs.iterations))}",
        ),
        verdict(
            "Table 8: quadratic cuts stop sooner",
            iterations.Quadratic < iterations.Affine,
            f"median of {len(excesses)} seeds: {iterations.Quadratic:g} iterations against {iterations.Affine:g}",
        ),
        verdict(
            "Table 8: quadratic cuts stop at a lower cost",
            excess.Quadratic < excess.Affine,
            f"median true excess {excess.Quadratic:.3f} against {excess.Affine:.3f} at the stop; after 400 iterations "
            f"each, {excess['Quadratic 400']:.3f} against {excess['Affine 400']:.3f}, and lower on {better} of "
            f"{len(excesses)} seeds",
        ),
    ]
    blocks = [
        "Ours in the paper's layout: [assembly/table.md](assembly/table.md). Both estimates use the same samples.",
        table([*headers, "True cost"], rows),
        results.own_table("assembly_seeds"),
        "![Excess cost against iterations](assembly_seeds/figure.png)",
    ]
    if "Regularised 400" in excesses:
        wins = (excesses["Quadratic 400"] < excesses["Regularised 400"]).sum()
        blocks.append(
            "Quadratic cuts also act as a proximal term, so their fair rival is the regularised method, which is not "
            f"in the paper and needs no modulus. After 400 iterations its median true excess is "
            f"{excess['Regularised 400']:.4f}, against {excess['Quadratic 400']:.4f} with quadratic cuts, which have "
            f"the lower cost on {wins} of {len(excesses)} seeds."
        )
    return Section(blocks, verdicts)


def matrix_curvature(results: Results) -> Section:
    runs = results.runs("curvature")
    reached, total = (
        runs.pivot(index="case", columns="label", values=name) for name in ("seconds_to_0.001", "seconds")
    )

    def multiple(case: str, label: str) -> str:
        ours = reached["SQDP matrix"][case]
        if np.isnan(ours):
            return "not reached"
        theirs = reached[label][case]
        return f"over {ratio(total[label][case] / ours)}" if np.isnan(theirs) else ratio(theirs / ours)

    rows = [[case, multiple(case, "SDDP"), multiple(case, "SQDP scalar")] for case in runs.case.unique()]
    large = results.runs("curvature_large").set_index("method")
    sqdp, sddp = large.loc["sqdp"], large.loc["sddp"]
    blocks = [
        "The paper's cuts carry only the smallest curvature, alpha I. With `curvature: matrix`, which is ours, they "
        "carry a matrix that is derived from the model. The first table gives the time to a relative error of 0.001 as "
        "a multiple of the time with matrix curvature; *over* means that the rival stopped at its limit first.",
        table(["Case", "SDDP", "SQDP scalar"], rows),
        results.own_table("curvature"),
        "![Time to given errors](curvature/figure.png)",
        f"With n = 100, T = 24 and M = 10, matrix curvature stops after {sqdp.iterations} iterations and "
        f"{sqdp.seconds:.1f} s. Its lower bound is {sqdp.lower_bound:.3f}, and its policy's estimated cost is "
        f"{sqdp.estimated_cost:.3f} ± {sqdp.estimated_cost_half_width:.3f} at 95% confidence. After "
        f"{sddp.seconds:.0f} s, SDDP's lower bound is {sddp.lower_bound:.2f}"
        + (", still under the trivial bound 0, which neither method is told." if sddp.lower_bound < 0 else "."),
    ]
    return Section(blocks)
