"""Put the seeded models through every public call, and record or check what a release answered.

    PYTHONPATH=<a checkout of the release> python tests/support/seeded_calls.py record 3 calls.jsonl --seeds 300
    PYTHONPATH=. python tests/support/seeded_calls.py check 3 calls.jsonl

A line of the file holds one seed: the policy that the release saved, and the answers of the calls that worked. That
policy answers the questions, so the figures do not depend on the course of training. Nor do they depend on random
streams or on ties. A later release may add names to an answer, but may not drop or change any.
"""

import argparse
import json
import tempfile
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from seeded_models import seeded_case
from sqdp_cli import Policy, train

PATHS = 200
TOLERANCE = 1e-4
GAP_ON_A_TREE, GAP_ON_A_CYCLE = 1e-6, 2e-2


def plain(answer):
    """Return the answer as JSON data with six digits, where None stands for NaN."""
    if isinstance(answer, Mapping):
        return {str(key): plain(part) for key, part in answer.items()}
    if isinstance(answer, np.ndarray | np.generic):
        return plain(answer.tolist())
    if isinstance(answer, list | tuple):
        return [plain(part) for part in answer]
    if isinstance(answer, float):
        return None if np.isnan(answer) else float(f"{round(answer, 7):.6g}")
    return answer


def attributes(result, *names):
    """Return those of the attributes that this release has and fills."""
    return {name: getattr(result, name) for name in names if getattr(result, name, None) is not None}


def shapes(layers):
    return [{name: np.shape(values) for name, values in layer.items()} for layer in layers]


def allowed_gap(case):
    return GAP_ON_A_CYCLE if case.is_cyclic else GAP_ON_A_TREE


def trained(case, method=None, **options):
    return train(case.model, method, relative_tolerance=allowed_gap(case), max_iterations=100, **options)


def optimum(case, method=None, **options):
    """Only a run that converged determines a figure, so any other counts as a call that failed."""
    training = trained(case, method, **options)
    if training.status != "converged":
        raise RuntimeError(f"training ended as {training.status}")
    first = training.first_stage if isinstance(training.first_stage, list) else [training.first_stage]
    bound = "lower_bound" if case.model.sense == "min" else "upper_bound"
    figures = [bound] if case.is_cyclic else ["lower_bound", "upper_bound", "true_cost"]
    return attributes(training, *figures) | {"first_stage": shapes(each or {} for each in first)}


def training_calls(case, policy):
    calls = {"train": partial(optimum, case), "train from the policy": partial(optimum, case, policy=policy)}
    if not case.is_cyclic:
        calls["train by sddp"] = partial(optimum, case, "sddp")
        calls["train by the extensive form"] = partial(optimum, case, "extensive-form")
    return calls


def node_calls(case, policy, key):
    node, state = case.nodes[key], {"stock": case.state["stock"] + 0.5}
    past = {} if case.past is None else {"past": case.past}
    decide = partial(policy.decide, key, **past)
    return {
        f"decide by number at {key}": lambda: decide(state, len(node.outcomes)),
        f"decide by vector and data at {key}": lambda: decide(state["stock"], node.unlisted),
        f"decide with multipliers at {key}": lambda: decide(state, node.unlisted, multipliers=True)["multipliers"],
        f"value by name at {key}": lambda: policy.value(key, state, **past),
        f"value by vector at {key}": lambda: policy.value(key, state["stock"], **past),
        f"curvature at {key}": lambda: policy.curvature(key),
    }


def scenarios(case, outcome_of):
    """`outcome_of` takes a node and the number of the path."""
    return [
        [(key, outcome_of(case.nodes[key], i)) if case.names_nodes else outcome_of(case.nodes[key], i) for key in path]
        for i, path in enumerate(case.paths)
    ]


def followed(simulation, *details):
    return attributes(simulation, "costs", "mean", "failed_at", "failures", *details)


def sampled(case, simulation):
    """Return what all random streams agree on. Paths are many enough to reach each node of the first two stages."""
    answer = {
        "paths": len(simulation.costs),
        "mean is that of the costs": np.isclose(simulation.mean, np.mean(simulation.costs)),
        "first outcomes": np.unique(simulation.outcomes[:, 0]),
        "range of first costs": [simulation.stage_costs[:, 0].min(), simulation.stage_costs[:, 0].max()],
    }
    answer |= attributes(simulation, "failures", "tail")
    for name, layers in attributes(simulation, "decisions", "marginal_values", "multipliers", "random_values").items():
        answer[name] = shapes(layers[:2])
    if hasattr(simulation, "nodes"):
        answer["nodes"] = [sorted(set(column) - {""}) for column in simulation.nodes.T[:2]]
        answer["quantiles"] = list(simulation.quantiles)
    if not case.is_cyclic:
        answer["stage_costs"] = simulation.stage_costs.shape
    return answer


def mean_meets_the_optimum(case, policy):
    simulation, training = policy.simulate(PATHS, seed=1), trained(case, policy=policy)
    bound = training.lower_bound if case.model.sense == "min" else training.upper_bound
    return abs(simulation.mean - bound) <= 3 * simulation.half_width + 2 * allowed_gap(case) * abs(bound)


def table(simulation):
    frame = simulation.to_frame()
    return {"rows": len(frame), "columns": dict.fromkeys(frame.columns, True), "total": frame["stage_cost"].sum()}


