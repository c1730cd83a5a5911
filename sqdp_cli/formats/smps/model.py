"""Models from SMPS files: a stoch file, with its core file and its time file."""

import math

import numpy as np

from sqdp_cli.core import limits
from sqdp_cli.core.errors import InputError, located, warn
from sqdp_cli.formats.smps.core import read_core
from sqdp_cli.formats.smps.draws import with_samples
from sqdp_cli.formats.smps.files import SmpsFiles
from sqdp_cli.formats.smps.graph import listed_model, why_not_listed
from sqdp_cli.formats.smps.quadratic import hessians_by_period
from sqdp_cli.formats.smps.sampling import sampled_model, suits_decomposition
from sqdp_cli.formats.smps.stage import states_of, templates_of
from sqdp_cli.formats.smps.stoch import Stoch, read_stoch
from sqdp_cli.formats.smps.time import read_time
from sqdp_cli.models.graphs.multistage import MultistageModel
from sqdp_cli.models.risk.kinds import AnyRisk
from sqdp_cli.models.two_stage import TwoStageModel

# The size of a period's sample, unless the user gives one.
_TWO_PERIOD_OUTCOMES = 200
_USUAL_OUTCOMES = 50


def read_smps(
    files: SmpsFiles, risk: AnyRisk | None, bound: float | None, outcomes: int | None
) -> MultistageModel | TwoStageModel:
    core = read_core(files.core)
    periods = read_time(files.time, core)
    stoch = read_stoch(files.stoch, core, periods)
    _warn_of_foresight(stoch)
    random = list(stoch.entries)
    hessians = hessians_by_period(core, periods)
    with located(files.time):
        states = states_of(core, periods, random, hessians)
    if len(states) == 2 and not len(states[0]):
        states[0] = np.array([0])  # stochastic decomposition needs a state
    templates = templates_of(core, periods, random, states, hessians)

    if outcomes is None:
        can_be_listed = why_not_listed(stoch, templates) is None
        is_large = not can_be_listed or math.prod(source.count for source in stoch.sources) > limits.SMPS_LISTED
        if is_large and suits_decomposition(stoch, templates, risk):
            with located(files.stoch):
                if bound is not None:
                    raise InputError("a sampled problem takes no `bound`")
                return sampled_model(stoch.sources, templates[0], templates[1], core.sense)
        if not can_be_listed:
            stoch = with_samples(stoch, _TWO_PERIOD_OUTCOMES if len(templates) == 2 else _USUAL_OUTCOMES)
    elif stoch.scenarios:
        raise InputError(f"{files.stoch}: `outcomes` is for INDEP and BLOCKS sections; SCENARIOS are never sampled")
    else:
        stoch = with_samples(stoch, outcomes)
    if why := why_not_listed(stoch, templates):
        raise InputError(f"{why}; a small `outcomes` may help" if stoch.sampled else why)
    with located(files.stoch):
        return listed_model(stoch, templates, core.sense, risk, bound)


def _warn_of_foresight(stoch: Stoch) -> None:
    for source in stoch.sources:
        if source.period == 0 and all(entry.period > 0 for entry in source.entries):
            warn(f"{source.line.place}: {source.name} is given for the first period, so the first decision knows it")
            return
