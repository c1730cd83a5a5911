"""Random models that draw all features together, with their optimum from CVXPY on the tree, written out level by level.

A cycle is discounted so strongly that what lies beyond its tree is under a millionth of its cost.
"""

import tempfile
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.signal import lfilter

from sqdp_cli import Autoregression, MarkovChain, MultistageModel, Policy, Risk, RunError, Stage, independent, train
from sqdp_cli.models.processes.fitted import seasonal_process_of

_CYCLE_DEPTH = 8
_ACCURACY = 2e-5  # of the reference, as a share of the size of the costs


class Crossed:
    """Two states follow x = A x_in + u - w. Tight limits on u, or a limit on x_in that w moves, leave recourse out."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.seed = seed
        self.is_cycle = rng.random() < 0.35
        self.noise = rng.choice(["independent", "graph", "autoregression", "chain"])
        self.cost = rng.choice(["linear", "quadratic", "norm", "exponential"], p=[0.35, 0.35, 0.2, 0.1])
        self.risk = Risk(rng.choice([0.4, 1]), rng.choice([0, 0.3, 0.7])) if rng.random() < 0.5 else None
        self.resuming = rng.choice(["no", "from a file", "from another start"])
        self.method = rng.choice(["sqdp", "sddp"], p=[0.75, 0.25])
        self.sign = rng.choice([1, -1])
        self.units = 10 ** (rng.uniform(-4, 4, 4) * (rng.random() < 0.6))  # of both states, the controls and the cost
        self.depth = _CYCLE_DEPTH if self.is_cycle else rng.integers(2, 5)
        self.discount = rng.uniform(0.05, 0.13) if self.is_cycle else rng.choice([1, 0.9])
        self.dynamics = 0.6 * np.eye(2) + 0.25 * rng.normal(size=(2, 2))
        self.prices = rng.normal(size=(2, 2))  # of x and of u
        self.reach = 30.0 if self.is_cycle else rng.choice([1.6, 2.5, 30.0])
        self.ceiling = rng.choice([1.0, 30.0])
        self.start = -np.abs(0.4 * rng.normal(size=2))
        self.values = rng.uniform(0, 2, (2, 2, 2))  # by level, outcome and series
        self.moves = rng.dirichlet([1, 1], 3) if rng.random() < 0.5 else np.array([[0.5, 0.5], [1, 0], [0.3, 0.7]])
        self.inner = 1 if self.is_cycle else 2  # outcomes inside a level
        history = {"w": np.exp(lfilter([0.3], [1, -0.6], rng.normal(size=(61, 2)), axis=0)) - rng.choice([0, 1])}
        period = rng.integers(1, 3)
        if self.noise == "autoregression":
            self.process = Autoregression.fit(history, period=period, order=rng.integers(1, 3), outcomes=2)
        if self.noise == "chain":
            self.process = MarkovChain.fit(history, period=period, levels=2, outcomes=self.inner)

    def _cost_and_rows(self, before, x, u, w):
        """Each argument has a row for each node."""
        cost = x @ self.prices[0] + u @ self.prices[1] + 2 * cp.sum(cp.abs(u), axis=1)
        if self.cost == "quadratic":
            cost += cp.sum(cp.square(x), axis=1) + 0.5 * cp.sum(cp.square(u), axis=1)
        if self.cost == "norm":
            cost += cp.norm(x - 0.3, 2, axis=1)
        if self.cost == "exponential":
            cost += cp.exp(x[:, 0] - x[:, 1] / 2)
        rows = [x == before @ self.dynamics.T + u - w, x >= -2, x <= 2, u <= self.reach, u >= -self.reach]
        return cost, [*rows, cp.sum(before, axis=1) + w[:, 0] <= self.ceiling + 1]

    def stage_cost(self, decision):
        """Work out the cost of a decision from its variables, in the model's sense and units."""
        x, u = (cp.Constant(each[None]) for each in (decision["x"] / self.units[:2], decision["u"] / self.units[2]))
        return self.sign * self.units[3] * self._cost_and_rows(x, x, u, x)[0].value[0]

    def build(self, start):
        before, x, u = cp.Variable(2), cp.Variable(2, name="x"), cp.Variable(2, name="u")
        w = cp.Parameter(2, name="w")
        plain = (before / self.units[:2], x / self.units[:2], u / self.units[2], w)
        cost, rows = self._cost_and_rows(*(cp.reshape(each, (1, 2), order="C") for each in plain))
        cost = self.units[3] * cost[0]
        problem = cp.Problem(cp.Minimize(cost) if self.sign > 0 else cp.Maximize(-cost), rows)

        def stage(outcomes):
            discount = 1.0 if self.is_cycle else self.discount
            return Stage.from_cvxpy(problem, {"x": (before, x)}, outcomes, discount=discount)

        state = {"x": start * self.units[:2]}
        if self.noise == "graph":
            levels = [stage([{"w": value} for value in values[: self.inner]]) for values in self.values]
            if not self.is_cycle:
                moves = [self.moves[:1]] + [self.moves[1:]] * (self.depth - 1)
                return MultistageModel.markov([levels] * self.depth, moves, state, risk=self.risk)
            arcs = {k: dict(enumerate(self.discount * row)) for k, row in enumerate(self.moves[1:])}
            return MultistageModel.graph(
                dict(enumerate(levels)), dict(enumerate(self.moves[0])), arcs, state, risk=self.risk
            )
        each = stage(independent({"w": self.values[0]}) if self.noise == "independent" else self.process)
        if self.is_cycle:
            return MultistageModel.cycle([each], state, discount=self.discount, risk=self.risk)
        return MultistageModel([each] * self.depth, state, risk=self.risk)

    def _branches(self, t, memory):
        """The probability, the value and the next memory of each."""
        if self.noise == "independent":
            return [(0.5, value, None) for value in self.values[0]]
        if self.noise == "graph":
            row = self.moves[0 if t == 0 else 1 + memory]
            return [
                (p / self.inner, value, k) for k, p in enumerate(row) for value in self.values[k, : self.inner] if p
            ]
        law = seasonal_process_of(self.process)
        season = (len(law.history) + t) % law.period
        if self.noise == "chain":
            level = law.level_of((season - 1) % law.period, law.history[-1:])[0] if t == 0 else memory
            pairs = zip(law.transitions(season)[level], law._levels[season], strict=True)
            return [(p * q, value, k) for k, (p, own) in enumerate(pairs) for value, q in zip(*own, strict=True) if p]
        lags = law.history[::-1][: law.lags] if t == 0 else memory
        values = [law._forecasts[season].value(lags, shock) for shock in law._shocks[season]]
        return [(0.5, value, np.vstack([value, lags[:-1]])) for value in values]

    def optimum(self):
        """As a minimum in plain units, and infinite if the model is infeasible."""
        memories, states, levels, rows = [None], self.start[None], [], []
        for t in range(self.depth):
            branches = [(i, *branch) for i, memory in enumerate(memories) for branch in self._branches(t, memory)]
            parents, chances, values, memories = zip(*branches, strict=True)
            x, u = cp.Variable((len(parents), 2)), cp.Variable((len(parents), 2))
            cost, own = self._cost_and_rows(states[list(parents)], x, u, np.array(values))
            levels.append((np.array(parents), np.array(chances), cost))
            rows += own
            states = x
        value = 0
        for t, (parents, chances, cost) in reversed(list(enumerate(levels))):
            mean = sparse.csr_array((chances, (parents, np.arange(len(parents)))))
            total = cp.Variable(len(parents))
            rows.append(total >= cost + value)
            value = mean @ total
            if self.risk is not None and t:
                edge = cp.Variable(mean.shape[0])
                tail = edge + mean @ cp.pos(total - edge[parents]) / self.risk.tail if self.risk.tail else edge
                rows += [] if self.risk.tail else [total <= edge[parents]]
                value = (1 - self.risk.weight) * value + self.risk.weight * tail
            value = value * (self.discount if t or not self.is_cycle else 1.0)
        return cp.Problem(cp.Minimize(value[0]), rows).solve("CLARABEL", canon_backend="SCIPY")

    def trained(self, passes=None):
        model = self.build(self.start)
        options = {"seed": self.seed, "relative_tolerance": 1e-4, "tolerance": 1e-4 * self.units[3], "passes": passes}
        policy = None
        if self.resuming != "no":
            earlier = model if self.resuming == "from a file" else self.build(self.start - 0.2)
            try:
                first = train(earlier, self.method, max_iterations=2, samples=0, passes=passes).policy
            except RunError as error:
                if "the model is infeasible" not in str(error) or earlier is model:
                    raise
            else:
                with tempfile.TemporaryDirectory() as folder:
                    first.save(Path(folder, "policy.json"))
                    policy = Policy.load(Path(folder, "policy.json"), model)
        return train(model, self.method, policy=policy, max_iterations=300, **options)


def verdict(seed, passes=None):
    """The model, and one of "right", "infeasible", "at a limit", "false bound", "false converged" and "failed"."""
    with warnings.catch_warnings(action="ignore"):
        made = Crossed(seed)
        optimum = made.optimum()
        try:
            result = made.trained(passes)
        except RunError as error:
            Path(str(error).partition(" The subproblem is in ")[2] or "no file").unlink(missing_ok=True)
            return made, "infeasible" if optimum == np.inf and "the model is infeasible" in str(error) else "failed"
    bound = (result.lower_bound if made.sign > 0 else -result.upper_bound) / made.units[3]
    slack = _ACCURACY * (1 + abs(bound))
    if bound > optimum + slack:
        return made, "false bound"
    if result.status != "converged":
        return made, "at a limit"
    return made, "right" if optimum <= bound + 1e-4 * max(abs(bound), 1) + slack else "false converged"
