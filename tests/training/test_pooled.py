"""Training with pools of dual solutions: valid bounds, the whole tree's optimum, and one policy by every way."""

import cvxpy as cp
import numpy as np
import pytest

import skewed_models
from crossed_models import verdict
from long_models import inventory, policy_value
from pretend_cluster import PretendWorkers
from random_graphs import random_graph
from sqdp_cli import MultistageModel, Policy, RunError, Stage, train

STATES, OUTCOMES = 4, 6


class Stores:
    """Stores pass goods down a line. The outcomes move what the seed's `kind` names."""

    def __init__(self, kind, stages=3, seed=0):
        rng = np.random.default_rng(seed)
        self.stages = stages
        self.bend = 0.4 if kind == "quadratic" else 0.0
        self.prices = rng.uniform(0.5, 2, STATES) * (
            rng.uniform(0.5, 2, (OUTCOMES, 1)) if kind == "costs" else np.ones((OUTCOMES, 1))
        )
        self.demands = rng.uniform(0, 3, (OUTCOMES, STATES))
        self.rooms = rng.uniform(1, 4, (OUTCOMES, STATES)) if kind == "bounds" else np.full((OUTCOMES, STATES), 3.0)
        self.keeps = rng.uniform(0.6, 1, (OUTCOMES, STATES)) if kind == "yields" else np.ones((OUTCOMES, STATES))

    def build(self):
        eye = np.eye(STATES)
        stage = Stage(
            dict.fromkeys(["stock", "order", "lost"], STATES),
            state="stock",
            hessian={"order": self.bend, "stock": self.bend, "lost": self.bend} if self.bend else None,
            lower=0,
            A_eq={"order": eye, "lost": eye, "stock": -eye},
            A_ub={"order": np.ones((1, STATES))},
            b_ub=5,
            outcomes=[
                {
                    "cost": {"order": price, "stock": 0.1, "lost": 6},
                    "b_eq": demand,
                    "upper": {"stock": room},
                    "A_eq.stock_in": np.diag(keep),
                }
                for price, demand, room, keep in zip(self.prices, self.demands, self.rooms, self.keeps, strict=True)
            ],
        )
        return MultistageModel([stage] * self.stages, {"stock": np.ones(STATES)})

    def value(self, start, stages):
        """Solve the whole tree from a state, level by level."""
        before, total, rows = np.array([start]), 0, []
        for depth in range(1, stages + 1):
            parents, met = np.divmod(np.arange(OUTCOMES**depth), OUTCOMES)
            stock, order, lost = (cp.Variable((len(met), STATES), nonneg=True) for _ in range(3))
            rows += [cp.multiply(self.keeps[met], before[parents]) + order + lost - stock == self.demands[met]]
            rows += [stock <= self.rooms[met], cp.sum(order, axis=1) <= 5]
            cost = cp.sum(cp.multiply(self.prices[met], order) + 0.1 * stock + 6 * lost)
            total += (cost + self.bend / 2 * sum(map(cp.sum_squares, (stock, order, lost)))) / len(met)
            before = stock
        return cp.Problem(cp.Minimize(total), rows).solve("CLARABEL", canon_backend="SCIPY")


