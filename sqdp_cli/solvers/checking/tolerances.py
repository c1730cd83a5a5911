"""The tolerances that decide whether an answer, a verdict or a cut is taken. Each stands here once.

The check in NumPy and the compiled check both read them. A library's settings are in its adapter: they only decide
how soon an answer is found. All sizes are in the scaled units of the model.
"""

# The error of an answer: the larger of its relative duality gap and its relative infeasibility.
ACCURATE = 1e-9  # an answer with a larger error goes on to the next solver
ACCURATE_IN_CONES = 3e-8  # the same with cones, where an interior-point method often gets no further
USABLE = 1e-6  # if no answer is accurate, the best one is taken up to this error
HARMLESS_VIOLATION = 3e-8  # what a violation does to the value is in the gap, so one this small counts as none

# Rounding.
TERM_ROUNDING = 1e-15  # of the terms of a short sum: the error that the sum is expected to carry
SUM_ROUNDING = 1e-14  # of the terms that cancel in a sum: a smaller result cannot be told from zero
NO_GAIN = 1e-12  # of a value: a rise or a gap this small is not worth a cut or a step
ZERO_EIGENVALUE = 1e-12  # for each row of a matrix with unit diagonal
SPILL = 1e-3  # a small entry of a vector carries the rounding of this share of the largest

# The dual residual, which is the Lagrangian's gradient. The bound is charged for it over a distance, its reach.
RESIDUAL_ROUNDING = 1e-9  # of its terms. A larger residual is real, and its reach grows as the square of its size
REACH = 10.0  # times the point's size, where no bound is nearer
OVERLOOKED_REACH = 1e12  # times that, for a cost that nothing has cancelled

# The scale that the duality gap and the violations are relative to.
RESTING = 1e-9  # a variable this near its bound rests on it
IDLE_SIZE = 1e-4  # what such a variable counts for
LEAST_SCALE = 1e-6
HEIGHT_SHARE = 1e-5  # of the cuts' height
CANCELLED_SHARE = 1e-4  # of terms that cancel in the value, as under a large penalty
SWAMPED = 1e-22  # times those terms: huge multipliers, as on dependent rows, leave only rounding in a slope
FLAT_SHARE = 1e-4  # of a quadratic constraint's curvature, in the size of its gradient

# Proofs that there is no solution.
CLEAR_VIOLATION = 1e-11  # of the point's size: a larger least violation proves infeasibility
RAY_VIOLATION = 1e-9  # of a row's terms: a ray may leave the row by this much
RAY_ZERO = 1e-11  # of a ray's largest entry: a smaller entry counts as zero

# How far the rows let a side of a cone leave zero.
ON_FACE = 1e-13  # up to here the cone is the same as its face
NEAR_FACE = 1e-6  # up to here the face is tried for a decision, which is then feasible but may not be the best

FAR = 1e7  # a limit beyond this stands for "no limit", and a state beyond it has run away
