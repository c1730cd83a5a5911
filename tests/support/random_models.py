"""Random small multistage models as plain arrays, and their true values from CVXPY. No product code judges."""

import copy
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from sqdp_cli import DiagonalPlusLowRank, MultistageModel, Stage


@dataclass
class RandomModel:
    stages: list
    start: np.ndarray
    sign: int

    def build(self):
        stages = []
        for stage in self.stages:
            outcomes = []
            for o in stage["outcomes"]:
                hessian = np.diag(o["diagonal"]) + o["factor"] @ o["factor"].T
                forms = [hessian, sparse.csr_array(hessian), DiagonalPlusLowRank(o["diagonal"], o["factor"])]
                hessian = forms[stage["form"]]
                outcome = {key: o[key] for key in ("A_eq", "b_eq", "A_ub", "b_ub")}
                outcome |= {"hessian": hessian if self.sign > 0 else -hessian, "cost": self.sign * o["cost"]}
                outcome["quadratic_constraints"] = [(root @ root.T, q, r) for root, q, r in o["quadratics"]]
                outcomes.append(outcome | {"constant": self.sign * o["constant"]})
            data = {key: stage[key] for key in ("lower", "upper", "probabilities", "discount")}
            stages.append(Stage(stage["variables"], state="x", outcomes=outcomes, **data))
        return MultistageModel(stages, {"x": self.start}, sense="min" if self.sign > 0 else "max")

    def value(self, t=0, state=None, unit=1.0):
        """The least expected cost from stage t on, as a minimum. CVXPY counts it in `unit`s."""
        constraints = []

        def expected(t, x):
            if t == len(self.stages):
                return 0
            stage, total = self.stages[t], 0
            for probability, o in zip(stage["probabilities"], stage["outcomes"], strict=True):
                z = cp.Variable(len(stage["lower"]), bounds=[stage["lower"], stage["upper"]])
                v = cp.hstack([x, z])
                constraints.extend([o["A_eq"] @ v == o["b_eq"], o["A_ub"] @ v <= o["b_ub"]])
                constraints.extend(cp.sum_squares(root.T @ v) / 2 + q @ v <= r for root, q, r in o["quadratics"])
                root = np.vstack([np.diag(np.sqrt(o["diagonal"])), o["factor"].T])
                cost = cp.sum_squares(root @ v) / 2 + o["cost"] @ v + o["constant"]
                total += probability * (cost + expected(t + 1, z[1 : 1 + stage["variables"]["x"]]))
            return stage["discount"] * total

        problem = cp.Problem(cp.Minimize(expected(t, self.start if state is None else state) / unit), constraints)
        return unit * problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def random_model(seed):
    """x = B x_in + C u + w, with a penalised slack s in the other constraints, so that every state is feasible.

    The seed decides among the hard cases: singular or no Hessian, dependent equalities, pinned variables, states that
    cost nothing, random matrices, quadratic constraints, discounting, a random first stage and maximisation.
    """
    rng = np.random.default_rng(seed)
    incoming, stages = int(rng.integers(1, 4)), []
    start = rng.normal(size=incoming)
    is_linear, has_quadratics = seed % 5 == 0, seed % 3 == 1
    for t in range(int(rng.integers(2, 4))):
        n, controls = int(rng.integers(1, 4)), int(rng.integers(1, 3))
        size, count = incoming + 1 + n + controls, int(rng.integers(1, 3) if t == 0 else rng.integers(2, 4))
        lower = np.concatenate([[0], np.full(n, -np.inf), -rng.uniform(0.2, 2, controls)])
        upper = np.concatenate([[np.inf], np.full(n, np.inf), rng.uniform(0.2, 2, controls)])
        if rng.random() < 0.2:
            lower[-1] = upper[-1]
        outcomes, random_matrices, dependent = [], rng.random() < 0.5, rng.random() < 0.3
        for j in range(count):
            if j == 0 or random_matrices:
                equal = np.hstack(
                    [0.7 * rng.normal(size=(n, incoming)), np.zeros((n, 1)), -np.eye(n), rng.normal(size=(n, controls))]
                )
                capped = rng.normal(size=(2, size))
                capped[:, incoming] = -1
                diagonal = rng.uniform(0, 2, size) * (rng.random(size) < rng.choice([0, 0.5, 1])) * (not is_linear)
                factor = rng.normal(size=(size, int(rng.integers(1, 4)))) * (not is_linear) * (rng.random() < 0.8)
                root = rng.normal(size=(size, 2)) * (np.arange(size) != incoming)[:, None]
            cost, noise = rng.normal(size=size), rng.normal(size=n)
            cost[incoming] = 3
            mix = np.vstack([np.eye(n), np.ones((int(dependent), n))])
            outcomes.append(
                {
                    "diagonal": diagonal,
                    "factor": factor,
                    "cost": cost,
                    "constant": rng.normal(),
                    "A_eq": mix @ equal,
                    "b_eq": mix @ noise,
                    "A_ub": capped,
                    "b_ub": rng.normal(size=2) + 1,
                    "quadratics": [(0.5 * root, capped[0], rng.uniform(0, 1))] if has_quadratics else [],
                }
            )
        stages.append(
            {
                "variables": {"s": 1, "x": n, "u": controls},
                "lower": lower,
                "upper": upper,
                "outcomes": outcomes,
                "probabilities": rng.dirichlet(np.full(count, 5)),
                "discount": rng.choice([1, 0.8]),
                "form": int(rng.integers(3)),
            }
        )
        incoming = n
    return RandomModel(stages, start, int(rng.choice([1, -1])))


