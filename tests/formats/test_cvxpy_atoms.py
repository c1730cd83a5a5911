"""Every atom and constraint of CVXPY, with the state and with a random Parameter in each of its places.

A case must give the optimum that CVXPY finds with plain numbers in that place, or be refused for a cause that the test
finds for itself. Run as a script, with tests/support on the path, this file prints how many cases end in each way.
"""

import inspect
import re
from collections import Counter
from contextlib import suppress
from functools import cache

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_exports import EXPORTS, USES, draw
from sqdp_cli import InputError, MultistageModel, Stage, train

pytestmark = pytest.mark.filterwarnings("ignore")


class Case:
    """One place of one use. The other places hold decisions where the rules of DCP allow it, and else numbers."""

    def __init__(self, name, place):
        self.atom, self.use = USES[name]
        self.place = place
        rng = np.random.default_rng(list(f"{name} {place}".encode()))
        self.drawn = {each: draw(each, rng) for each in places(name)}
        first, self.attributes = self.drawn[place]
        others = (draw(place, rng)[0] for _ in range(100))
        self.values = [first, next(other for other in others if not np.array_equal(first, other))]
        self.optimum = cache(self._optimum)

    def leaf(self, kind):
        """A Parameter has the second value from the start, so that one which is frozen shows."""
        if kind is cp.Variable:
            return self._variable(self.place)
        return cp.Parameter(np.shape(self.values[0]), name="p", value=self.values[1], **self.attributes)

    def _variable(self, place):
        value, attributes = self.drawn[place]
        return cp.Variable(np.shape(value), **({"symmetric": True} if "PSD" in attributes else attributes))

    def written(self, filling, decided):
        decisions = {each: self._variable(each) for each in decided}
        numbers = {each: value for each, (value, _) in self.drawn.items()}
        return self.use(self.atom, **(numbers | decisions | {self.place: filling})), decisions

    def decided(self, filling):
        found = ()
        for other in self.drawn:
            with suppress(Exception):
                if other not in (self.place, "radius") and self.written(filling, (*found, other))[0].is_dcp():
                    found += (other,)
        return found

    @cache  # noqa: B019
    def sign(self, decided):
        for kind in (cp.Variable, cp.Parameter):
            with suppress(Exception):
                expression = self.written(self.leaf(kind), decided)[0]
                if expression.is_dcp():
                    return 1 if expression.is_convex() else -1
        return 1

    def problem(self, filling, decided):
        """An atom stands in the objective and in a constraint, which CVXPY compiles in different ways."""
        written, decisions = self.written(filling, decided)
        slack = cp.Variable()
        cost = cp.square(slack - 1) + sum(4 * cp.sum_squares(x - self.drawn[each][0]) for each, x in decisions.items())
        if isinstance(written, cp.Constraint):
            return cp.Problem(cp.Minimize(cost), [written])
        weights = self.sign(decided) * np.linspace(0.2, 0.5, written.size).reshape(written.shape)
        total = cp.sum(cp.multiply(weights, written))
        return cp.Problem(cp.Minimize(cost + total + 3 * slack), [total <= slack])

    def _optimum(self, j, decided):
        problem = self.problem(cp.Constant(self.values[j]), decided)
        problem.solve(cp.CLARABEL)
        return problem.value


def places(name):
    return list(inspect.signature(USES[name][1]).parameters)[1:]


def causes_to_refuse(case, filling, decided, is_parameter):
    """What CVXPY itself says of the problem, with a Variable for the state or with numbers for the Parameter."""
    if case.atom is cp.FiniteSet or case.place.startswith("truth"):
        return "integer"
    if filling.variables() and (case.place == "radius" or (case.atom in (cp.perspective, cp.power) and is_parameter)):
        return "needs a constant"  # CVXPY would take the state for a new variable, or for a number
    try:
        problem = case.problem(filling, decided)
    except Exception:
        return "needs a constant|cannot be this argument|not DCP|semidefinite|n-dimensional"
    if not problem.is_dcp():
        return "not DCP|needs a constant|cannot be this argument"
    if case.atom in (EXPORTS["indicator"], EXPORTS["partial_optimize"]):
        return "indicator or of partial_optimize"
    try:
        dimensions = problem.get_problem_data(cp.CLARABEL)[0]["dims"]
    except Exception:
        return "CVXPY cannot compile"
    return "semidefinite" if dimensions.psd else "n-dimensional power" if dimensions.pnd else None


def verdict(case, role, kind):
    try:
        leaf = case.leaf(kind)
        decided = case.decided(leaf)
        if role == "state":
            with suppress(Exception):
                case.written(case.leaf(cp.Variable), ())
                decided = case.decided(case.leaf(cp.Variable))
        # A product of Parameters is not DPP, and takes another way through the reader.
        one = cp.Parameter(value=1, pos=True)
        filling = leaf * one if role == "product" else leaf
        problem = case.problem(filling, decided)
    except Exception:
        return "CVXPY does not take it"
    try:
        if role == "state":
            stage = Stage.from_cvxpy(problem, {"s": (leaf, None)})
            model = MultistageModel([stage], {"s": case.values[0]})
        else:
            model = MultistageModel([Stage.from_cvxpy(problem, {}, [{"p": each} for each in case.values], [0.4, 0.6])])
    except InputError as error:
        plain = case.leaf(cp.Variable) if role == "state" else cp.Constant(case.values[0])
        causes = causes_to_refuse(case, plain, decided, kind is cp.Parameter)
        if not problem.is_dcp():
            causes = "not DCP|integer"
        elif role == "state" and "PSD" in case.attributes and kind is cp.Parameter:
            causes = "semidefinite"  # the state's attributes are constraints
        found = causes and re.search(causes, str(error))
        assert found, error
        return f"refused: {found[0]}"
    right = case.optimum(0, decided)
    if case.atom is cp.perspective and kind is cp.Variable:  # it divides every Variable by its scale, but no number
        right = cp.Problem(problem.objective, [*problem.constraints, leaf == case.values[0]]).solve(cp.CLARABEL)
    if role != "state":
        right = 0.4 * right + 0.6 * case.optimum(1, decided)
    found = train(model, max_iterations=1, rule="iterations", samples=0).lower_bound
    assert found == pytest.approx(right, rel=2e-5, abs=2e-5)
    return "agrees"


def verdicts(name):
    """A state that is a Parameter could be frozen. Where that form is not taken, the state is tried as a Variable."""
    for place in places(name):
        case = Case(name, place)
        yield (as_parameter := verdict(case, "state", cp.Parameter))
        if as_parameter != "agrees":
            yield verdict(case, "state", cp.Variable)
        yield verdict(case, "random", cp.Parameter)
        if case.decided(case.leaf(cp.Parameter)):  # with no decision in it, an atom would only be evaluated
            yield verdict(case, "product", cp.Parameter)


def test_all_that_cvxpy_exports_has_a_use():
    assert set(USES) == set(EXPORTS)


@pytest.mark.parametrize("name", USES)
@pytest.mark.slow
def test_an_atom_is_right_or_refused(name):
    assert set(verdicts(name)) != {"CVXPY does not take it"}


if __name__ == "__main__":
    print(len(USES), "exports:", Counter(each for name in USES for each in verdicts(name)))
