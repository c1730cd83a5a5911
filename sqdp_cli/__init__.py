"""Quadratic cuts for strongly convex programs.

`minimize` solves a deterministic problem. For a stochastic one, make a `MultistageModel` from each `Stage`, or call
`read_model`; `train` it; and ask the `Policy` for decisions. `help` on any of these names gives an example.

The names in `__all__` are the public interface. Every module of this package is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sqdp_cli.api.baselines import perfect_foresight as perfect_foresight, rolling_horizon as rolling_horizon
    from sqdp_cli.api.comparing import compare as compare
    from sqdp_cli.api.deterministic import minimize as minimize, qcsc as qcsc
    from sqdp_cli.api.policy import Policy as Policy, Value as Value
    from sqdp_cli.api.stochastic import Training as Training, train as train
    from sqdp_cli.core.errors import InputError as InputError, RunError as RunError
    from sqdp_cli.evaluation.simulation import Simulation as Simulation
    from sqdp_cli.formats.histories.reading import read_history as read_history
    from sqdp_cli.formats.reading import read_model as read_model
    from sqdp_cli.formats.writing import write_model as write_model
    from sqdp_cli.models.convex import ConvexProblem as ConvexProblem
    from sqdp_cli.models.graphs.multistage import MultistageModel as MultistageModel
    from sqdp_cli.models.processes.autoregression import Autoregression as Autoregression
    from sqdp_cli.models.processes.independent import independent as independent
    from sqdp_cli.models.processes.markov_chain import MarkovChain as MarkovChain
    from sqdp_cli.models.risk.chi_squared import ChiSquared as ChiSquared
    from sqdp_cli.models.risk.entropic import Entropic as Entropic
    from sqdp_cli.models.risk.mean_and_tail import Risk as Risk
    from sqdp_cli.models.stages.stage import Stage as Stage
    from sqdp_cli.models.two_stage import TwoStageModel as TwoStageModel
    from sqdp_cli.reports.comparison import Comparison as Comparison
    from sqdp_cli.solvers.programs.hessian import DiagonalPlusLowRank as DiagonalPlusLowRank
    from sqdp_cli.solvers.programs.sets import Ball as Ball

__version__ = "0.1.0"

# Imported on first use, so that `sqdp --help` does not wait for NumPy.
_HOMES = {
    "api.baselines": ("perfect_foresight", "rolling_horizon"),
    "api.comparing": ("compare",),
    "reports.comparison": ("Comparison",),
    "api.deterministic": ("minimize", "qcsc"),
    "api.policy": ("Policy", "Value"),
    "models.risk.chi_squared": ("ChiSquared",),
    "models.risk.entropic": ("Entropic",),
    "models.risk.mean_and_tail": ("Risk",),
    "api.stochastic": ("Training", "train"),
    "core.errors": ("InputError", "RunError"),
    "models.convex": ("ConvexProblem",),
    "models.graphs.multistage": ("MultistageModel",),
    "models.processes.autoregression": ("Autoregression",),
    "models.processes.independent": ("independent",),
    "models.processes.markov_chain": ("MarkovChain",),
    "formats.histories.reading": ("read_history",),
    "formats.reading": ("read_model",),
    "formats.writing": ("write_model",),
    "models.stages.stage": ("Stage",),
    "models.two_stage": ("TwoStageModel",),
    "evaluation.simulation": ("Simulation",),
    "solvers.programs.hessian": ("DiagonalPlusLowRank",),
    "solvers.programs.sets": ("Ball",),
}
__all__ = sorted(name for members in _HOMES.values() for name in members)


def __getattr__(name: str) -> Any:
    for home, members in _HOMES.items():
        if name in members:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
