"""What `sqdp solve` prints at its end: the status, the first decision, and how good the answer is."""

from typing import Any

import numpy as np

from sqdp_cli.core.names import counted
from sqdp_cli.reports.terminal import wrapped
from sqdp_cli.runs.noise import cost_scale, denoised, largest, shown_gap
from sqdp_cli.runs.result import Result

_MOST_OUTCOMES = 3
_MOST_VARIABLES = 30
_MOST_ENTRIES = 20
_LONG_DECISION = 12  # lines
_RULES_OF_THE_GAP = ("exact:", "gap:")  # their grounds for stopping only repeat the gap

Decision = dict[str, Any]


def summary(result: Result, is_sampled: bool = False) -> str:
    """`is_sampled` is for a first-stage decision that was found from samples."""
    paragraphs = [_status(result)]
    if result.status != "failed":
        decision = _decision_paragraphs(result)
        figures = _figures(result)
        if sum(map(len, decision)) > _LONG_DECISION:  # it would part the status from the figures
            paragraphs.append(figures)
            figures = [_status(result)[0], *figures]
        paragraphs += [*decision, _curvature(result), figures]
        if is_sampled and result.solution is not None:
            paragraphs.append([wrapped(_no_certificate(result))])
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def _status(result: Result) -> list[str]:
    status = result.status.replace("_", " ")
    lines = [f"Status: {status} after {counted(result.iterations, 'iteration')}, {result.seconds:.3g} s in the method"]
    is_said_below = result.reason.startswith(_RULES_OF_THE_GAP) and "box" not in result.reason
    if result.reason and result.reason != status and not is_said_below:
        lines += [wrapped(line, "  ", "  ") for line in result.reason.splitlines()]
    return lines


def _no_certificate(result: Result) -> str:
    if result.estimated_cost is None and result.true_cost is None:
        return "This is no certificate: the decision comes from samples, and was not tried on fresh ones."
    return "This is no certificate: the figures are for this decision, and a better one may exist."


def _figures(result: Result) -> list[str]:
    lines = [f"{name}: {text}" for name, text in (_bound(result) | _costs(result)).items()]
    lines.append(f"Gap{_scope(result)}: {_gap(result)}")
    if result.note:
        lines.append(f"Note: {result.note}")
    return [wrapped(line, later="  ") for line in lines]


def _cost(value: float, result: Result) -> str:
    return f"{denoised(value, cost_scale(result)):.10g}"


def _bound(result: Result) -> dict[str, str]:
    name, bound = ("Lower bound", result.lower_bound) if result.sign > 0 else ("Upper bound", result.upper_bound)
    return {} if bound is None else {name + _scope(result): _cost(bound, result)}


def _scope(result: Result) -> str:
    return " on the sample" if result.is_of_sample else ""


def _costs(result: Result) -> dict[str, str]:
    """What the answer costs or, in a maximisation, earns."""
    word = "cost" if result.sign > 0 else "value"
    opposite = result.upper_bound if result.sign > 0 else result.lower_bound
    costs = {}
    if opposite is not None:
        text = _cost(opposite, result)
        if result.policy_bound == "statistical":
            costs[f"Forward passes' {word}"] = f"{text} (a statistical estimate, not a bound)"
        elif result.oracle_calls is not None:
            costs["Best value"] = text
        elif result.policy_bound == "exact" and result.gap is None:
            costs[f"Policy {word}"] = f"{text} (exact, when it was last evaluated)"
        else:
            costs[f"Policy {word}"] = f"{text} (exact)"
    costs = {name + _scope(result): text for name, text in costs.items()}
    if result.estimated_cost is not None and result.is_of_sample:
        costs[f"Policy {word} on fresh scenarios"] = _estimate(result.estimated_cost, result)
    elif result.estimated_cost is not None and result.gap_kind != "exact":
        name = f"Policy {word}" if result.gap_kind == "sampled" else f"Simulated {word}"
        costs[name] = _estimate(result.estimated_cost, result)
    if result.mean_cost is not None and result.tail_cost is not None:
        costs = {name.replace(f"Policy {word}", f"Policy's risk-adjusted {word}"): text for name, text in costs.items()}
        costs[f"Mean {word} of simulated paths"] = f"{result.mean_cost:.6g}"
        costs["Mean of their worst 5%"] = f"{result.tail_cost:.6g}"
    if result.true_cost is not None:
        costs[f"True {word}"] = _cost(result.true_cost, result)
    if result.optimum is not None:
        costs["Known optimum"] = _cost(result.optimum, result)
    return costs


