"""Where the paper's text and numbers disagree. The figures come from the results, or from short runs made here."""

import numpy as np

from sqdp_cli.api.stochastic import train
from sqdp_cli.paper.multistage_speed import paired
from sqdp_cli.paper.results import Results, Section, built_in, short_run, span
from sqdp_cli.paper.stochastic import optimum_with_a_tenth_of_lambda0, seeds_by_label


def discrepancies(results: Results) -> Section:
    points = [_tolerance(results), _start(results), *_table_6(results), _mxhilb(results), _single_run(results)]
    introduction = (
        "The rival methods are reconstructed from their usual descriptions, two of them can be read in two ways, the "
        "paper does not say which of its listed parameter values each table used, and LVL's count depends on a box "
        "that it does not give (see below). That explains the differences in the rivals' counts as far as we know. "
        "On our shared solver layer an iteration of "
        "PBM-1 costs about as much as one of QCSC, so their times follow their counts, and PBM-1 can come out ahead "
        "where it needs as few. Our QCSC also spends up to two more oracle calls on testing its bound, which counts "
        "in a run as short as those on CB3 II. The published times of PBM-1 are at least 0.45 s even for 8 "
        "iterations, which suggests a fixed cost a run. Beyond that, eight points came up. None of them touches the "
        "paper's theorems."
    )
    return Section([introduction, "\n".join(f"{number}. {point}" for number, point in enumerate(points, 1))])


def _tolerance(results: Results) -> str:
    runs = results.beside_paper("tiltednorm").query("method == 'qcsc'")
    loose = [
        short_run(built_in("tiltednorm", n=run.n, mu=run.mu), "qcsc", tolerance=1e2).iterations
        for run in runs.itertuples()
    ]
    counts = [" and ".join(map(str, column)) for column in (loose, runs.iterations, runs.iterations_paper)]
    return (
        f"**Table 5's tolerance.** The caption has eps = 10^2. With it QCSC stops after {counts[0]} iterations; with "
        f"10^-2 after {counts[1]}, near the published {counts[2]}. We take the exponent's sign for a misprint."
    )


def _start(results: Results) -> str:
    run = results.beside_paper("badguy").query("method == 'restarted-subgradient'").iloc[0]
    projected = short_run(built_in("badguy", ball=True), "restarted-subgradient", tolerance=1e-6).iterations
    return (
        f"**BadGuy's start** lies outside the unit ball. The restarted subgradient method takes {projected} "
        f"iterations on the ball and {run.iterations} without it; the paper has {run.iterations_paper}. Table 1 is "
        "therefore run without the ball, which does not change the optimum."
    )


def _table_6(results: Results) -> list[str]:
    sqdp, sddp = paired(results.beside_paper("multistage"))
    odd = sddp.query("T == 4 and lambda0 == 1e5").iloc[0]
    smaller = optimum_with_a_tenth_of_lambda0(4, 100, 5, 1e5)
    first, first_sddp = sqdp.query("T == 10").iloc[0], sddp.query("T == 10").iloc[0]
    policy = train(built_in("simplex-qp", T=10, n=50, M=10, lambda0=first.lambda0), max_iterations=5, samples=0).policy
    assert policy is not None
    paths = policy.simulate(100)
    left_out = sum(first.lambda0 / 2 * np.square(stage["x"]).sum(axis=1).mean() for stage in paths.decisions[1:-1])
    counted_again = paths.stage_costs.mean(axis=0) @ np.arange(1, len(paths.decisions) + 1)
    per_solve = (sddp.cpu_seconds / sddp.solves) / (sqdp.cpu_seconds / sqdp.solves)
    return [
        f"**Table 6, row (4, 100, 5, 1e5).** The term lambda0 |x_0|^2/2 alone is {odd.lambda0 * odd.n / 2:.0f}, and "
        f"our bound is {odd.lower_bound:.0f}. The printed {odd.lower_bound_paper:.0f} fits lambda0 = 1e4, for which "
        f"we get {smaller:.0f}.",
        f"**Table 6, first row.** SQDP's published LB is {first_sddp.lower_bound_paper - first.lower_bound_paper:.0f} "
        f"under SDDP's; ours differ by {abs(first_sddp.lower_bound - first.lower_bound):.0e}. Along our policy, "
        f"lambda0 |x_t|^2/2 over the eight middle stages sums to {left_out:.1f}. That fits cuts that leave this term "
        "out, as `dasc.m` at commit 81331a1 of the authors' repository vguigues/DASC does.",
        f"**Table 6's UBs** are higher than ours: in the first row {first_sddp.upper_bound_paper:.0f} against "
        f"{first_sddp.upper_bound:.0f}. If each stage's forward cost also includes its cost-to-go, as it does "
        f"in the authors' public code, our mean forward cost becomes {counted_again:.0f}.",
        "**The 10% test** can first fire at iteration 200, and our runs stop after "
        f"{span([*sqdp.iterations, *sddp.iterations], '.0f')} iterations. The published CPU ratios therefore cannot "
        "come from fewer iterations. Ours have two sources. Both methods skip a cut that adds nothing and reuse an "
        "answer while its stage gains no cut, and SQDP gets there sooner: SDDP makes "
        f"{span(sddp.solves / sqdp.solves)} times as many solves. A single solve takes SDDP {span(per_solve)} times "
        "as long as SQDP.",
    ]


def _mxhilb(results: Results) -> str:
    runs = results.runs("mxhilb").query("method == 'qcsc'")
    classic = short_run(built_in("mxhilb", n=1000, variant="classic"), "qcsc", tolerance=1e-4).iterations
    return (
        "**MXHILB as printed** has the absolute value outside the sum, which makes it a weighted max-norm. QCSC "
        f"solves it in {span(runs.iterations, 'd')} iterations at each of the {len(runs)} sizes. The usual form, "
        f"`variant: classic`, takes {classic} at n = 1000."
    )


def _single_run(results: Results) -> str:
    published, excess = results.beside_paper("assembly").estimated_cost_paper, seeds_by_label(results, "excess")
    free = " no minimum" if "Affine no minimum" in excess else ""
    low, high = (excess[f"Affine{free}"] - excess[f"Quadratic{free}"]).quantile([0.1, 0.9])
    return (
        f"**Table 8 is one run of each method.** Its two costs differ by {published.max() - published.min():.3f}. "
        f"Over {len(excess)} seeds, the middle 80% of our differences in true cost, affine less quadratic, run from "
        f"{low:.3f} to {high:.3f}. One run cannot rank the two."
    )
