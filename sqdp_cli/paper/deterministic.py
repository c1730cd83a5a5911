"""Tables 1-5 with both readings of their rivals, and Figures 1-2."""

import json

import numpy as np
import pandas as pd

from sqdp_cli.paper.results import (
    NOT_COMPARABLE,
    Results,
    Section,
    Verdict,
    built_in,
    ratio,
    short_run,
    span,
    table,
    verdict,
)
from sqdp_cli.paper.timing import Ratio, time_ratio, verdict_on_lead
from sqdp_cli.reports.stored import Frame
from sqdp_cli.reports.text import Cell, status_mark

TABLES = {
    "badguy": "BadGuy",
    "cb3ii": "CB3 II",
    "maxquad": "MaxQuad",
    "randmaxquad": "RandMaxQuad",
    "tiltednorm": "TiltedNorm",
}
_OWN_INSTANCES = ("randmaxquad", "tiltednorm")
_CLOSE = 0.15  # two iteration counts agree within this share, of which a long run's rounding can take half
_FIGURE_1_MODULI = (1000, 2000)  # the least curvature of the three parabolas, and that of their maximum


def paper_table(config: str, results: Results) -> Section:
    number, runs = list(TABLES).index(config) + 1, _with_both_readings(config, results)
    qcsc = runs[runs.method == "qcsc"].set_index("case")
    rivals, others = runs[(runs.method != "qcsc") & ~runs.is_other], runs[runs.is_other]
    rows = [
        [
            run.case or "-",
            run.label,
            Cell(str(run.iterations), [] if run.status == "converged" else [status_mark(run.status)]),
            run.iterations_paper,
            "1" if run.method == "qcsc" else run.lead,
            "1" if run.method == "qcsc" else ratio(run.seconds_paper / qcsc.seconds_paper[run.case]),
        ]
        for run in runs.itertuples()
    ]
    headers = ["Case", "Method", "Iterations", "in the paper", "CPU time / QCSC's", "in the paper"]
    blocks = [f"Ours in the paper's layout: [{config}/table.md]({config}/table.md).", table(headers, rows, 2)]

    solved = (qcsc.status == "converged").all()
    evidence = f"the next method takes {span(_nearest(rivals))} times as long"
    if len(others):
        evidence += f"; the next of the other readings {span(_nearest(others))}"
    verdicts = [
        verdict_on_lead(f"Table {number}: QCSC is the fastest on {TABLES[config]}", rivals.lead, evidence, solved)
    ]
    counts = f"{', '.join(map(str, qcsc.iterations))} against {', '.join(map(str, qcsc.iterations_paper))}"
    claim = f"Table {number}: QCSC's iteration counts"
    if config in _OWN_INSTANCES:
        verdicts.append(Verdict(claim, NOT_COMPARABLE, f"{counts}, on another random instance"))
    else:
        verdicts.append(verdict(claim, solved and _agree(qcsc).all(), counts))
        verdicts.append(_rivals_counts(f"Table {number}: the rivals' iteration counts", rivals, others))
    if config == "maxquad":
        falls = qcsc.sort_values("mu")[["iterations", "cpu_seconds"]].diff().dropna().lt(0).all(axis=None)
        evidence = f"{span(qcsc.iterations, 'd')} iterations"
        verdicts.append(verdict("Table 3: QCSC's work falls as mu grows", falls, evidence))
    return Section(blocks, verdicts)


def _with_both_readings(config: str, results: Results) -> Frame:
    """The table's runs, each followed by its other reading. `lead` is a run's time over that of the QCSC beside it."""
    runs = results.beside_paper(config)
    runs = runs.assign(lead=_leads(runs), is_other=False, place=range(len(runs)))
    if (others := results.runs_if_any(f"readings_{config}")) is None:
        return runs
    others = others.assign(lead=_leads(others), is_other=True).query("method != 'qcsc'")
    others = others.merge(runs[["case", "method", "place", "iterations_paper", "seconds_paper"]])
    return pd.concat([runs, others]).sort_values(["place", "is_other"], ignore_index=True)


