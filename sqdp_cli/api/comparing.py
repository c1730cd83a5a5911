"""Following several policies on the same paths."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sqdp_cli.api.baselines import PerfectForesight, RollingHorizon, Settings, UsersRule, checked_graph
from sqdp_cli.api.following import Following, Sampling, paths_of
from sqdp_cli.api.policy import Policy, policy_of
from sqdp_cli.core.arrays import Array, VectorLike
from sqdp_cli.core.errors import InputError, RunError, located
from sqdp_cli.core.parameters import validate
from sqdp_cli.evaluation.pairing import paired
from sqdp_cli.evaluation.paths import ControlledPaths
from sqdp_cli.evaluation.simulating import simulate
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.multistage import MultistageModel, Scenario
from sqdp_cli.models.processes.history import HistoryLike
from sqdp_cli.policies.reusing import check_same_model
from sqdp_cli.reports.comparison import Comparison, comparison_of
from sqdp_cli.runs.display import is_quiet, shown_share
from sqdp_cli.runs.driver import blas
from sqdp_cli.solvers.solver import Solver


def compare(
    model: MultistageModel,
    rivals: Mapping[str, Following | Callable[..., Any]],
    samples: int = 1000,
    *,
    seed: int = 0,
    confidence: float = 0.95,
    scenarios: Sequence[Scenario] | None = None,
    history: HistoryLike | None = None,
    tail: float = 0.05,
    stages: int | None = None,
    initial_state: VectorLike | None = None,
    past: HistoryLike | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Follow several policies on the same paths, and say by how much each differs from the first.

    Args:
        model: The model, which gives the paths and their start.
        rivals: The policies by name. Each is a `Policy`, comes from `rolling_horizon` or `perfect_foresight`, or is a
            function `rule(stage, state, outcome)`. That gets the stage's number, and the state and the outcome by name.
            If it has a parameter `past`, that gets all earlier values by name, with the oldest first. It returns the
            variables that it fixes, and the others minimise the stage's own cost. If none are feasible, the path fails.
        samples: The number of sampled paths, 1,000 by default.
        seed: The seed of the paths, 0 by default. They are those that `Policy.simulate` has with this seed.
        confidence: The level of the intervals, 0.95 by default.
        scenarios: Paths to follow, as in `Policy.simulate`. By default paths are sampled.
        history: Observed values for a back-test, as in `Policy.simulate`. By default there is none.
        tail: The share of the worst paths that `tail_mean` averages, 0.05 by default.
        stages: The length of a path, as in `Policy.simulate`. By default it is the whole horizon.
        initial_state: Where all paths start. The default is the model's.
        past: The values of a fitted process before the first stage. The default is the model's.
        threads: The number of threads that share the paths. By default a baseline has its own number, and others 1.
        progress: Whether a long comparison shows on standard error how far it is. By default it does so in a terminal
            or a notebook.

    Returns:
        A `Comparison`.

    Raises:
        InputError: An argument is out of range, a rival belongs to another model, or a rule returns an unknown name or
            a wrong shape.
        RunError: A rule raises, or no solver can solve a stage.

    Example:
        >>> from sqdp_cli import MultistageModel, Stage, compare, train
        >>> month = Stage(
        ...     ["stock", "order"], state="stock", hessian={"order": 2}, lower=0,
        ...     A_eq={"stock_in": 1, "order": 1, "stock": -1}, outcomes=[{"b_eq": 1}, {"b_eq": 3}],
        ... )
        >>> model = MultistageModel([month] * 2, {"stock": 0})
        >>> def no_stock(stage, state, outcome):
        ...     return {"order": outcome["b_eq"]}
        >>> rivals = {"sqdp": train(model).policy, "no stock": no_stock}
        >>> table = compare(model, rivals, scenarios=[[{"b_eq": 1}, {"b_eq": 3}]]).to_frame()
        >>> print(f"{table.loc['no stock', 'difference']:.2f}")
        1.50
    """
    given = validate(
        Sampling, {"samples": samples, "seed": seed, "confidence": confidence, "tail": tail, "stages": stages}
    )
    threads = None if threads is None else validate(Settings, {"threads": threads}).threads
    graph = checked_graph(model)
    if not isinstance(rivals, Mapping) or not rivals:
        raise InputError("rivals must map at least one name to a policy, a baseline or a function")
    followers = {name: _on_model(name, rival, graph) for name, rival in rivals.items()}
    paths = paths_of(graph, given, scenarios, history, initial_state, past, multipliers=False)
    pools = next(
        (each._cost_to_go.pools for each in followers.values() if isinstance(each, Policy) and each._cost_to_go.pools),
        {},
    )
    simulations = {}
    luck: dict[str, Array] = {}
    for name, each in followers.items():
        source = paths.source(each._shares_solves, None if isinstance(each, PerfectForesight) else pools)
        with blas().limit(limits=1), shown_share(str(name), is_quiet(progress)) as report, located(f"rival '{name}'"):
            try:
                policy = each._follower(paths, Solver(threads=threads or each._threads), report)
                simulations[name] = simulate(policy, paths, source, given.confidence, given.tail, report)
            except RunError as error:
                raise RunError(f"rival '{name}': {error}") from error.__cause__
        if isinstance(source, ControlledPaths) and not simulations[name].failures:
            luck[name] = np.asarray(graph.sign * graph.cost_unit * source.luck)
    return comparison_of(simulations, paired(simulations, luck, paths, given.confidence))


def _on_model(name: str, rival: object, graph: Graph) -> Following:
    """Return the rival in the model's own units. Its start and its risk measure may be others."""
    with located(f"rival '{name}'"):
        if isinstance(rival, Policy):
            check_same_model(rival._graph, graph, "the policy was trained on")
            return policy_of(rival._cost_to_go.copy(graph.with_risk(rival._graph.risk)))
        if isinstance(rival, RollingHorizon | PerfectForesight):
            check_same_model(rival._graph, graph, "it was made for")
            return rival if rival._graph is graph else type(rival)(graph, rival._settings)
        if not callable(rival):
            advice = "; give its `policy`" if hasattr(rival, "policy") else ""
            raise InputError(f"it must be a policy, a baseline or a function, not a {type(rival).__name__}{advice}")
    return UsersRule(graph, rival)
