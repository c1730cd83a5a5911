"""The baselines that a policy is compared with."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import Field

from sqdp_cli.api.deciding import Deciding
from sqdp_cli.api.following import Following
from sqdp_cli.core import limits
from sqdp_cli.core.errors import InputError
from sqdp_cli.core.parameters import Parameters, validate
from sqdp_cli.evaluation.path_set import PathSet
from sqdp_cli.models.graphs.graph import ROOT, Graph
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.policies.baselines.foresight import ForesightPolicy
from sqdp_cli.policies.baselines.means import MeanStages
from sqdp_cli.policies.baselines.rolling import RollingPolicy
from sqdp_cli.policies.baselines.rule import Rule, RulePolicy
from sqdp_cli.policies.contract import Decider
from sqdp_cli.solvers.solver import Solver


class Settings(Parameters):
    lookahead: Annotated[int, Field(ge=0, le=limits.SIMULATED_STAGES)] | None = None
    threads: Annotated[int, Field(ge=1, le=1024)] = 1


def rolling_horizon(model: MultistageModel, lookahead: int | None = None, *, threads: int = 1) -> RollingHorizon:
    """Make the rule that plans for the mean, and plans again at every stage.

    It sees the present outcome, puts the conditional means in place of all later ones, solves that problem, and keeps
    its first decision. It takes no account of the model's risk measure.

    Args:
        model: The model.
        lookahead: The number of later stages in each plan. With 0 it minimises each stage's own cost. By default it
            looks to the end. A cycle has no end, so there it is required.
        threads: The number of threads that share the paths of a simulation, 1 by default.

    Returns:
        An object with the methods `decide` and `simulate`, as a `Policy` has them.

    Raises:
        InputError: A cycle has no `lookahead`, or nodes that may come at one stage differ in form and have no mean.

    Example:
        >>> from sqdp_cli import MultistageModel, Stage, rolling_horizon
        >>> month = Stage(
        ...     ["stock", "order"], state="stock", hessian={"order": 2}, lower=0,
        ...     A_eq={"stock_in": 1, "order": 1, "stock": -1}, outcomes=[{"b_eq": 1}, {"b_eq": 3}],
        ... )
        >>> print(f"{rolling_horizon(MultistageModel([month] * 2, {'stock': 0})).decide(1, outcome=1)['order']:.2f}")
        1.50
    """
    given = validate(Settings, {"lookahead": lookahead, "threads": threads})
    graph = checked_graph(model)
    if graph.is_cyclic and given.lookahead is None:
        raise InputError("lookahead: a cycle has no end, so say how many later stages each plan has")
    return RollingHorizon(graph, given)


def perfect_foresight(model: MultistageModel, *, threads: int = 1) -> PerfectForesight:
    """Make the rule that knows each path's outcomes from the start. On no path can a policy do better.

    Args:
        model: The model.
        threads: The number of threads that share the paths of a simulation, 1 by default.

    Returns:
        An object with the method `simulate`, as a `Policy` has it. A path that has no feasible plan fails at its first
        stage.

    Raises:
        InputError: The model is not a `MultistageModel`.

    Example:
        >>> from sqdp_cli import MultistageModel, Stage, perfect_foresight
        >>> month = Stage(
        ...     ["stock", "order"], state="stock", hessian={"order": 2}, lower=0,
        ...     A_eq={"stock_in": 1, "order": 1, "stock": -1}, outcomes=[{"b_eq": 1}, {"b_eq": 3}],
        ... )
        >>> hindsight = perfect_foresight(MultistageModel([month] * 2, {"stock": 0}))
        >>> print(f"{hindsight.simulate(scenarios=[[{'b_eq': 1}, {'b_eq': 3}]]).mean:.2f}")
        8.00
    """
    return PerfectForesight(checked_graph(model), validate(Settings, {"threads": threads}))


def checked_graph(model: object) -> Graph:
    if not isinstance(model, MultistageModel):
        raise InputError(f"model must be a MultistageModel, not a {type(model).__name__}")
    return graph_of(model)


class _Baseline(Following):
    def __init__(self, graph: Graph, settings: Settings) -> None:
        self._own_graph = graph
        self._settings = settings
        self._threads = settings.threads

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._own_graph, self._settings)

    @property
    def _graph(self) -> Graph:
        return self._own_graph


class RollingHorizon(_Baseline, Deciding):
    """What `rolling_horizon` returns."""

    def __init__(self, graph: Graph, settings: Settings) -> None:
        super().__init__(graph, settings)
        self._means = MeanStages(graph, settings.lookahead)
        for node in graph.arcs[ROOT]:
            self._check_node(node)

    def _decider(self, graph: Graph, solver: Solver) -> Decider:
        return RollingPolicy(graph, self._means, solver)

    def _check_node(self, node: int) -> None:
        self._means.check_after(node)


class PerfectForesight(_Baseline):
    """What `perfect_foresight` returns."""

    _shares_solves = False

    def _follower(self, paths: PathSet, solver: Solver, report: Callable[[float], None]) -> Decider:
        return ForesightPolicy(paths.graph, paths.all_moves(), paths.source(shares=False).start(), solver, report)


class UsersRule(_Baseline):
    _shares_solves = False  # a rule may remember or draw whatever it likes

    def __init__(self, graph: Graph, rule: Rule) -> None:
        super().__init__(graph, Settings())
        self._rule = rule

    def _follower(self, paths: PathSet, solver: Solver, report: Callable[[float], None]) -> Decider:
        return RulePolicy(paths.graph, self._rule, paths.past, solver)
