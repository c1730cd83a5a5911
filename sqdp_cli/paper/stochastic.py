"""Tables 6-8, and our extension to matrix curvature."""

from functools import cache

import numpy as np

from sqdp_cli.api.stochastic import train
from sqdp_cli.paper.multistage_speed import paired, speed
from sqdp_cli.paper.results import (
    NOT_COMPARABLE,
    Results,
    Section,
    Verdict,
    built_in,
    ratio,
    span,
    table,
    verdict,
)
from sqdp_cli.reports.stored import Frame

_NEAR = 0.01  # of a published bound, whose random data are not ours


@cache
def optimum_with_a_tenth_of_lambda0(stages: int, n: int, outcomes: int, lambda0: float) -> float:
    bound = train(built_in("simplex-qp", T=stages, n=n, M=outcomes, lambda0=lambda0 / 10)).lower_bound
    assert bound is not None
    return bound


def _lower_bounds(sddp: Frame) -> Verdict:
    """A published bound under lambda0 |x_0|^2/2, which the first stage alone costs, can only be a misprint."""
    apart = sddp[(sddp.lower_bound / sddp.lower_bound_paper - 1).abs() > _NEAR]
    claim = "Table 6: the lower bounds"
    evidence = f"within {_NEAR:.0%} on {len(sddp) - len(apart)} of {len(sddp)} rows, with other random data"
    if apart.empty or (apart.lower_bound_paper >= apart.lambda0 * apart.n / 2).any():
        return verdict(claim, apart.empty, evidence)
    for row in apart.itertuples():
        fitting = optimum_with_a_tenth_of_lambda0(int(row.T), int(row.n), int(row.M), row.lambda0)
        evidence += (
            f"; the other row is a misprint: its {row.lower_bound_paper:.0f} is less than the first stage's cost, "
            f"and a tenth of its lambda0 gives {fitting:.0f} (point 3)"
        )
    return Verdict(claim, "reproduced but for a misprint", evidence)


def table_6(results: Results) -> Section:
    sqdp, sddp = paired(results.beside_paper("multistage"))

    def bounds(side: Frame, case: str, suffix: str) -> str:
        return f"{side.at[case, 'lower_bound' + suffix]:.9g} / {side.at[case, 'upper_bound' + suffix]:.9g}"

    rows = [
        [case, *(bounds(side, case, suffix) for side in (sqdp, sddp) for suffix in ("", "_paper"))]
        for case in sqdp.index
    ]
    apart = (sqdp.lower_bound / sddp.lower_bound - 1).abs().max()
    times = speed(6, "multistage", results)
    verdicts = [
        verdict(
            "Table 6: SQDP and SDDP reach the same value",
            apart <= 1e-4,
            f"the lower bounds differ by at most {apart:.0e}, relative",
        ),
        _lower_bounds(sddp),
        *times.verdicts,
    ]
    blocks = [
        "Ours in the paper's layout: [multistage/table.md](multistage/table.md). The instances are our own draws. "
        "UB is the paper's statistical estimate, not a bound.",
        table(["Case", "SQDP LB / UB", "in the paper", "SDDP LB / UB", "in the paper"], rows),
        *times.blocks,
    ]
    return Section(blocks, verdicts)


def table_7(results: Results) -> Section:
    times = speed(7, "multistage_averaged", results)
    link = "Ours in the paper's layout: [multistage_averaged/table.md](multistage_averaged/table.md)."
    return Section([link, *times.blocks], times.verdicts)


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
    free = " no minimum" if "Affine no minimum" in excesses else ""  # earlier releases have only runs with it
    affine, curved = f"Affine{free}", f"Quadratic{free}"
    sooner = f"median of {len(excesses)} seeds: {iterations[curved]:g} iterations against {iterations[affine]:g}"
    published = " against ".join(map(str, runs.iterations_paper[::-1]))
    sooner += f" (paper: {published})" if free else ", under our rule's minimum of 50"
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
            iterations[curved] < iterations[affine],
            sooner,
        ),
        verdict(
            "Table 8: quadratic cuts stop at a lower cost",
            excess[curved] < excess[affine],
            f"median true excess {excess[curved]:.3f} against {excess[affine]:.3f} at the stop; after 400 iterations "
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
    if free:
        at_minimum = (seeds_by_label(results, "iterations").Quadratic == 50).sum()
        blocks.insert(
            2,
            "Our rule usually waits for 50 iterations. With quadratic cuts that minimum is the count on "
            f"{at_minimum} of {len(excesses)} seeds, and so is no measurement. The table above and the verdicts use "
            "the rule without it, and the table below shows both. The rule's test must still hold for 20 iterations "
            "in a row, so no run can take fewer.",
        )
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
