"""Deterministic problems, in the manner of scipy.optimize."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from sqdp_cli.api.options import prepare
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, RunError
from sqdp_cli.methods.base import Step
from sqdp_cli.methods.bundle.cutting_plane import QCSC
from sqdp_cli.models.convex import BoundsLike, ConstraintsLike, ConvexProblem
from sqdp_cli.runs.result import Record
from sqdp_cli.solvers.programs.hessian import HessianLike

_CODES = {"converged": 0, "iteration_limit": 1, "time_limit": 2, "failed": 3}
_TOUCHES_BOX = 4
_STOPPED_BY_CALLBACK = 99


def minimize(
    fun: Callable[..., tuple[float, ArrayLike] | float],
    x0: ArrayLike,
    args: object = (),
    *,
    jac: Callable[..., ArrayLike] | bool | None = None,
    mu: HessianLike | None = None,
    method: str = "qcsc",
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike = (),
    tol: float | None = None,
    callback: Callable[..., object] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise a convex function that need not be smooth, from its values and subgradients.

    Args:
        fun: `fun(x, *args)` returns the value and a subgradient. It may change `x`.
        x0: The start. It is projected on the feasible set.
        args: Further arguments of `fun` and `jac`, none by default.
        jac: `jac(x, *args)` returns the subgradient, and `fun` then only the value. True is the same as the default,
            None. Finite differences are refused.
        mu: The modulus of strong convexity, so that f(x) - x'(mu)x/2 is convex: a number, a diagonal, a positive
            semidefinite matrix or a `DiagonalPlusLowRank`. "qcsc" and "proximal-qcsc" need it; for other methods the
            default is 0.
        method: "qcsc" by default, or "proximal-qcsc", "kelley", "level-bundle", "proximal-bundle", "u-pb" or
            "restarted-subgradient". If `mu` is small, use "proximal-qcsc"; if you have none, "proximal-bundle".
        bounds: A SciPy `Bounds`, or (lower, upper) pairs with None for no bound. By default there are none.
        constraints: A SciPy `LinearConstraint`, a `Ball`, or a list of them. By default there are none.
        tol: The absolute error that is allowed, 1e-6 by default.
        callback: `callback(x)` or `callback(intermediate_result)` is called after each iteration, and may raise
            `StopIteration`. By default there is none.
        options: The method's parameters, which `sqdp list` shows with their defaults; the options that end a run,
            as in `train`; "maxiter", "disp" and "solver"; and a known "optimum".

    Returns:
        An `OptimizeResult` with SciPy's `x`, `fun`, `success`, `status`, `message`, `nit`, `nfev` and `njev`. It also
        has `lower_bound`, which is None if the method has none or failed, and `history`, with a mapping for each
        iteration. The status is 0 if the run converged; 1 at the iteration limit; 2 at the time limit; 3 if it
        failed, as with too large a `mu`; 4 if the answer touches a box that the method added, so that the optimum
        may lie outside it; and 99 if the callback stopped it.

    Raises:
        InputError: An argument is unknown, out of range or of the wrong shape. What `fun` raises is passed on.

    Example:
        >>> import numpy as np
        >>> from sqdp_cli import minimize
        >>> result = minimize(lambda x: (abs(x - 1).sum() + x @ x, np.sign(x - 1) + 2 * x), [0, 0], mu=2)
        >>> print(result.success, result.x.round(2), f"{result.fun:.2f} {result.lower_bound:.2f}")
        True [0.5 0.5] 1.50 1.50
    """
    options = dict(options or {})
    if "maxiter" in options:
        options["max_iterations"] = options.pop("maxiter")
    shows_message = options.pop("disp", False)
    if tol is not None:
        options.setdefault("tolerance", tol)
    optimum = options.pop("optimum", None)
    mu = options.pop("mu", mu)
    problem = ConvexProblem(
        _oracle(fun, jac, args), x0, mu=0 if mu is None else mu, bounds=bounds, constraints=constraints, optimum=optimum
    )
    driver = prepare(problem, method, options)
    if mu is None and isinstance(driver.method, QCSC):
        raise InputError(
            f"{driver.method.name} needs mu, the modulus of strong convexity; without one use method='proximal-bundle'"
        )
    history: list[Record] = []
    wants_result = callback is not None and _parameter_names(callback) == ["intermediate_result"]

    def observe(record: Record, step: Step) -> None:
        history.append(record)
        if callback is None or step.point is None:
            return
        if wants_result:
            so_far = OptimizeResult(x=step.point.copy(), fun=step.upper, lower_bound=step.lower, nit=record.iteration)
            callback(intermediate_result=so_far)
        else:
            callback(step.point.copy())

    driver.observer = observe
    result = driver.run()
    if result.status == "interrupted":
        raise KeyboardInterrupt
    oracle = driver.work.oracle
    code = _CODES[result.status]
    message = result.reason
    if isinstance(driver.error, StopIteration):
        code = _STOPPED_BY_CALLBACK
        message = "the callback raised StopIteration"
        result.lower_bound = driver.last.lower
    elif driver.error is not None and not isinstance(driver.error, RunError):
        raise driver.error
    if driver.last.note:
        code = code or _TOUCHES_BOX
        message += f"; {driver.last.note}"
    if shows_message:
        print(message)
    return OptimizeResult(
        x=oracle.best_point if oracle else problem.x0,
        fun=oracle.best_value if oracle else float("inf"),
        lower_bound=result.lower_bound,
        success=code == 0,
        status=code,
        message=message,
        nit=result.iterations,
        nfev=result.oracle_calls,
        njev=result.oracle_calls,
        history=[record._asdict() for record in history],
    )


