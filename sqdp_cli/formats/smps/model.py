"""Models from SMPS files: a stoch file, with its core file and its time file."""

import math

import numpy as np

from sqdp_cli import limits
from sqdp_cli.errors import InputError, located, warn
from sqdp_cli.formats.smps.core import read_core
from sqdp_cli.formats.smps.files import SmpsFiles
from sqdp_cli.formats.smps.graph import listed_model, why_not_listed
from sqdp_cli.formats.smps.quadratic import hessians_by_period
from sqdp_cli.formats.smps.sampling import sampled_model, why_not_sampled
from sqdp_cli.formats.smps.stage import states_of, templates_of
from sqdp_cli.formats.smps.stoch import Stoch, read_stoch
from sqdp_cli.formats.smps.time import read_time
from sqdp_cli.models.graphs.multistage import MultistageModel
from sqdp_cli.models.graphs.risk import Risk
from sqdp_cli.models.two_stage import TwoStageModel


def read_smps(files: SmpsFiles, risk: Risk | None, bound: float | None) -> MultistageModel | TwoStageModel:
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

    against_listing, against_sampling = why_not_listed(stoch, templates), why_not_sampled(stoch, templates, risk)
    if against_listing and against_sampling:
        raise InputError(f"{against_listing}. Nor can it be sampled: {against_sampling}")
    scenarios = math.prod(len(source.probabilities) for source in stoch.sources)
    with located(files.stoch):
        if against_sampling or (not against_listing and scenarios <= limits.SMPS_LISTED):
            return listed_model(stoch, templates, core.sense, risk, bound)
        if bound is not None:
            raise InputError("a sampled problem takes no `bound`")
        return sampled_model(stoch.sources, templates[0], templates[1], core.sense)


def _warn_of_foresight(stoch: Stoch) -> None:
    for source in stoch.sources:
        if source.period == 0 and all(entry.period > 0 for entry in source.entries):
            warn(f"{source.line.place}: {source.name} is given for the first period, so the first decision knows it")
            return
