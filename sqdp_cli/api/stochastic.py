"""Training stochastic models."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass, field, replace
from typing import Any

from sqdp_cli.api.options import prepare
from sqdp_cli.api.policy import Policy, policy_of
from sqdp_cli.errors import InputError, RunError
from sqdp_cli.methods.registry import default_method
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.two_stage import TwoStageModel
from sqdp_cli.policies import policy_file
from sqdp_cli.policies.node_problem import StageError
from sqdp_cli.runs.judging.judge import judge
from sqdp_cli.runs.result import Record


@dataclass(frozen=True)
class Training:
    """How training ended, in the model's own sense. What a run does not have is None."""

    status: str
    reason: str
    iterations: int
    seconds: float
    lower_bound: float | None
    upper_bound: float | None
    estimated_cost: float | None
    estimated_cost_half_width: float | None
    true_cost: float | None
    first_stage: Any  # its variables by name; a list of those if the first stage is random
    policy: Policy | None = field(repr=False)
    history: list[dict[str, Any]] = field(repr=False)
    gap: float | None = None  # the policy's cost less the cuts' bound
    gap_limit: float | None = None  # its upper confidence limit
    gap_kind: str | None = None  # "exact" or "sampled"
    mean_cost: float | None = None  # of simulated paths, for a model with a risk measure
    tail_cost: float | None = None
    note: str | None = None


def train(
    model: MultistageModel | TwoStageModel, method: str | None = None, *, policy: Policy | None = None, **options: Any
) -> Training:
    """Solve a model, by default with `sqdp`, or with `stochastic-decomposition` if it has a sampler.

    `options` are the method's parameters, the keys of a config's `stop`, `solver`, `seed` and `threads`.
    Training goes on from a
    copy of `policy`, with that policy's curvature. Ctrl-C returns what there is, with the status "interrupted".
    """
    if not isinstance(model, MultistageModel | TwoStageModel):
        raise InputError(f"train needs a MultistageModel or a TwoStageModel, not a {type(model).__name__}")
    driver = prepare(model, method or default_method(model), options)
    if policy is not None:
        if not driver.method.trains_policy or not isinstance(model, MultistageModel):
            raise InputError("only sddp and sqdp can go on from a policy")
        if policy._cost_to_go.graph.fingerprint != graph_of(model).fingerprint:
            raise InputError("the policy was trained on another model")
        policy_file.check_same_risk(policy._cost_to_go.graph, graph_of(model))
        driver.context = replace(driver.context, policy=policy._cost_to_go.copy(graph_of(model)))
    history: list[Record] = []
    driver.reports_gap = True
    driver.observer = lambda record, step: history.append(record)
    result = driver.run()
    judge(driver)
    if isinstance(driver.error, StageError):
        with tempfile.NamedTemporaryFile(
            "w", encoding="utf-8", prefix="subproblem-", suffix=".lp", delete=False
        ) as file:
            file.write(driver.error.description)
        raise RunError(f"{result.reason} The subproblem is in {file.name}")
    if driver.error is not None:
        raise RunError(result.reason) if isinstance(driver.error, RunError) else driver.error
    cost_to_go = driver.work.policy
    if history and result.history:
        history[-1] = result.history[-1]  # with the gap that was measured at the end
    return Training(
        **{
            name: getattr(result, name)
            for name in Training.__dataclass_fields__
            if name not in ("first_stage", "policy", "history")
        },
        first_stage=(result.solution or {}).get("first_stage"),
        policy=None if cost_to_go is None else policy_of(cost_to_go),
        history=[record._asdict() for record in history],
    )
