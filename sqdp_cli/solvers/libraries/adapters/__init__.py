"""One small adapter a library, behind the interface in `base`."""

from sqdp_cli.solvers.libraries.adapters.base import Adapter
from sqdp_cli.solvers.libraries.adapters.clarabel import Clarabel, HeaviestClarabel, HeavyClarabel, StretchedClarabel
from sqdp_cli.solvers.libraries.adapters.daqp import Daqp
from sqdp_cli.solvers.libraries.adapters.highs import Highs
from sqdp_cli.solvers.libraries.adapters.kernel import ColdKernel
from sqdp_cli.solvers.libraries.adapters.osqp import Osqp

ADAPTERS: dict[str, type[Adapter]] = {
    "highs": Highs,
    "osqp": Osqp,
    "daqp": Daqp,
    "clarabel": Clarabel,
    "heavy-clarabel": HeavyClarabel,
    "heaviest-clarabel": HeaviestClarabel,
    "stretched-clarabel": StretchedClarabel,
    "kernel": ColdKernel,
}
