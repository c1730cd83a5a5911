"""Tables 1-5, Figures 1-2, and the fair comparison."""

import json

import numpy as np
import pandas as pd

from sqdp_cli.reports.paper.results import (
    NOT_COMPARABLE,
    TIME_NOISE,
    Frame,
    Results,
    Section,
    Verdict,
    built_in,
    ratio,
    short_run,
    span,
    table,
    verdict,
    verdict_on_time,
)
from sqdp_cli.reports.style import colour, panels
from sqdp_cli.reports.text import Cell, status_mark

TABLES = {
    "badguy": "BadGuy",
    "cb3ii": "CB3 II",
    "maxquad": "MaxQuad",
    "randmaxquad": "RandMaxQuad",
    "tiltednorm": "TiltedNorm",
}
_OWN_INSTANCES = ("randmaxquad", "tiltednorm")
_NAMES = {
    "qcsc": "QCSC",
    "level-bundle": "LVL",
    "proximal-bundle": "PBM-1",
    "u-pb": "U-PB",
    "restarted-subgradient": "SUBGRAD RS",
}
_SETTLED = 0.01  # relative error
_CLOSE = 0.15  # two iteration counts agree within this share, of which a long run's rounding can take half


def paper_table(config: str, results: Results) -> Section:
    runs, number = results.beside_paper(config), list(TABLES).index(config) + 1
    is_qcsc = runs.method == "qcsc"
    qcsc, rivals = runs[is_qcsc].set_index("case"), runs[~is_qcsc]
    for column in ("seconds", "seconds_paper"):
        runs[f"relative_{column}"] = runs[column] / runs.case.map(qcsc[column])
    rows = [
        [
            run.case or "-",
            run.label,
            Cell(str(run.iterations), [] if run.status == "converged" else [status_mark(run.status)]),
            run.iterations_paper,
            ratio(run.relative_seconds),
            ratio(run.relative_seconds_paper),
        ]
        for run in runs.itertuples()
    ]
    headers = ["Case", "Method", "Iterations", "in the paper", "Time / QCSC's", "in the paper"]
    blocks = [f"Ours in the paper's layout: [{config}/table.md]({config}/table.md).", table(headers, rows, 2)]

    nearest = runs[~is_qcsc].groupby("case", sort=False).relative_seconds.min()
    solved = (qcsc.status == "converged").all()
    evidence = f"the next method takes {span(nearest)} times as long"
    verdicts = [
        verdict_on_time(f"Table {number}: QCSC is the fastest on {TABLES[config]}", nearest.min(), evidence, solved)
    ]
    counts = f"{', '.join(map(str, qcsc.iterations))} against {', '.join(map(str, qcsc.iterations_paper))}"
    claim = f"Table {number}: QCSC's iteration counts"
    if config in _OWN_INSTANCES:
        verdicts.append(Verdict(claim, NOT_COMPARABLE, f"{counts}, on another random instance"))
    else:
        verdicts.append(verdict(claim, solved and _agree(qcsc).all(), counts))
        apart = rivals[~_agree(rivals)].label.unique()
        evidence = f"{_agree(rivals).sum()} of {len(rivals)} within {_CLOSE:.0%}"
        if len(apart):
            evidence += f"; not so {', '.join(apart)}"
        verdicts.append(verdict(f"Table {number}: the rivals' iteration counts", not len(apart), evidence))
    if config == "maxquad":
        falls = qcsc.sort_values("mu")[["iterations", "seconds"]].diff().dropna().lt(0).all(axis=None)
        evidence = f"{span(qcsc.iterations, 'd')} iterations"
        verdicts.append(verdict("Table 3: QCSC's work falls as mu grows", falls, evidence))
    return Section(blocks, verdicts)


def _agree(runs: Frame) -> Frame:
    return (runs.iterations / runs.iterations_paper - 1).abs().le(_CLOSE) & (runs.status == "converged")


def figure_1(results: Results) -> Section:
    run = results.beside_paper("two_cuts").iloc[0]
    early = short_run(built_in("three-parabolas"), "qcsc", max_iterations=run.iterations_paper)
    error = early.upper_bound / run.optimum - 1
    claim = f"Figure 1: QCSC's value settles after {run.iterations_paper} iterations"
    evidence = f"it is then {error:.2%} above the optimum; the gap closes after {run.iterations}"
    return Section(["![Two quadratic cuts](two_cuts/figure.png)"], [verdict(claim, error <= _SETTLED, evidence)])


