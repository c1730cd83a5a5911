"""The entropic and the chi-squared measure: their contract, and models that use them."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import logsumexp

from random_graphs import random_graph
from sof_files import market
from sqdp_cli import ChiSquared, Entropic, InputError, MultistageModel, Policy, Risk, Stage, read_model, train
from sqdp_cli.evaluation.tree_paths import TreePaths
from sqdp_cli.models.risk.measure import measure_of
from sqdp_cli.policies.cut_policy import CutPolicy
from sqdp_cli.solvers.solver import Solver

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

BOTH = [Entropic(0.7), ChiSquared(0.8)]
RANGE = [*map(Entropic, (1e-12, 0.5, 40, 1e300)), *map(ChiSquared, (1e-9, 0.3, 1.5, 1e300))]


def worst_mean(risk, probabilities, costs):
    if isinstance(risk, Entropic):
        return logsumexp(risk.coefficient * np.array(costs), b=probabilities) / risk.coefficient
    q = cp.Variable(len(costs), nonneg=True)
    distance = cp.norm((q - probabilities) / np.sqrt(probabilities))
    return cp.Problem(cp.Maximize(q @ costs), [cp.sum(q) == 1, distance <= risk.radius]).solve("CLARABEL")


def measured(measure, probabilities, costs):
    adjusted, offset = measure.reweigh(probabilities, costs)
    return np.vecdot(adjusted, costs) - offset


def tables(count):
    """Rows of probabilities with zeros among them, and of costs with ties."""
    rng = np.random.default_rng(0)
    probabilities = rng.dirichlet(np.ones(6), count) * np.append(np.ones((count, 1)), rng.random((count, 5)) < 0.7, 1)
    return probabilities / probabilities.sum(axis=1, keepdims=True), rng.normal(0, 2, (count, 6)).round(), rng


@pytest.mark.parametrize("risk", [*BOTH, ChiSquared(2.5)], ids=repr)
def test_the_value_is_that_of_the_definition(risk):
    probabilities, costs, _ = tables(8)
    expected = [worst_mean(risk, p[p > 0], v[p > 0]) for p, v in zip(probabilities, costs, strict=True)]
    assert measured(measure_of(risk, 1.0), probabilities, costs) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("risk", RANGE, ids=repr)
def test_a_change_lies_between_the_tangent_and_the_rises(risk):
    measure = measure_of(risk, 1.0)
    probabilities, costs, rng = tables(3000)
    changes = rng.normal(size=costs.shape) * 10.0 ** rng.integers(-4, 3, (len(costs), 1))
    adjusted = measure.reweigh(probabilities, costs)[0]
    assert adjusted.min() >= 0 and adjusted.sum(axis=1) == pytest.approx(1, abs=1e-12)
    assert (adjusted <= measure.largest_probabilities(probabilities) + 1e-12).all()

    rise = measured(measure, probabilities, costs + changes) - measured(measure, probabilities, costs)
    none, half, whole = (measure.largest_rises(probabilities, costs, share * changes) for share in (0, 0.5, 1))
    assert (np.vecdot(adjusted, changes) <= rise + 1e-10).all()
    assert (rise <= whole.sum(axis=1) + 1e-10).all()
    assert (rise <= measured(measure.envelope, probabilities, changes) + 1e-10).all()
    assert not none.any() and (half <= whole / 2 + 1e-10).all() and (whole * changes >= -1e-12).all()


def toll(sign=1, unit=1.0, size=1, **options):
    outcomes = [{"constant": sign * unit * cost} for cost in (1, 2, 6)]
    bounds = {"lower": 0, "upper": 1, "probabilities": [0.5, 0.3, 0.2]}
    return Stage({"x": size}, state="x", cost={"x": sign * unit}, outcomes=outcomes, **bounds, **options)


@pytest.mark.parametrize(
    ("risk", "value"),
    [
        (Entropic(0), 2.3),
        (Entropic(1e-20), 2.3),
        (Entropic(1e308), 6),
        (ChiSquared(1e-13), 2.3),
        (ChiSquared(1e308), 6),
    ],
)
def test_the_ends_are_the_mean_and_the_worst_case(risk, value):
    model = MultistageModel([toll(unit=1e6)] * 2, [0], risk=risk)
    assert train(model).lower_bound == pytest.approx(1e6 * (2.3 + value), rel=1e-9)


@pytest.mark.parametrize(("seed", "nodes"), [(1, None), (4, ["n10"])])
@pytest.mark.parametrize("kind", [Entropic, ChiSquared])
def test_random_graphs_agree_with_the_nested_problem(kind, seed, nodes):
    graph = random_graph(seed)
    graph.risk = kind(0.7, nodes)
    optimum = graph.sign * graph.value()
    for method in ("sqdp", "extensive-form"):
        result = train(graph.build(), method)
        assert [result.lower_bound, result.upper_bound] == pytest.approx([optimum] * 2, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(("sign", "unit", "size"), [(1, 1.0, 1), (-1, 1e5, 3)])
@pytest.mark.parametrize("risk", BOTH, ids=repr)
def test_a_discount_multiplies_the_whole_measure(risk, sign, unit, size):
    step = worst_mean(risk, np.array([0.5, 0.3, 0.2]), [1, 2, 6])
    risk = Entropic(risk.coefficient / unit) if isinstance(risk, Entropic) else risk
    options = {"sense": "min" if sign > 0 else "max", "risk": risk}
    endless = train(MultistageModel.cycle([toll(sign, unit, size)], np.zeros(size), discount=0.6, **options))
    bound = endless.lower_bound if sign > 0 else endless.upper_bound
    assert endless.status == "converged" and bound == pytest.approx(sign * unit * (2.3 + 1.5 * step), rel=1e-4)

    policy = train(MultistageModel([toll(sign, unit, size, discount=0.5)] * 3, np.zeros(size), **options)).policy
    assert policy.value(2, np.zeros(size)).value == pytest.approx(sign * unit * 0.75 * step, rel=1e-6)


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("risk", [Entropic(0.3), Entropic(1e3), ChiSquared(0.5)], ids=repr)
def test_the_limit_of_a_poor_policy_covers_its_nested_risk(risk, size):
    month = Stage(
        {"stock": size, "order": size},
        state="stock",
        cost={"stock": 0.1},
        hessian={"order": 1},
        lower=0,
        upper={"stock": 6},
        A_eq={"stock_in": 1, "order": 1, "stock": -1},
        outcomes=[{"b_eq": demand} for demand in (0, 1, 4)],
    )
    model = MultistageModel([month] * 8, np.zeros(size), risk=risk)
    result = train(model, rule="sampled-gap", max_iterations=3, samples=60)
    assert result.gap_kind == "sampled"
    assert result.lower_bound < nested_risk(result.policy) <= result.lower_bound + result.gap_limit


def nested_risk(policy):
    decider = CutPolicy(policy._cost_to_go, Solver())
    tree = TreePaths(decider.graph).followed_by(decider)
    return decider.graph.cost_unit * tree.nested_values(np.zeros(0))[0][0]


def test_a_policy_file_holds_its_measure(tmp_path):
    def model(risk):
        return MultistageModel([toll()] * 3, [0], risk=risk)

    train(model(Entropic(0.5, [1]))).policy.save(path := tmp_path / "policy.json")
    assert json.loads(path.read_text())["risk"] == {"entropic": 0.5, "nodes": ["1"]}
    assert train(model(Entropic(0.5, ["1"])), policy=Policy.load(path, model(Entropic(0.5, 1)))).iterations == 1
    for other, words in ((ChiSquared(0.5, [1]), "chi-squared radius 0.5 at 1"), (Risk(1, 0), "weight 1 and tail 0")):
        with pytest.raises(InputError, match=f"with the entropic coefficient 0.5 at 1, but the model has .*{words}"):
            Policy.load(path, model(other))
    path.write_text(path.read_text().replace("entropic", "chi_squared"))
    with pytest.raises(InputError, match="damaged"):
        Policy.load(path, model(ChiSquared(0.5, [1])))


@pytest.mark.parametrize(("key", "kind"), [("entropic", Entropic), ("chi-squared", ChiSquared)])
def test_commands_and_configs_take_the_measures(sqdp, run_config, blank_pictures, key, kind):
    Path("m.sof.json").write_text(json.dumps(market()))
    values = [train(read_model("m.sof.json", risk=kind(number))).upper_bound for number in (0, 0.25)]
    assert values[1] < values[0] - 1
    stopped = sqdp("solve", "m.sof.json", f"--risk-{key}", 0.25, "--max-iterations", 1, "--out", "first").output
    command = stopped.partition("To go on from it: sqdp ")[2].split()
    assert f"Upper bound: {values[1]:.5f}"[:-1] in sqdp(*command).output
    assert sqdp("simulate", "m.sof.json", "first/policy.json", "--samples", 10).exit_code == 0

    _, runs = run_config(f"problem: {{name: file, path: m.sof.json}}\nmethod: sqdp\ncases: {{risk.{key}: [0, 0.25]}}")
    assert [float(run["upper_bound"]) for run in runs] == pytest.approx(values, rel=1e-6)


def test_bad_measures_are_refused(sqdp):
    for make in (lambda: Entropic(-1), lambda: ChiSquared(np.inf), lambda: ChiSquared("wide")):
        with pytest.raises(InputError, match=r"risk: (coefficient|radius)"):
            make()
    result = sqdp("solve", "m.sof.json", "--risk-entropic", 1, "--risk-chi-squared", 1)
    assert result.exit_code == 2 and "has entropic and chi_squared" in result.output
