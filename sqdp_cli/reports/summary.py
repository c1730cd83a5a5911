"""What `sqdp solve` prints at its end."""

import numpy as np

from sqdp_cli.runs.result import Result

_MOST_SHOWN = 30


def summary(result: Result) -> str:
    lines = [
        f"Status: {result.status.replace('_', ' ')} after {result.iterations} iterations, {result.seconds:.3g} s "
        f"({result.reason})"
    ]
    figures = {"Lower bound": result.lower_bound, "Upper bound": result.upper_bound, "True cost": result.true_cost}
    lines += [f"{name}: {value:.10g}" for name, value in figures.items() if value is not None]
    if result.policy_bound == "statistical":
        lines.append(f"The {'upper' if result.sign > 0 else 'lower'} one is a statistical estimate, not a bound.")
    if result.estimated_cost is not None:
        lines.append(
            f"Simulated cost: {result.estimated_cost:.8g} ± {result.estimated_cost_half_width:.3g} (95% confidence)"
        )
    if result.curvature:
        lines.append(f"Curvature of the cuts, from stage 2 on: {result.curvature}")
    solution = result.solution or {}
    decisions = solution.get("first_stage", {"x": solution["x"]} if "x" in solution else [])
    for number, decision in enumerate(decisions[:3] if isinstance(decisions, list) else [decisions], 1):
        used = {name: value for name, value in decision.items() if len(decision) <= _MOST_SHOWN or np.any(value)}
        lines.append(
            f"\nFirst-stage decision, outcome {number}:" if isinstance(decisions, list) else "\nFirst-stage decision:"
        )
        lines += [
            f"  {name} = {np.array2string(np.array(value), precision=6, threshold=20)}"
            for name, value in list(used.items())[:_MOST_SHOWN]
        ]
        if len(decision) > _MOST_SHOWN:
            lines.append("  (zeros and further variables are in solutions/)")
    return "\n".join(lines)
