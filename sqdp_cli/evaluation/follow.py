"""The one follower of paths. Gaps, simulations and back-tests all fold over what it yields. All is in scaled units."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.policies.contract import Decided, Decider, Move


class Visit(NamedTuple):
    move: Move
    states: Array  # incoming
    decided: Decided


class Reached(NamedTuple):
    """One stage of all paths. The arrays have a row for each decision of each visit in turn, and then one of zeros."""

    visits: list[Visit]
    costs: Array  # of the stage; infinite where it has no feasible decision
    futures: Array  # the policy's own value of all that follows
    states: Array  # outgoing, filled with zeros to the width of the graph's largest state


class Paths(Protocol):
    """A source of paths says where its states go next, and which of the decisions there it follows further."""

    def start(self) -> Array:
        """Return the first states."""

    def moves(self, stage: int) -> list[Move]:
        """Return the moves into this stage. There are none once all paths have ended."""

    def going_on(self, reached: Reached) -> Array | slice:
        """Return the rows whose states the next moves refer to."""


def follow(policy: Decider, paths: Paths) -> Iterator[Reached]:
    states = paths.start()
    stage = 0
    while moves := paths.moves(stage):
        reached = make_moves(policy, moves, states)
        states = reached.states[paths.going_on(reached)]
        yield reached
        stage += 1


def make_moves(policy: Decider, moves: list[Move], states: Array) -> Reached:
    nodes = policy.graph.nodes
    visits = []
    for move in moves:
        incoming = states[move.sources, : nodes[move.node].data.incoming.size]
        visits.append(Visit(move, incoming, policy.decide(move, incoming)))
    count = 1 + sum(len(visit.decided.decisions.cost) for visit in visits)
    reached = Reached(visits, np.zeros(count), np.zeros(count), np.zeros((count, policy.graph.widest_state)))
    start = 0
    for move, _, (_, _, decisions) in visits:
        rows = slice(start, start := start + len(decisions.cost))
        columns = nodes[move.node].data.state
        reached.costs[rows] = decisions.cost
        reached.futures[rows] = decisions.future
        reached.states[rows, : len(columns)] = decisions.variables.take(columns, axis=1)
    return reached
