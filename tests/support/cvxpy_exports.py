"""A use of every atom and constraint that CVXPY exports.

Each use is a function, and the names of its arguments say what values they take: see `draw`.
"""

import cvxpy as cp
import numpy as np
from cvxpy.transforms.partial_optimize import partial_optimize

NOT_ATOMS = {
    *("CallbackParam", "Cone", "Constant", "Constraint", "Expression", "Parameter", "Variable"),
    *("Maximize", "Minimize", "Objective", "Problem", "targets_and_priorities", "weighted_sum"),
    *("CvxpyDeprecationWarning", "DCPError", "DGPError", "DPPError", "SolverError"),
    *("disable_warnings", "enable_warnings", "warnings_enabled"),
    *("get_num_threads", "set_num_threads", "installed_solvers"),
}
EXPORTS = {
    name: member
    for module in (cp.nlp, cp.logic, cp.transforms, cp.constraints, cp)
    for name, member in vars(module).items()
    if callable(member) and not name.startswith("_") and name not in NOT_ATOMS
} | {"partial_optimize": partial_optimize}  # `cp.partial_optimize` is its module


def draw(place, rng):
    """A value for a place, and the attributes that a Parameter or a Variable needs there."""
    root = rng.normal(size=(2, 2))
    return {
        "x": (rng.normal(size=3), {}),
        "m": (rng.normal(size=(2, 3)), {}),
        "square": (root, {}),
        "number": (rng.normal(), {}),
        "positive": (rng.uniform(0.3, 0.9, 3), {"pos": True}),
        "small": (rng.uniform(0.1, 0.4, (2, 2)), {"pos": True}),
        "scale": (rng.uniform(0.5, 2), {"pos": True}),
        "radius": (rng.uniform(0.5, 2), {}),
        "share": (round(rng.uniform(0.2, 0.8), 1), {"pos": True}),
        "exponent": (rng.choice([1.5, 2.5, 3.0, 4.0]), {"pos": True}),
        "count": (int(rng.integers(1, 3)), {"pos": True}),
        "weights": (rng.dirichlet([9, 9, 9]), {"pos": True}),
        "definite": (root @ root.T + np.eye(2), {"PSD": True}),
        "symmetric": (root + root.T, {"symmetric": True}),
        "density": (np.diag(rng.dirichlet([9] * 4)), {"symmetric": True}),
        "truth": (rng.integers(0, 2, 3).astype(float), {"boolean": True}),
    }[place.rstrip("_")]


def alike(names, use):
    return {name: (EXPORTS[name], use) for name in names.split()}


def support(f, x, radius):
    y, y_ = cp.Variable(3), cp.Variable(3)
    return f(y, [cp.norm(y) <= radius, y[0] >= 0])(x + y_) + cp.sum_squares(y_)


def perspective(f, x, scale, scale_):
    y, s = cp.Variable(3), cp.Variable(nonneg=True)
    return f(scale_ * cp.sum_squares(y - 1) + cp.norm1(y - x), s) + 9 * cp.square(s - scale) + 9 * cp.sum_squares(y - 2)


def minimum_over(f, x):
    y = cp.Variable(3)
    return f(cp.Problem(cp.Minimize(cp.norm1(x - y) + cp.sum_squares(y))), opt_vars=[y])


def tangent(f, x):
    y = cp.Variable(3, value=np.ones(3))
    return cp.sum_squares(y - x) + f(cp.sum_squares(y))


