"""From a stage's CVXPY problem to the cone program of each outcome, so that every Parameter is followed.

There are three ways, and a stage takes the first that is sound for it.

1. A DPP problem is compiled once. All Parameters are NaN meanwhile, so that a value which CVXPY builds in shows.
2. If one shows, the problem is compiled anew for each outcome.
3. Any other problem is compiled for each outcome with numbers in place of its Parameters, wherever they stand.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps
from cvxpy.expressions.constants.parameter import is_param_affine
from scipy import sparse

from sqdp_cli.core.errors import InputError
from sqdp_cli.formats.cvxpy.checks import POWER_ND, SEMIDEFINITE, unsupported_cone
from sqdp_cli.formats.cvxpy.problem import StageSource
from sqdp_cli.formats.cvxpy.roles import Program, Roles, outline
from sqdp_cli.formats.cvxpy.tree import Apart, copied, nodes, outside_args, using_cvxpy
from sqdp_cli.formats.cvxpy.vectors import Vectors, vectors_of
from sqdp_cli.models.digest import digest
from sqdp_cli.solvers.programs.cones import Cone, ExponentialCone, PowerCone, SecondOrderCone


class Compiler:
    def __init__(self, source: StageSource, outcome: Any) -> None:
        """`outcome` is one to try the ways on."""
        self.source = source
        self._roles: dict[tuple[Any, ...], Roles] = {}  # by outline
        self._kept: dict[bytes, tuple[Program, Roles]] = {}  # by the Parameters' values
        self._vectors: dict[tuple[str, ...], Vectors | None] = {}  # by the Parameters that vary
        self._compiled: Any = None  # the problem, if it is compiled once
        problem = self._problem({})
        self._is_dpp = problem.is_dpp() and _shows_its_parameters(source)
        self.compiles_once = self._is_dpp and self._compile_blind(problem)
        if self._is_dpp:
            with suppress(InputError):  # a function of Parameters alone may need a cone, where its value does not
                self.program(outcome, keep=True)
                return
        self._is_dpp = self.compiles_once = False
        self._compiled = None

    def __getstate__(self) -> dict[str, Any]:
        """A compiled problem is tied to the numbers that CVXPY gave out in this process."""
        return vars(self) | {"_compiled": None, "_kept": {}}

    def program(self, outcome: Any, keep: bool = False) -> tuple[Program, Roles]:
        """`keep` says that this outcome will be asked for again."""
        values = self.source.values(outcome)
        key = digest(list(values.values()))
        found = self._kept.get(key) or self._program(values)
        if keep:
            self._kept[key] = found
        return found

    def vectors(self, outcome: Mapping[Any, Any]) -> Vectors | None:
        """In the Parameters that this outcome sets, if the problem is compiled once and they move no matrix."""
        if not self.compiles_once:
            return None
        chosen = tuple(map(str, outcome))
        if chosen not in self._vectors:
            parameters = self.source.parameters
            with using_cvxpy():
                roles = self._program(self.source.values(outcome))[1]
                form = self._data(self._compiled)[0]["param_prob"]
                found = vectors_of(form, [parameters[name] for name in chosen], parameters, roles.state_columns)
            self._vectors[chosen] = found and roles.rotated_vectors(found)
        return self._vectors[chosen]

    def _program(self, values: Mapping[str, Any]) -> tuple[Program, Roles]:
        with using_cvxpy():
            if self.compiles_once and self._compiled is None:
                self._compile_blind(self._problem({}))
            self.source.set_parameters(values)
            problem = self._compiled or self._problem({} if self._is_dpp else self._numbers())
            data, offset = self._data(problem)
            size = len(data["c"])
            hessian = data["P"] if "P" in data else sparse.csc_array((size, size))
            program = Program(hessian, data["c"], offset, data["A"], data["b"], _cones(data["dims"]))
            form = data["param_prob"]
            if (key := outline(form)) not in self._roles:
                self._roles[key] = Roles(self.source, problem.constraints, form, program, self._is_dpp)
            return self._roles[key].rotated(program), self._roles[key]

    def _problem(self, numbers: Mapping[int, Any]) -> Any:
        """Make a problem that has no compilation behind it."""
        source = self.source
        leaves = [*source.incoming.values(), *source.variables.values(), *source.parameters.values()]
        parts = [source.objective, *(each.constraint for each in source.sources)]
        objective, *constraints = copied(parts, {id(leaf): leaf for leaf in leaves} | dict(numbers))
        if not any(variable.size for part in parts for variable in part.variables()):
            constraints.append(cp.Variable() == 0)  # or CVXPY would make no program
        return cp.Problem(objective, constraints)

    def _numbers(self) -> dict[int, Any]:
        """Each is marked, or CVXPY would add fewer variables in an outcome where two values coincide."""
        numbers = {}
        for mark, parameter in enumerate(self.source.parameters.values()):
            number = Apart(cp.Constant(parameter.value), mark)
            if parameter.ndim == 2 and (parameter.is_psd() or parameter.is_nsd()):
                # The value has passed the Parameter's test. That of a constant is stricter, and fails on rounding.
                number = wraps.psd_wrap(number) if parameter.is_psd() else wraps.nsd_wrap(number)
            numbers[id(parameter)] = number
        return numbers

    def _compile_blind(self, problem: Any) -> bool:
        """Compile the problem for all outcomes, unless CVXPY needs a Parameter's value for that."""
        for parameter in self.source.parameters.values():
            parameter.save_value(np.full(parameter.shape, np.nan))
        try:
            data, _ = self._data(problem)
        except InputError:
            return False
        form = data["param_prob"]
        built_in = [data["dims"].p3d, *(tensor.data for tensor in (form.A, form.q, form.P) if tensor is not None)]
        if any(np.isnan(numbers).any() for numbers in built_in):
            return False
        self._compiled = problem
        return True

    def _data(self, problem: Any) -> tuple[dict[str, Any], float]:
        try:
            with np.errstate(all="ignore"):  # the stage reports what is not finite
                data, _, inverse = problem.get_problem_data(cp.CLARABEL, ignore_dpp=not self._is_dpp)
        except (RecursionError, MemoryError):
            raise
        except Exception as error:  # CVXPY refuses with errors of any type, down to bare assertions
            raise InputError(f"CVXPY cannot compile the problem: {str(error) or type(error).__name__}") from None
        return data, float(np.asarray(inverse[-1]["offset"]).item())


def _shows_its_parameters(source: StageSource) -> bool:
    """CVXPY's test for DPP holds only if each atom declares its Parameters, and any beside its arguments is affine."""
    if not source.parameters:
        return True
    for atom in nodes([source.objective, [each.constraint for each in source.sources]]):
        if not isinstance(atom, cp.atoms.atom.Atom):
            continue
        beside = [part for part in outside_args(atom) if isinstance(part, cp.Expression) and part.parameters()]
        held = {id(parameter) for part in (*atom.args, *beside) for parameter in part.parameters()}
        if not held <= set(map(id, atom.parameters())) or not all(map(is_param_affine, beside)):
            return False
    return True


def _cones(dimensions: Any) -> tuple[Cone, ...]:
    if dimensions.psd or dimensions.pnd:
        raise unsupported_cone(SEMIDEFINITE if dimensions.psd else POWER_ND)
    return (
        *(SecondOrderCone(int(size)) for size in dimensions.soc),
        *[ExponentialCone()] * dimensions.exp,
        *(PowerCone(alpha=float(alpha)) for alpha in dimensions.p3d),
    )
