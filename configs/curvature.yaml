# Not in the paper: matrix curvature against the paper's scalar one and against SDDP, as n, T and the limit vary.
title: Curvature on linear-control
problem: {name: linear-control, M: 4, seed: 0}
cases:
  - {n: 10, T: 5, limit: 1}
  - {n: 10, T: 5, limit: 0.5}
  - {n: 30, T: 5, limit: 1}
  - {n: 3, T: 5, limit: 1}
  - {n: 10, T: 3, limit: 1}
  - {n: 10, T: 7, limit: 1}
  - {n: 10, T: 5, limit: 0.1}
  - {n: 10, T: 5, limit: 0.25}
  - {n: 10, T: 5, limit: 2}
methods:
  - {name: sddp, label: SDDP, passes: paper}
  - {name: sqdp, label: SQDP scalar, passes: paper, curvature: scalar}
  - {name: sqdp, label: SQDP matrix, passes: paper, curvature: matrix}
stop: {rule: target, relative_tolerance: 1e-4, milestones: [1e-2, 1e-3, 1e-4], max_iterations: 1000, time_limit: 60}
table: {rows: runs, columns: [milestones]}
figure: milestones
