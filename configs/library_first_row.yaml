# The first 30 of the 200 iterations of Table 6's first row, on a library solver.
# `--set stop.max_iterations=200` runs all of them.
title: CPU time (in seconds) of the first iterations of SQDP and SDDP on a library solver
problem: {name: simplex-qp, seed: 0}
cases:
  - {T: 10, n: 50, M: 10, lambda0: 1e3}
solver: clarabel
methods:
  - {name: sqdp, label: SQDP, passes: paper, curvature: scalar}
  - {name: sddp, label: SDDP, passes: paper}
stop: {rule: iterations, max_iterations: 30}
table: {rows: cases, columns: [cpu_seconds, solves]}
