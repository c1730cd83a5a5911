"""The stages that follow a node, with the conditional means in place of their outcomes."""

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np

from sqdp_cli.core.arrays import Array, compact, weighted_mean
from sqdp_cli.core.errors import InputError
from sqdp_cli.cuts.curvature import weighted_sum
from sqdp_cli.models.digest import digest
from sqdp_cli.models.graphs.graph import Graph, Node
from sqdp_cli.models.stages.scaled_stage import ScaledStage
from sqdp_cli.models.stages.stage_data import Outcome, Quadratic, StageData
from sqdp_cli.policies.baselines.chain import Link
from sqdp_cli.solvers.programs.program import Batch

_SAME = 1e-9  # relative


class MeanStages:
    def __init__(self, graph: Graph, lookahead: int | None) -> None:
        self._graph = graph
        self._lookahead = lookahead
        self._mixes: dict[tuple[Any, ...], _Mix] = {}
        self._checked: set[int] = set()

    def check_after(self, node: int) -> None:
        """Raise an InputError if the stages after the node have no mean."""
        if node not in self._checked:
            self.after(node)
            self._checked.add(node)

    def after(self, node: int) -> list[Link]:
        """Return a link for each later stage. Its weight is its discount, and the chance that it is reached."""
        graph = self._graph
        links = []
        reach = {node: 1.0}
        units = graph.nodes[node].stage.state_units
        for _ in count() if self._lookahead is None else range(self._lookahead):
            before, reach = reach, {}
            for earlier, weight in before.items():
                for n, probability in graph.arcs[earlier].items():
                    reach[n] = reach.get(n, 0.0) + weight * probability * graph.nodes[n].data.discount
            if not reach:
                break
            nodes = [graph.nodes[n] for n in sorted(reach)]
            key = (*(each.data for each in nodes), units.tobytes())
            if key not in self._mixes:
                self._mixes[key] = _Mix(nodes, units)
            links.append(self._mixes[key].link(np.array([reach[n] for n in sorted(reach)])))
            units = nodes[0].stage.state_units
        return links


class _Mix:
    """The nodes that may come at one stage. Where their numbers are affine in their values, those are averaged."""

    def __init__(self, nodes: Sequence[Node], incoming_units: Array) -> None:
        self._first = first = nodes[0]
        self._units = np.append(incoming_units, first.stage.variable_units)
        self._values = [node.data.mean_values() for node in nodes]
        self._means = [_mean_outcome(node, values) for node, values in zip(nodes, self._values, strict=True)]
        for node, mean in zip(nodes, self._means, strict=True):
            if (cause := _difference(first.data, self._means[0], node.data, mean)) is not None:
                raise InputError(
                    f"{first.label} and {node.label} may come at the same stage, but differ in their {cause}, so their "
                    "mean has no meaning; give them the same form, or use a `lookahead` that ends before them"
                )
        self._goes_by_values = len(nodes) > 1 and self._needs_values()
        self._all = self._scaled(self._means)
        self._known: dict[bytes, ScaledStage] = {}

    def link(self, weights: Array) -> Link:
        total = float(weights.sum())
        shares = weights / total
        data = self._all.program
        if len(data.programs) == 1 and not self._goes_by_values:
            parts = (part if len(part) == 1 else weighted_mean(part, shares)[None] for part in data.tables[0])
            return Link(data.programs[0], Batch(*parts), total)
        if (key := shares.round(12).tobytes()) not in self._known:
            mean = self._at_mean_values(shares) if self._goes_by_values else _mean_of_data(self._means, shares)
            self._known[key] = self._scaled([mean])
        data = self._known[key].program
        return Link(data.programs[0], data.tables[0], total)

    def _scaled(self, outcomes: list[Outcome]) -> ScaledStage:
        data = self._first.data
        return ScaledStage(data, outcomes, data.parametric(outcomes), self._units, self._first.stage.cost_unit)

    def _at_mean_values(self, shares: Array) -> Outcome:
        given = [values for values in self._values if values is not None]
        return self._first.data.outcome(
            {name: weighted_mean([each[name] for each in given], shares) for name in given[0]}, {}
        )

    def _needs_values(self) -> bool:
        """Say whether the nodes are one problem whose numbers are not affine in its values, as a minimum is not."""
        first = self._values[0]
        if not first or any(values is None or _shapes(values) != _shapes(first) for values in self._values):
            return False
        shares = np.full(len(self._means), 1 / len(self._means))
        try:
            if _are_close(self._at_mean_values(shares), _mean_of_data(self._means, shares)):
                return False
            return all(map(_are_close, map(self._at_mean_values, np.eye(len(shares))), self._means))
        except InputError:
            return False


