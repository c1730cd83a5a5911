"""`python -m benchmarks [NAME...]` prints Markdown tables. It uses one thread, and wants an idle machine."""

import sys

from threadpoolctl import threadpool_limits

from benchmarks import (
    accuracy,
    clusters,
    comparisons,
    cones,
    graphs,
    heuristics,
    modelling,
    planning,
    ratios,
    sampling,
    scaling,
    small_mu,
    trees,
)

BENCHMARKS = {
    each.__name__: each
    for each in (
        ratios.qcsc,
        small_mu.small_mu,
        ratios.multistage,
        ratios.brazil,
        scaling.river,
        scaling.threads,
        scaling.growth,
        scaling.curvature,
        graphs.to_error,
        graphs.markov,
        planning.planning,
        planning.gaps_in_time,
        comparisons.comparisons,
        comparisons.rolling,
        heuristics.heuristics,
        heuristics.at_a_limit,
        heuristics.strata,
        modelling.cvxpy_stages,
        modelling.building,
        cones.cones,
        sampling.sampled,
        sampling.listed,
        trees.trees,
        clusters.two_workers,
        clusters.many_workers,
        accuracy.units,
        accuracy.crossed,
        accuracy.coverage,
        accuracy.pooled_coverage,
        accuracy.large_coverage,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"unknown benchmark {min(unknown)}; choose among {', '.join(BENCHMARKS)}")
    with threadpool_limits(1):
        for name in sys.argv[1:] or BENCHMARKS:
            print(f"\n{BENCHMARKS[name].__doc__}\n")
            for number, row in enumerate(BENCHMARKS[name]()):
                print(
                    "| " + " | ".join(map(str, row)) + " |" + ("\n" + "|---" * len(row) + "|") * (number == 0),
                    flush=True,
                )