def figure_2(results: Results) -> Section:
    runs = results.runs("mxhilb")
    times = runs.pivot(index="n", columns="method", values="seconds")
    lead = times.drop(columns="qcsc").min(axis=1) / times.qcsc
    first, last = times.index[0], times.index[-1]
    large = runs[(runs.method == "proximal-bundle") & (runs.n > 3000)]
    stopped = (large.status != "converged").sum()
    growth = times.qcsc[last] / times.qcsc[first]
    verdicts = [
        verdict_on_time(
            "Figure 2: QCSC is the fastest on MXHILB, the more so as n grows",
            lead.min(),
            f"the next method takes {ratio(lead[first])} times as long at n = {first}, {ratio(lead[last])} at n = "
            f"{last}",
            lead[last] > lead[first],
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


def fair_comparison(results: Results) -> Section:
    runs = pd.concat(
        [results.runs(f"fair_{config}").assign(problem=name) for config, name in TABLES.items()], ignore_index=True
    )
    runs["case"] = (runs.problem + ", " + runs.case).str.removesuffix(", ")
    solved, cases = runs[runs.status == "converged"], runs.case.unique()
    measures = {"oracle_calls": "oracle calls", "seconds": "time"}
    best = {
        measure: solved.pivot_table(measure, "case", "method", "min").reindex(index=cases, columns=list(_NAMES))
        for measure in measures
    }
    title = f"Performance profiles on the {len(cases)} cases of Tables 1-5"
    with panels(results.folder / "performance_profile.png", 2, title) as axes:
        for each, (measure, name) in zip(axes, measures.items(), strict=True):
            ratios = best[measure].div(best[measure].min(axis=1), axis=0)
            for method, label in _NAMES.items():
                steps = np.sort(ratios[method].dropna())
                shares = np.append(np.arange(len(steps) + 1), len(steps)) / len(cases)
                factors = [1, *steps, 2 * ratios.max(axis=None)]
                each.step(factors, shares, where="post", color=colour(method, {}), label=label)
            each.set(
                xscale="log", xlabel=f"factor over the least {name}", ylabel="share of cases solved", ylim=(0, 1.03)
            )

    def cell(case: str, method: str) -> str:
        calls, seconds = best["oracle_calls"][method][case], best["seconds"][method][case]
        return "none converged" if np.isnan(calls) else f"{calls:.0f} / {1e3 * seconds:.1f}"

    def setting(case: str, method: str, keys: list[str]) -> str:
        tried = solved[(solved.case == case) & (solved.method == method)]
        if tried.empty:
            return ""
        parameters = json.loads(tried.parameters[tried.oracle_calls.idxmin()])
        return ", ".join(f"{parameters[key]:g}" for key in keys)

    rows = [
        [
            case,
            *(cell(case, method) for method in _NAMES),
            setting(case, "proximal-bundle", ["step", "min_step"]),
            setting(case, "u-pb", ["step", "cycle_length"]),
        ]
        for case in cases
    ]
    leads, leads_in_calls = (
        (best[measure].drop(columns="qcsc").min(axis=1).fillna(np.inf) / best[measure].qcsc).fillna(0.0)
        for measure in ("seconds", "oracle_calls")
    )
    fewest = (leads_in_calls >= 1).sum()
    wins = (leads > TIME_NOISE).sum()
    losses = (leads < 1 / TIME_NOISE).sum()
    on_time = f"wins {wins}, ties {len(cases) - wins - losses} and loses {losses}"
    blocks = [
        "In Tables 1-5, QCSC and LVL stop on their own gap, and the others when they are near the known optimum. "
        "Here all stop on f - f* <= eps, and each rival takes, case by case and measure by measure, the best of the "
        "parameter values that the paper lists. QCSC alone is told mu. It needs the fewest oracle calls on "
        f"{fewest} of {len(cases)} cases. On time it {on_time}. Where times tie, the calls decide the verdict.",
        "Each cell has oracle calls / milliseconds. The last two columns are the settings with the fewest calls.",
        table(["Case", *_NAMES.values(), "PBM-1: step, min_step", "U-PB: step, cycle_length"], rows),
        "![Dolan-Moré performance profiles](performance_profile.png)",
    ]
    evidence = f"on time it {on_time}; fewest oracle calls on {fewest} of {len(cases)} cases"
    claim = "Tables 1-5: QCSC is still the fastest against rivals at their best settings"
    decisive = leads.where(~leads.between(1 / TIME_NOISE, TIME_NOISE), leads_in_calls)
    return Section(blocks, [verdict_on_time(claim, decisive.min(), evidence)])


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