def _mean_outcome(node: Node, values: dict[str, Array] | None) -> Outcome:
    data = node.data
    if len(data.outcomes) == 1:
        return data.outcomes[0]
    for outcome in data.outcomes if values is None else []:
        if (cause := _difference(data, data.outcomes[0], data, outcome)) is not None:
            raise InputError(f"the outcomes of {node.label} differ in their {cause}, so their mean has no meaning")
    if values is None:
        return _mean_of_data(data.outcomes, data.probabilities)
    mean = data.outcome(values, {})
    # Nodes share their programs only if they hold the very same matrices.
    first = data.outcomes[0]
    is_same = digest((mean.hessian, mean.rows)) == digest((first.hessian, first.rows))
    return mean._replace(hessian=first.hessian, rows=first.rows) if is_same else mean


def _difference(data: StageData, outcome: Outcome, other_data: StageData, other: Outcome) -> str | None:
    if list(data.variables.sizes.values()) != list(other_data.variables.sizes.values()):
        return "variables"
    if data.variables.shown_labels() != other_data.variables.shown_labels():
        return "variables"
    if data.incoming.size != other_data.incoming.size or data.state.tolist() != other_data.state.tolist():
        return "states"
    kinds = [(np.isfinite(each.row_lower).tolist(), each.cones, len(each.quadratics)) for each in (outcome, other)]
    return None if kinds[0] == kinds[1] else "constraints"


def _shapes(values: dict[str, Array]) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(value) for name, value in values.items()}


def _are_close(first: Outcome, second: Outcome) -> bool:
    """Compare all that can change a decision."""
    probe = np.sin(np.arange(1.0, len(first.cost) + 1))
    parts = [
        np.hstack([each.cost, each.lower, each.upper, each.row_upper, each.rows @ probe, each.hessian.times(probe)])
        for each in (first, second)
    ]
    return parts[0].shape == parts[1].shape and np.allclose(parts[0], parts[1], rtol=_SAME, atol=0)


def _mean_of_data(outcomes: Sequence[Outcome], shares: Array) -> Outcome:
    def of_matrices(parts: list[Any], mix: Any) -> Any:
        return parts[0] if all(part is parts[0] for part in parts) else mix(parts, shares.tolist())

    def of_rows(parts: list[Any], weights: list[float]) -> Any:
        return compact(sum(weight * part for weight, part in zip(weights, parts, strict=True)))

    quadratics = []
    for own in zip(*(each.quadratics for each in outcomes), strict=True):
        hessians, linears, uppers = map(list, zip(*own, strict=True))
        quadratics.append(
            Quadratic(
                of_matrices(hessians, weighted_sum),
                weighted_mean(linears, shares),
                float(weighted_mean(uppers, shares)),
            )
        )
    keys = ("cost", "lower", "upper", "row_lower", "row_upper")
    vectors: dict[str, Any] = {key: weighted_mean([getattr(each, key) for each in outcomes], shares) for key in keys}
    return outcomes[0]._replace(
        hessian=of_matrices([each.hessian for each in outcomes], weighted_sum),
        rows=of_matrices([each.rows for each in outcomes], of_rows),
        quadratics=tuple(quadratics),
        **vectors,
    )
