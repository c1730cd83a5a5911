import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from sqdp_cli import InputError, MultistageModel, RunError, Stage, TwoStageModel, train
from sqdp_cli.problems.registry import PROBLEMS

SD = "stochastic-decomposition"
VARIANTS = [{"proximal": 0}, {"cuts": "quadratic", "kappa": 5}, {"proximal": 1.0}, {}]


def assembly(**parameters):
    return PROBLEMS["assembly"](**parameters).build(None)


def test_the_exact_cost_has_the_papers_minimum():
    program = assembly()._program
    assert program.optimum == pytest.approx(12.662131, abs=1e-6)
    assert program.expected_cost([2.54, 1.680952]) == pytest.approx(program.optimum, abs=1e-9)


@pytest.mark.parametrize("x", [(2.54, 1.68), (0.3, 2.6), (-1, 5)])
@pytest.mark.parametrize("matrix", [[[1, 2], [3, 1]], [[1, 0], [0.5, 2], [2, 0]]])
def test_the_exact_cost_agrees_with_monte_carlo(matrix, x):
    missing = np.random.default_rng(0).random((400_000, len(matrix))) @ np.array(matrix) - x
    costs = np.dot([1.8, 0.8], x) + np.maximum(missing, 0) @ [12, 7] + np.maximum(-missing, 0) @ [3, 3.5]
    assert assembly(matrix=matrix)._program.expected_cost(x) == pytest.approx(costs.mean(), abs=4 * costs.std() / 632)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.slow
def test_every_variant_approaches_the_optimum(variant):
    results = [
        train(assembly(), rule="iterations", max_iterations=400, samples=0, seed=seed, **variant) for seed in range(7)
    ]
    assert 0 < np.median([result.true_cost for result in results]) - 12.662131 < 0.03
    assert results[0].lower_bound is None and results[0].upper_bound is None


def test_variants_are_judged_on_the_same_samples():
    affine, quadratic = (train(assembly(), rule="residual", **variant) for variant in VARIANTS[:2])
    assert affine.status == quadratic.status == "converged" and min(affine.iterations, quadratic.iterations) >= 50
    errors = [result.estimated_cost - result.true_cost for result in (affine, quadratic)]
    assert abs(errors[0]) < 2 * affine.estimated_cost_half_width
    assert abs(errors[0] - errors[1]) < 0.2 * affine.estimated_cost_half_width


def farm(**changes):
    """Random yields (technology matrix) and a random market size (bound). Profits make the recourse cost negative."""
    plant = Stage({"area": 2, "idle": 1}, state="area", cost={"area": [-2, -3]}, lower=0, A_eq=[[1, 1, 1]], b_eq=10)
    seasons = [([2, 1], 9), ([3, 2], 12), ([1, 3], 20), ([2.5, 2], 6)]
    outcomes = [{"A_ub": {"sold": 1, "area_in": -np.diag(crop)}, "upper": [market, 11]} for crop, market in seasons]
    outcomes[1] |= changes
    sell = Stage(
        {"sold": 2},
        cost={"sold": [3, 4]},
        lower=0,
        b_ub=0,
        outcomes=outcomes,
        probabilities=[0.1, 0.4, 0.3, 0.2],
        discount=0.9,
    )
    return MultistageModel([plant, sell], sense="max")


@pytest.mark.parametrize("solver", ["auto", "highs", "osqp"])
def test_a_discrete_model_approaches_its_extensive_form(solver):
    optimum = train(farm(), "extensive-form").upper_bound
    result = train(farm(), SD, rule="iterations", max_iterations=200, solver=solver)
    assert 0.995 * optimum <= result.true_cost <= optimum + 1e-9


def test_a_sampled_technology_matrix():
    def sampler(rng, count):
        return np.full((count, 1), -1.0), -rng.uniform(0.5, 1.5, (count, 1, 1))

    model = TwoStageModel(
        Stage(["x"], state="x", cost=1, lower=0, upper=3),
        recourse_cost=[3],
        recourse_matrix=[[-1]],
        inequalities=True,
        sampler=sampler,
    )
    yields = np.linspace(0.5, 1.5, 2001)
    best = minimize_scalar(lambda x: x + 3 * np.maximum(1 - yields * x, 0).mean(), bounds=(0, 3)).x
    assert train(model, rule="iterations", max_iterations=400).first_stage["x"] == pytest.approx(best, abs=0.06)


def test_old_quadratic_cuts_do_not_hold_the_answer_back_on_a_wide_set():
    first = Stage(["x"], state="x", cost=1, lower=0, upper=9)
    model = TwoStageModel(
        first,
        recourse_cost=[9, 0],
        recourse_matrix=[[1, -1]],
        technology=[[1]],
        sampler=lambda rng, n: rng.uniform(0, 9, (n, 1)),
    )
    assert train(model, cuts="quadratic", kappa=1, min_iterations=300).first_stage["x"] == pytest.approx(8, abs=0.4)


