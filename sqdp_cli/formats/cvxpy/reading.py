"""From a CVXPY problem, its states and its noise to a stage."""

from collections.abc import Iterable, Mapping
from typing import Any

from sqdp_cli.core.errors import InputError
from sqdp_cli.formats.cvxpy.problem import StageSource
from sqdp_cli.formats.cvxpy.processes import source_under
from sqdp_cli.formats.cvxpy.stage import template_of
from sqdp_cli.formats.cvxpy.tree import using_cvxpy
from sqdp_cli.models.processes.base import FittedProcess, ProcessStage, stochastic_process_of
from sqdp_cli.models.stages.stage import LinkedStage


def stage_from(problem: Any, state: Any, outcomes: Any, probabilities: Any, discount: float) -> LinkedStage:
    if isinstance(outcomes, FittedProcess):
        if probabilities is not None:
            raise InputError("a fitted process has its own probabilities; leave `probabilities` out")
        process = stochastic_process_of(outcomes)
        with using_cvxpy():
            source, is_nonnegative = source_under(process, problem, state)
        template = template_of(
            source, [{}] if process.lags else process.outcomes(), [*(state or {}), *source.incoming], False
        )
        state_variables = list(source.outgoing.values())
        return ProcessStage(
            template.variables.sizes,
            state=state_variables,
            discount=discount,
            template=template,
            process=process,
            is_nonnegative=is_nonnegative,
        )
    if outcomes is not None:
        if hasattr(outcomes, "columns"):
            raise InputError("outcomes must be a list of mappings; for a DataFrame, give its to_dict('records')")
        if isinstance(outcomes, Mapping | str) or not isinstance(outcomes, Iterable):
            raise InputError("outcomes must be a list of mappings, as in [{'demand': 1}, {'demand': 4}]")
        if not (outcomes := list(outcomes)):
            raise InputError("outcomes is empty; leave it out for a stage with no randomness")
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
