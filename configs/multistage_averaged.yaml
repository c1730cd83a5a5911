# Table 7: the rows of Table 6, each on ten instances.
title: Average CPU time (in seconds) over 10 independent instances
problem: simplex-qp
cases:
  - {T: 10, n: 50, M: 10, lambda0: 1e3, seed: {count: 10}}
  - {T: 5, n: 50, M: 2, lambda0: 0.1, seed: {count: 10}}
  - {T: 7, n: 50, M: 2, lambda0: 0.1, seed: {count: 10}}
  - {T: 3, n: 50, M: 2, lambda0: 1, seed: {count: 10}}
  - {T: 4, n: 100, M: 5, lambda0: 1e5, seed: {count: 10}}
  - {T: 4, n: 100, M: 5, lambda0: 1e6, seed: {count: 10}}
  - {T: 3, n: 500, M: 5, lambda0: 1e6, seed: {count: 10}}
  - {T: 3, n: 600, M: 5, lambda0: 1e6, seed: {count: 10}}
  - {T: 3, n: 200, M: 5, lambda0: 1e5, seed: {count: 10}}
methods:
  - {name: sqdp, label: SQDP, passes: paper, curvature: scalar}
  - {name: sddp, label: SDDP, passes: paper}
stop: {rule: statistical, relative_tolerance: 0.1, window: 200, confidence: 0.95, max_iterations: 400}
repeats: {count: 3, budget: 0.2}
table: {rows: cases, columns: [cpu_seconds], over_seeds: mean}
