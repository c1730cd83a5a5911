"""Seeded inventories on long Markov chains and on cycles, with their values from dynamic programming.

All data are whole numbers, so a policy meets finitely many states, and without risk a best one holds whole units.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from sqdp_cli import MultistageModel, Risk, Stage
from sqdp_cli.policies.node_problem import NodeProblems
from sqdp_cli.solvers.solver import Solver

CAPACITY, MOST_ORDERED, HOLDING = 12, 4, 0.1


@dataclass
class Inventory:
    """Demand that is not met costs a penalty. A reserve runs down by 1 a stage, and must then be bought dearly."""

    prices: np.ndarray  # by stage and Markov state
    keeps: np.ndarray  # by stage: 1, or 0 where the old stock spoils, which keeps the states that a policy meets few
    demands: np.ndarray  # by Markov state and outcome
    chances: np.ndarray  # of the outcomes
    transitions: np.ndarray
    penalty: float
    discount: float | None  # for each turn of a cycle
    reserve: int
    late_price: float
    has_box: bool  # otherwise two idle states make them too many to sweep, and only paths are left
    risk: Risk | None

    @property
    def sizes(self):
        """The most that each state can be."""
        reserve = {"reserve": self.reserve} if self.reserve else {}
        return {"stock": CAPACITY} | reserve | ({} if self.has_box else {"idle": 0, "spare": 0})

    def stage(self, price, demands, keeps):
        rows = [{"stock": 1, "stock_in": -keeps, "order": -1, "lost": -1}]
        rows += [{"reserve": 1, "reserve_in": -1, "late": -1}] * bool(self.reserve)
        return Stage(
            [*self.sizes, "order", "lost", "late"],
            state=list(self.sizes),
            cost={"order": price, "stock": HOLDING, "lost": self.penalty, "late": self.late_price},
            lower=0,
            upper={"order": MOST_ORDERED} | self.sizes,
            A_eq=rows,
            outcomes=[{"b_eq": [-demand, -1][: len(rows)]} for demand in demands],
            probabilities=self.chances,
        )

    def build(self):
        count, levels = self.prices.shape
        made = {}
        nodes = {}
        arcs = {}
        for t, k in np.ndindex(count, levels):
            key = (self.prices[t, k], k, self.keeps[t])
            nodes[t, k] = made[key] = made.get(key) or self.stage(self.prices[t, k], self.demands[k], self.keeps[t])
            if t + 1 < count or self.discount:
                share = 1.0 if t + 1 < count else self.discount
                arcs[t, k] = {((t + 1) % count, j): share * p for j, p in enumerate(self.transitions[k]) if p}
        start = self.sizes | {"stock": 0}
        return MultistageModel.graph(nodes, {(0, 0): 1}, arcs, start, risk=self.risk)

    def optimum(self):
        """Under risk it is the best value in whole units, which is at least the optimum."""
        count, levels = self.prices.shape
        stocks = np.arange(CAPACITY + 1)
        bought = stocks - stocks[:, None, None, None] + self.demands[:, :, None]  # by stock, state, outcome, new stock
        fixed = HOLDING * stocks + self.penalty * np.maximum(bought - MOST_ORDERED, 0) + np.where(bought < 0, np.inf, 0)
        probabilities = (self.transitions[:, :, None] * self.chances).reshape(levels, 1, -1)
        turns = 1 if self.discount is None else int(np.log(1e-11) / np.log(self.discount))
        after = np.zeros((levels, len(stocks)))
        late = 0.0
        for t in reversed(range(turns * count)):
            costs = fixed + self.prices[t % count][:, None, None] * np.clip(bought, 0, MOST_ORDERED)
            values = (costs + after[:, None, :]).min(axis=3)[stocks * self.keeps[t % count]]
            share = self.discount if self.discount and t % count == 0 else 1.0
            branches = values.reshape(1, len(stocks), -1)
            after = share * np.vecdot(adjusted(self.risk, probabilities, branches), branches)
            late = (share if t else 1.0) * (late + self.late_price * (0 < self.reserve <= t))
        return values[0, 0] @ self.chances + late


def adjusted(risk, probabilities, values):
    """The probabilities that turn a mean over the last axis into the risk measure."""
    probabilities, values = np.broadcast_arrays(probabilities, values)
    if risk is None:
        return probabilities
    order = np.argsort(-values, axis=-1)
    ranked = np.take_along_axis(probabilities, order, axis=-1)
    tail = max(risk.tail, 1e-12)
    in_tail = np.clip(tail - (ranked.cumsum(axis=-1) - ranked), 0, ranked) / tail
    return (1 - risk.weight) * probabilities + risk.weight * np.take_along_axis(
        in_tail, order.argsort(axis=-1), axis=-1
    )


def random_risk(rng):
    return Risk(rng.choice([0.3, 0.7, 1.0]), rng.choice([0.0, 0.1, 0.3]))


def inventory(seed, stages=None, discounts=None, is_averse=False):
    """A chain with a number of stages in the given range, or a cycle with a discount in the given range."""
    rng = np.random.default_rng(seed)
    levels = rng.integers(3, 7) if stages else rng.integers(1, 4)
    count = rng.integers(*stages, endpoint=True) if stages else rng.integers(2, 5)
    transitions = sum(rng.uniform(0.2, 1, levels)[:, None] * np.eye(levels, k=k) for k in (-1, 0, 1))
    transitions[0, -1] += 10 ** rng.uniform(-3, -2)
    season = np.round(2 * np.sin(2 * np.pi * np.arange(count) / min(count, 12) + 1))
    demands = np.sort(rng.integers(0, 6, (levels, 3)))
    demands[:, 2] = rng.integers(8, 15)
    rare = 10 ** rng.uniform(-3.5, -1.5)
    discount = None if stages else 1 - np.exp(rng.uniform(*np.log(1 - np.array(discounts))[::-1]))
    # The late costs start once 0.1% to 10% of the weight is left, and come to a like share of all costs or more.
    left = 10 ** rng.uniform(-3, -1)
    reserve = 0 if stages or rng.random() < 0.3 else min(int(count * np.log(left) / np.log(discount)), 200)
    return Inventory(
        prices=4 + season[:, None] + np.arange(levels),
        keeps=np.sign(np.arange(count) % 6) if stages or reserve else np.ones(count, dtype=int),
        demands=demands,
        chances=np.array([0.5, 0.5 - rare, rare]),
        transitions=transitions / transitions.sum(axis=1, keepdims=True),
        penalty=10 ** rng.uniform(1.3, 3),
        discount=discount,
        reserve=reserve,
        late_price=10 ** rng.uniform(1, 3),
        has_box=bool(rng.random() < 0.3),
        risk=random_risk(rng) if is_averse else None,
    )


def policy_value(policy, most_states=300_000):
    """The policy's cost or nested risk over all states that it can meet. It shares only the decisions with a run."""
    graph = policy._cost_to_go.graph
    problems = NodeProblems(policy._cost_to_go, Solver())
    numbers = {}
    waiting = {-1: [(1, graph.initial_state)]}  # 0 stands for the end
    transitions = defaultdict(list)
    while waiting:
        node = next(iter(waiting)) if graph.is_cyclic else min(waiting, key=lambda n: graph.depths.get(n, 0))
        sources, states = map(np.array, zip(*waiting.pop(node), strict=True))
        costs, targets = [], []
        for successor in graph.arcs[node]:
            decisions = problems[successor].decide(states)
            reached = np.zeros(len(decisions.cost), dtype=int)
            for row, state in enumerate(
                decisions.variables[:, problems[successor].state] if graph.arcs[successor] else []
            ):
                key = (successor, (state.round(9) + 0.0).tobytes())
                if key not in numbers:
                    numbers[key] = len(numbers) + 2
                    waiting.setdefault(successor, []).append((numbers[key], state))
                reached[row] = numbers[key]
            costs.append(decisions.cost.reshape(len(states), -1))
            targets.append(reached.reshape(len(states), -1))
        transitions[node].append((sources, np.hstack(costs), np.hstack(targets)))
        if len(numbers) > most_states:
            raise OverflowError("the policy meets too many states")
    transitions = {node: list(map(np.concatenate, zip(*parts, strict=True))) for node, parts in transitions.items()}
    return graph.cost_unit * _nested_values(graph, transitions, len(numbers) + 2)[1]


def _nested_values(graph, transitions, count):
    """By policy iteration on the measure's weights."""
    values = np.zeros(count)
    while True:
        now, parts = np.zeros(count), []
        for node, (sources, costs, targets) in transitions.items():
            transition = graph.transitions[node]
            totals = transition.discounts * (costs + values[targets])
            weights = transition.discounts * adjusted(
                transition.measure and graph.risk, transition.probabilities, totals
            )
            now[sources] = np.vecdot(weights, costs)
            parts.append((weights.ravel(), sources.repeat(costs.shape[1]), targets.ravel()))
        weights, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        system = sparse.eye_array(count) - sparse.csc_array((weights, (rows, columns)), shape=(count, count))
        before, values = values, spsolve(sparse.csc_array(system), now)
        if not graph.is_risk_averse or np.abs(values - before).max() <= 1e-11 * np.abs(values).max():
            return values
