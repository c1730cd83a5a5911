"""Stages share the compilation of a problem, and never that of a problem that has changed since."""

import gc
import pickle
import weakref

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from sqdp_cli import MultistageModel, Stage, train


@pytest.fixture
def compilations(monkeypatch):
    calls, compile_it = [], cp.Problem.get_problem_data

    def counted(problem, *arguments, **options):
        calls.append(1)
        return compile_it(problem, *arguments, **options)

    monkeypatch.setattr(cp.Problem, "get_problem_data", counted)
    return calls


class Shop:
    def __init__(self, is_dpp=True):
        self.x = cp.Variable(2, name="x", bounds=[np.zeros(2), np.full(2, 9.0)])
        self.need, self.price = cp.Parameter(name="need"), cp.Parameter(2, name="price", value=np.array([1.0, 2.0]))
        self.use, self.wear = cp.Constant(np.array([1.0, 3.0])), cp.Constant(sparse.eye_array(2, format="csc"))
        self.row = self.use @ self.x >= self.need
        price = self.price if is_dpp else cp.multiply(self.price, self.price)
        self.problem = cp.Problem(cp.Minimize(price @ self.x + cp.sum_squares(self.wear @ self.x)), [self.row])

    def stage(self, need=8):
        return Stage.from_cvxpy(self.problem, outcomes=[{"need": need}])

    def optimum(self):
        """By CVXPY, with numbers of its own."""
        x, price = cp.Variable(2), self.price.value ** (1 if self.problem.is_dpp() else 2)
        cost = price @ x + cp.sum_squares(self.wear.value.toarray() @ x)
        rows = [self.use.value.copy() @ x >= 8, x >= 0, x <= self.x.bounds[1].copy()]
        rows += [x[0] >= 4] * (len(self.problem.constraints) - 1)
        return cp.Problem(cp.Minimize(cost), rows).solve("CLARABEL")


def cost_of(stage):
    return train(MultistageModel([stage])).lower_bound


CHANGES = {
    "a constraint": lambda shop: shop.problem._constraints.append(shop.x[0] >= 4),
    "a value": lambda shop: setattr(shop.price, "value", np.array([5.0, 1.0])),
    "a value in place": lambda shop: shop.price.value.fill(7),
    "a constant in place": lambda shop: shop.use.value.fill(2),
    "a sparse constant in place": lambda shop: shop.wear.value.data.fill(2),
    "a bound in place": lambda shop: shop.x.bounds[1].put(1, 1.5),
}


@pytest.mark.filterwarnings("ignore:.*DPP")
@pytest.mark.parametrize("is_dpp", [True, False])
@pytest.mark.parametrize("change", CHANGES)
def test_each_stage_has_the_problem_as_it_was_then(change, is_dpp):
    shop = Shop(is_dpp)
    before, expected = shop.stage(), [shop.optimum()]
    CHANGES[change](shop)
    after = shop.stage()
    expected.append(shop.optimum())
    assert abs(expected[0] - expected[1]) > 0.1
    stages = pickle.loads(pickle.dumps([before, after]))
    assert list(map(cost_of, [before, after, *stages])) == pytest.approx(expected * 2, rel=1e-6)


def test_a_problem_is_compiled_once_whatever_its_parameters(compilations):
    gc.collect()
    shop, stages = Shop(), []
    for need in (3, 8, 12):
        shop.price.value = np.array([1.0, need])
        stages.append(shop.stage(need))
    MultistageModel(stages)
    assert len(compilations) == 1


def test_a_new_label_is_seen():
    shop = Shop()
    stages = [shop.stage()]
    shop.row.set_label("supply")
    policy = train(MultistageModel([*stages, shop.stage()])).policy
    assert [list(policy.decide(t, multipliers=True)["multipliers"]) for t in (1, 2)] == [["constraint 1"], ["supply"]]


def test_a_compilation_goes_with_its_last_stage():
    stage = Shop().stage()
    checked = weakref.ref(stage.template._compiler.source.checked)
    del stage
    gc.collect()
    assert checked() is None
