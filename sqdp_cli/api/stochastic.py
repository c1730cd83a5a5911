"""Training, querying, simulating and saving policies."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from sqdp_cli.api.options import prepare
from sqdp_cli.arrays import Array
from sqdp_cli.errors import InputError, RunError, located
from sqdp_cli.files import write_atomically
from sqdp_cli.methods.base import Context
from sqdp_cli.methods.registry import default_method
from sqdp_cli.models.multistage import MultistageModel, chain_of
from sqdp_cli.models.two_stage import TwoStageModel
from sqdp_cli.parameters import Count, Fraction, Parameters, Seed, validate
from sqdp_cli.policies import policy_file
from sqdp_cli.policies.cost_to_go import CostToGo
from sqdp_cli.policies.evaluation import Simulation, simulate
from sqdp_cli.policies.stage_problem import StageError
from sqdp_cli.runs.driver import blas
from sqdp_cli.runs.judging import judge
from sqdp_cli.runs.result import Record
from sqdp_cli.solvers.solver import Solver


class _Simulating(Parameters):
    samples: Count = Field(le=10**7)
    seed: Seed
    confidence: Fraction


class Policy:
    """The cuts that training found. `train` and `Policy.load` make one. Stages and outcomes count from 1."""

    _future: CostToGo

    @classmethod
    def _of(cls, future: CostToGo) -> Policy:
        policy = cls()
        policy._future = future
        return policy

    @classmethod
    def load(cls, path: str | Path, model: MultistageModel) -> Policy:
        """A saved policy, which must have been trained on this model."""
        return cls._of(policy_file.load(Path(path), chain_of(model)))

    def save(self, path: str | Path) -> None:
        write_atomically(Path(path), policy_file.dumps(self._future))

    def decide(self, stage: int, state: Any = None, outcome: int | Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The stage's variables by name.

        `state` is the incoming state, as a vector or by name; the first stage's is known. `outcome` is the number of
        one of the stage's outcomes, or a mapping in their form; a stage that is not random needs none.
        """
        chain = self._future.chain
        t = _index("stage", stage, len(chain.stages))
        data = chain.stages[t]
        with located(f"stage {stage}"):
            if isinstance(state, Mapping) and (missing := set(data.incoming.sizes).difference(state)):
                raise InputError(f"state: there is no value for '{min(missing)}'")
            if state is None and t > 0 and data.incoming.size:
                raise InputError("give the incoming state")
            if outcome is None and len(data.outcomes) > 1:
                raise InputError(f"give an outcome: a number from 1 to {len(data.outcomes)}, or its data")
            incoming = chain.initial_state if state is None and t == 0 else data.incoming.vector("state", state)
            if isinstance(outcome, Mapping):
                given = data.outcome(outcome, {})
            else:
                given = data.listed[_index("outcome", 1 if outcome is None else outcome, len(data.listed))]
        decisions = self._future.stage_problem(t, Solver()).solve_afresh(incoming, given)
        return data.variables.split(decisions.variables[0])

    def simulate(
        self,
        samples: int = 1000,
        *,
        seed: int = 0,
        confidence: float = 0.95,
        scenarios: Sequence[Sequence[Mapping[str, Any]]] | None = None,
    ) -> Simulation:
        """Follow the policy on fresh sample paths, or on `scenarios` such as a model's `validation_scenarios`."""
        given, chain = (
            validate(_Simulating, {"samples": samples, "seed": seed, "confidence": confidence}),
            self._future.chain,
        )
        if scenarios is not None and not (
            len(scenarios) and all(0 < len(path) <= len(chain.stages) for path in scenarios)
        ):
            raise InputError(f"scenarios must hold at least one scenario, each of 1 to {len(chain.stages)} outcomes")
        paths = (
            chain.sample_paths(Context(seed=given.seed).rng("evaluation"), given.samples)
            if scenarios is None
            else scenarios
        )
        with blas().limit(limits=1):
            return simulate(self._future, paths, given.confidence)

    def curvature(self, stage: int) -> Array:
        """The matrix P of the cuts on this stage's value, in its incoming state. The first stage has none."""
        if _index("stage", stage, len(self._future.chain.stages)) == 0:
            raise InputError("stage: the first stage has no cuts on its value")
        return self._future.models[stage - 2].curvature.dense()


def _index(name: str, number: Any, count: int) -> int:
    if not isinstance(number, int | np.integer) or not 1 <= number <= count:
        raise InputError(f"{name} must be a whole number from 1 to {count}, not {number!r}")
    return int(number) - 1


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


def train(
    model: MultistageModel | TwoStageModel, method: str | None = None, *, policy: Policy | None = None, **options: Any
) -> Training:
    """Solve a model, by default with `sqdp`, or with `stochastic-decomposition` if it has a sampler.

    `options` are the method's parameters, the keys of a config's `stop`, `solver` and `seed`. Training goes on from a
    copy of `policy`, with that policy's curvature. Ctrl-C returns what there is, with the status "interrupted".
    """
    if not isinstance(model, MultistageModel | TwoStageModel):
        raise InputError(f"train needs a MultistageModel or a TwoStageModel, not a {type(model).__name__}")
    driver = prepare(model, method or default_method(model), options)
    if policy is not None:
        if not driver.method.trains_policy or not isinstance(model, MultistageModel):
            raise InputError("only sddp and sqdp can go on from a policy")
        if policy._future.chain.fingerprint != chain_of(model).fingerprint:
            raise InputError("the policy was trained on another model")
        driver.context = replace(driver.context, policy=policy._future.copy())
    history: list[Record] = []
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
    future = driver.work.policy
    return Training(
        **{
            name: getattr(result, name)
            for name in Training.__dataclass_fields__
            if name not in ("first_stage", "policy", "history")
        },
        first_stage=(result.solution or {}).get("first_stage"),
        policy=None if future is None else Policy._of(future),
        history=[record._asdict() for record in history],
    )