KINDS = ["demands", "bounds", "yields", "costs", "quadratic"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_bound_reaches_the_whole_trees_optimum(kind):
    made = Stores(kind)
    result = train(made.build(), passes="pooled", relative_tolerance=1e-4)
    optimum = made.value(np.ones(STATES), 3)
    assert result.status == "converged" and result.policy._cost_to_go.pools
    assert optimum * (1 - 2e-4) <= result.lower_bound <= optimum * (1 + 1e-7)
    assert policy_value(result.policy) <= optimum * (1 + 2e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_no_pool_exceeds_the_value_at_any_state(kind):
    made = Stores(kind, seed=1)
    policy = train(made.build(), passes="pooled", max_iterations=3, samples=0).policy._cost_to_go
    stage = policy.graph.nodes[1].stage
    for state in np.random.default_rng(0).uniform(0, 1, (3, STATES)):
        bound = policy.pools[1].minorants((state / stage.incoming_units)[None]).values.mean() * stage.cost_unit
        assert 0.6 <= bound / made.value(state, 2) <= 1 + 1e-7


@pytest.mark.parametrize("seed", range(4))
def test_cones_cycles_risk_and_processes_reach_their_optimum(seed):
    assert verdict(seed, "pooled")[1] in ("right", "infeasible")


@pytest.mark.parametrize("seed", range(8))
def test_graphs_with_missing_recourse_reach_their_optimum_alone_and_on_workers(seed, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    made = random_graph(seed)
    training = PretendWorkers(2).train if seed % 2 else train
    if made.value() == np.inf:
        with pytest.raises(RunError, match="infeasible"):
            training(made.build(), passes="pooled")
    else:
        result = training(made.build(), passes="pooled")
        assert result.status == "converged"
        assert result.lower_bound == pytest.approx(made.sign * made.value(), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("kind", ["demands", "quadratic"])
def test_decide_simulate_and_a_saved_file_are_one_policy(kind, tmp_path):
    model = Stores(kind, stages=8).build()
    policy = train(model, max_iterations=3, samples=0).policy
    assert policy._cost_to_go.pools  # "auto" has taken them
    policy.save(tmp_path / "policy.json")
    loaded = Policy.load(tmp_path / "policy.json", model)
    simulation = policy.simulate(12)
    assert loaded.simulate(12).costs == pytest.approx(simulation.costs, rel=1e-9)
    for path in range(3):
        state = np.ones(STATES)
        for t in range(8):
            state = loaded.decide(t + 1, state, int(simulation.outcomes[path, t]))["stock"]
            assert state == pytest.approx(simulation.decisions[t]["stock"][path], abs=1e-7)
    resumed = train(model, policy=loaded, max_iterations=2, samples=0)
    assert resumed.history[0]["lower_bound"] >= policy.value(1).value * (1 - 1e-9)


def test_threads_change_nothing():
    model = Stores("yields", stages=8).build()
    one, two = (train(model, max_iterations=5, threads=threads) for threads in (1, 2))
    assert (two.lower_bound, two.gap_limit) == pytest.approx((one.lower_bound, one.gap_limit), rel=1e-7)


def test_workers_share_their_duals():
    made = Stores("demands", stages=8)
    result = PretendWorkers(2).train(made.build(), relative_tolerance=1e-2)
    assert result.status == "converged" and result.policy._cost_to_go.pools
    assert result.lower_bound == pytest.approx(train(made.build(), relative_tolerance=1e-2).lower_bound, rel=1e-2)


def test_libraries_give_the_same_optimum_without_the_kernel():
    made = Stores("bounds")
    result = train(made.build(), passes="pooled", solver="highs", relative_tolerance=1e-3)
    assert result.lower_bound == pytest.approx(made.value(np.ones(STATES), 3), rel=1e-3)


@pytest.mark.slow
def test_the_limit_on_the_gap_of_a_poor_policy_mostly_holds_and_is_tight():
    made, ratios = inventory(3, stages=(12, 13)), []
    for seed in range(5):
        result = train(made.build(), passes="pooled", max_iterations=1, seed=seed)
        assert result.lower_bound <= made.optimum()
        ratios.append(result.gap_limit / (policy_value(result.policy) - result.lower_bound))
    assert sorted(ratios)[1] >= 1 - 1e-3 and np.median(ratios) < 3


@pytest.mark.slow
def test_early_residuals_do_not_long_delay_the_end():
    made = inventory(3, stages=(12, 13))
    result = train(made.build(), passes="pooled", relative_tolerance=1e-3, max_iterations=100)
    assert result.status == "converged" and result.iterations < 100
    assert result.lower_bound == pytest.approx(made.optimum(), rel=1e-6)
    assert policy_value(result.policy) - result.lower_bound <= result.gap_limit


def test_a_long_model_gets_a_limit_from_few_pooled_paths():
    model = Stores("demands", stages=40).build()
    result = train(model, max_iterations=4, samples=32)
    paths = result.policy.simulate(200)
    assert paths.mean - paths.half_width <= result.lower_bound + result.gap_limit
    assert result.gap_limit < 3 * result.gap


def test_paths_that_miss_a_rare_branch_refute_no_bound():
    result = train(
        skewed_models.skewed_model("rare and quadratic", 6020),
        relative_tolerance=1e-4,
        max_iterations=10,
        seed=6020,
        passes="pooled",
    )
    assert result.lower_bound <= policy_value(result.policy)


def test_pooled_paths_lead_to_the_refutation_of_a_wrong_bound():
    stage = Stage({"x": 3}, state="x", cost={"x": 1}, upper=9, outcomes=[{"lower": 1 + k / 50} for k in range(50)])
    model = MultistageModel.graph({"a": stage}, {"a": 1}, {"a": {"a": 0.8}}, [1, 1, 1], bound=40)
    with pytest.raises(RunError, match="the given `bound` is wrong"):
        train(model, passes="pooled", max_iterations=20)


def test_linear_and_quadratic_stages_of_one_size_keep_their_own_workspaces():
    for kind in skewed_models.KINDS:
        model = skewed_models.skewed_model(kind, 5000, stages=4)
        pooled = train(model, passes="pooled", relative_tolerance=1e-3)
        assert pooled.lower_bound == pytest.approx(train(model).lower_bound, rel=1e-3)
