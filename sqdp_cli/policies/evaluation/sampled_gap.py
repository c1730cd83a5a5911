"""A policy's cost from Bellman residuals along weighted paths. docs/accuracy.md has the argument.

The paths advance together, a stage at a time. All branches after each are solved, which gives its residual. Of those
branches a stratified sample goes on, with weights that keep the sum unbiased. All is in scaled units.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sqdp_cli.arrays import Array
from sqdp_cli.models.graphs.graph import ROOT
from sqdp_cli.policies.evaluation.exact_gap import Path
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.policies.stepping import step

Trail = Any  # a path as nested pairs (the trail before, the last branch), or None at the root
_BY_WEIGHT, _BY_WEIGHTED_NOVELTY, _BY_NOVELTY = 0.6, 0.2, 0.2  # the shares in which paths are chosen
_DIGITS = 12  # states that agree in so many are one


@dataclass
class Sample:
    """One unbiased estimate."""

    cost: float = 0.0  # infinite if the policy fails on some path
    size: float = 0.0  # of the terms that were summed
    is_whole: bool = True  # no branch was left out, so the cost is exact
    largest: float = 0.0  # the most that one sampled state added
    visits: int = 0
    gains: list[tuple[float, Trail]] = field(default_factory=list)  # what each state added


class _Paths(NamedTuple):
    """Those that leave one node, a row each."""

    states: Array
    modelled: Array  # the cut model's value
    weights: Array
    trails: list[Trail]


class _Candidates(NamedTuple):
    """Branches that could go on, a row each."""

    states: Array
    modelled: Array
    weights: Array
    outcomes: Array
    parents: Array  # places among the trails of all paths
    branches: Array

    def take(self, rows: Array) -> "_Candidates":
        return _Candidates(*(part[rows] for part in self))


def sample_cost(problems: NodeProblems, count: int, rng: np.random.Generator, covered: slice) -> Sample:
    """With about `count` paths. The outcomes in `covered`, of all nodes' in a row, each get at least one."""
    graph, sample, depth = problems.graph, Sample(), 0
    frontier = {ROOT: _Paths(graph.initial_state[None], np.zeros(1), np.ones(1), [None])}
    while frontier:
        trails: list[Trail] = []
        found: dict[int, list[_Candidates]] = {}
        for node, paths in frontier.items():
            _advance(problems, node, paths, len(trails), sample, found)
            trails += paths.trails
        if sample.cost == np.inf or not found:
            break
        candidates = {
            node: _merged(_Candidates(*map(np.concatenate, zip(*own, strict=True)))) for node, own in found.items()
        }
        depth += 1
        # On a cycle, paths end as their weight fades.
        is_fading = graph.is_cyclic and depth > 1
        wanted = count * min(sum(own.weights.sum() for own in candidates.values()), 1.0) if is_fading else count
        chosen = _choose(candidates, wanted, rng, covered if depth <= len(graph.nodes) else slice(0), sample)
        frontier = {
            node: _Paths(
                *own[:3],
                [(trails[i], branch) for i, branch in zip(own.parents.tolist(), own.branches.tolist(), strict=True)],
            )
            for node, own in chosen.items()
            if len(own.weights)
        }
    return sample


def _advance(
    problems: NodeProblems,
    node: int,
    paths: _Paths,
    first_place: int,
    sample: Sample,
    found: dict[int, list[_Candidates]],
) -> None:
    """Add these paths' residuals to the sample, and their branches to the candidates."""
    layers = problems.graph.layers
    layer = layers[layers.layer_of[node]]
    count = len(paths.weights)
    rows = np.full(count, layers.row_of[node])
    costs, futures, states, _ = step(problems, layer, rows, paths.states)
    sample.visits += count
    if np.isinf(costs).any():
        sample.cost = np.inf
        sample.gains += [(np.inf, paths.trails[i]) for i in np.flatnonzero(np.isinf(costs).any(axis=1))]
        return
    values = costs + futures
    onward = paths.weights[:, None] * layer.weights(rows, values)
    gains = np.vecdot(onward, values) - paths.weights * paths.modelled
    sample.cost += float(gains.sum())
    sample.size += float(np.vdot(onward, np.abs(costs)))
    if node != ROOT:
        sample.gains += zip(gains.tolist(), paths.trails, strict=True)
        sample.largest = sample.largest if sample.is_whole else max(sample.largest, float(gains.max()))

    for successor, columns in zip(layer.successors, layer.columns, strict=True):
        row, outcome = (onward[:, columns] > 0).nonzero()
        if problems[successor].model is not None and len(row):
            kept = (row, columns.start + outcome)
            outgoing = states[kept][:, : len(problems[successor].state)]
            candidates = _Candidates(outgoing, futures[kept], onward[kept], outcome, first_place + row, kept[1])
            found.setdefault(successor, []).append(candidates)


