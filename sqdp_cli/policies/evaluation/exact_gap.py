"""A policy's cost, or its nested risk, on the whole scenario tree. All is in scaled units."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.models.graphs.graph import ROOT
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.policies.stepping import step

Path = list[int]  # the branch taken at each fork, from the root on
_WORTH_A_VISIT = 1e-2  # of the largest residual


class Valuation(NamedTuple):
    cost: float  # infinite if the policy fails on some path
    size: float  # of the terms that were summed, which sets the cost's rounding
    worst_paths: list[Path]  # to the states where a cut would gain the most


@dataclass
class _Copies:
    """Those of one node in the tree, by their outgoing states."""

    parts: list[tuple[Array, Array, Array]] = field(default_factory=list)  # states, the model's values, and origins
    count: int = 0

    def add(self, states: Array, modelled: Array, origins: Array) -> slice:
        self.parts.append((states, modelled, origins))
        self.count += len(states)
        return slice(self.count - len(states), self.count)

    def whole(self) -> tuple[Array, Array, Array]:
        states, modelled, origins = map(np.concatenate, zip(*self.parts, strict=True))
        self.parts = [(states, modelled, origins)]
        return states, modelled, origins


class _Fan(NamedTuple):
    """All branches after all copies of a node: a row a copy."""

    costs: Array
    residuals: Array
    children: list[tuple[int, slice]]  # each successor, and where the branches to it are among its copies


def exact_cost(problems: NodeProblems, most_paths: int) -> Valuation:
    graph = problems.graph
    copies = {n: _Copies() for n in [ROOT, *graph.order]}
    copies[ROOT].add(graph.initial_state[None], np.zeros(1), np.full((1, 3), ROOT))
    fans: dict[int, _Fan] = {}
    for node in copies:
        if graph.forks[node] is None:
            continue
        fans[node] = fan = _fan_out(problems, node, copies)
        if len(failed := np.flatnonzero(np.isinf(fan.costs).any(axis=1))):
            rows = failed[np.linspace(0, len(failed) - 1, min(len(failed), most_paths)).astype(int)]
            return Valuation(np.inf, 0.0, [_path(copies, node, row) for row in rows])

    values = {n: np.zeros(own.count) for n, own in copies.items()}
    weights = {}
    for node, fan in reversed(fans.items()):
        fork, rows = graph.forks[node], len(fan.costs)
        assert fork is not None
        totals = fan.costs + np.hstack([values[child][place].reshape(rows, -1) for child, place in fan.children])
        weights[node] = np.broadcast_to(fork.weights(totals), totals.shape)
        values[node] = np.vecdot(weights[node], totals)

    reach = {n: np.ones(own.count) for n, own in copies.items()}
    size, gains = 0.0, {}
    for node, fan in fans.items():
        onward = reach[node][:, None] * weights[node]
        size += float(np.vdot(onward, np.abs(fan.costs)))
        gains[node] = reach[node] * fan.residuals
        start = 0
        for child, place in fan.children:
            end = start + problems[child].outcomes
            reach[child][place], start = onward[:, start:end].ravel(), end
    del gains[ROOT]
    return Valuation(float(values[ROOT][0]), size, _best_paths(copies, gains, most_paths))


def _fan_out(problems: NodeProblems, node: int, copies: dict[int, _Copies]) -> _Fan:
    layers = problems.graph.layers
    layer = layers[layers.layer_of[node]]
    states, modelled, _ = copies[node].whole()
    rows = np.full(len(states), layers.row_of[node])
    found = step(problems, layer, rows, states)
    children = []
    for successor, columns in zip(layer.successors, layer.columns, strict=True):
        row, branch = (each.ravel() for each in np.mgrid[: len(states), columns])
        origins = np.stack([np.full(len(row), node), row, branch], axis=1)
        children.append(
            (successor, copies[successor].add(found.states[row, branch], found.futures[row, branch], origins))
        )
    values = found.costs + found.futures
    return _Fan(found.costs, np.vecdot(layer.weights(rows, values), values) - modelled, children)


def _best_paths(copies: dict[int, _Copies], gains: dict[int, Array], most: int) -> list[Path]:
    if not gains:
        return []
    nodes = np.repeat(list(gains), [len(own) for own in gains.values()])
    rows, scores = np.concatenate([np.arange(len(own)) for own in gains.values()]), np.concatenate(list(gains.values()))
    best = np.argsort(-scores, kind="stable")[:most]
    return [_path(copies, nodes[i], rows[i]) for i in best if scores[i] > max(_WORTH_A_VISIT * scores.max(), 0)]


def _path(copies: dict[int, _Copies], node: int, row: int) -> Path:
    branches = []
    while node != ROOT:
        node, row, branch = copies[node].parts[0][2][row].tolist()
        branches.append(branch)
    return branches[::-1]
