"""A change of units changes no answer."""

import numpy as np
import pytest
from scipy import sparse

from random_models import awkward_model, in_other_units, random_model
from sqdp_cli import MultistageModel, Policy, RunError, Stage, TwoStageModel, train
from sqdp_cli.models import units
from sqdp_cli.models.graphs.multistage import graph_of
from sqdp_cli.policies import node_problem as stage_problem
from sqdp_cli.solvers.libraries.adapters import ADAPTERS
from sqdp_cli.solvers.programs.program import UNSOLVED

pytestmark = pytest.mark.filterwarnings("ignore:.*inaccurate")


@pytest.mark.parametrize("seed", [*range(24), 53, 67, 127, 130, 349, 1290])
def test_wild_units_penalties_and_far_bounds_give_the_true_optimum(seed):
    """`python -m benchmarks units` runs this on 2,000 models."""
    model, truth, error = awkward_model(seed)
    for method in ("sqdp", "extensive-form") if seed % 3 == 1 else ("sqdp", "sddp", "extensive-form"):
        result = train(model, method)
        assert result.status == "converged"
        assert result.lower_bound - error <= truth <= result.upper_bound + error
        assert result.upper_bound - result.lower_bound <= 1e-6 * abs(truth) + error


@pytest.mark.parametrize("seed", range(10))
def test_the_scaled_model_does_not_depend_on_the_units(seed):
    plain = random_model(seed)
    graphs = [graph_of(model.build()) for model in (plain, in_other_units(plain, np.random.default_rng(seed))[0])]
    for nodes in zip(*(graph.nodes for graph in graphs), strict=True):
        ours, theirs = (np.vstack([node.stage.program.programs[0].rows, node.stage.program.costs]) for node in nodes)
        assert np.abs(np.log2(ours[ours != 0] / theirs[ours != 0])).max() <= 3  # units are powers of two


def test_outcomes_that_differ_in_a_few_numbers_add_few_equations(monkeypatch):
    rng = np.random.default_rng(0)
    recourse = sparse.random_array((200, 300), density=0.02, rng=rng) + sparse.eye_array(200, 300)
    sizes = []
    fit = units._Equations.fit

    def measured(equations):
        sizes.append((equations.unknowns, sum(part.shape[1] for part in equations._parts)))
        return fit(equations)

    monkeypatch.setattr(units._Equations, "fit", measured)
    for count in (1, 21):
        outcomes = [{"A_ub.x_in": np.eye(200, 1) * -(1 + k)} for k in range(count)]
        stage = Stage({"x": 1, "y": 300}, state="x", cost={"y": 1}, A_ub={"y": -recourse}, b_ub=-1, outcomes=outcomes)
        MultistageModel([stage], [1])
    (unknowns, equations), (more_unknowns, more_equations) = sizes
    assert more_unknowns == unknowns
    assert more_equations - equations == 20 * (1 + recourse[[0]].nnz)


@pytest.mark.parametrize("steps", [1000, 1])
def test_conjugate_gradients_and_their_fallback_give_the_units_of_the_direct_fit(monkeypatch, steps):
    def fitted():
        return graph_of(in_other_units(random_model(3), np.random.default_rng(3))[0].build()).nodes[1].stage.units

    direct = fitted()
    monkeypatch.setattr(units, "_FEW_UNKNOWNS", 0)
    monkeypatch.setattr(units, "_MOST_STEPS", steps)
    if steps > 1:
        monkeypatch.setattr(units, "splu", None)
    assert np.array_equal(fitted(), direct)


def reservoir(water, money):
    month = Stage(
        ["level", "used", "spill", "fuel"],
        state="level",
        hessian={"fuel": 2 * money, "level": 0.1 * money / water**2},
        lower=0,
        upper={"level": 9 * water},
        A_eq=[{"level": 1, "level_in": -1, "used": 1, "spill": 1}, {"used": 1 / water, "fuel": 1}],
        outcomes=[{"b_eq": [inflow * water, 5]} for inflow in (1, 4)],
    )
    return MultistageModel([month] * 3, {"level": 3 * water})


@pytest.mark.parametrize("curvature", ["matrix", "scalar"])
@pytest.mark.parametrize(("water", "money"), [(1e6, 1e-6), (1e-5, 1e9), (1e9, 1e-12)])
def test_all_that_users_see_is_in_their_units(water, money, curvature, tmp_path):
    plain = train(reservoir(1, 1), curvature=curvature, relative_tolerance=1e-10).policy
    train(reservoir(water, money), curvature=curvature, relative_tolerance=1e-10).policy.save(tmp_path / "policy.json")
    other = Policy.load(tmp_path / "policy.json", reservoir(water, money))
    assert other.decide(1, outcome=1)["used"] == pytest.approx(water * plain.decide(1, outcome=1)["used"], rel=1e-4)
    assert other.simulate(20).mean == pytest.approx(money * plain.simulate(20).mean, rel=1e-4, abs=0)
    assert other.curvature(2) == pytest.approx(plain.curvature(2) * money / water**2, rel=1e-6, abs=0)
    assert other.value(3, [water]).slope == pytest.approx(plain.value(3, [1]).slope * money / water, rel=1e-6, abs=0)


def test_the_papers_curvature_is_a_multiple_of_the_identity_in_the_users_units():
    stage = Stage({"x": 2}, state="x", hessian={"x_in": [3, 3e8], "x": [1, 1e8]}, cost={"x": [1, 1e4]})
    assert train(MultistageModel([stage] * 2, [1, 1e-4]), curvature="scalar").policy.curvature(2) == pytest.approx(
        3 * np.eye(2)
    )


@pytest.mark.parametrize(("size", "money"), [(1, 1), (1e7, 1e-9), (1e-6, 1e7)])
def test_stochastic_decomposition_in_any_units(size, money):
    model = TwoStageModel(
        Stage(["order"], state="order", cost=money / size, lower=0, upper=10 * size),
        recourse_cost=[3 * money, 0],
        recourse_matrix=[[1, -1]],
        technology=[[1 / size]],
        sampler=lambda rng, count: rng.uniform(0, 9, (count, 1)),
    )
    result = train(model, min_iterations=300)
    assert result.first_stage["order"] / size == pytest.approx(6, abs=0.5)
    assert result.estimated_cost / money == pytest.approx(7.5, rel=0.02)


def test_bounds_that_cross_are_a_failure(monkeypatch):
    honest = stage_problem.NodeProblem.solve

    def too_high(self, *arguments):
        found = honest(self, *arguments)
        return found._replace(bound=found.bound * 1.01)

    monkeypatch.setattr(stage_problem.NodeProblem, "solve", too_high)
    with pytest.raises(RunError, match="the bounds cross"):
        train(reservoir(1, 1e-12))


def test_a_run_that_mostly_falls_back_says_so(monkeypatch):
    assert train(reservoir(1, 1), solver="daqp").note is None
    monkeypatch.setattr(ADAPTERS["daqp"], "run", lambda *arguments: UNSOLVED)
    assert "most answers of daqp failed the check" in train(reservoir(1, 1), solver="daqp").note


def test_a_random_coefficient_of_the_state_leaves_the_outcomes_one_scaled_matrix():
    outcomes = [{"A_eq.x_in": -gain} for gain in (0.1, 1.0, 7.0, 50.0)]
    stage = Stage(["x", "y"], state="x", cost={"y": 1}, lower=0, A_eq={"x": 1, "y": 1}, b_eq=1, outcomes=outcomes)
    program = graph_of(MultistageModel([stage] * 2, [1])).nodes[0].stage.program
    assert program.alike == [(0, 1, 2, 3)] * 4
