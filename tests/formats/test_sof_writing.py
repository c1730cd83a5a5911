"""Models that are written as StochOptFormat, and the files of SDDP.jl."""

import gzip
import json
from pathlib import Path

import cvxpy as cp
import jsonschema
import numpy as np
import pytest
from referencing import Registry, Resource
from referencing.jsonschema import DRAFT7

from random_graphs import random_graph
from sof_files import market
from sqdp_cli import (
    Autoregression,
    ConvexProblem,
    DiagonalPlusLowRank,
    Entropic,
    InputError,
    MarkovChain,
    MultistageModel,
    Stage,
    read_model,
    train,
    write_model,
)
from sqdp_cli.models.graphs.multistage import graph_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def again(tmp_path):
    def read_back(model):
        write_model(model, tmp_path / "model.sof.json")
        return read_model(tmp_path / "model.sof.json")

    return read_back


def optimum(model):
    result = train(model, relative_tolerance=1e-7)
    assert result.status == "converged"
    return result.lower_bound


def reservoir(outcomes, limit=lambda release, level: [], discount=1.0, **options):
    level_in, level = cp.Variable(), cp.Variable(name="level", bounds=[0, 8])
    release, inflow = cp.Variable(name="release", nonneg=True), cp.Parameter(name="inflow")
    rows = [(level_in + inflow >= level + release).set_label("water"), *limit(release, level)]
    problem = cp.Problem(cp.Maximize(5 * release - cp.square(release) / 4), rows)
    stage = Stage.from_cvxpy(problem, {"level": (level_in, level)}, outcomes, discount=discount)
    return MultistageModel([stage] * 3, {"level": 2}, **options)


def conic():
    def limit(release, level):
        inflow = cp.Parameter(name="slope", value=1.0)
        cones = [cp.norm(cp.hstack([inflow * release, level])) <= 4, cp.exp(release) <= 9 + level]
        return [*cones, cp.square(release - level) <= 3, cp.power(release, 1.3, approx=False) <= 2 + level]

    return reservoir([{"inflow": 1, "slope": 1}, {"inflow": 4, "slope": 1.5}], limit)


def odd():
    """States come and go, limits are random or at times absent, and the discount is above 1."""
    low_rank = DiagonalPlusLowRank(np.ones(3), np.array([[1.0], [-2.0], [0.5]]))
    first = Stage({"a": 2, "a_in": 1}, state="a", cost=[-3, 1, 2], hessian=low_rank, constant=4, discount=1.5)
    outcomes = [
        {"lower.b": 1, "upper.b": 1, "b_ub": 3, "quadratic_constraints": [({"c": 2}, {"c": 1}, 6)]},
        {"lower.b": 2, "upper.b": 2, "b_ub": np.inf, "quadratic_constraints": [({"c": 2}, {"c": -1}, 2)]},
        {"lower.b": -1, "b_ub": 1, "constant": 2, "cost.c": -4},
        {"lower.b": 0.5, "b_ub": 0},
        {"lower.b": 9, "b_ub": 9},
    ]
    data = {"cost": {"b": 1, "c": -1}, "A_ub": [{"a_in": [1, 2], "c": 1}], "discount": 1.2}
    second = Stage(["b", "c"], state="b", outcomes=outcomes, probabilities=[0.1, 0.2, 0.3, 0.4, 0], **data)
    third = Stage(["d"], hessian={"d": 1}, A_eq={"b_in": 1, "d": -1}, b_eq=-1, discount=0.5)
    return MultistageModel([first, second, third])


