"""Stopping rules. A rule reads each step, and ends the run by saying on what grounds."""

import math
from collections import deque
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
from scipy.special import ndtri

from sqdp_cli import limits
from sqdp_cli.errors import InputError, RunError, located
from sqdp_cli.methods.base import Method, Step, Work
from sqdp_cli.models.multistage import MultistageModel, chain_of, count_in_words
from sqdp_cli.models.problem import Kind, Problem
from sqdp_cli.policies.evaluation import exact_cost
from sqdp_cli.policies.tree import check_tree_size
from sqdp_cli.runs.stop import Stop
from sqdp_cli.solvers.solver import Solver


class Rule:
    """On its own, the rule `iterations`: only a limit ends the run."""

    tolerances: ClassVar[dict[Kind, tuple[float, float]]] = {  # absolute and relative, if the config gives neither
        "deterministic": (1e-6, 0.0),
        "multistage": (1e-9, 1e-6),
        "two-stage": (1e-9, 5e-3),
    }

    usual_paths: ClassVar[int] = 0  # that judge a policy afterwards, unless stop.samples says otherwise
    policy_bound: ClassVar[Literal["exact", "statistical"] | None] = None  # the kind of upper bound that it adds

    def __init__(self, stop: Stop, kind: Kind, optimum: float | None) -> None:
        self.stop, self.kind, self.optimum = stop, kind, optimum
        self.absolute, self.relative = self.tolerances[kind]
        if stop.tolerance is not None or stop.relative_tolerance is not None:
            self.absolute, self.relative = stop.tolerance or 0.0, stop.relative_tolerance or 0.0
        self.min_iterations = stop.min_iterations or 1

    def start(self, work: Work, solver: Solver) -> None:
        """Set up what the rule remembers."""

    def verdict(self, iteration: int, step: Step) -> str | None:
        return None

    def allowed(self, size: float) -> float:
        return max(self.absolute, self.relative * abs(size))


class Gap(Rule):
    def verdict(self, iteration: int, step: Step) -> str | None:
        if step.lower is not None and step.upper is not None and step.upper - step.lower <= self.allowed(step.upper):
            scope = "" if step.box is None else f", on the method's box [-{step.box:g}, {step.box:g}]"
            return f"gap: the bounds are {max(step.upper - step.lower, 0):.3g} apart{scope}"
        _fail_if_stuck(step)
        return None


class Target(Rule):
    def verdict(self, iteration: int, step: Step) -> str | None:
        assert self.optimum is not None
        if error_of(step, self.kind, self.optimum) <= self.allowed(self.optimum):
            return f"target: within {self.allowed(self.optimum):.3g} of the known optimum"
        _fail_if_stuck(step)
        return None


def _fail_if_stuck(step: Step) -> None:
    if step.stuck and step.lower is not None and step.upper is not None:
        cause = step.note or "the tolerance is too small"
        raise RunError(f"rounding keeps the gap at {step.upper - step.lower:.3g}; {cause}")


class Residual(Rule):
    """The method's own test. That of stochastic decomposition is noisy, so it must hold for a whole window."""

    def start(self, work: Work, solver: Solver) -> None:
        sampled = self.kind == "two-stage"
        self.window, self.passed = self.stop.window or (20 if sampled else 1), 0
        self.min_iterations = self.stop.min_iterations or (50 if sampled else 1)

    def verdict(self, iteration: int, step: Step) -> str | None:
        allowed = self.allowed(step.estimate or step.upper or 0.0)
        self.passed = self.passed + 1 if step.residual is not None and step.residual <= allowed else 0
        if self.passed < self.window:
            return None
        if self.kind == "two-stage":
            return f"residual: no gain above {allowed:.3g} was predicted in {self.window} iterations; no certificate"
        return f"residual: the aggregate cut's slope and error give {step.residual:.3g}"


