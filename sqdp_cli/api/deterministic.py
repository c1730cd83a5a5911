"""Deterministic problems, in the manner of scipy.optimize."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from scipy.optimize import OptimizeResult

from sqdp_cli.api.options import prepare
from sqdp_cli.arrays import Array
from sqdp_cli.errors import InputError, RunError
from sqdp_cli.methods.base import Step
from sqdp_cli.models.convex import ConvexProblem
from sqdp_cli.runs.result import Record

_CODES = {"converged": 0, "iteration_limit": 1, "time_limit": 2, "failed": 3}
_TOUCHES_BOX, _STOPPED_BY_CALLBACK = 4, 99


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    mu: Any = None,
    method: str = "qcsc",
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise a convex function. `fun(x, *args)` returns its value and a subgradient.

    If `jac` is a function, `jac(x, *args)` returns the subgradient and `fun` only the value.

    `mu` is the function's modulus of strong convexity: a number, a diagonal or a matrix. QCSC needs it. `tol` is the
    absolute error allowed, 1e-6 by default. `callback` is called after each iteration, as in SciPy. `options` takes the
    method's parameters, the keys of a config's `stop`, `maxiter`, `solver` and a known `optimum`.

    The result has SciPy's fields, `lower_bound` (None if the method has none) and `history`, a mapping an iteration.
    """
    options = dict(options or {})
    if "maxiter" in options:
        options["max_iterations"] = options.pop("maxiter")
    shows_message = options.pop("disp", False)
    if tol is not None:
        options.setdefault("tolerance", tol)
    optimum, mu = options.pop("optimum", None), options.pop("mu", mu)
    problem = ConvexProblem(
        _oracle(fun, jac, args), x0, mu=0 if mu is None else mu, bounds=bounds, constraints=constraints, optimum=optimum
    )
    driver = prepare(problem, method, options)
    if mu is None and driver.method.name == "qcsc":
        raise InputError("qcsc needs mu, the modulus of strong convexity; without one use method='proximal-bundle'")
    history: list[Record] = []
    wants_result = callback is not None and _parameter_names(callback) == ["intermediate_result"]

    def observe(record: Record, step: Step) -> None:
        history.append(record)
        if callback is not None and step.point is not None:
            x, figures = step.point.copy(), {"fun": step.upper, "lower_bound": step.lower, "nit": record.iteration}
            if wants_result:
                callback(intermediate_result=OptimizeResult(x=x, **figures))
            else:
                callback(x)

    driver.observer = observe
    result, oracle = driver.run(), driver.work.oracle
    code, message = _CODES.get(result.status), result.reason
    if result.status == "interrupted":
        raise KeyboardInterrupt
    if isinstance(driver.error, StopIteration):
        code, message, result.lower_bound = _STOPPED_BY_CALLBACK, "the callback raised StopIteration", driver.last.lower
    elif driver.error is not None and not isinstance(driver.error, RunError):
        raise driver.error
    if driver.last.note:
        code, message = code or _TOUCHES_BOX, f"{message}; {driver.last.note}"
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
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    **options: Any,
) -> OptimizeResult:
    """QCSC as a method of SciPy: `scipy.optimize.minimize(fun, x0, jac=True, method=qcsc, options={"mu": 1})`."""
    if not callable(jac):
        raise InputError("qcsc needs subgradients: pass jac=True, or a function as jac")
    return minimize(
        fun, x0, args, jac=jac, bounds=bounds, constraints=constraints, tol=tol, callback=callback, options=options
    )


def _oracle(fun: Callable[..., Any], jac: Any, args: Any) -> Callable[[Array], Any]:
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