def cut_model(policy, node):
    """The cuts on all that follows a node, as a minimum in the user's units."""
    graph = policy._cost_to_go.graph
    return policy._cost_to_go.models[node].rescaled(1 / graph.nodes[node].stage.state_units, graph.cost_unit)


def with_penalty(model, penalty):
    model = copy.deepcopy(model)
    for stage in model.stages:
        for outcome in stage["outcomes"]:
            outcome["cost"][-len(stage["lower"])] = penalty
    return model


def in_other_units(model, rng, far=np.inf):
    """Each variable, each row and the objective times 1e-6 to 1e6, and the objective's factor. Free means `far`."""

    def factors(count):
        return 10 ** rng.uniform(-6, 6, count)

    model, money, incoming = copy.deepcopy(model), factors(1)[0], factors(len(model.start))
    model.start = model.start * incoming
    for stage in model.stages:
        own, first = factors(len(stage["lower"])), stage["outcomes"][0]
        stage["lower"], stage["upper"] = np.maximum(stage["lower"], -far) * own, np.minimum(stage["upper"], far) * own
        v, equal, capped, curved = np.append(incoming, own), *map(factors, (len(first["b_eq"]), len(first["b_ub"]), 1))
        for o in stage["outcomes"]:
            o["diagonal"], o["factor"] = money * o["diagonal"] / v**2, money**0.5 * o["factor"] / v[:, None]
            o["cost"], o["constant"] = money * o["cost"] / v, money * o["constant"]
            o["A_eq"], o["b_eq"] = equal[:, None] * o["A_eq"] / v, equal * o["b_eq"]
            o["A_ub"], o["b_ub"] = capped[:, None] * o["A_ub"] / v, capped * o["b_ub"]
            o["quadratics"] = [
                (curved**0.5 * root / v[:, None], curved * q / v, curved[0] * r) for root, q, r in o["quadratics"]
            ]
        incoming = own[1 : 1 + stage["variables"]["x"]]
    return model, money


def awkward_model(seed):
    """A model in wild units, perhaps with a penalty of up to 1e7 and bounds of 1e12; its optimum, and its error."""
    rng, plain = np.random.default_rng([seed, 1]), random_model(seed)
    penalty = rng.choice([3, 1e3, 1e5, 1e7])
    truth = with_penalty(plain, min(penalty, 1e3)).value()
    # If a smaller penalty gives the same optimum, no slack is used, and a larger one changes nothing.
    if penalty > 1e3 and abs(with_penalty(plain, 500).value() - truth) > 1e-7 * (1 + abs(truth)):
        rough = with_penalty(plain, penalty).value(unit=penalty / 1e3)
        truth = with_penalty(plain, penalty).value(unit=max(abs(rough), penalty / 1e3))  # Clarabel is best near 1
    model, money = in_other_units(with_penalty(plain, penalty), rng, rng.choice([np.inf, 1e12]))
    return model.build(), plain.sign * money * truth, 1e-7 * money * (1 + abs(truth))
