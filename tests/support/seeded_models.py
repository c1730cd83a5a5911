"""Small random models, written with public names only, for each release that can express them.

tests/stored/ holds what the releases answered, so the model of a release and a seed must never change. A new kind of
model goes into `KINDS` under a new release. Every stage is strongly convex and can trade any amount at a price, so its
decisions and the multipliers of its balance are unique.
"""

import random
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

import sqdp_cli
from sqdp_cli import MultistageModel, Stage

KINDS = {
    1: ["chain"],
    2: ["chain", "markov", "graph", "cyclic graph"],
    3: ["chain", "markov", "graph", "cyclic graph", "cycle", "autoregression", "fitted chain"],
}


@dataclass
class Node:
    """A stage comes with an outcome that it does not list, and perhaps with one that leaves no decision feasible."""

    stage: Stage
    outcomes: list
    unlisted: dict
    impossible: dict | None = None


@dataclass
class Case:
    """A model comes with what is needed to ask its policy questions. Each path is a list of the keys of `nodes`."""

    model: MultistageModel
    nodes: dict
    paths: list
    state: dict
    is_cyclic: bool = False
    is_averse: bool = False
    names_nodes: bool = False
    history: dict = field(default_factory=dict)
    past: dict | None = None


class Generator:
    """It draws from `random.random` alone, whose stream Python promises to keep."""

    def __init__(self, release, seed):
        self.release = release
        self.kind = KINDS[release][seed % len(KINDS[release])]
        self.uniform = random.Random(1000 * seed + release).random
        self.size = self.pick([1, 1, 2])
        self.sign = self.pick([1, 1, -1])
        self.unit = self.pick([1, 1, 64])
        self.discounts = self.pick([[1], [1], [1, 0.875]])
        self.state = {"stock": self.numbers(self.size, 0, 2)}

    def pick(self, choices):
        return choices[int(self.uniform() * len(choices))]

    def numbers(self, count, low, high):
        """They are multiples of an eighth, which every processor represents alike."""
        return np.array([self.pick(range(int(8 * low), int(8 * high) + 1)) / 8 for _ in range(count)])

    def shares(self, count):
        return self.pick({1: [[1.0]], 2: [[0.5, 0.5], [0.25, 0.75]], 3: [[0.25, 0.25, 0.5]]}[count])

    def arcs(self, names, total=1):
        return {name: total * share for name, share in zip(names, self.shares(len(names)), strict=True)}

    def node(self):
        return self.cvxpy_node() if self.release >= 2 and self.uniform() < 0.15 else self.matrix_node()

    def matrix_node(self):
        size, weight = self.size, self.sign * self.unit
        sources = self.pick([1, 2, 3])
        order = self.pick(["order", "buy"]) + str(sources)  # A name has one size in all nodes.
        width = 3 * size + sources
        draws = {
            "b_eq": lambda: self.numbers(size, 0, 3),
            "b_ub": lambda: self.numbers(1, 0.5, 3),
            "cost": lambda: weight * self.numbers(width, -1, 2),
            "constant": lambda: weight * self.numbers(1, 0, 4)[0],
            "upper": lambda: {"stock": 6, order: self.numbers(sources, 0.25, 2)},
            "hessian": lambda: weight * np.r_[np.zeros(size), self.numbers(width - size, 0.5, 2)],
            "A_ub": lambda: {order: self.numbers(sources, 0.5, 2)[None]},
        }
        data = {key: draw() for key, draw in draws.items()}
        data["constant"] += 16 * weight  # The optimum stays clear of zero, so relative gaps can close.
        random_keys = self.pick([[], ["b_eq"], ["cost"], ["b_eq", "cost"], *(["b_eq", key] for key in draws)])
        *outcomes, unlisted = (
            {key: draws[key]() for key in random_keys} for _ in range(1 + self.pick([2, 2, 3] if random_keys else [1]))
        )
        supply = self.numbers(size * sources, 0.5, 1).reshape(size, sources)
        stage = Stage(
            {"stock": size, order: sources, "trade": size},
            state="stock",
            lower={"stock": 0, order: 0},
            A_eq={"stock_in": self.pick([1, 0.75]), order: supply, "trade": 1, "stock": -1},
            outcomes=outcomes if random_keys else None,
            probabilities=self.shares(len(outcomes)) if random_keys else None,
            discount=self.pick(self.discounts),
            **data,
        )
        return Node(stage, outcomes, unlisted, impossible={"b_ub": [-1]})

    def cvxpy_node(self, process=None):
        import cvxpy as cp

        goods = () if self.size == 1 else (self.size,)
        before, stock = cp.Variable(goods), cp.Variable(goods, name="stock", bounds=[0, 6])
        made, trade = cp.Variable(goods, name="made", nonneg=True), cp.Variable(goods, name="trade")
        shape = () if process is not None else self.pick([(), goods])
        demand = cp.Parameter(shape, name="demand")
        cost = 16 + cp.sum_squares(made) + 2 * cp.sum_squares(trade) + 0.25 * cp.sum_squares(stock - 1)
        cost += self.pick([cp.sum, cp.norm1])(made - 0.5)
        objective = cp.Minimize(self.unit * cost) if self.sign > 0 else cp.Maximize(-self.unit * cost)
        problem = cp.Problem(objective, [stock == before + made + trade - demand])
        *outcomes, unlisted = ({"demand": self.numbers(demand.size, 1, 4).reshape(shape).tolist()} for _ in range(3))
        stage = Stage.from_cvxpy(problem, {"stock": (before, stock)}, outcomes if process is None else process)
        return Node(stage, outcomes, unlisted)

    def case(self):
        is_averse = self.release >= 2 and self.uniform() < 0.3
        options = {"sense": "min" if self.sign > 0 else "max"}
        if is_averse:
            options["risk"] = sqdp_cli.Risk(self.pick([0.25, 0.5]), self.pick([0.25, 0.5]))
        case = getattr(self, self.kind.replace(" ", "_"))(options)
        case.is_averse = is_averse
        return case

    def chain(self, options):
        nodes = {t + 1: self.node() for t in range(self.pick([2, 3, 4]))}
        model = MultistageModel([node.stage for node in nodes.values()], self.state, **options)
        return Case(model, nodes, [list(nodes)] * 3, self.state)

    def cycle(self, options):
        nodes = {t + 1: self.node() for t in range(self.pick([1, 2]))}
        model = MultistageModel.cycle([node.stage for node in nodes.values()], self.state, discount=0.25, **options)
        return Case(model, nodes, [list(nodes) * 2] * 3, self.state, is_cyclic=True)

    def markov(self, options):
        widths = [self.pick([1, 2]), 2, self.pick([1, 2, 3])]
        layers = [[f"t{t}_m{m + 1}" for m in range(width)] for t, width in enumerate(widths, 1)]
        nodes = {name: self.node() for layer in layers for name in layer}
        transitions = [[self.shares(now) for _ in range(before)] for before, now in pairwise([1, *widths])]
        stages = [[nodes[name].stage for name in layer] for layer in layers]
        model = MultistageModel.markov(stages, transitions, self.state, **options)
        paths = [[self.pick(layer) for layer in layers] for _ in range(3)]
        return Case(model, nodes, paths, self.state, names_nodes=True)

    def graph(self, options, is_cyclic=False):
        """Paths skip nodes and end early, so one node stands in several stages."""
        names = list("abcde"[: self.pick([2, 3] if is_cyclic else [3, 4, 5])])
        nodes = {name: self.node() for name in names}
        start = self.arcs(names[: self.pick([1, 2])])
        successors = {
            name: self.arcs(names[i + 1 : i + 1 + self.pick([1, 2, 2])], self.pick([1, 1, 0.75]))
            for i, name in enumerate(names[:-1])
        }
        if is_cyclic:
            successors[names[-1]] = self.arcs(names[: self.pick([1, 2])], 0.25)
        model = MultistageModel.graph(
            {name: node.stage for name, node in nodes.items()}, start, successors, self.state, **options
        )
        paths = [[self.pick(list(start))] for _ in range(3)]
        for path in paths:
            while len(path) < 4 and path[-1] in successors:
                path.append(self.pick(list(successors[path[-1]])))
        return Case(model, nodes, paths, self.state, is_cyclic, names_nodes=True)

    def cyclic_graph(self, options):
        return self.graph(options, is_cyclic=True)

    def autoregression(self, options):
        return self.fitted(sqdp_cli.Autoregression, options, order=self.pick([1, 2]))

    def fitted_chain(self, options):
        return self.fitted(sqdp_cli.MarkovChain, options, levels=2)

    def fitted(self, kind, options, **settings):
        period, is_cyclic = self.pick([1, 2]), self.uniform() < 0.3
        history = {"demand": np.convolve(self.numbers(25, 0.5, 2), [1, 1], "valid")}
        node = self.cvxpy_node(kind.fit(history, period=period, outcomes=2, **settings))
        if is_cyclic:
            model = MultistageModel.cycle([node.stage] * 2, self.state, discount=0.25, **options)
        else:
            model = MultistageModel([node.stage] * 2, self.state, **options)
        past = {"demand": self.numbers(2, 1, 4)}
        return Case(model, {1: node, 2: node}, [[1, 2]] * 3, self.state, is_cyclic, history=history, past=past)


def seeded_case(release, seed):
    return Generator(release, seed).case()