def _leads(runs: Frame) -> list[Ratio]:
    qcsc = runs[runs.method == "qcsc"]
    return [time_ratio(runs.iloc[[i]], qcsc[qcsc.case == case]) for i, case in enumerate(runs.case)]


def _nearest(rivals: Frame) -> list[float]:
    return [min(lead.median for lead in case.lead) for _, case in rivals.groupby("case", sort=False)]


def _agree(runs: Frame) -> Frame:
    return (runs.iterations / runs.iterations_paper - 1).abs().le(_CLOSE) & (runs.status == "converged")


def _rivals_counts(claim: str, rivals: Frame, others: Frame) -> Verdict:
    apart = rivals[~_agree(rivals)].drop_duplicates("method")
    evidence = f"{_agree(rivals).sum()} of {len(rivals)} within {_CLOSE:.0%}"
    if apart.empty:
        return verdict(claim, True, evidence)
    evidence += f"; not so {', '.join(apart.label)}"
    mended = []
    for label, own in others.groupby("label", sort=False):
        evidence += f"; {label}: {_agree(own).sum()} of {len(own)}"
        mended += [own.method.iloc[0]] if _agree(own).all() else []
    return Verdict(claim, "by the reading" if set(apart.method) <= set(mended) else "differs", evidence)


def readings(results: Results) -> Section:
    tables = {
        number: _with_both_readings(config, results).query("method in ['level-bundle', 'u-pb']")
        for number, config in enumerate(TABLES, 1)
        if results.runs_if_any(config) is not None and results.runs_if_any(f"readings_{config}") is not None
    }
    if not tables:
        return Section(["This folder has no runs of the other readings, which the configs `readings_*` make."])
    runs = pd.concat(tables, names=["number", None]).reset_index("number")
    runs["share"] = runs.iterations / runs.iterations_paper
    rows = [
        [
            label,
            *(span(own.share[own.number == number], ".2f") for number in tables),
            f"{_agree(own).sum()} of {len(own)}",
            f"{np.exp(np.log(own.share).abs().mean()):.2f}",
        ]
        for label, own in runs.groupby("label", sort=False)
    ]
    headers = ["Reading", *(f"Table {number}" for number in tables), f"Within {_CLOSE:.0%}", "Mean factor off"]
    return Section(
        [
            "The paper only cites its rivals, and two of them can be read in two ways. The level method can take its "
            "bound from an LP in each iteration, or raise it to the level whenever the level set is empty, which then "
            "counts as an iteration. U-PB is made for the sum of a function that it models and a simple one that it "
            "keeps exact. The simple one can be the feasible set alone, or hold the quadratic too.",
            "Our tables in the paper's layout, and their verdicts, use the first reading of each. The LP is the usual "
            "statement of the level method, and the paper gives each problem as one function on a set, with no word "
            "of splitting it for U-PB. We did not choose by the counts, which would be tuning. The tables above show "
            "the second readings under the first, and this one gives our iterations over the published ones. Tables 4 "
            "and 5 are on other random instances than the paper's.",
            table(headers, rows),
        ]
    )


def figure_1(results: Results) -> Section:
    run = results.beside_paper("two_cuts").iloc[0]
    histories = {
        mu: short_run(built_in("three-parabolas", mu=mu), "qcsc", tolerance=1e-4).history for mu in _FIGURE_1_MODULI
    }
    errors = {mu: [record.upper_bound / run.optimum - 1 for record in history] for mu, history in histories.items()}
    rows = [
        [i + 1, *(f"{max(own[i], 0):.4%}" if i < len(own) else "" for own in errors.values())]
        for i in range(max(map(len, errors.values())))
    ]
    then = [f"{max(own[: run.iterations_paper][-1], 0):.2%} with mu = {mu}" for mu, own in errors.items()]
    claim = f"Figure 1: QCSC's value settles after {run.iterations_paper} iterations"
    evidence = f"the paper gives no tolerance and no mu; the value is then above the optimum by {' and '.join(then)}"
    text = (
        "The paper says that the value stabilized, with no tolerance, so we give the best value's excess over the "
        "optimum after each iteration. The least curvature of the three parabolas is 1000, and the figure uses that, "
        "since it can be read off the formula. The flattest parabola is never the highest, so 2000 is a modulus too."
    )
    headers = ["Iteration", *(f"mu = {mu}" for mu in errors)]
    blocks = ["![Two quadratic cuts](two_cuts/figure.png)", text, table(headers, rows)]
    return Section(blocks, [Verdict(claim, NOT_COMPARABLE, evidence)])