HISTORY = {"inflow": 3 + np.sin(np.arange(40.0)) + np.random.default_rng(0).random(40)}
MODELS = {
    "odd": odd,
    "conic": conic,
    "autoregression": lambda: reservoir(Autoregression.fit(HISTORY, outcomes=3), discount=0.9),
    "chain": lambda: reservoir(MarkovChain.fit(HISTORY, levels=2, outcomes=2)),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_reads_back_to_its_optimum(again, name):
    model = MODELS[name]()
    assert optimum(again(model)) == pytest.approx(optimum(model), rel=1e-6)


@pytest.mark.parametrize("seed", [0, 9])
def test_a_random_graph_reads_back_to_cvxpys_optimum(again, seed):
    graph = random_graph(seed)
    assert optimum(again(graph.build())) == pytest.approx(graph.sign * graph.value(), rel=1e-6)


def test_files_follow_the_published_schemas(published_model, tmp_path):
    schema, inner = (json.loads(published_model(f"{name}.schema.json").read_bytes()) for name in ("sof-1", "mof.1"))
    resource = Resource.from_contents(inner, DRAFT7)
    registry = Registry().with_resource("https://jump.dev/MathOptFormat/schemas/mof.1.schema.json", resource)
    for model in (odd(), conic(), reservoir([{"inflow": 1}], validation_scenarios=[[{"inflow": 2}]])):
        write_model(model, path := tmp_path / "model.sof.json.gz")
        jsonschema.Draft7Validator(schema, registry=registry).validate(json.loads(gzip.decompress(path.read_bytes())))


def test_names_multipliers_and_validation_scenarios_are_kept(again):
    model = reservoir([{"inflow": 1}, {"inflow": 4}], validation_scenarios=[[{"inflow": 2}, {"inflow": 0}]])
    both = [(each, train(each, relative_tolerance=1e-9).policy) for each in (model, again(model))]
    ours, theirs = (policy.decide(3, {"level": 1}, {"inflow": 2}, multipliers=True) for _, policy in both)
    assert [theirs.pop("multipliers"), ours.pop("multipliers")] == [pytest.approx({"water": 3.5})] * 2
    assert theirs == pytest.approx(ours, abs=1e-6)
    ours, theirs = (policy.simulate(scenarios=each.validation_scenarios).costs for each, policy in both)
    assert theirs == pytest.approx(ours, rel=1e-3)


def test_what_the_format_cannot_hold_is_named(again, tmp_path):
    stage = Stage(["x"], state="x", cost={"x": 1}, upper=5, outcomes=[{"lower": 1}, {"lower": 3}])
    with pytest.warns(UserWarning) as warned:
        endless = again(MultistageModel.cycle([stage], [0], discount=0.5, risk=Entropic(2), bound=-7))
    assert ["entropic coefficient 2" in str(warned[0].message), "bound -7" in str(warned[1].message)] == [True] * 2
    assert train(endless).lower_bound == pytest.approx(4, rel=1e-4)
    with pytest.warns(UserWarning, match="validation scenarios are left out"):
        again(reservoir(Autoregression.fit(HISTORY), validation_scenarios=[[{"inflow": 2}]]))
    with pytest.raises(InputError, match="not a ConvexProblem"):
        write_model(ConvexProblem(lambda x: (x @ x, 2 * x), [1.0]), tmp_path / "other.json")


def test_a_write_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "model.sof.json").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_model(odd(), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_convert(sqdp):
    Path("in.json").write_text(json.dumps(market()))
    assert sqdp("convert", "in.json", "new/out.json.xz").exit_code == 0
    assert optimum(read_model("new/out.json.xz")) == pytest.approx(optimum(read_model("in.json")), rel=1e-6)
    for out, cause in (("in.json", "read from this file"), ("new", "a folder"), ("a.sto", "only StochOptFormat")):
        result = sqdp("convert", "in.json", out)
        assert result.exit_code == 2 and cause in result.output


@pytest.mark.parametrize(("name", "cost", "is_shown"), [("x7", 0, False), ("x7", -1, True), ("spare", 0, True)])
def test_the_cost_to_go_of_sddp_jl_is_no_decision(tmp_path, name, cost, is_shown):
    write_model(reservoir([{"inflow": 1}]), path := tmp_path / "model.sof.json")
    document = json.loads(path.read_text())
    inner = document["subproblems"]["1"]["subproblem"]
    inner["variables"].append({"name": name})
    inner["constraints"].append(
        {"function": {"type": "Variable", "name": name}, "set": {"type": "GreaterThan", "lower": 0}}
    )
    inner["objective"]["function"]["affine_terms"] += [{"variable": name, "coefficient": cost}] if cost else []
    path.write_text(json.dumps(document))
    result = train(model := read_model(path))
    assert (name in result.policy.decide(1)) == (name in result.first_stage) == is_shown
    assert name in graph_of(model).first_node.data.variables.sizes  # saved policies hold a hash with it