def _merged(candidates: _Candidates) -> _Candidates:
    """Branches that lead to the same state have the same future, so they go on as one."""
    keys = np.ascontiguousarray(
        np.column_stack([np.round(np.arcsinh(candidates.states), _DIGITS) + 0.0, 0 * candidates.weights])
    )
    _, firsts, groups = np.unique(
        keys.view(f"V{keys.shape[1] * keys.itemsize}").ravel(), return_index=True, return_inverse=True
    )
    merged = candidates.take(firsts)._replace(weights=np.bincount(groups, candidates.weights))
    return merged.take(np.lexsort((merged.modelled, merged.outcomes)))


def _choose(
    candidates: dict[int, _Candidates], wanted: float, rng: np.random.Generator, covered: slice, sample: Sample
) -> dict[int, _Candidates]:
    """A systematic sample of the candidates, which are in the order of node, outcome and value."""
    groups = list(candidates.values())
    weights = np.concatenate([own.weights for own in groups])
    if len(weights) <= wanted:
        return candidates
    novelty = np.concatenate([_novelty(own) for own in groups])
    shares = [(_BY_WEIGHT, weights), (_BY_WEIGHTED_NOVELTY, weights * novelty), (_BY_NOVELTY, novelty)]
    chances = _chances(np.sum([share * score / score.sum() for share, score in shares], axis=0), wanted)

    strata = np.cumsum(np.concatenate([np.diff(own.outcomes, prepend=-1) != 0 for own in groups])) - 1
    totals, boosts = np.bincount(strata, chances), np.ones(strata[-1] + 1)
    boosts[covered] = np.maximum(1 / totals[covered], 1.0)
    chances = np.minimum(chances * boosts[strata], 1.0)
    sample.is_whole &= bool(chances.min() == 1)

    is_chosen = np.diff(np.floor(rng.random() + np.cumsum(chances)), prepend=0.0) > 0
    ends, chosen = np.cumsum([len(own.weights) for own in groups]), {}
    for (node, own), end in zip(candidates.items(), ends, strict=True):
        own_places = slice(end - len(own.weights), end)
        chosen[node] = own._replace(weights=own.weights / chances[own_places]).take(
            np.flatnonzero(is_chosen[own_places])
        )
    return chosen


def _novelty(candidates: _Candidates) -> Array:
    """At least 1, and larger where a state or its value is far from the others. Cuts are poorest there."""
    features = np.column_stack([candidates.states, candidates.modelled])
    features -= features.mean(axis=0)
    squares = features * features
    spread = squares.mean(axis=0)
    standard = squares / np.where(spread > 0, spread, 1.0)
    return np.asarray(1 + standard[:, -1] + standard[:, :-1].sum(axis=1) / max(features.shape[1] - 1, 1))


def _chances(scores: Array, wanted: float) -> Array:
    """In proportion to the scores, but at most 1, and with the sum `wanted`."""
    ranked = np.sort(scores)[::-1]
    multiples = (wanted - np.arange(len(ranked))) / np.cumsum(ranked[::-1])[::-1]
    return np.asarray(np.minimum(scores * multiples[np.argmax(multiples * ranked <= 1)], 1.0))


def as_path(trail: Trail) -> Path:
    branches = []
    while trail is not None:
        trail, branch = trail
        branches.append(branch)
    return branches[::-1]
