# Not in the paper, whose rule stops both methods at iteration 200: the work until the lower bound is within given
# absolute errors of the optimum. The optimum comes from the whole tree, so Table 6's first row cannot take part.
title: SQDP and SDDP until the lower bound is near the optimum
problem: {name: simplex-qp, seed: 0}
cases:
  - {T: 5, n: 50, M: 2, lambda0: 0.1}
  - {T: 7, n: 50, M: 2, lambda0: 0.1}
  - {T: 3, n: 50, M: 2, lambda0: 1}
  - {T: 4, n: 100, M: 5, lambda0: 1e5}
  - {T: 4, n: 100, M: 5, lambda0: 1e6}
  - {T: 3, n: 500, M: 5, lambda0: 1e6}
  - {T: 3, n: 600, M: 5, lambda0: 1e6}
  - {T: 3, n: 200, M: 5, lambda0: 1e5}
methods:
  - {name: sqdp, label: SQDP, passes: paper, curvature: scalar}
  - {name: sddp, label: SDDP, passes: paper}
stop: {rule: target, tolerance: 1e-5, milestones: [1e-1, 1e-3, 1e-5], max_iterations: 2000, time_limit: 60}
repeats: {count: 5, budget: 0.3}
table: {rows: runs, columns: [milestones]}