def newsvendors(count, demand, shortage=4.0):
    """Each pays 1 for a unit, and `shortage` for each unit of demand that is not met."""
    return TwoStageModel(
        Stage({"x": count}, state="x", cost=1, lower=0),
        recourse_cost=np.append(np.full(count, shortage), np.zeros(count)),
        recourse_matrix=np.hstack([np.eye(count), -np.eye(count)]),
        technology=np.eye(count),
        sampler=lambda rng, samples: demand(rng, (samples, count)),
    )


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_the_default_solves_many_dimensions_in_any_units(unit):
    tops = unit * np.linspace(1, 9, 12)
    training = train(newsvendors(12, lambda rng, shape: tops * rng.random(shape)), samples=0)
    x = np.array(training.first_stage["x"])
    assert training.status == "converged" and training.reason.endswith("no certificate")
    assert (x + 2 * np.maximum(tops - x, 0) ** 2 / tops).sum() <= 1.002 * 0.875 * tops.sum()


def test_a_heavy_proximal_term_is_not_taken_for_convergence():
    model = newsvendors(3, lambda rng, shape: rng.uniform(0, 100, shape))
    creeping = {"proximal": 1000, "min_iterations": 100, "max_iterations": 300, "samples": 0}
    assert train(model, rule="residual", **creeping).status == "converged"
    assert train(model, **creeping).status == "iteration_limit"


@pytest.mark.parametrize("seed", range(4))
def test_a_sample_that_has_missed_a_rare_outcome_is_not_taken_for_convergence(seed):
    model = newsvendors(1, lambda rng, shape: np.where(rng.random(shape) < 0.01, 2.0, 1.0), shortage=1e5)
    training = train(model, min_iterations=10, seed=seed, samples=0)
    assert training.status == "converged" and training.first_stage["x"] == pytest.approx(2)


def test_an_outcome_that_only_the_final_samples_meet_withdraws_convergence():
    model = newsvendors(1, lambda rng, shape: np.where(rng.random(shape) < 1e-5, 2.0, 1.0), shortage=1e8)
    training = train(model, min_iterations=10, samples=1_000_000)
    assert training.first_stage["x"] == pytest.approx(1) and training.status == "iteration_limit"


def test_an_unbounded_problem_is_named():
    model = TwoStageModel(
        Stage(["x"], state="x", cost=-2, lower=0),
        recourse_cost=[1, 1],
        recourse_matrix=[[1, -1]],
        technology=[[1]],
        sampler=lambda rng, n: rng.random((n, 1)),
    )
    with pytest.raises(RunError, match="unbounded"):
        train(model)


def test_refusals():
    x = cp.Variable(name="x", bounds=[0, 1])
    maximising = Stage.from_cvxpy(cp.Problem(cp.Maximize(-x)), {"x": (None, x)})
    with pytest.raises(InputError, match="senses disagree"):
        TwoStageModel(maximising, recourse_cost=[1], recourse_matrix=[[1]], technology=[[1]], sampler=None)
    with pytest.raises(InputError, match="kappa"):
        train(assembly(), cuts="quadratic")
    with pytest.raises(InputError, match="two stages, but the model has 3"):
        train(PROBLEMS["simplex-qp"](n=2).build(None), SD)
    with pytest.raises(InputError, match=r"outcome 2 .*random recourse"):
        train(farm(cost={"sold": [1, 1]}), SD)
    with pytest.raises(InputError, match="finitely many outcomes"):
        train(assembly(), "sddp")


def test_infeasible_recourse_names_the_sample_and_the_point():
    first = Stage(["x"], state="x", lower=1, upper=3)
    model = TwoStageModel(
        first, recourse_cost=[1], recourse_matrix=[[1]], technology=[[1]], sampler=lambda rng, n: np.zeros((n, 1))
    )
    with pytest.raises(RunError, match=r"infeasible for sample 1, .* at the point \(2\)"):
        train(model)


@pytest.mark.parametrize("seed", [9, 17, 25])
def test_a_wrong_corner_is_not_called_converged(seed):
    """An order x costs 9.7 + 0.03 x. With these seeds the first 1,000 samples favour x = 10."""
    buy = Stage(["x"], state="x", cost={"x": 1}, lower=0, upper=10)
    demands = {"outcomes": [{"b_ub": 0}, {"b_ub": -10}], "probabilities": [0.515, 0.485]}
    model = MultistageModel([buy, Stage(["y"], cost={"y": 2}, lower=0, A_ub={"x_in": -1, "y": -1}, **demands)])
    result = train(model, "stochastic-decomposition", seed=seed, max_iterations=1250, samples=100)
    assert result.status != "converged" or result.first_stage["x"] == pytest.approx(0, abs=0.3)