def figure_2(results: Results) -> Section:
    runs = results.runs("mxhilb")
    runs["lead"] = _leads(runs)
    qcsc, rivals = runs[runs.method == "qcsc"].set_index("n"), runs[runs.method != "qcsc"]
    first, last = qcsc.index[0], qcsc.index[-1]
    small, great = (min(rivals.lead[rivals.n == n]) for n in (first, last))
    large = runs[(runs.method == "proximal-bundle") & (runs.n > 3000)]
    stopped = (large.status != "converged").sum()
    growth = qcsc.cpu_seconds[last] / qcsc.cpu_seconds[first]
    # The paper's figure leaves PBM-1 out, so its trend is that of the other rivals.
    drawn = rivals[rivals.method != "proximal-bundle"]
    drawn_small, drawn_great = (min(drawn.lead[drawn.n == n]) for n in (first, last))
    verdicts = [
        verdict_on_lead(
            "Figure 2: QCSC is the fastest on MXHILB, the more so as n grows",
            rivals.lead,
            f"the next method takes {ratio(small.median)} times as long at n = {first}, {ratio(great.median)} at n = "
            f"{last}; without PBM-1, as in the paper, {ratio(drawn_small.median)} and {ratio(drawn_great.median)}",
            drawn_great.low > drawn_small.high,
        ),
        verdict(
            "Figure 2: QCSC's time hardly depends on n",
            growth < 10,
            f"{growth:.1f} times as long for {last // first} times n",
        ),
        Verdict(
            "Figure 2: PBM-1 fails to converge for n > 3000",
            NOT_COMPARABLE,
            f"its settings there are not given; ours converged at {len(large) - stopped} of {len(large)} such sizes "
            "within the time limit",
        ),
    ]
    text = "A cross marks a run that its time limit stopped. The figures are in [mxhilb/table.md](mxhilb/table.md)."
    return Section(["![Time against dimension](mxhilb/figure.png)", text], verdicts)


def level_box(results: Results) -> Section:
    runs = results.runs("level_box")
    runs["box"] = [json.loads(parameters)["box"] for parameters in runs.parameters]
    counts = runs[runs.status == "converged"].pivot(index="box", columns="mu", values="iterations")
    published = results.beside_paper("maxquad").query("method == 'level-bundle'").set_index("mu").iterations_paper
    misfits = (counts / published - 1).abs().max(axis=1, skipna=False)
    rows = [[f"{box:g}", *(f"{count:.0f}" for count in own)] for box, own in counts.iterrows()]
    text = (
        "The level method needs a bounded set, and the paper does not say which one it used. Table 3 above is run on "
        "[-10, 10] in each variable. The table below gives the iterations on boxes of other half-widths. The one "
        f"nearest to the published counts is {misfits.idxmin():g}, where they differ by at most {misfits.min():.0%}. "
        "That suggests a wide box, but does not prove one."
    )
    headers = ["Box", *(f"mu = {mu:g}" for mu in counts.columns)]
    return Section([text, table(headers, [*rows, ["in the paper", *published[counts.columns]]])])


def kelley(results: Results) -> Section:
    return Section([results.own_table("kelley"), "![Iterations against mu](kelley/figure.png)"])
