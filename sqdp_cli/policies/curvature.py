"""The curvature P of each node's cuts, derived from the model. docs/curvature.md has the argument."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array, Matrix, stack
from sqdp_cli.core.errors import InputError
from sqdp_cli.cuts.curvature import remaining_curvature, under_all, weighted_sum
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.stages.scaled_stage import ScaledStage
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.program import Batch, Program

Parts = tuple[tuple[Hessian, float], ...]  # the curvature of each family of a stage's outcomes, and its probability


class Curvatures:
    """`kind` is `matrix`, `scalar`, or a number. Nodes with equal data share their work, and their result."""

    def __init__(self, graph: Graph, kind: str | float) -> None:
        self._graph, self._kind = graph, kind
        self._of_stage: Callable[[ScaledStage, Hessian | None], Parts] = cache(self._parts)
        self._mixed = cache(_mixed)
        self.is_zero = kind == 0 or not any(node.stage.program.curved.any() for node in graph.nodes)

    def none(self) -> list[Hessian | None]:
        """Zero for each node that has a future."""
        zero, graph = cache(lambda size: Hessian.identity(size, 0.0)), self._graph
        return [
            None if transition is None else zero(len(node.data.state))
            for node, transition in zip(graph.nodes, graph.transitions, strict=False)
        ]

    def backward(self, known: list[Hessian | None]) -> list[Hessian | None]:
        """One pass of the recursion from the last node to the first, which is all that an acyclic graph needs."""
        found = list(known)
        if not self.is_zero:
            for node in reversed(self._graph.order):
                found[node] = self.after(node, found)
        return found

    def after(self, node: int, known: list[Hessian | None]) -> Hessian | None:
        """Return the curvature of all that follows the node, from that of what follows its successors."""
        graph, transition = self._graph, self._graph.transitions[node]
        if transition is None:
            return None
        if not isinstance(self._kind, str):
            return _in_units(self._kind, graph.nodes[transition.successors[0]].stage)
        shares: dict[tuple[Hessian, float], float] = {}
        going_on = sum(graph.arcs[node].values())
        for successor, arc in graph.arcs[node].items():
            stage = graph.nodes[successor].stage
            for part, probability in self._of_stage(stage, known[successor] if self._kind == "matrix" else None):
                key = (part, round(going_on * stage.data.discount, 14))
                shares[key] = shares.get(key, 0.0) + arc / going_on * probability
        listed = tuple((*key, round(share, 14)) for key, share in shares.items() if share > 0)
        return self._mixed(listed, 0.0 if transition.measure is None else transition.measure.movable_share)

    def of_node(self, node: int, future: Hessian | None) -> Hessian:
        """Return the curvature of the node's own expected value, from that of its future."""
        stage = self._graph.nodes[node].stage
        return _mixed(tuple((part, stage.data.discount, p) for part, p in self._of_stage(stage, future)), 0.0)

    def _parts(self, stage: ScaledStage, future: Hessian | None) -> Parts:
        data, parts = stage.program, []
        for program, table, members in zip(data.programs, data.tables, data.members, strict=True):
            if self._kind == "matrix":
                hessian = program.hessian
                if future is not None:
                    hessian += future.placed(program.cut_columns, program.size)
                part = remaining_curvature(hessian, equalities_of(program, table)[0], data.given)
            else:
                part = _in_units(_alpha(stage.data.outcomes[members[0]].hessian, data.given), stage)
            parts.append((part, float(stage.data.probabilities[members].sum())))
        return tuple(parts)


def _mixed(parts: tuple[tuple[Hessian, float, float], ...], movable_share: float) -> Hessian:
    """Each part has a discount and a probability. Under risk, the worst mix may be any of them alone."""
    mean = weighted_sum([part for part, _, _ in parts], [discount * share for _, discount, share in parts])
    if movable_share == 0 or len(parts) == 1:
        return mean
    least = under_all([part.scaled(discount) for part, discount, _ in parts], mean)
    return weighted_sum([mean, least], [1 - movable_share, movable_share])


def _in_units(alpha: float, stage: ScaledStage) -> Hessian:
    """The paper's alpha I is a multiple of the identity in the user's units."""
    return Hessian(alpha * stage.incoming_units**2 / stage.cost_unit)


def _alpha(hessian: Hessian, states: int) -> float:
    """The largest alpha that leaves an outcome's cost less alpha |x|^2 / 2 convex."""
    own = hessian.diagonal[:states]
    if (
        states
        and hessian.core is None
        and own.min() == own.max()
        and (hessian.factor is None or hessian.factor.shape[1] < states)
    ):
        return float(own[0])  # a term of low rank leaves some direction untouched
    left = remaining_curvature(hessian, np.zeros((0, hessian.size)), states)
    smallest, largest = left.eigenvalue_range()
    return float(max(left.diagonal.min(initial=largest), smallest - 1e-13 * largest))


def check_justified(graph: Graph, alpha: float) -> None:
    """Refuse a multiple of the identity that exceeds the paper's alpha_t anywhere."""
    scalar, limits = Curvatures(graph, "scalar"), dict[str, float]()
    for n in graph.order:
        if (curvature := scalar.after(n, [])) is not None and curvature.size:
            successor = graph.nodes[next(iter(graph.arcs[n]))]
            place = successor.label if len(graph.arcs[n]) == 1 else f"the successors of {graph.nodes[n].label}"
            own = curvature.rescaled(1 / graph.nodes[n].stage.state_units, graph.cost_unit).eigenvalue_range()[0]
            limits[place] = min(own, limits.get(place, own))
    if limits and alpha > (largest := min(limits.values())) * (1 + 1e-9):
        raise InputError(
            f"{alpha:g} is more than the model justifies at {min(limits, key=limits.__getitem__)}, so cuts "
            f"could exceed the cost-to-go; the largest valid value is {largest:.10g}"
        )


def equalities_of(program: Program, table: Batch) -> tuple[Matrix, Array]:
    """Return the rows and the variables that every outcome of the family pins, and each one's row number or -1."""
    numbers = np.flatnonzero((table.row_lower == table.row_upper).all(axis=0))
    pinned = np.flatnonzero((table.lower == table.upper).all(axis=0))
    rows = program.rows[numbers]
    if len(pinned):
        rows = stack([rows, sparse.eye_array(program.size, format="csr")[pinned]])
    return rows, np.append(numbers, np.full(len(pinned), -1))