def simulation_calls(case, policy):
    simulate, elsewhere = policy.simulate, {"stock": case.state["stock"] + 1}
    listed = scenarios(case, lambda node, i: node.outcomes[i % len(node.outcomes)])
    unlisted = scenarios(case, lambda node, i: node.unlisted)
    failing = scenarios(case, lambda node, i: node.impossible if i == 1 and node.impossible else node.unlisted)
    short = [scenario[: i + 1] for i, scenario in enumerate(listed)]
    statistics = ["half_width", "quantiles", "tail_mean"]
    calls = {
        "simulate samples": lambda: sampled(case, simulate(PATHS, seed=2, confidence=0.9)),
        "simulate samples with multipliers": lambda: shapes(simulate(PATHS, multipliers=True).multipliers[:1]),
        "simulate one stage": lambda: simulate(PATHS, stages=1).stage_costs.shape,
        "simulate scenarios": lambda: followed(simulate(scenarios=listed), "stage_costs", "nodes", *statistics),
        "simulate short scenarios": lambda: followed(simulate(scenarios=short), "stage_costs"),
        "simulate unlisted scenarios": lambda: followed(simulate(scenarios=unlisted)),
        "simulate a failing scenario": lambda: followed(simulate(scenarios=failing)),
        "simulate one scenario": lambda: followed(simulate(scenarios=listed[:1]), "decisions"),
        "simulate marginal values": lambda: simulate(scenarios=listed[:1]).marginal_values,
        "simulate a tail": lambda: simulate(scenarios=listed, tail=0.5).tail_mean,
        "simulate with multipliers": lambda: simulate(scenarios=short[:2], multipliers=True).multipliers,
        "simulate from another state": lambda: followed(simulate(scenarios=listed, initial_state=elsewhere)),
        "simulate into a table": lambda: table(simulate(scenarios=listed)),
    }
    if not case.is_averse:
        calls["simulate near the optimum"] = lambda: mean_meets_the_optimum(case, policy)
    if case.history:
        calls["simulate a history"] = lambda: simulate(history=case.history).costs
        calls["simulate from another past"] = lambda: followed(simulate(scenarios=listed, past=case.past))
    return calls


def calls_of(case, policy, folder):
    first, last = case.paths[0][0], case.paths[0][-1]

    def saved_and_opened():
        policy.save(folder / "again.json")
        return Policy.load(folder / "again.json", case.model).decide(first, outcome=case.nodes[first].unlisted)

    calls = {"save and load": saved_and_opened, "value at the start": lambda: policy.value(first)}
    calls |= node_calls(case, policy, first) | node_calls(case, policy, last)
    return calls | training_calls(case, policy) | simulation_calls(case, policy)


def record(release, seed, folder):
    """Return the line of one seed. A call that this release lacks or refuses is only named."""
    case, path = seeded_case(release, seed), folder / "policy.json"
    trained(case).policy.save(path)
    answers, refused = {}, []
    for name, call in calls_of(case, Policy.load(path, case.model), folder).items():
        try:
            answers[name] = plain(call())
        except Exception:
            refused.append(name)
    return {"seed": seed, "answers": answers, "refused": refused, "policy": path.read_text(encoding="utf-8")}


def differences(old, new, tolerance, place):
    if isinstance(old, dict) and isinstance(new, dict):
        for key, part in old.items():
            yield from differences(part, new.get(key, "missing"), tolerance, f"{place}: {key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for i, (before, now) in enumerate(zip(old, new, strict=True)):
            yield from differences(before, now, tolerance, f"{place}[{i}]")
    elif isinstance(old, float) and isinstance(new, float):
        if not np.isclose(new, old, rtol=tolerance, atol=10 * TOLERANCE):
            yield f"{place} was {old} and is {new}"
    elif old != new:
        yield f"{place} was {old} and is {new}"


def was_corrected(release, case, name):
    """Release 2 left a stage's own discount out of its multipliers and marginal values, though not out of `value`."""
    is_about_slopes = name.startswith(("decide with multipliers", "simulate with multipliers", "simulate marginal"))
    return release == 2 and is_about_slopes and any(node.stage.discount != 1 for node in case.nodes.values())


def breaks(release, line, folder):
    """Return a sentence for each way in which the imported code departs from the recorded line."""
    case, path = seeded_case(release, line["seed"]), folder / "policy.json"
    path.write_text(line["policy"], encoding="utf-8")
    calls, found = calls_of(case, Policy.load(path, case.model), folder), []
    for name, old in line["answers"].items():
        if was_corrected(release, case, name):
            continue
        tolerance = 2 * GAP_ON_A_CYCLE if case.is_cyclic and name.startswith("train") else TOLERANCE
        try:
            found += differences(old, plain(calls[name]()), tolerance, name)
        except Exception as error:
            found.append(f"{name} raises {error!r}")
    return found


def read_lines(path):
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["record", "check"])
    parser.add_argument("release", type=int, help="The number of the release, as in tests/stored.")
    parser.add_argument("file", type=Path)
    parser.add_argument("--seeds", type=int, default=14, help="The number of seeds to record.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        if arguments.action == "record":
            with arguments.file.open("x", encoding="utf-8") as file:
                for seed in range(arguments.seeds):
                    line = record(arguments.release, seed, Path(folder))
                    print(json.dumps(line, separators=(",", ":")), file=file, flush=True)
            return 0
        is_broken = False
        for line in read_lines(arguments.file):
            for sentence in breaks(arguments.release, line, Path(folder)):
                print(f"seed {line['seed']}: {sentence}", flush=True)
                is_broken = True
        return int(is_broken)


if __name__ == "__main__":
    raise SystemExit(main())