USES = {
    **alike("abs conj real imag neg pos exp logistic square log_normcdf ceil floor sign length", lambda f, x: f(x)),
    **alike("asinh cos normcdf sin sinh tan tanh tv", lambda f, x: f(x)),
    **alike("atanh entr inv_pos inv_prod log log1p loggamma sqrt xexp", lambda f, positive: f(positive)),
    **alike("harmonic_mean one_minus_pos cumprod prod Prod", lambda f, positive: f(positive)),
    **alike("deep_flatten transpose sigma_max normNuc", lambda f, m: f(m)),
    **alike("cummax cumsum diff norm2", lambda f, m: f(m, axis=1)),
    **alike("log_sum_exp max min mean ptp sum Sum sum_squares", lambda f, m: m + f(m, axis=1, keepdims=True)),
    **alike("norm1 norm_inf", lambda f, square: square + f(square, axis=1, keepdims=True)),
    **alike("std var", lambda f, x, count: f(x, ddof=count)),
    **alike("diag trace Trace upper_tri", lambda f, square: f(square)),
    **alike("hermitian_wrap symmetric_wrap lambda_max lambda_min", lambda f, symmetric: f(symmetric)),
    **alike("skew_symmetric_wrap", lambda f, square: f(square - square.T)),
    **alike("psd_wrap", lambda f, x, x_, definite: cp.quad_form((x - x_)[:2], f(definite))),
    **alike("condition_number log_det tr_inv von_neumann_entr", lambda f, definite: f(definite)),
    **alike("eye_minus_inv pf_eigenvalue", lambda f, small: f(small)),
    **alike("resolvent", lambda f, small, exponent: f(small, exponent)),
    **alike("gmatmul", lambda f, square, small: f(square, small)),
    **alike("gen_lambda_max", lambda f, symmetric, definite: f(symmetric, definite)),
    **alike("lambda_sum_largest lambda_sum_smallest", lambda f, symmetric, count: f(symmetric, count)),
    **alike("quantum_rel_entr", lambda f, definite, definite_: f(definite, definite_, (1, 1))),
    **alike("quantum_cond_entr", lambda f, density: f(density, (2, 2), 0, (1, 1))),
    **alike("partial_trace partial_transpose", lambda f, density: f(density, (2, 2))),
    **alike("quad_form QuadForm matrix_frac MatrixFrac", lambda f, x, x_, definite: f((x - x_)[:2], definite)),
    **alike("quad_over_lin huber", lambda f, x, scale: f(x, scale)),
    **alike("scalene", lambda f, x, scale, scale_: f(x, scale, scale_)),
    **alike("cvar", lambda f, x, share: f(x, share)),
    **alike("sum_largest sum_smallest", lambda f, x, count: f(x, count)),
    **alike("power Power PowerApprox", lambda f, positive, exponent: f(positive, exponent)),
    **alike("norm pnorm PnormApprox", lambda f, x, exponent: f(x, exponent)),
    **alike("Pnorm", lambda f, positive, share: f(positive, share)),
    **alike("mixed_norm", lambda f, m, count, count_: f(m, count, count_)),
    **alike("geo_mean GeoMean GeoMeanApprox", lambda f, positive, count: f(positive, [count, 1, 2])),
    **alike("kl_div rel_entr", lambda f, positive, positive_: f(positive, positive_)),
    **alike("diff_pos", lambda f, positive, positive_: f(positive + 1, positive_)),
    **alike("dist_ratio", lambda f, x, x_, x__: f(x, x_, x__)),
    **alike("maximum minimum multiply conv convolve dotsort outer scalar_product vdot", lambda f, x, x_: f(x, x_)),
    **alike("matmul MulExpression kron", lambda f, square, m: f(square, m)),
    **alike("einsum", lambda f, m, x: f("ij,j->i", m, x)),
    **alike("concatenate hstack stack vstack", lambda f, x, x_: f([x, x_])),
    **alike("AddExpression", lambda f, x, x_: f([cp.Constant(1) * x, cp.Constant(1) * x_])),
    **alike("bmat", lambda f, square, m: f([[square, m]])),
    **alike("broadcast_to", lambda f, x: f(x, (2, 3))),
    **alike("promote", lambda f, number: f(number, (2, 3))),
    **alike("reshape", lambda f, m: f(m, (3, 2), order="C")),
    **alike("vec", lambda f, m: f(m, order="F")),
    **alike("vec_to_upper_tri", lambda f, x: f(x)),
    **alike("squeeze", lambda f, m: f(m[:1])),
    **alike("swapaxes", lambda f, m: f(m, 0, 1)),
    **alike("moveaxis", lambda f, m: f(m, [0], [1])),
    **alike("permute_dims", lambda f, m: f(m, [1, 0])),
    **alike("Not", lambda f, truth, truth_: f(truth) + f(truth_)),
    **alike("And Or Xor iff implies", lambda f, truth, truth_: f(truth, truth_)),
    **alike("indicator", lambda f, x, x_: f([x <= x_])),
    **alike("suppfunc", support),
    **alike("perspective", perspective),
    **alike("partial_optimize", minimum_over),
    **alike("linearize", tangent),
    **alike("NonNeg NonPos Zero", lambda f, x, x_: f(x - x_)),
    **alike("Equality Inequality", lambda f, x, x_: f(x + cp.Constant(0), x_ + cp.Constant(0))),
    **alike("FiniteSet", lambda f, number, x: f(number, x)),
    **alike("SOC", lambda f, share, x: f(share + cp.Constant(0), x + cp.Constant(0))),
    **alike("PSD", lambda f, symmetric, definite: f(symmetric - definite)),
    **alike("SvecPSD", lambda f, x, x_: f(x - x_, 2)),
    **alike("ExpCone", lambda f, number, scale, share: f(number, scale, share)),
    **alike("PowCone3D PowCone3DApprox", lambda f, scale, scale_, exponent, share: f(scale, scale_, exponent, share)),
    **alike("PowConeND", lambda f, positive, scale, weights: f(positive, scale, weights)),
    **alike("RelEntrConeQuad", lambda f, positive, positive_, x: f(positive, positive_, x, 2, 2)),
    **alike(
        "OpRelEntrConeQuad",
        lambda f, definite, definite_, symmetric: f(*map(cp.symmetric_wrap, (definite, definite_, symmetric)), 1, 1),
    ),
}
