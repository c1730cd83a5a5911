"""From a stage's CVXPY problem to the cone program of each outcome, so that every Parameter is followed.

There are three ways, and a stage takes the first that is sound for it.

1. A DPP problem is compiled once, for all stages that have it. All Parameters are NaN meanwhile, so that a value which
   CVXPY builds in shows.
2. If one shows, the problem is compiled anew for each outcome.
3. Any other problem is compiled for each outcome with numbers in place of its Parameters, wherever they stand.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps
from cvxpy.expressions.constants.parameter import is_param_affine
from cvxpy.utilities.canonical import Canonical

from sqdp_cli.core.errors import InputError
from sqdp_cli.formats.cvxpy.compiled import Compiled, problem_data, program_of
from sqdp_cli.formats.cvxpy.problem import CheckedProblem, StageSource
from sqdp_cli.formats.cvxpy.roles import Program, Roles, outline, pattern
from sqdp_cli.formats.cvxpy.tree import Apart, copied, nodes, outside_args, using_cvxpy
from sqdp_cli.formats.cvxpy.vectors import Vectors, vectors_of
from sqdp_cli.models.digest import digest


class _Shared:
    """Stages with one problem share this. It is tied to the numbers that CVXPY gave out in this process."""

    def __init__(self, checked: CheckedProblem) -> None:
        problem = _problem(_parts(checked))
        self.is_dpp: bool = problem.is_dpp() and _shows_its_parameters(checked)
        self.compiled = _compiled_blind(problem, checked.parameters) if self.is_dpp else None
        self.roles: dict[tuple[Any, ...], Roles] = {}  # of the compiled problem, by the pattern of a first outcome


_SHARED: WeakKeyDictionary[CheckedProblem, _Shared] = WeakKeyDictionary()


class Compiler:
    def __init__(self, source: StageSource, outcome: Any) -> None:
        """`outcome` is one to try the ways on."""
        self.source = source
        self._roles: dict[tuple[Any, ...], Roles] = {}  # by outline
        self._kept: dict[bytes, tuple[Program, Roles]] = {}  # by the Parameters' values
        self._vectors: dict[tuple[str, ...], Vectors | None] = {}  # by the Parameters that vary
        self._is_dpp = self._shared.is_dpp
        self.compiles_once = self._shared.compiled is not None
        if self._is_dpp:
            with suppress(InputError):  # a function of Parameters alone may need a cone, where its value does not
                self.program(outcome, keep=True)
                return
        self._is_dpp = self.compiles_once = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    @property
    def _shared(self) -> _Shared:
        checked = self.source.checked
        if checked not in _SHARED:
            _SHARED[checked] = _Shared(checked)
        return _SHARED[checked]

    def roles(self, outcome: Any) -> Roles:
        """A problem that is compiled once has the same for all outcomes, so the outcome is only checked."""
        if not self.compiles_once:
            return self.program(outcome, keep=True)[1]
        self.source.values(outcome)
        return self._roles[()]

    def program(self, outcome: Any, keep: bool = False) -> tuple[Program, Roles]:
        """`keep` says that this outcome will be asked for again, which matters if it takes a compilation."""
        values = self.source.values(outcome)
        if self.compiles_once:
            return self._program(values)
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
                assert self._shared.compiled is not None
                form = self._shared.compiled.form
                found = vectors_of(form, [parameters[name] for name in chosen], parameters, roles.state_columns)
            self._vectors[chosen] = found and roles.rotated_vectors(found)
        return self._vectors[chosen]

    def _program(self, values: Mapping[str, Any]) -> tuple[Program, Roles]:
        checked = self.source.checked
        with using_cvxpy():
            compiled = self._shared.compiled if self.compiles_once else None
            checked.set_parameters(values)
            if compiled is not None:
                problem, form, program = compiled.problem, compiled.form, compiled.program()
            else:
                problem = _fresh_problem(checked, {} if self._is_dpp else _numbers(checked.parameters))
                program, form = program_of(problem, self._is_dpp)
            key = outline(form) if compiled is None else ()
            if key not in self._roles:
                known = {} if compiled is None else self._shared.roles
                if (zeros := pattern(program)) not in known:
                    known[zeros] = Roles(checked, problem.constraints, form, program, self._is_dpp)
                self._roles[key] = known[zeros]
            return self._roles[key].rotated(program), self._roles[key]


def _fresh_problem(checked: CheckedProblem, numbers: Mapping[int, Any]) -> Any:
    """Make a problem that has no compilation behind it."""
    leaves = [*checked.incoming.values(), *checked.variables.values(), *checked.parameters.values()]
    return _problem(copied(_parts(checked), {id(leaf): leaf for leaf in leaves} | dict(numbers)))


def _parts(checked: CheckedProblem) -> list[Any]:
    return [checked.objective, *(each.constraint for each in checked.sources)]


def _problem(parts: list[Any]) -> Any:
    objective, *constraints = parts
    if not any(variable.size for part in parts for variable in part.variables()):
        constraints.append(cp.Variable() == 0)  # or CVXPY would make no program
    return cp.Problem(objective, constraints)


def _numbers(parameters: Mapping[str, Any]) -> dict[int, Any]:
    """Each is marked, or CVXPY would add fewer variables in an outcome where two values coincide."""
    numbers = {}
    for mark, parameter in enumerate(parameters.values()):
        number = Apart(cp.Constant(parameter.value), mark)
        if parameter.ndim == 2 and (parameter.is_psd() or parameter.is_nsd()):
            # The value has passed the Parameter's test. That of a constant is stricter, and fails on rounding.
            number = wraps.psd_wrap(number) if parameter.is_psd() else wraps.nsd_wrap(number)
        numbers[id(parameter)] = number
    return numbers


def _compiled_blind(problem: Any, parameters: Mapping[str, Any]) -> Compiled | None:
    """Compile the problem for all outcomes, unless CVXPY needs a Parameter's value for that."""
    for parameter in parameters.values():
        parameter.save_value(np.full(parameter.shape, np.nan))
    try:
        data, _ = problem_data(problem, True)
    except InputError:
        return None
    form = data["param_prob"]
    built_in = [data["dims"].p3d, *(tensor.data for tensor in (form.A, form.q, form.P) if tensor is not None)]
    if any(np.isnan(numbers).any() for numbers in built_in):
        return None
    return Compiled(problem, form, parameters)


def _shows_its_parameters(checked: CheckedProblem) -> bool:
    """CVXPY's test for DPP holds only if each atom declares its Parameters, and any beside its arguments is affine."""
    if not checked.parameters:
        return True
    for atom in nodes(_parts(checked)):
        if not isinstance(atom, cp.atoms.atom.Atom):
            continue
        beside = [part for part in outside_args(atom) if isinstance(part, cp.Expression) and part.parameters()]
        if not beside and type(atom).parameters is Canonical.parameters:
            continue  # it declares those of its arguments
        held = {id(parameter) for part in (*atom.args, *beside) for parameter in part.parameters()}
        if not held <= set(map(id, atom.parameters())) or not all(map(is_param_affine, beside)):
            return False
    return True
