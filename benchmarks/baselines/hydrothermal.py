"""Textbook SDDP with one warm HiGHS model a stage, for a linear StochOptFormat chain with nonnegative costs."""

import gzip
import json
import time

import highspy
import numpy as np


class Stage:
    """The incoming state and the random variables are columns that are fixed by their bounds."""

    def __init__(self, node, subproblem, states):
        model, links = subproblem["subproblem"], subproblem["state_variables"]
        index = {variable["name"]: i for i, variable in enumerate(model["variables"])}
        size, random = len(index) + 1, subproblem.get("random_variables", [])
        self.incoming = [index[links[state]["in"]] for state in states]
        self.outgoing = [index[links[state]["out"]] for state in states]
        self.fixed = np.array(self.incoming + [index[name] for name in random], dtype=np.int32)
        self.cut_columns = np.array([*self.outgoing, size - 1], dtype=np.int32)
        realizations = node.get("realizations") or [{"probability": 1, "support": {}}]
        self.outcomes = np.array([[each["support"][name] for name in random] for each in realizations])
        self.probabilities = np.array([each["probability"] for each in realizations])

        self.highs = highs = highspy.Highs()
        for option, value in {"output_flag": False, "threads": 1, "presolve": "off"}.items():
            highs.setOptionValue(option, value)
        highs.addVars(size, np.full(size, -np.inf), np.full(size, np.inf))
        lower, upper, cost = np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size)
        lower[-1], cost[-1] = 0, 1
        for term in model["objective"]["function"]["terms"]:
            cost[index[term["variable"]]] += term["coefficient"]
        for constraint in model["constraints"]:
            function, limits = constraint["function"], constraint["set"]
            low, high = (
                limits.get("lower", limits.get("value", -np.inf)),
                limits.get("upper", limits.get("value", np.inf)),
            )
            if function["type"] == "Variable":
                i = index[function["name"]]
                lower[i], upper[i] = max(lower[i], low), min(upper[i], high)
            else:
                columns, values = zip(
                    *((index[t["variable"]], t["coefficient"]) for t in function["terms"]), strict=True
                )
                highs.addRow(low - function["constant"], high - function["constant"], len(columns), columns, values)
        highs.changeColsBounds(size, np.arange(size), lower, upper)
        highs.changeColsCost(size, np.arange(size), cost)

    def solve(self, state, outcome):
        values = np.concatenate([state, outcome])
        self.highs.changeColsBounds(len(values), self.fixed, values, values)
        self.highs.run()
        if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self.highs.clearSolver()
            self.highs.run()
            assert self.highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return self.highs.getObjectiveValue(), self.highs.getSolution()

    def value_and_slope(self, state, outcome):
        value, solution = self.solve(state, outcome)
        duals = solution.col_dual
        return [value, *(duals[i] for i in self.incoming)]


def train(path, iterations):
    """Returns the lower bound and the seconds that it took, reading the file aside."""
    graph = json.loads(gzip.decompress(path.read_bytes()))
    start, rng = time.perf_counter(), np.random.default_rng([0, 1, 0])
    initial, successors, stages = graph["root"]["state_variables"], graph["root"]["successors"], []
    while successors:
        ((name, discount),) = successors.items()
        node = graph["nodes"][name]
        stages.append((Stage(node, graph["subproblems"][node["subproblem"]], list(initial)), discount))
        successors = node.get("successors")
    for _ in range(iterations):
        states = [np.array(list(initial.values()))]
        for (stage, _), draw in zip(stages, rng.random(len(stages)), strict=True):
            outcome = stage.outcomes[np.cumsum(stage.probabilities)[:-1].searchsorted(draw)]
            states.append(np.array(stage.solve(states[-1], outcome)[1].col_value)[stage.outgoing])
        for t in range(len(stages) - 1, 0, -1):
            (stage, discount), before = stages[t], stages[t - 1][0]
            mean = (
                discount * stage.probabilities @ np.array([stage.value_and_slope(states[t], w) for w in stage.outcomes])
            )
            value, slope = mean[0], mean[1:]
            before.highs.addRow(
                value - slope @ states[t], np.inf, len(slope) + 1, before.cut_columns, np.append(-slope, 1)
            )
        bound = stages[0][0].solve(states[0], stages[0][0].outcomes[0])[0]
    return bound, time.perf_counter() - start