def _confidence(result: Result) -> str:
    return f"{100 * result.confidence:g}% confidence"


def _estimate(mean: float, result: Result) -> str:
    scale, half_width = cost_scale(result), result.estimated_cost_half_width
    text = f"{denoised(mean, scale):.8g}"
    if half_width is None or not np.isfinite(half_width):
        return f"{text} (sampled)"
    return f"{text} ± {denoised(half_width, scale):.3g} (sampled, {_confidence(result)})"


def _gap(result: Result) -> str:
    gap = shown_gap(result)
    if gap is None and result.excess_cost is not None:
        return f"{denoised(result.excess_cost, cost_scale(result)):.3g} (exact, from the known optimum)"
    if gap is None or not np.isfinite(gap):
        return "not measured"
    if result.gap_kind != "sampled":
        return f"{_with_share(gap, result)} (exact)"
    if result.gap_limit is None:
        return f"{_with_share(gap, result)} (sampled, with no confidence limit)"
    limit = _with_share(denoised(result.gap_limit, cost_scale(result)), result)
    return f"{_with_share(gap, result)} (sampled), at most {limit} with {_confidence(result)}"


def _with_share(gap: float, result: Result) -> str:
    """A gap, and its share of the bound where that is the larger."""
    bound = abs((result.lower_bound if result.sign > 0 else result.upper_bound) or 0.0)
    if not 0 < abs(gap) < bound:
        return f"{gap:.3g}"
    return f"{gap:.3g} or {np.format_float_positional(100 * gap / bound, 2, fractional=False, trim='-')}%"


def _decisions(result: Result) -> list[Decision]:
    """One for each outcome of the first stage."""
    solution = result.solution or {}
    if "x" in solution:
        return [{"x": solution["x"]}]
    first = solution.get("first_stage", [])
    return first if isinstance(first, list) else [first]


def _decision_scale(result: Result) -> float:
    return largest(np.abs(value).max() for decision in _decisions(result) for value in decision.values())


def _decision_paragraphs(result: Result) -> list[list[str]]:
    decisions, scale = _decisions(result), _decision_scale(result)
    title = "Best point" if "x" in (result.solution or {}) else "First-stage decision"
    paragraphs = []
    for number, decision in enumerate(decisions[:_MOST_OUTCOMES], 1):
        heading = f"{title}, outcome {number} of {len(decisions)}:" if len(decisions) > 1 else f"{title}:"
        paragraphs.append([heading, *_variables(decision, scale)])
    if len(decisions) > _MOST_OUTCOMES:
        paragraphs.append([f"Not shown: {counted(len(decisions) - _MOST_OUTCOMES, 'more outcome')}. See solutions/."])
    return paragraphs


def _variables(decision: Decision, scale: float) -> list[str]:
    names = list(decision)
    if len(names) > _MOST_VARIABLES:
        names = [name for name in names if denoised(np.abs(decision[name]).max(), scale)]
    lines = [wrapped(f"{name} = {_values(decision[name], scale)}", "  ", "    ") for name in names[:_MOST_VARIABLES]]
    left_out = []
    if len(names) > _MOST_VARIABLES:
        left_out.append(counted(len(names) - _MOST_VARIABLES, "more variable"))
    if len(names) < len(decision):
        left_out.append(f"{counted(len(decision) - len(names), 'variable')} at zero")
    if left_out:
        lines.append(f"  Not shown: {' and '.join(left_out)}. See solutions/.")
    return lines


def _values(value: Any, scale: float) -> str:
    entries = np.ravel(value)
    texts = [f"{denoised(entry, scale):.7g}" for entry in entries[:_MOST_ENTRIES]]
    if np.ndim(value) == 0:
        return texts[0]
    if len(entries) > _MOST_ENTRIES:
        texts.append(f"and {len(entries) - _MOST_ENTRIES} more in solutions/")
    return f"[{', '.join(texts)}]"


def _curvature(result: Result) -> list[str]:
    """One line for all stages, or none if the cuts are affine."""
    stages = (result.solution or {}).get("curvature", [])
    scale = largest(stage["largest"] for stage in stages)
    curved = [stage for stage in stages if denoised(stage["largest"], scale)]
    reach = _decision_scale(result)
    if not curved or (reach and not denoised(scale * reach * reach, cost_scale(result))):
        return []
    low = f"{denoised(min(stage['smallest'] for stage in curved), scale):.4g}"
    high = f"{scale:.4g}"
    eigenvalues = high if low == high else f"{low} to {high}"
    return [f"Curvature of the cuts: {eigenvalues}, in {len(curved)} of {counted(len(stages), 'later stage')}"]
