"""The gap and its limit on long chains, on cycles and under risk, against dynamic programming."""

import numpy as np
import pytest

from long_models import adjusted, inventory, policy_value, random_risk
from skewed_models import KINDS, skewed_model
from sqdp_cli import MultistageModel, Risk, Stage, train
from sqdp_cli.evaluation.strata import Candidates, stratify
from sqdp_cli.evaluation.upper_bound import upper_bound
from sqdp_cli.models.graphs.multistage import graph_of
from sqdp_cli.policies.cut_policy import CutPolicy
from sqdp_cli.policies.small_states import small_boxes
from sqdp_cli.solvers.solver import Solver


def true_gap(result):
    return policy_value(result.policy) - result.lower_bound


def test_strata_keep_each_samples_weight_and_leave_sums_unbiased():
    rng = np.random.default_rng(0)
    states, weights = rng.lognormal(size=(90, 2)), 10 ** rng.uniform(-6, 0, 90)
    candidates = Candidates(np.arange(90) % 2, np.arange(90) % 7, states, states[:, 0], weights)
    figure = states[:, 1] / np.sqrt(weights)
    sums = []
    for _ in range(1000):
        strata = stratify(candidates, 4, rng)
        totals = np.bincount(candidates.samples[strata.chosen], strata.weights)
        assert totals == pytest.approx(np.bincount(candidates.samples, weights), rel=1e-12)
        sums.append(strata.weights @ figure[strata.chosen])
    assert len(strata.chosen) < 30
    assert abs(np.mean(sums) - weights @ figure) < 4 * np.std(sums) / np.sqrt(len(sums))


def test_a_poor_policy_on_a_long_sparse_chain_gets_a_true_and_tight_limit():
    made = inventory(1, stages=(100, 100))
    result = train(made.build(), max_iterations=2)
    assert result.status == "iteration_limit" and result.lower_bound < made.optimum()
    assert true_gap(result) <= result.gap_limit <= 1.3 * true_gap(result)


@pytest.mark.parametrize("is_averse", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_random_cycles_have_true_bounds_and_limits(seed, is_averse):
    made = inventory(seed, discounts=(0.5, 0.8), is_averse=is_averse)
    made.has_box = bool(seed % 2)
    optimum = made.optimum()
    early = train(made.build(), max_iterations=1, samples=32)
    assert early.lower_bound <= optimum * (1 + 1e-9)
    assert early.gap_limit is None or true_gap(early) <= early.gap_limit
    result = train(made.build(), relative_tolerance=1e-3, samples=32)
    assert result.status == "converged" and result.lower_bound <= optimum * (1 + 1e-9)
    assert true_gap(result) <= result.gap_limit <= 1.001e-3 * result.estimated_cost


@pytest.mark.parametrize("seed", range(6))
def test_the_upper_bound_is_over_the_cost_of_a_poor_policy_and_closes_on_a_good_one(seed):
    made = inventory(seed, discounts=(0.5, 0.8), is_averse=seed > 1)
    made.has_box, made.reserve = True, seed % 2
    for iterations, slack in ((1, np.inf), (30, 0.02)):
        policy = train(made.build(), rule="iterations", max_iterations=iterations, samples=0).policy
        graph = policy._cost_to_go.graph
        bound = graph.cost_unit * upper_bound(CutPolicy(policy._cost_to_go, Solver()), small_boxes(graph))[0]
        assert policy_value(policy) <= bound <= (1 + slack) * policy_value(policy)


@pytest.mark.parametrize("seed", range(20))
def test_no_change_of_the_branches_raises_a_risk_measure_past_its_majorant(seed):
    rng = np.random.default_rng(seed)
    chances, risk = rng.dirichlet(np.full(5, 0.7)), random_risk(rng)
    stage = Stage(["x"], state="x", outcomes=[{"lower": i} for i in range(5)], probabilities=chances)
    layer = graph_of(MultistageModel([stage] * 2, [0], risk=risk)).layers[1]
    values = rng.normal(size=(200, 5)).round(seed % 3)
    changes = rng.normal(size=(200, 5)) * 10 ** rng.uniform(-3, 1, (200, 1))
    with np.errstate(invalid="ignore"):
        bound = layer.largest_rises(np.zeros(200, dtype=int), values, changes).sum(axis=1)
    before, after = (np.vecdot(adjusted(risk, chances, each), each) for each in (values, values + changes))
    assert (after - before <= bound + 1e-12).all()
    assert np.mean(bound - (after - before) < 1e-12) > 0.1


@pytest.mark.parametrize("seed", range(6))
def test_a_large_tree_under_risk_stops_on_a_gap_that_holds(seed):
    model = skewed_model(KINDS[seed % 3], seed, risk=random_risk(np.random.default_rng(seed)))
    result = train(model, relative_tolerance=1e-2, seed=seed)
    assert result.status == "converged" and result.gap_kind == "sampled"
    assert true_gap(result) <= result.gap_limit <= 1.001e-2 * result.estimated_cost


def test_too_few_paths_give_no_limit_and_say_so():
    result = train(skewed_model("skewed", 0), max_iterations=3, samples=8)
    assert result.gap > 0 and result.gap_limit is None and result.estimated_cost is None
    assert "no confidence limit" in result.note and "samples" in result.note


def test_a_last_measurement_that_meets_the_tolerance_is_convergence():
    for limit in range(2, 7):
        result = train(skewed_model("skewed", 0), relative_tolerance=0.05, max_iterations=limit)
        assert (result.status == "converged") == (result.gap_limit <= 0.05 * result.estimated_cost)
    assert result.status == "converged"


@pytest.mark.parametrize("idle_states", [0, 3])
def test_the_worst_case_finds_a_rare_detour(idle_states):
    """It goes round work (2), a fault (0) and its repair (50) for ever."""
    names = ["broken", *(f"idle{i}" for i in range(idle_states))]

    def stage(broken, **costs):
        return Stage(names, state=names, lower=0, upper=1, A_eq={"broken": 1}, b_eq=broken, **costs)

    nodes = {"work": stage(0, constant=2), "fault": stage(1), "repair": stage(0, cost={"broken_in": 50})}
    arcs = {"work": {"work": 0.799, "fault": 0.001}, "fault": {"repair": 0.8}, "repair": {"work": 0.8}}
    result = train(MultistageModel.graph(nodes, {"work": 1}, arcs, np.zeros(len(names)), risk=Risk(1, 0)))
    assert result.status == "converged"
    assert result.lower_bound == pytest.approx((2 + 0.64 * 50) / (1 - 0.8**3), rel=1e-4)
