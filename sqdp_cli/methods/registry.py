"""The methods that a config can name."""

from sqdp_cli.methods.base import Method
from sqdp_cli.methods.bundle.cutting_plane import QCSC, Kelley
from sqdp_cli.methods.bundle.level_bundle import LevelBundle
from sqdp_cli.methods.bundle.proximal_bundle import ProximalBundle
from sqdp_cli.methods.bundle.proximal_qcsc import ProximalQCSC
from sqdp_cli.methods.bundle.restarted_subgradient import RestartedSubgradient
from sqdp_cli.methods.bundle.universal_bundle import UniversalBundle
from sqdp_cli.methods.custom import PythonMethod
from sqdp_cli.methods.decomposition.stochastic_decomposition import StochasticDecomposition
from sqdp_cli.methods.multistage.dynamic_programming import SDDP, SQDP
from sqdp_cli.methods.multistage.extensive_form import ExtensiveForm
from sqdp_cli.models.problem import KindName, Problem, kind_of

_METHODS: list[type[Method]] = [
    QCSC,
    ProximalQCSC,
    Kelley,
    LevelBundle,
    ProximalBundle,
    UniversalBundle,
    RestartedSubgradient,
    SDDP,
    SQDP,
    ExtensiveForm,
    StochasticDecomposition,
    PythonMethod,
]
METHODS = {method.name: method for method in _METHODS}


_DEFAULTS: dict[KindName, type[Method]] = {
    "deterministic": QCSC,
    "multistage": SQDP,
    "two-stage": StochasticDecomposition,
}


def default_method(problem: Problem) -> str:
    return _DEFAULTS[kind_of(problem)].name
