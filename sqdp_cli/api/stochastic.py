"""Training stochastic models."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypedDict, Unpack

from sqdp_cli.api.options import prepare
from sqdp_cli.api.policy import Policy, policy_of
from sqdp_cli.core.errors import InputError, RunError, StoppedError, warn
from sqdp_cli.methods.base import RuleName, Step
from sqdp_cli.methods.registry import default_method
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.two_stage import TwoStageModel
from sqdp_cli.policies.node_problem import StageError
from sqdp_cli.policies.reusing import CAVEATS, copy_for
from sqdp_cli.runs.display import Display, is_quiet
from sqdp_cli.runs.result import Record, Status
from sqdp_cli.runs.spreading import spread
from sqdp_cli.training.passes.choosing import PassesName


class TrainOptions(TypedDict, total=False):
    """The options that `train` describes, for editors to complete."""

    rule: RuleName
    tolerance: float | None
    relative_tolerance: float | None
    max_iterations: int | None
    time_limit: float | None
    min_iterations: int | None
    window: int | None
    confidence: float
    samples: int | None
    milestones: Sequence[float]
    seed: int
    threads: int
    solver: Literal["auto", "highs", "osqp", "daqp", "clarabel"]
    passes: PassesName | None
    curvature: Literal["matrix", "scalar"] | float
    cuts: Literal["affine", "quadratic"]
    kappa: float | None
    proximal: float | None
    descent: float


@dataclass(frozen=True)
class Training:
    """What `train` returns: how the run ended, in the model's own sense and units. What a run lacks is None.

    Attributes:
        status: "converged", "iteration_limit", "time_limit" or "interrupted".
        reason: A sentence that says on what grounds the run ended.
        iterations: The number of iterations of this run.
        seconds: The time that they took, without the checks of the gap.
        lower_bound: A bound on the optimum. It comes from the cuts in a minimisation, and from an exact evaluation of
            the policy in a maximisation.
        upper_bound: The bound on the other side. A tree that is too large to evaluate has the cuts' bound only.
        estimated_cost: The cost of the policy, or of a two-stage decision, as estimated from samples.
        estimated_cost_half_width: The half width of that estimate's confidence interval.
        true_cost: The exact cost of the policy or the decision, where it is known.
        first_stage: The first decision by name, or a list with one for each outcome if the first stage is random.
        policy: The `Policy`, after "sqdp" or "sddp".
        history: A mapping for each iteration, with the keys "iteration", "seconds", "oracle_calls", "lower_bound",
            "upper_bound", "estimate", "residual", "gap", "policy_cost" and "policy_cost_limit".
        gap: The distance from the policy's cost to the cuts' bound, which limits how far the policy is from optimal.
        gap_limit: The upper confidence limit of the gap.
        gap_kind: "exact" if the gap comes from the whole tree, and "sampled" if it comes from paths.
        mean_cost: The mean cost of simulated paths, for a model with a risk measure.
        tail_cost: The mean of the worst 5% of those costs.
        note: A caveat about the run.

    Example:
        >>> from sqdp_cli import MultistageModel, Stage, train
        >>> training = train(MultistageModel([Stage(["x"], hessian=2, cost=-6)]))  # x^2 - 6x
        >>> print(f"{training.status}: {training.lower_bound:.2f} at {training.first_stage['x']:.2f}")
        converged: -9.00 at 3.00
    """

    status: Status
    reason: str
    iterations: int
    seconds: float
    lower_bound: float | None
    upper_bound: float | None
    estimated_cost: float | None
    estimated_cost_half_width: float | None
    true_cost: float | None
    first_stage: dict[str, Any] | list[dict[str, Any]] | None
    policy: Policy | None = field(repr=False)
    history: list[dict[str, Any]] = field(repr=False)
    gap: float | None = None
    gap_limit: float | None = None
    gap_kind: Literal["exact", "sampled"] | None = None
    mean_cost: float | None = None
    tail_cost: float | None = None
    note: str | None = None


def train(
    model: MultistageModel | TwoStageModel,
    method: str | None = None,
    *,
    policy: Policy | None = None,
    progress: bool | None = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
    scheduler: str | None = None,
    **options: Unpack[TrainOptions],
) -> Training:
    """Solve a stochastic model: find a policy, a bound on the optimum, and the gap between the two.

    With no options, training goes on until the gap is within a relative 1e-6 on a tree of up to 5,000 nodes. On a
    larger tree or a cycle the gap is sampled, and must be within 1e-4, or 1% after 1,000 paths. Ctrl-C returns
    what there is. In the name of an option or a method, case, hyphens and underscores do not matter.

    Args:
        model: A `MultistageModel` or a `TwoStageModel`. See `Stage.from_cvxpy` and `read_model` for ways to make one.
        method: "sqdp" (quadratic cuts), "sddp" (affine cuts), "extensive-form" (a small tree as one program) or
            "stochastic-decomposition" (two linear stages, from samples). The default is "sqdp", and
            "stochastic-decomposition" for a `TwoStageModel`.
        policy: A policy of the same model, perhaps from another initial state or past. Training goes on from a copy
            of it, with its curvature. By default training starts with no cuts.
        progress: Whether to show the bound and the gap on standard error. By default they are shown in a terminal
            or a notebook.
        callback: A function that gets each iteration's row of `history`. If it raises `StopIteration`, the run ends
            as "interrupted". By default there is none.
        scheduler: The address of a Dask scheduler, whose workers then share the paths and the checks. This needs the
            extra `sqdp[dask]`. If it is lost, the run ends as "interrupted". By default all is done in this process.
        **options: Any of those below.

    Options that end the run:
        rule: The test of convergence. The default, "auto", takes the one of the first three that fits.
            "exact" evaluates the policy on the whole tree. "sampled-gap" tests the gap's upper confidence limit.
            "excess" estimates how much a decision of stochastic decomposition costs over the optimum.
            "target" compares the bound with the extensive form's optimum. "iterations" runs to a limit.
            "stall", "statistical" (the paper's rule) and "residual" prove nothing.
        tolerance: The absolute gap that is allowed. The default is 0 beside a relative tolerance.
        relative_tolerance: The gap that is allowed, as a share of the bound. The default is the rule's, or 0 if you
            give `tolerance`. If you give both, the larger allowance counts.
        max_iterations: The default is 10,000, and no limit if there is a time limit.
        time_limit: The seconds that the run may take on the wall clock. By default there is no limit.
        min_iterations: No rule ends the run sooner. The default is the rule's.
        window: The iterations that "stall", "statistical" and "residual" look back on. The default is the rule's.
        confidence: The level of confidence intervals, 0.95 by default.
        samples: The paths in a check of the gap, or the samples that judge a two-stage decision. By default there
            are as many as the model's size makes affordable. 0 leaves out the final judgement.
        milestones: Errors at which a config's table notes the time. `train` reports none, and has none by default.

    Options for all methods:
        seed: The seed of the sampling, 0 by default.
        threads: The cores to use, 1 by default. The results do not depend on it.
        solver: The library to try first: "highs", "osqp", "daqp" or "clarabel". The default, "auto", chooses for
            each stage. Every answer is checked, whoever gave it.

    Options for "sqdp" and "sddp":
        passes: How an iteration goes. "paper" takes one path forward and backward. "rounds" takes many paths at
            once, with sweeps if there are few states, and level steps on two stages. "pooled" keeps the dual
            solutions, takes most cuts from them with no solve, and decides by them. The default, "auto", takes it for
            a large tree with three or more states whose outcomes can share duals, and else "rounds".
            Under the rules "iterations", "target", "stall" and "statistical" the default stays with the paper.

    Options for "sqdp":
        curvature: That of the cuts. The default, "matrix", derives a matrix from the stages' Hessians. "scalar" is
            the paper's multiple of the identity, and a number is that multiple for all stages.

    Options for "stochastic-decomposition":
        cuts: "affine" by default, or "quadratic".
        kappa: The modulus of strong convexity of the expected recourse cost. It has no default, and quadratic cuts
            need it.
        proximal: A fixed weight for the proximal term. By default the weight adapts.
        descent: The share of its predicted gain that makes a candidate the incumbent, 0.2 by default.

    Returns:
        A `Training`, with the `status`, the bounds, the `gap`, the `first_stage` decision and the `policy`. A limit
        raises no error, so look at the status.

    Raises:
        InputError: An option is unknown or out of range, or the method or the policy does not fit the model.
        RunError: The model is infeasible or unbounded, or no solver can solve one of its stages.

    Example:
        In each of two months the demand is 1 or 3, and an order costs its square.

        >>> from sqdp_cli import MultistageModel, Stage, train
        >>> month = Stage(
        ...     ["stock", "order"], state="stock", hessian={"order": 2}, lower=0,
        ...     A_eq={"stock_in": 1, "order": 1, "stock": -1}, outcomes=[{"b_eq": 1}, {"b_eq": 3}],
        ... )
        >>> model = MultistageModel([month] * 2, {"stock": 0})
        >>> training = train(model, time_limit=60)
        >>> print(f"{training.status}: the expected cost is {training.lower_bound:.2f}")
        converged: the expected cost is 9.75
        >>> print(f"{training.policy.decide(1, outcome={'b_eq': 1})['order']:.1f}")  # it orders ahead
        1.5
    """
    if not isinstance(model, MultistageModel | TwoStageModel):
        raise InputError(f"train needs a MultistageModel or a TwoStageModel, not a {type(model).__name__}")
    driver = prepare(model, method or default_method(model), options)
    if policy is not None:
        if not isinstance(policy, Policy):
            raise InputError(f"policy must be a Policy, not a {type(policy).__name__}; Policy.load opens a file")
        if not driver.method.trains_policy or not isinstance(model, MultistageModel):
            raise InputError("only sddp and sqdp can go on from a policy")
        driver.context = replace(driver.context, policy=copy_for(policy._cost_to_go, graph_of(model)))
        if policy._cost_to_go.fit in ("trusted", "foreign"):
            warn(CAVEATS[policy._cost_to_go.fit])
    if not callable(callback) and callback is not None:
        raise InputError(f"callback must be a function, not a {type(callback).__name__}")
    display = Display(1, is_quiet(progress))
    history: list[Record] = []

    def observe(record: Record, step: Step) -> None:
        history.append(record)
        display.update(driver.method.name, record)
        try:
            if callback is not None:
                callback(record._asdict())
        except StopIteration:
            raise StoppedError("the callback ended the run") from None

    driver.reports_gap = True
    driver.observer = observe
    with spread(driver.method, scheduler, driver.stop.time_limit) as workers, display.shown():
        driver.context = replace(driver.context, workers=workers)
        result = driver.run()
        driver.evaluate()
    display.conclude(driver.method.name, result)
    if isinstance(driver.error, StageError):
        with tempfile.NamedTemporaryFile(prefix="subproblem-", suffix=".lp", delete=False) as file:
            file.write(driver.error.description.encode())
        raise RunError(f"{result.reason} The subproblem is in {file.name}")
    if driver.error is not None:
        raise RunError(result.reason) if isinstance(driver.error, RunError) else driver.error
    cost_to_go = driver.work.policy
    if history and result.history:
        history[-1] = result.history[-1]  # with the gap that was measured at the end
    figures = Training.__dataclass_fields__.keys() - {"first_stage", "policy", "history"}
    return Training(
        **{name: getattr(result, name) for name in figures},
        first_stage=(result.solution or {}).get("first_stage"),
        policy=None if cost_to_go is None else policy_of(cost_to_go),
        history=[record._asdict() for record in history],
    )
