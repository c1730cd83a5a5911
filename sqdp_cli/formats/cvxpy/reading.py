"""From a CVXPY problem, its states and its noise to a stage."""

from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import Field

from sqdp_cli.core.errors import InputError
from sqdp_cli.core.parameters import Count, Parameters, validate
from sqdp_cli.formats.cvxpy.problem import StageSource
from sqdp_cli.formats.cvxpy.processes import source_under
from sqdp_cli.formats.cvxpy.stage import template_of
from sqdp_cli.formats.cvxpy.tree import using_cvxpy
from sqdp_cli.models.processes.base import MOST_OUTCOMES
from sqdp_cli.models.processes.fitted import FittedProcess
from sqdp_cli.models.processes.joint import ProcessStage
from sqdp_cli.models.processes.mixing import Mix, is_mix, mix_of
from sqdp_cli.models.stages.stage import LinkedStage


class _Crossing(Parameters):
    max_outcomes: Count = Field(le=MOST_OUTCOMES)


def stage_from(
    problem: Any, state: Any, outcomes: Any, probabilities: Any, discount: float, max_outcomes: int | None = None
) -> LinkedStage:
    if max_outcomes is not None:
        max_outcomes = validate(_Crossing, {"max_outcomes": max_outcomes}).max_outcomes
    outcomes = _as_list(outcomes)
    if outcomes is not None and is_mix(outcomes):
        mix = mix_of(outcomes, probabilities)
        if mix.parts:
            return _process_stage(problem, state, mix, discount, max_outcomes)
        outcomes, probabilities = mix.crossed_lists(max_outcomes)
    with using_cvxpy():
        source = StageSource(problem, state)
    template = template_of(source, outcomes or [{}], list(state or {}), outcomes is not None)
    return LinkedStage(
        template.variables.sizes,
        state=list(source.outgoing.values()),
        outcomes=outcomes,
        probabilities=probabilities,
        discount=discount,
        template=template,
    )


def _as_list(outcomes: Any) -> list[Any] | None:
    if outcomes is None:
        return None
    if isinstance(outcomes, FittedProcess):
        return [outcomes]
    if hasattr(outcomes, "columns"):
        raise InputError("outcomes must be a list of mappings; for a DataFrame, give its to_dict('records')")
    if isinstance(outcomes, Mapping | str) or not isinstance(outcomes, Iterable):
        raise InputError("outcomes must be a list of mappings, as in [{'demand': 1}, {'demand': 4}]")
    if not (listed := list(outcomes)):
        raise InputError("outcomes is empty; leave it out for a stage with no randomness")
    return listed


def _process_stage(problem: Any, state: Any, mix: Mix, discount: float, max_outcomes: int | None) -> ProcessStage:
    with using_cvxpy():
        source, nonnegative = source_under(mix.parts, problem, state)
    template = template_of(source, mix.examples(), [*(state or {}), *source.incoming], False)
    return ProcessStage(
        template.variables.sizes,
        state=list(source.outgoing.values()),
        discount=discount,
        template=template,
        parts=mix.parts,
        noises=mix.noises,
        max_outcomes=max_outcomes,
        nonnegative=nonnegative,
    )