def qcsc(
    fun: Callable[..., float],
    x0: ArrayLike,
    args: tuple[object, ...] = (),
    *,
    jac: Callable[..., ArrayLike] | None = None,
    hess: object = None,
    hessp: object = None,
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike = (),
    callback: Callable[..., object] | None = None,
    tol: float | None = None,
    **options: object,
) -> OptimizeResult:
    """Run QCSC as a `method` of `scipy.optimize.minimize`, which passes these arguments.

    Args:
        fun: `fun(x, *args)` returns the value.
        x0: The start.
        args: Further arguments of `fun` and `jac`, none by default.
        jac: `jac(x, *args)` returns a subgradient. The default, None, is refused.
        hess: It is ignored, and None by default.
        hessp: It is ignored, and None by default.
        bounds: As in `minimize`. By default there are none.
        constraints: As in `minimize`. By default there are none.
        callback: As in `minimize`. By default there is none.
        tol: The absolute error that is allowed, 1e-6 by default.
        **options: `mu`, which is needed, and any of the `options` of `minimize`.

    Returns:
        The same `OptimizeResult` as `minimize`.

    Raises:
        InputError: `jac` or `mu` is missing, or `minimize` refuses an argument.

    Example:
        >>> import numpy as np
        >>> import scipy.optimize
        >>> from sqdp_cli import qcsc
        >>> def fun(x):
        ...     return abs(x - 1).sum() + x @ x, np.sign(x - 1) + 2 * x
        >>> print(scipy.optimize.minimize(fun, [0, 0], jac=True, method=qcsc, options={"mu": 2}).x.round(2))
        [0.5 0.5]
    """
    if not callable(jac):
        raise InputError("qcsc needs subgradients: pass jac=True, or a function as jac")
    return minimize(
        fun, x0, args, jac=jac, bounds=bounds, constraints=constraints, tol=tol, callback=callback, options=options
    )


def _oracle(fun: Callable[..., Any], jac: object, args: object) -> Callable[[Array], Any]:
    extra = args if isinstance(args, tuple) else (args,)
    if jac is None or jac is True:
        return lambda x: fun(x, *extra)
    if not callable(jac):
        raise InputError(
            f"jac must be a function, or True if fun returns the subgradient too, not {jac!r}: "
            "finite differences give no subgradient at a kink"
        )
    return lambda x: (fun(x.copy(), *extra), jac(x, *extra))  # fun may change its argument


def _parameter_names(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:  # a built-in may have no signature
        return []