class Stall(Rule):
    """The best value, or a multistage run's bound, has stopped moving."""

    tolerances = Rule.tolerances | {"multistage": (1e-9, 1e-5)}
    usual_paths = 1000

    def start(self, work: Work, solver: Solver) -> None:
        self.values: list[float] = []
        self.policy = work.policy

    @cached_property
    def window(self) -> int:
        """A multistage run waits longer where some outcomes are rare, for only they may move the bound."""
        if self.stop.window or self.kind == "deterministic":
            return self.stop.window or 1000
        stages = self.policy.chain.stages if self.policy else []
        odds = [stage.probabilities.max() / stage.probabilities[stage.probabilities > 0].min() for stage in stages]
        return round(20 * min(float(max(odds, default=1)), 25))

    def verdict(self, iteration: int, step: Step) -> str | None:
        value = step.upper if self.kind == "deterministic" else step.lower
        if value is None:
            return None
        self.values.append(value)
        # Subgradient methods pause ever longer between gains. A bound can lie flat before it first moves.
        window = max(self.window, len(self.values) // 2) if self.kind == "deterministic" else self.window
        if abs(value - self.values[0]) <= self.allowed(value):
            window = max(window, 5 * self.window)
        if len(self.values) > window and abs(value - self.values[-1 - window]) <= self.allowed(value):
            return f"stall: no gain above {self.allowed(value):.3g} in {window} iterations; no certificate"
        return None


class GapOrStall(Gap, Stall):
    """For a custom method, which may or may not turn out to have bounds."""

    def verdict(self, iteration: int, step: Step) -> str | None:
        rule = Gap if step.lower is not None and step.upper is not None else Stall
        return rule.verdict(self, iteration, step)


class Statistical(Rule):
    """The paper's: the upper end of a confidence interval for the last forward costs stands in for an upper bound."""

    tolerances = Rule.tolerances | {"multistage": (0.0, 0.1)}
    policy_bound = "statistical"

    def start(self, work: Work, solver: Solver) -> None:
        self.costs: deque[float | None] = deque(maxlen=self.stop.window or 200)

    def verdict(self, iteration: int, step: Step) -> str | None:
        self.costs.append(step.estimate)
        if len(self.costs) != self.costs.maxlen:
            return None
        costs = np.array(self.costs)
        step.upper = float(
            costs.mean() + ndtri((1 + self.stop.confidence) / 2) * costs.std(ddof=1) / math.sqrt(len(costs))
        )
        assert step.lower is not None
        if step.upper - step.lower <= self.allowed(step.upper):
            return f"statistical: {len(costs)} forward costs average within {self.allowed(step.upper):.3g} of the bound"
        return None


class Exact(Rule):
    """The policy's cost on the whole tree is an upper bound. A large tree is not judged at every iteration."""

    policy_bound = "exact"

    def start(self, work: Work, solver: Solver) -> None:
        assert work.policy is not None
        self.chain, self.problems = work.policy.chain, work.policy.stage_problems(Solver(deadline=solver.deadline))
        self.due, self.lower, self.upper = 1, -math.inf, math.inf  # as last judged

    def verdict(self, iteration: int, step: Step) -> str | None:
        assert step.lower is not None
        if iteration < self.due and iteration != self.stop.max_iterations:
            step.upper = self.upper  # an earlier policy's cost still bounds the optimum
            return None
        chain = self.chain
        solves_an_iteration = sum(len(stage.outcomes) + 1 for stage in chain.stages)
        self.due = iteration + 1 + min(chain.nodes // solves_an_iteration, iteration // 5)
        cost = exact_cost(chain, self.problems)
        is_decisive = cost - step.lower <= self.allowed(cost) or step.lower == self.lower
        if is_decisive and any(problem.may_tie for problem in self.problems):
            cost = exact_cost(chain, self.problems, afresh=True)
        self.lower, self.upper, step.upper = step.lower, cost, cost
        if step.lower > cost + 1e-6 * (1 + abs(cost)):
            raise RunError("the bound is past the policy's exact cost, so solves were inaccurate: rescale the model")
        gap = max(cost - step.lower, 0.0)
        return f"exact: the bounds are {gap:.3g} apart" if gap <= self.allowed(cost) else None


def error_of(step: Step, kind: Kind, optimum: float) -> float:
    """How far the best value, or a multistage run's bound, is from the optimum."""
    if kind == "deterministic":
        return math.inf if step.upper is None else step.upper - optimum
    return math.inf if step.lower is None else optimum - step.lower


RULES = {
    "iterations": Rule,
    "gap": Gap,
    "target": Target,
    "residual": Residual,
    "stall": Stall,
    "gap-or-stall": GapOrStall,
    "statistical": Statistical,
    "exact": Exact,
}


def check_stop(stop: Stop, method: Method, problem: Problem) -> None:
    kind, valid = method.kind(problem), ["auto", "iterations", *method.rules(problem)]
    if stop.rule not in valid:
        raise InputError(f"stop.rule: '{stop.rule}' does not apply to {method.name}; use one of {', '.join(valid)}")
    if stop.rule == "iterations" and stop.max_iterations is None and stop.time_limit is None:
        raise InputError("stop.rule: 'iterations' needs stop.max_iterations or stop.time_limit")
    if (
        stop.rule != "iterations"
        and 0 in (stop.tolerance, stop.relative_tolerance)
        and not (stop.tolerance or stop.relative_tolerance)
    ):
        raise InputError("stop.tolerance: must be positive; for a fixed number of iterations use the rule 'iterations'")
    if kind == "multistage" and isinstance(problem, MultistageModel):
        chain = chain_of(problem)
        if stop.rule == "exact" and chain.nodes > limits.TREE_NODES:
            size = f"the tree has {count_in_words(chain.nodes)} nodes"
            raise InputError(f"stop.rule: {size}, past the limit of {limits.TREE_NODES:,} for 'exact'; use 'stall'")
        if stop.rule == "target" or stop.milestones:
            with located("stop: 'target' and milestones take the optimum from the extensive form"):
                check_tree_size(chain)
