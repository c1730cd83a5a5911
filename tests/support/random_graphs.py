"""Random small policy graphs with risk, quadratic costs and missing recourse, and their values from CVXPY."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from sqdp_cli import ChiSquared, Entropic, MultistageModel, Risk, Stage


@dataclass
class RandomGraph:
    nodes: dict
    arcs: dict  # by node, and None for the root
    start: np.ndarray
    risk: Risk | None
    sign: int

    def build(self):
        stages = {}
        for name, node in self.nodes.items():
            outcomes = [
                {
                    "hessian": self.sign * o["root"] @ o["root"].T,
                    "cost": self.sign * o["cost"],
                    "A_eq": o["A_eq"],
                    "b_eq": o["b_eq"],
                }
                for o in node["outcomes"]
            ]
            data = {key: node[key] for key in ("lower", "upper", "probabilities", "discount")}
            stages[name] = Stage({"x": 2, "u": 2}, state="x", outcomes=outcomes, **data)
        successors = {name: own for name, own in self.arcs.items() if name is not None}
        sense = "min" if self.sign > 0 else "max"
        return MultistageModel.graph(stages, self.arcs[None], successors, self.start, sense=sense, risk=self.risk)

    def value(self, after=None, state=None):
        """The least risk-adjusted cost of all that follows a node, as a minimum. Infinite if it is infeasible."""
        constraints = []

        def following(name, x):
            arcs = {other: p for other, p in self.arcs.get(name, {}).items() if p > 0}
            costs, chances, discounts = [], [], []
            for other, arc in arcs.items():
                node = self.nodes[other]
                for probability, o in zip(node["probabilities"], node["outcomes"], strict=True):
                    z = cp.Variable(4, bounds=[node["lower"], node["upper"]])
                    v = cp.hstack([x, z])
                    constraints.append(o["A_eq"] @ v == o["b_eq"])
                    own = o["cost"] @ v + (cp.sum_squares(o["root"].T @ v) / 2 if o["root"].any() else 0)
                    costs.append(node["discount"] * (own + following(other, z[:2])))
                    chances.append(arc * probability)
                    discounts.append(node["discount"])
            if not costs:
                return 0
            total, risk = sum(chances), self.risk
            costs, chances = cp.hstack(costs), np.array(chances) / total
            if risk is None or name is None or (risk.nodes is not None and name not in risk.nodes):
                return total * chances @ costs
            if isinstance(risk, Entropic):
                scale = max(discounts) / risk.coefficient
                return total * scale * cp.log_sum_exp(costs / scale + np.log(chances))
            level = cp.Variable()
            if isinstance(risk, ChiSquared):
                excess = cp.multiply(np.sqrt(chances), cp.pos(costs - level))
                return total * (level + np.hypot(1, risk.radius) * cp.norm(excess))
            tail = level + chances @ cp.pos(costs - level) / risk.tail if risk.tail else cp.max(costs)
            return total * ((1 - risk.weight) * chances @ costs + risk.weight * tail)

        objective = following(after, self.start if state is None else state)
        return cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)


def random_graph(seed):
    """Arcs may skip a level, have probability 0, or sum to less than 1. Tight limits leave recourse out."""
    rng = np.random.default_rng(seed)
    levels = [[f"n{t}{i}" for i in range(rng.integers(1, 3))] for t in range(3)]
    is_curved, limit = seed % 2, rng.choice([1.3, 2, 50])
    nodes, arcs = {}, {}
    for name in (name for level in levels for name in level):
        outcomes, random_matrices = [], rng.random() < 0.5
        for j in range(rng.integers(1, 3)):
            if j == 0 or random_matrices:
                equal = np.hstack([np.eye(2) + 0.3 * rng.normal(size=(2, 2)), -np.eye(2), np.eye(2)])
                root = is_curved * rng.normal(size=(6, rng.integers(2, 7))) / 2
            outcomes.append({"root": root, "cost": rng.normal(size=6), "A_eq": equal, "b_eq": 0.8 * rng.normal(size=2)})
        upper = np.array([limit, limit, *rng.uniform(0.5, 1.2, 2)])
        chances, discount = rng.dirichlet(np.full(len(outcomes), 4)), rng.choice([1, 0.9])
        nodes[name] = {
            "outcomes": outcomes,
            "lower": -upper,
            "upper": upper,
            "probabilities": chances,
            "discount": discount,
        }
    for t, level in enumerate([[None], *levels[:-1]]):
        for name in level:
            targets = levels[t] + (levels[2][:1] if t == 1 and rng.random() < 0.4 else [])
            chances = rng.dirichlet(np.full(len(targets), 3)) * rng.choice([1, 1, 0.8])
            chances[1:] *= rng.random(len(targets) - 1) < 0.85
            arcs[name] = dict(zip(targets, chances, strict=True))
    chosen = levels[1] if rng.random() < 0.25 else None
    risk = Risk(rng.choice([0.4, 1]), rng.choice([0, 0.3, 0.7]), chosen) if seed % 3 else None
    return RandomGraph(nodes, arcs, 0.3 * rng.normal(size=2), risk, int(rng.choice([1, -1])))
